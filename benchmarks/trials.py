"""Constant-input trials against a forward-Euler loop, and their cost against size."""

from functools import partial

import numba
import numpy as np
import torch
from common import duration, race, random_layer, relative, standings, start, table

import convexsnn as cs

LEAK, JUMP, DT, DURATION, SETTLE = 2.0, 1.0, 3e-3, 4.0, 1.0  # the paraboloid's published settings


@numba.njit(fastmath=True)
def euler_loop(drives: np.ndarray, threshold: np.ndarray, reset: np.ndarray, decoder: np.ndarray) -> np.ndarray:
    """A step is one vectorised pass, which leaks the voltages and notes whether any is above threshold."""
    steps, first, leak = round(DURATION / DT), round(SETTLE / DT), np.float32(LEAK * DT)
    means = np.empty(len(drives), np.float32)
    for item in range(len(drives)):
        rest = drives[item] - threshold
        margin, y, total = rest.copy(), 0.0, 0.0
        for t in range(steps):
            above = 0
            for i in range(len(margin)):
                margin[i] += leak * (rest[i] - margin[i])
                above += margin[i] > 0
            y -= LEAK * DT * y
            if above:
                neuron = margin.argmax()
                y += decoder[neuron]
                for i in range(len(margin)):
                    margin[i] -= reset[neuron, i]
            if t >= first:
                total += y
        means[item] = total / (steps - first)
    return means


@torch.no_grad()
def euler() -> None:
    touch, x = 8 * torch.rand(50, 2) - 4, 8 * torch.rand(10_000, 2) - 4  # planes tangent to the paraboloid
    F, G, T = 0.6 * touch, torch.ones(50, 1), 0.3 * touch.square().sum(1)
    layer = cs.ConvexSNN.from_weights(F, G, T, leak=LEAK, jump=JUMP, duration=DURATION, settle=SETTLE, centered=False)
    arrays = T.numpy(), (G @ layer.decoder).numpy(), layer.decoder[0].numpy()

    def peer() -> torch.Tensor:
        return torch.from_numpy(euler_loop((x @ F.T).numpy(), *arrays))

    times = race({"convexsnn": partial(layer, x), "Numba Euler loop, on one thread": peer})
    gaps = {"Numba Euler loop, on one thread": relative(peer(), layer(x)[:, 0])}
    standings("10,000 paraboloid trials of 4 s", times, difference=gaps)


@torch.no_grad()
def scaling() -> None:
    def row(neurons: int, batch: int, seconds: float) -> tuple[object, ...]:
        layer, x = random_layer(neurons, 8, duration=seconds, settle=seconds / 2), torch.randn(batch, 4)
        time = race({"": partial(layer, x)}, 5, 3)[""]
        return f"{neurons:,}", f"{batch:,}", f"{seconds:g} s", duration(time), duration(time / batch)

    sizes = [(n, 256, 2.0) for n in (30, 300, 3000)] + [(100_000, 4, 2.0)]
    sizes += [(300, batch, 2.0) for batch in (1, 16, 4096)] + [(300, 256, seconds) for seconds in (0.5, 8.0, 32.0)]
    table("Eight outputs, jump 0.1", ["N", "batch", "duration", "time", "a trial"], (row(*size) for size in sizes))


if __name__ == "__main__":
    start(__doc__, euler, scaling)
