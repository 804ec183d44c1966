"""What the two rules that learn in time reach, and the same task by Nengo's PES rule."""

import math
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import nengo
import numpy as np
import torch
from common import data_folder, duration, once, run_command, start, table
from scipy.integrate import solve_ivp
from torch import Tensor

import convexsnn as cs
from convexsnn.training.experiments.dynamics import systems

VAN_DER_POL = systems.SYSTEMS["van_der_pol"]
DT = VAN_DER_POL.dt
LESSONS = 125  # of 4 s each, in the race
NENGO_CHOICES = {
    "rate": (1e-3, 3e-4, 3e-3),
    "feedback": (10.0, 3.0, 30.0),
    "synapse": (0.1, 0.03, 0.3),
    "neurons": (nengo.LIF, nengo.SpikingRectifiedLinear),
}
NENGO_NEURONS = 1000
SILVERBOX_TRAIN, SILVERBOX_TEST, SILVERBOX_GIVEN = slice(40_650, 105_712), slice(105_712, 127_400), 50


def run(*options: str) -> tuple[dict[str, float], Any, float]:
    """The metrics, the model and the seconds of one command."""
    with run_command(*options) as done:
        return done.metrics, cs.load(done.folder / "model.pt"), done.seconds


def van_der_pol() -> None:
    runs = (run("experiment=dynamics", f"seed={seed}") for seed in range(5))
    rows = (
        (f"{m['test/relative_error']:.2%}", f"{m['test/linear_relative_error']:.0%}", duration(t)) for m, _, t in runs
    )
    table("experiment=dynamics, on five seeds", ["median error", "linear model", "time"], rows)


def lessons_of(seed: int, items: int) -> tuple[Tensor, Tensor]:
    signals = systems.recorded(VAN_DER_POL, items, seed).signals
    return signals["u"], signals["y"]


def median_error(y: Tensor, z: Tensor) -> float:
    return float(((y - z) / z.std((0, 1))).square().mean((0, 2)).sqrt().median())


def with_ours(seed: int, tested: int) -> tuple[float, float]:
    """The error and the time of one pass, with the defaults but for a rate that falls."""
    (u, z), (fresh, wanted) = (
        [value.float() for value in lessons_of(*own)] for own in ((seed, LESSONS), (seed + 1, tested))
    )
    net = cs.DynamicSNN(torch.zeros(2, 2), [[0.0], [4.0]]).requires_grad_(False)
    rule = cs.DynamicsRule(net, lambda step: 0.5 * (1 - step / LESSONS))

    def learn() -> None:
        assert net.pieces is not None
        net.pieces.place(z, u)
        for lesson in zip(u.split(1, dim=1), z.split(1, dim=1), strict=True):
            rule.observe(*lesson)
            rule.step()

    seconds, _ = once(learn)
    return median_error(net(fresh[1:], net.state_at(wanted[0]))[0], wanted[1:]), seconds


def with_nengo(
    seed: int, tested: int, rate: float, feedback: float, synapse: float, neurons: Any
) -> tuple[float, float]:
    """The error is fed back as for ours, and both know B. It is read out without lag, and its rate falls likewise.

    Each run begins with 0.1 s in which the state is held at its first value, and nothing is learned.
    """
    parts = zip(lessons_of(seed, LESSONS), lessons_of(seed + 1, tested), strict=True)
    u, z = (torch.cat(both, dim=1).transpose(0, 1).numpy() for both in parts)
    held, size, kept = 100, np.abs(z).max((0, 1)), math.exp(-DT / synapse)
    target = np.concatenate([z[:, :1].repeat(held, 1), z[:, :-1]], axis=1) / size
    drive = np.concatenate([0 * u[:, :held], u[:, 1:]], axis=1) * [0, 4] / size
    pull, pace = np.zeros((2, *target.shape[:2], 1))
    pull[:LESSONS], pull[:, :held] = feedback, 200.0
    pace[:LESSONS, held:] = 1 - np.arange(LESSONS)[:, None, None] / LESSONS
    script = np.concatenate([target, drive, pull, pace], axis=2).reshape(-1, 6)

    def teacher(time: float, state: np.ndarray) -> np.ndarray:
        """What the synapse gets beside the neurons' output, and the error for the rule."""
        row = script[round(time / DT) - 1]
        error = row[:2] - state
        return np.concatenate([state + DT / (1 - kept) * (row[2:4] + row[4] * error), -row[5] * error])

    with nengo.Network(seed=seed) as model:
        state, taught = nengo.Node(size_in=2), nengo.Node(teacher, size_in=2)
        ensemble = nengo.Ensemble(NENGO_NEURONS, 2, radius=1.1, neuron_type=neurons())
        nengo.Connection(state, ensemble, synapse=None)
        nengo.Connection(state, taught, synapse=None)
        nengo.Connection(taught[:2], state, synapse=synapse)
        rule = nengo.PES(rate, pre_synapse=0.02)
        learned = nengo.Connection(ensemble, state, synapse, function=lambda _: [0, 0], learning_rule_type=rule)
        nengo.Connection(taught[2:], learned.learning_rule, synapse=None)
        probe = nengo.Probe(state)
    with nengo.Simulator(model, dt=DT, progress_bar=False) as simulator:
        seconds, _ = once(lambda: simulator.run_steps(LESSONS * target.shape[1]))
        simulator.run_steps(tested * target.shape[1])
    y = simulator.data[probe].reshape(target.shape)[LESSONS:, held:] * size
    error = median_error(*(torch.from_numpy(value).transpose(0, 1) for value in (y, z[LESSONS:, :-1])))
    return error if math.isfinite(error) else math.inf, seconds


