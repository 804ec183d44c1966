"""``reference.chou``, fused over time."""

from typing import Any

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.compiling import inline, kernel
from convexsnn.kernels.cpu.noise import stream, uniform
from convexsnn.kernels.cpu.simd import arrays
from convexsnn.kernels.cpu.threads import over_batch
from convexsnn.kernels.solvers.types import ONE_SIDED, STOCHASTIC, ChouNetwork, ChouState


@inline
def _fire_and_charge(u: Array, charge: Array, level: Array, two_sided: bool, s: Array) -> int:
    """Put the signed spikes in ``s``, and return their number."""
    spikes = 0
    for i in range(len(u)):
        up, down = u[i] > level[i], (u[i] < -level[i]) & two_sided
        s[i] = 1.0 if up else -1.0 if down else 0.0
        spikes += up | down
        u[i] += charge[i]
    return spikes


@inline
def _run_item(item: int, state: Any, net: Any, steps: int, s: Array, level: Array) -> None:
    u, charge, rows = state.potential[item], net.charge[item], net.rows
    for t in range(steps):
        if net.rule == STOCHASTIC:
            base = stream(net.key[item] + t)
            for i in range(len(u)):
                level[i] = net.threshold * uniform(base, i)
        spikes = _fire_and_charge(u, charge, level, net.rule != ONE_SIDED, s)
        if not spikes:
            continue
        state.fired[item] += spikes
        for neuron in range(len(u)):
            sign = s[neuron]
            if sign != 0:
                state.counts[item, neuron] += sign
                if len(state.raster):
                    state.raster[t, item, neuron] = sign
                for i in range(len(u)):
                    u[i] -= sign * rows[neuron, i]


@kernel
def _run(first: int, stop: int, state: Any, net: Any, steps: int) -> None:
    s, level = np.empty(len(net.rows)), np.full(len(net.rows), net.threshold)
    for item in range(first, stop):
        _run_item(item, state, net, steps, s, level)


def chou(state: ChouState, net: ChouNetwork, steps: int) -> None:
    (batch, n), written, given = state.potential.shape, arrays(state), arrays(net)
    over_batch(lambda first, stop: _run(first, stop, written, given, steps), batch, 4 * steps * n)
