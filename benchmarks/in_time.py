"""Linear systems against Nengo, controllers against the ideal one, and a stepper against NumPy."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import nengo
import numpy as np
import scipy.linalg
import scipy.signal
import torch
from common import race, standings, start, table
from hydra import compose, initialize_config_dir

import convexsnn as cs
from convexsnn.training import experiments

DT, STEPS = 1e-3, 10_000
TUNING, TESTS = (100, 101), range(5)  # the seeds of the inputs and the networks
NENGO_NEURONS = 1000
NENGO_CHOICES = {
    # A synapse that never forgets would be an integrator with no need of neurons, so the longest is half a second.
    "synapse": (0.1, 0.02, 0.05, 0.2, 0.5),
    "one_for_each_dimension": (True, False),
    "reg": (0.1, 0.01, 0.003, 0.001, 0.0003),
    "radius": (1.0, 0.7, 1.3),
    "max_rates": ((200, 400), (100, 200), (350, 400)),
    "intercepts": ((-1.0, 0.9), (-1.0, 0.0), (-0.3, 0.3)),
}
LOW_LEAK = 0.1
MARGIN = 0.7  # on an error that we aim at, since inputs differ
AIMS = {"a fifth of the error": (0.2, 0.0), "at 1 ms, the error": (1.0, 1e-3), "at 5 ms, the error": (1.0, 5e-3)}
NENGO_TYPES = {"LIF": nengo.LIF, "rectified linear": nengo.SpikingRectifiedLinear}


def turning(hertz: float, damping: float) -> np.ndarray:
    return np.array([[-damping, -2 * math.pi * hertz], [2 * math.pi * hertz, -damping]])


def mixed(A: np.ndarray) -> np.ndarray:
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=A.shape))[0]
    return rotation @ A @ rotation.T


SYSTEMS = {
    "integrator": np.zeros((1, 1)),
    "oscillator": turning(1.0, 0.1),
    "six dimensions": mixed(scipy.linalg.block_diag(turning(0.5, 0.3), turning(1.0, 0.5), turning(2.0, 1.0))),
}


class Task(NamedTuple):
    A: np.ndarray
    u: np.ndarray
    z: np.ndarray  # after each input, by SciPy

    def error(self, y: Any) -> float:
        return float(np.linalg.norm(np.asarray(y).reshape(self.z.shape) - self.z) / np.linalg.norm(self.z))


def sampled(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return scipy.signal.cont2discrete((A, np.eye(len(A)), np.eye(len(A)), 0), DT)[:2]


@cache
def task_of(system: str, seed: int) -> Task:
    """Sines of up to 2 Hz drive each dimension, and are scaled so that z just fills the unit ball."""
    A, random = SYSTEMS[system], np.random.default_rng(seed)
    hertz, phases = random.uniform(0.1, 2, (8, len(A))), random.uniform(0, 2 * math.pi, (8, len(A)))
    u = np.sin(2 * math.pi * hertz * DT * np.arange(STEPS)[:, None, None] + phases).sum(1)
    transition, gain = sampled(A)
    z = scipy.signal.dlsim((transition, gain, transition, gain, DT), u)[1]
    size = np.linalg.norm(z, axis=1).max()
    return Task(A, u / size, z / size)


class Entrant(NamedTuple):
    error: float
    spikes: float
    run: Callable[[], Any]  # it neither builds the network nor records spikes


def with_nengo(task: Task, seed: int, kind: str, settings: dict[str, Any], counted: bool = False) -> Entrant:
    """The mapping is exact for its discrete synapse. The readout is that synapse's own state, and so has no lag."""
    dimensions, kept = len(task.A), math.exp(-DT / settings["synapse"])
    transition, gain = sampled(task.A)
    parts = dimensions if settings["one_for_each_dimension"] else 1
    with nengo.Network(seed=seed) as model:
        given, state = nengo.Node(nengo.processes.PresentInput(task.u, DT)), nengo.Node(size_in=dimensions)
        mixer = nengo.Node(size_in=dimensions)
        neurons = nengo.networks.EnsembleArray(
            NENGO_NEURONS // parts,
            parts,
            dimensions // parts,
            radius=settings["radius"],
            neuron_type=NENGO_TYPES[kind](),
            max_rates=nengo.dists.Uniform(*settings["max_rates"]),
            intercepts=nengo.dists.Uniform(*settings["intercepts"]),
        )
        for connection in neurons.all_connections:
            if connection.pre_obj in neurons.ea_ensembles:
                connection.solver = nengo.solvers.LstsqL2(reg=settings["reg"])
        recurrent = (transition - kept * np.eye(dimensions)) / (1 - kept)
        nengo.Connection(given, mixer, transform=gain / (1 - kept), synapse=None)
        nengo.Connection(neurons.output, mixer, transform=recurrent, synapse=None)
        nengo.Connection(mixer, state, synapse=settings["synapse"])
        nengo.Connection(state, neurons.input, synapse=None)
        readout = nengo.Probe(state)
        probes = [nengo.Probe(part.neurons) for part in neurons.ea_ensembles if counted]
    simulator = nengo.Simulator(model, dt=DT, progress_bar=False)
    simulator.run_steps(STEPS + 1)  # its synapse answers a step late
    spikes = DT * sum(simulator.data[probe].sum() for probe in probes)

    def run() -> None:
        simulator.reset()
        simulator.run_steps(STEPS)

    return Entrant(task.error(simulator.data[readout][1:]), spikes, run)


