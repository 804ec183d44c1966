"""``reference.lca``, fused over time."""

import math
from typing import Any

from convexsnn.kernels.cpu.compiling import inline, leaf
from convexsnn.kernels.cpu.simd import arrays, larger, like
from convexsnn.kernels.cpu.threads import over_batch
from convexsnn.kernels.solvers.types import LCANetwork, LCAState


@inline
def _integrate(state: Any, net: Any, item: int) -> bool:
    """Returns whether any neuron has reached threshold."""
    current, potential, trace, charge = (
        state.current[item],
        state.potential[item],
        state.trace[item],
        state.charge[item],
    )
    top, drive = like(current[0], -1), net.drive[item]
    dt, fade, share = like(top, net.dt), like(top, net.fade), like(top, net.counted)
    for i in range(len(current)):
        potential[i] += dt * (current[i] - net.bias[i])
        top = larger(top, potential[i] - net.threshold[i])
    for i in range(len(current)):
        charge[i] += share * current[i]
        current[i] += dt * (drive[i] - current[i])
    for i in range(len(current)):
        trace[i] *= fade
    return top >= 0


@inline
def _fire(state: Any, net: Any, t: int, item: int) -> None:
    current, potential = state.current[item], state.potential[item]
    for neuron in range(len(current)):
        if potential[neuron] >= net.threshold[neuron]:
            s = like(current[0], math.floor(potential[neuron] / net.threshold[neuron]))
            potential[neuron] -= s * net.threshold[neuron]
            state.trace[item, neuron] += s
            if net.counted:
                state.counts[item, neuron] += s
            if len(state.raster):
                state.raster[t, item, neuron] = s
            for i in range(len(current)):
                current[i] -= s * net.rows[neuron, i]


@leaf
def _run(first: int, stop: int, state: Any, net: Any, steps: int) -> None:
    for item in range(first, stop):
        for t in range(steps):
            if _integrate(state, net, item):
                _fire(state, net, t, item)


def lca(state: LCAState, net: LCANetwork, steps: int) -> None:
    (batch, n), written, given = net.drive.shape, arrays(state), arrays(net)
    over_batch(lambda first, stop: _run(first, stop, written, given, steps), batch, 4 * steps * n)
