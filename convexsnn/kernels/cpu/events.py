"""From spike to spike under constant input. See ``reference.convex.events``."""

import math

import numpy as np
from torch import Tensor

from convexsnn.kernels.cpu import synapses
from convexsnn.kernels.cpu.simd import Array, array, find, inline, kernel, larger
from convexsnn.kernels.cpu.synapses import row_of, stalled
from convexsnn.kernels.cpu.threads import over_batch
from convexsnn.kernels.types import OVER_BUDGET, STUCK, Bounces, Dynamics, Network, burst_window


@inline
def _span(leak: float, time: float) -> float:
    return -math.expm1(-leak * time) / leak if leak > 0 else time


@inline
def _time(leak: float, ahead: float) -> float:
    return math.log1p(leak * ahead) / leak if leak > 0 else ahead


@inline
def _reach(leak: float, time: float) -> float:
    """The inverse of ``_time``, or less where that would overflow."""
    return math.expm1(min(leak * time, 200.0)) / leak if leak > 0 else time


@kernel
def _run(
    first: int, stop: int, margins: Array, speeds: Array, matrix: Array, encoder: Array, decoder: Array,
    leak: float, cost: float, settle: float, duration: float, budget: int, window: int,
    give_up: bool, mean: Array, counts: Array, status: Array, fired_by: Array, log: Array,
) -> bool:  # fmt: skip
    real = margins.dtype.type
    neurons, outputs = decoder.shape
    width = encoder.shape[1]
    rows = matrix if len(matrix) else np.zeros((1, width), real)
    margin, speed = np.empty(width, real), np.zeros(width, real)
    # score is minus the wait until threshold; barred is -inf for a neuron that never gets there.
    slowness, barred, score = np.empty(width, real), np.empty(width, real), np.empty(width, real)
    bounce, area = np.empty(outputs), np.empty(outputs)

    opening = _reach(leak, settle if settle > 0 else duration)

    for item in range(first, stop):
        for i in range(neurons):
            margin[i], speed[i] = margins[item, i], speeds[item, i]
        margin[neurons:] = -1
        top, best = real(-np.inf), real(-np.inf)
        for i in range(width):
            rises = speed[i] > real(1e-30)
            slowness[i] = real(1) / speed[i] if rises else real(0)
            barred[i] = real(0) if rises else real(-np.inf)
            score[i] = margin[i] * slowness[i] + barred[i]
            top, best = larger(top, margin[i]), larger(best, score[i])
        bounce[:], area[:] = 0, 0
        now, fired, burst, lowest, earlier = 0.0, 0, 0, np.inf, np.inf
        # A logarithm would cost as much as the rest of a spike, so `now` lags by log1p(leak · ahead) / leak
        # until `ahead` reaches `limit`, where the trial settles or ends.
        ahead, limit = 0.0, opening

        while True:
            if top > 0:
                neuron, decay, span = find(margin, top, neurons), 1.0, 0.0
                burst, lowest = burst + 1, min(lowest, top)
                if burst == window:
                    if stalled(earlier, lowest, budget, window):
                        status[item] = STUCK
                        break
                    burst, earlier = 0, lowest
            else:
                neuron, wait = find(score, best, neurons), -np.float64(best)
                burst, lowest, earlier = 0, np.inf, np.inf
                decay = 1 / (1 + leak * wait)
                span = wait * decay
                weight, before, ends = span * (now >= settle), ahead, False
                ahead += wait + leak * ahead * wait
                if not ahead < limit or fired < log.shape[1]:
                    now += _time(leak, before)
                    then = now + _time(leak, wait)
                    ends = not then < duration
                    if ends or now < settle < then:
                        weight = _span(leak, (duration if ends else then) - now) - _span(leak, max(settle - now, 0))
                    now, ahead = then, 0.0
                    limit = 0.0 if ends else _reach(leak, (settle if now < settle else duration) - now)
                if weight:
                    for k in range(outputs):
                        area[k] += weight * bounce[k]
                if ends:
                    break
            if fired < log.shape[1]:
                log[item, fired, 0], log[item, fired, 1] = now, neuron
            fired += 1
            if fired > budget:
                status[item] = OVER_BUDGET
                break
            if now >= settle:
                counts[item, neuron] += 1
            for k in range(outputs):
                bounce[k] = decay * bounce[k] + decoder[neuron, k]
            row, kept, moved = row_of(neuron, rows, encoder, decoder, cost), real(decay), real(span)
            top, best = real(-np.inf), real(-np.inf)
            for i in range(width):
                m = kept * margin[i] + moved * speed[i] - rows[row, i]
                s = m * slowness[i] + barred[i]
                margin[i], score[i] = m, s
                top, best = larger(top, m), larger(best, s)
        for k in range(outputs):
            mean[item, k] = area[k] / (duration - settle)
        fired_by[item] = fired
        if give_up and status[item]:
            return True
    return False


def events(
    margin: Tensor, speed: Tensor, net: Network, dyn: Dynamics, settle: float, duration: float,
    matrix: Tensor | None = None, room: int = 0,
) -> Bounces:  # fmt: skip
    (batch, neurons), result = margin.shape, Bounces.empty(margin, len(net.bias), room)
    args = (
        array(margin), array(speed), *synapses.prepare(net, dyn, matrix), dyn.leak, dyn.spike_cost, settle, duration,
        int(dyn.max_spikes), burst_window(neurons), matrix is None, *map(array, result),
    )  # fmt: skip
    spikes = 100 if matrix is None else 20_000
    over_batch(lambda first, stop: _run(first, stop, *args), batch, spikes * (neurons + 100))
    return result