def against_nengo() -> None:
    """Each of Nengo's settings in turn takes its best value, on a seed that is not tested."""
    error = cache(lambda *values: with_nengo(100, 10, *values)[0])
    best: dict[str, Any] = {name: values[0] for name, values in NENGO_CHOICES.items()}
    for name, values in NENGO_CHOICES.items():
        best = min(({**best, name: value} for value in values), key=lambda settings: error(*settings.values()))
    print(f"Nengo's best: {best}")
    with_ours(100, 1)
    pairs = ((with_ours(seed, 20), with_nengo(seed, 20, **best)) for seed in (0, 2, 4))
    rows = ([cell for error, seconds in pair for cell in (f"{error:.1%}", duration(seconds))] for pair in pairs)
    table(f"van der Pol, after {4 * LESSONS} s of learning", ["our error", "time", "Nengo's error", "time"], rows)


def successive_maxima(height: np.ndarray) -> np.ndarray:
    """Rows of one and the next. Each is the highest of a pass above the attractor's eyes."""
    passes = np.split(height, np.flatnonzero(np.diff(height > 27)) + 1)[1:-1]
    maxima = np.array([part.max() for part in passes if part[0] > 27 and len(part) > 10])
    return np.column_stack([maxima[:-1], maxima[1:]])


def lorenz() -> None:
    """A point's distance is from the nearest of the true map's, as a share of the range of the maxima."""
    system = systems.SYSTEMS["lorenz"]
    times = np.arange(20, 1000, system.dt)
    true = solve_ivp(lambda _, z: system.flow(z, z), (0, 1000), [1, 1, 20], "DOP853", times, rtol=1e-9, atol=1e-9).y.T
    true_map, rows = successive_maxima(true[:, 2]), []
    for seed in range(3):
        _, model, _ = run("experiment=dynamics", "data.system=lorenz", f"seed={seed}")
        nothing = torch.zeros(round(100 / system.dt), 1, 1)
        y = model(nothing, model.state_after(nothing[:1], torch.tensor(true[None, :1])))[0][:, 0].detach().double()
        furthest = max(torch.cdist(part, torch.tensor(true[::5])).amin(1).max() for part in y[::10].split(500))
        found = successive_maxima(y[:, 2].numpy())
        distances = np.linalg.norm(found[:, None] - true_map, axis=2).min(1) / np.ptp(true_map)
        rows.append((len(found), float(furthest), f"{distances.mean():.2%}", f"{distances.max():.2%}"))
    table("Lorenz, running freely for 100 s", ["maxima", "furthest from the attractor", "map: mean", "worst"], rows)


def silverbox() -> None:
    """``--data`` must hold SNLS80mV.csv, of Wigren and Schoukens (2013)."""
    rows = np.loadtxt(data_folder() / "SNLS80mV.csv", delimiter=",", skiprows=1, usecols=(0, 1))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            path := Path(folder, "train.npz"), u=rows[SILVERBOX_TRAIN, 0], y=rows[SILVERBOX_TRAIN, 1], dt=1 / 610.35
        )
        metrics, model, seconds = run("experiment=dynamics", f"data.path={path}")
    u, y = torch.tensor(rows[SILVERBOX_TEST])[:, None].split(1, dim=2)
    predicted, _ = model(u[SILVERBOX_GIVEN:], model.state_after(u[:SILVERBOX_GIVEN], y[:SILVERBOX_GIVEN]))
    error = float((predicted.detach() - y[SILVERBOX_GIVEN:]).square().mean().sqrt())
    row = 1e3 * error, 1e3 * metrics["test/rmse"], 1e3 * metrics["test/linear_rmse"], duration(seconds)
    table("Silverbox, RMSE in mV", ["test rows", "the run's own test", "its linear model", "time"], [row])


def code() -> None:
    names = "untrained_relative_error", "untrained_mean_rate", "relative_error", "mean_rate", "error_ratio"
    runs = (run("experiment=efficient_coding", f"seed={seed}") for seed in range(5))
    rows = ((*(metrics[f"test/{name}"] for name in names), duration(seconds)) for metrics, _, seconds in runs)
    table("experiment=efficient_coding, on five seeds", [*names, "time"], rows)


if __name__ == "__main__":
    start(__doc__, van_der_pol, against_nengo, lorenz, silverbox, code)
