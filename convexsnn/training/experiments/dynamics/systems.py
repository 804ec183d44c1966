"""Two systems whose recordings are computed, by the classical Runge-Kutta method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from convexsnn._arrays import Array
from convexsnn.training.experiments.recordings import Recordings

_SINES = 8  # in the drive, each with a frequency of up to 2 Hz


def _van_der_pol(z: Array, u: Array) -> Array:
    """With μ = 2, and four times as fast as usual, so that a cycle takes 1.9 s."""
    position, velocity = z
    return 4 * np.array([velocity, 2 * (1 - position**2) * velocity - position + u[0]])


def _lorenz(z: Array, u: Array) -> Array:
    x, y, height = z
    return np.array([10 * (y - x), x * (28 - height) - y, x * y - 8 / 3 * height])


class System(NamedTuple):
    flow: Callable[[Array, Array], Array]  # of z (M, items) and u (1, items)
    names: list[str]
    drive: float  # the input's deviation
    middle: tuple[float, ...]  # of the first states, as is the next
    spread: float
    dt: float
    samples: int
    dropped: int  # the first samples, before the system is near its attractor
    horizon: (
        float  # of the free runs that are scored. For a chaotic system, it is about the time in which errors triple.
    )


SYSTEMS = {
    "van_der_pol": System(_van_der_pol, ["position", "velocity"], 1.0, (0, 0), 2.0, 1e-3, 4001, 0, 4.0),
    "lorenz": System(_lorenz, ["x", "y", "z"], 0.0, (0, 0, 25), 15.0, 2e-3, 2001, 100, 1.0),
}


def trajectories(system: System, first: Array, u: Array) -> Array:
    """``(time, items, M)``, each after the input ``(time, items, 1)`` has been held for a step."""
    z, dt, states = first.T, system.dt, np.empty((len(u), *first.shape))
    for step, held in enumerate(u.swapaxes(1, 2)):
        a = system.flow(z, held)
        b = system.flow(z + dt / 2 * a, held)
        c = system.flow(z + dt / 2 * b, held)
        z = z + dt / 6 * (a + 2 * b + 2 * c + system.flow(z + dt * c, held))
        states[step] = z.T
    return states


def recorded(system: System, items: int, seed: int) -> Recordings:
    random, time = np.random.default_rng(seed), system.dt * np.arange(system.dropped + system.samples)[:, None, None]
    u = np.zeros((len(time), items, 1))
    for _ in range(_SINES if system.drive else 0):
        hertz, phase = random.uniform(0.1, 2, (items, 1)), random.uniform(0, 2 * np.pi, (items, 1))
        u += system.drive * np.sqrt(2 / _SINES) * np.sin(2 * np.pi * hertz * time + phase)
    first = system.middle + system.spread * random.uniform(-1, 1, (items, len(system.names)))
    signals = {"u": u, "y": trajectories(system, first, u)}
    kept = {name: torch.from_numpy(values[system.dropped :]) for name, values in signals.items()}
    return Recordings(kept, {"u": ["drive"], "y": system.names}, system.dt)