@cache
def nengos_best(system: str, kind: str) -> dict[str, Any]:
    """Each setting in turn takes its best value, twice over, on inputs that are not tested."""

    @cache
    def error(*values: Any) -> float:
        settings = dict(zip(NENGO_CHOICES, values, strict=True))
        return sum(with_nengo(task_of(system, seed), seed, kind, settings).error for seed in TUNING)

    best = {name: values[0] for name, values in NENGO_CHOICES.items()}
    for name, values in [*NENGO_CHOICES.items()] * 2:
        best = min(({**best, name: value} for value in values), key=lambda settings: error(*settings.values()))
    print(f"Nengo's best for {system}, {kind}: {best}", flush=True)
    return best


def with_ours(task: Task, seed: int, lose_half: bool = False, **options: Any) -> Entrant:
    torch.manual_seed(seed)
    net = cs.DynamicSNN(task.A, np.eye(len(task.A)), **options).requires_grad_(False)
    u = torch.tensor(task.u)[:, None]
    lost = (torch.arange(STEPS) >= STEPS // 2)[:, None, None] & (torch.randperm(100) < 50) if lose_half else None
    run = net.simulate(u, silenced=lost, record="events")
    assert run.events is not None
    return Entrant(task.error(run.readout), len(run.events), partial(net.simulate, u, silenced=lost))


def aimed_at(error: float, system: str, **options: Any) -> dict[str, Any]:
    """Our settings for an error, which is proportional to the jump. It is found on inputs that are not tested."""
    usual = np.mean([with_ours(task_of(system, seed), seed, leak=LOW_LEAK, **options).error for seed in TUNING])
    return {"jump": float(f"{0.01 * MARGIN * error / usual:.1g}"), "leak": LOW_LEAK, **options}


def systems() -> None:
    for system in SYSTEMS:
        ours: dict[str, dict[str, Any]] = {
            "DynamicSNN, defaults": {},
            "half lost midway": {"lose_half": True},
            "delay 1 ms": {"delay": 1e-3},
            "delay 5 ms": {"delay": 5e-3},
        }
        theirs, timed = {}, {}
        for kind in NENGO_TYPES:
            name, settings = f"Nengo, {kind}", nengos_best(system, kind)
            theirs[name] = [with_nengo(task_of(system, seed), seed, kind, settings, counted=True) for seed in TESTS]
            timed[name] = with_nengo(task_of(system, 0), 0, kind, settings).run
            error = np.mean([run.error for run in theirs[name]])
            for aim, (share, delay) in AIMS.items():
                options = aimed_at(share * error, system, delay=delay)
                ours[f"{aim} of {kind}: jump {options['jump']}"] = options
        runs = {
            name: [with_ours(task_of(system, seed), seed, **given) for seed in TESTS] for name, given in ours.items()
        }
        times, runs = race({name: own[0].run for name, own in runs.items()} | timed, rounds=5), runs | theirs
        standings(
            f"{system}: 10 s, and the mean of five seeds",
            times,
            error={name: f"{np.mean([run.error for run in own]):.3%}" for name, own in runs.items()},
            spikes={name: f"{np.mean([run.spikes for run in own]):,.0f}" for name, own in runs.items()},
        )


def _cost_ratios(plant: str, stride: float) -> Iterator[float]:
    with initialize_config_dir(str(Path(__file__).parents[1] / "conf"), version_base=None):
        for seed in TESTS:
            torch.manual_seed(seed)
            given = "experiment=control", f"data.plant={plant}", f"data.stride={stride}", f"seed={seed}"
            yield experiments.build(compose("config", list(given))).test()[0]["test/cost_ratio"]


def control() -> None:
    """With a target that never moves, the whole cost comes from noise, and the spikes' own error counts most."""
    cases = itertools.product(("spring", "cartpole"), (5.0, 0.0))
    found = {case: list(_cost_ratios(*case)) for case in cases}
    rows = [(*case, f"{min(ratios):.4f}", f"{max(ratios):.4f}") for case, ratios in found.items()]
    table("test/cost_ratio on five seeds", ["plant", "stride", "lowest", "highest"], rows)


def in_numpy(net: cs.DynamicSNN) -> Callable[[np.ndarray], np.ndarray]:
    """The same step, with the leak and both currents folded into one product."""
    F, W, D, fast, threshold = (
        value.numpy()
        for value in (net.forward_weight, net.feedback_weight, net.decoder, net.connections, net.threshold)
    )
    weights, decay = np.hstack([F, W]) * net.dt, math.exp(-net.leak * net.dt)
    given, voltage, rows, jumps = np.zeros(weights.shape[1]), np.zeros(len(F)), fast.T.copy(), D.T.copy()
    u, y, level = given[: F.shape[1]], given[F.shape[1] :], threshold[0]

    def step(x: np.ndarray) -> np.ndarray:
        nonlocal voltage, y
        u[:] = x
        voltage *= decay
        voltage += weights.dot(given)
        y *= decay
        while voltage[neuron := voltage.argmax()] > level:
            voltage += rows[neuron]
            y += jumps[neuron]
        return y.copy()

    return step


def stepper() -> None:
    task = task_of("oscillator", 0)
    net, inputs = cs.DynamicSNN(task.A, np.eye(2)).requires_grad_(False), list(task.u)
    makers: dict[str, Callable[[], Any]] = {"stepper": net.stepper, "NumPy": partial(in_numpy, net)}
    errors = {name: f"{task.error(list(map(make(), inputs))):.2%}" for name, make in makers.items()}
    steps = {name: make() for name, make in makers.items()}
    times = race({name: lambda step=step: list(map(step, inputs)) for name, step in steps.items()}, rounds=15)
    standings("One step of the oscillator, N = 100", {name: t / STEPS for name, t in times.items()}, error=errors)


if __name__ == "__main__":
    start(__doc__, systems, control, stepper)
