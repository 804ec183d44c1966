"""26 s of the trained pixel classifier at dt 0.1 ms, with noise and a 2 ms delay."""

import tempfile

import numpy as np
import torch
from common import once, peak_megabytes, race, run_command, standings, start

import convexsnn as cs

DT, DELAY, SECONDS = 1e-4, 2e-3, 26
Result = tuple[np.ndarray, int]  # the readout, and the number of spikes


def trained() -> cs.ConvexSNN:
    with run_command("experiment=pixel_classifier", "data.test_stimuli=1") as run:
        layer = cs.load(run.folder / "model.pt")
    assert isinstance(layer, cs.ConvexSNN)
    layer.dt, layer.delay = DT, DELAY
    return layer.requires_grad_(False)


def weights(layer: cs.ConvexSNN) -> tuple[np.ndarray, ...]:
    """F, D, the centered thresholds, each neuron's own reset, and what each spike takes from the others."""
    F, G, D, T = (value.numpy() for value in (layer.forward_weight, layer.encoder, layer.decoder, layer.threshold))
    lateral = (G @ D).T.copy()
    own = lateral.diagonal() + layer.spike_cost
    np.fill_diagonal(lateral, 0)
    return F, D, T + own / 2, own, lateral


def with_numpy(layer: cs.ConvexSNN, x: np.ndarray) -> Result:
    """In float32 and in place, with the noise and the input currents drawn 1,000 steps at a time."""
    F, D, threshold, own, lateral = weights(layer)
    rng, keep, lag = np.random.default_rng(0), np.float32(1 - layer.leak * DT), round(DELAY / DT)
    z, y, readout = np.zeros(len(F), np.float32), np.zeros(len(D), np.float32), np.empty((len(x), len(D)), np.float32)
    fired: list[np.ndarray] = []
    for first in range(0, len(x), 1000):
        rest = x[first : first + 1000] @ F.T - threshold
        noise = rng.standard_normal(rest.shape, np.float32) * np.float32(layer.noise * (2 * layer.leak * DT) ** 0.5)
        for t, (level, shake) in enumerate(zip(rest, noise, strict=True), first):
            z *= keep
            z += shake
            y *= keep
            if t >= lag and len(fired[t - lag]):
                z += lateral[fired[t - lag]].sum(0)
            fired.append(now := (level > z).nonzero()[0])
            if len(now):
                z[now] += own[now]
                y += D[:, now].sum(1)
            readout[t] = y
    return readout, sum(map(len, fired))


def with_brian(layer: cs.ConvexSNN, x: np.ndarray) -> tuple[float, int]:
    """The run time that its C++ program reports, without compiling or loading, and the number of spikes."""
    import brian2 as b2

    F, _, threshold, own, lateral = weights(layer)
    with tempfile.TemporaryDirectory() as folder:
        b2.set_device("cpp_standalone", directory=folder)
        b2.prefs.core.default_float_dtype = np.float32
        b2.defaultclock.dt = DT * b2.second
        names = {"tau": b2.second / layer.leak, "sigma": layer.noise, "x": b2.TimedArray(x, b2.defaultclock.dt)}
        equations = ["dz/dt = -z / tau + sigma * sqrt(2 / tau) * xi : 1"]
        equations += [f"{name} : 1 (constant)" for name in ("f0", "f1", "f2", "level", "own")]
        fires = "f0 * x(t, 0) + f1 * x(t, 1) + f2 * x(t, 2) - z > level"
        cells = b2.NeuronGroup(
            len(F), "\n".join(equations), "euler", threshold=fires, reset="z += own", namespace=names
        )
        cells.f0, cells.f1, cells.f2, cells.level, cells.own = *F.T, threshold, own
        synapses = b2.Synapses(cells, cells, "w : 1", on_pre="z_post += w", delay=DELAY * b2.second)
        synapses.connect()
        synapses.w = lateral.ravel()
        spikes = b2.SpikeMonitor(cells)
        b2.Network(cells, synapses, spikes).run(len(x) * DT * b2.second, namespace={})
        return float(b2.device._last_run_time), int(spikes.num_spikes)


def regime() -> None:
    layer, steps = trained(), round(SECONDS / DT)
    x = cs.stimuli.sequence(torch.randint(2, (18, 1, 3)).float(), dt=DT, offset_noise=0.1).x[:steps]
    x += cs.stimuli.ornstein_uhlenbeck(x.shape, dt=DT, sigma=0.05, rate=10)

    def ours() -> Result:
        run = layer.simulate(x, record=["events"])
        assert run.events is not None
        return run.readout[:, 0].numpy(), len(run.events)

    layer.simulate(x[:10], record=["events"])
    added = peak_megabytes(ours)
    runners = {"convexsnn": ours, "NumPy loop": lambda: with_numpy(layer, x[:, 0].numpy())}
    times, spikes = race(runners, 5), {name: run()[1] for name, run in runners.items()}
    try:
        _, (times["Brian2, C++"], spikes["Brian2, C++"]) = once(lambda: with_brian(layer, x[:, 0].numpy()))
    except (ImportError, AttributeError) as error:
        print(f"Brian2 is left out, since it does not run here: {error}")
    standings(f"{len(x) * DT:.0f} s of 300 neurons", times, spikes=spikes)
    print(f"\nRecording the readout and the events adds {added:.0f} MB.")


if __name__ == "__main__":
    start(__doc__, regime)
