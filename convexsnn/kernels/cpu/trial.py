"""``reference.trial``, one item at a time."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.bursts import Limits, no_burst, one_more
from convexsnn.kernels.cpu.simd import arrays, find, inline, larger, leaf, like, scratch_rows
from convexsnn.kernels.cpu.synapses import Synapses, row_of
from convexsnn.kernels.cpu.threads import over_batch
from convexsnn.kernels.types import OVER_BUDGET, STUCK, Dynamics, Network, TrialResult, TrialStart, Window

_SLOWEST = 1e-30  # a speed below this never arrives, and its reciprocal would overflow float32
_LONGEST_REACH = 200.0  # in time constants; exp of much more would overflow
_LAYER_SPIKES, _SOLVER_SPIKES = 100, 20_000  # of a usual item, to judge whether threads are worth waking


class _Item(NamedTuple):
    """The state of the item in hand. The first five are padded rows."""

    margin: Array
    speed: Array
    slowness: Array  # 1 / speed, or 0 for a neuron that never gets to threshold
    barred: Array  # -inf for such a neuron
    score: Array  # minus the wait until threshold, as if there were no leak
    bounce: Array  # D r, in float64
    area: Array  # its integral since ``settle``


class _Peaks(NamedTuple):
    margin: float
    score: float


class _Clock(NamedTuple):
    """A logarithm would cost as much as the rest of a spike, so ``now`` lags by ``log1p(leak · ahead) / leak``."""

    now: float
    ahead: float
    limit: float  # the ``ahead`` at which the trial settles or ends, and ``now`` must catch up


@inline
def _span(leak: float, time: float) -> float:
    return -math.expm1(-leak * time) / leak if leak > 0 else time


@inline
def _time(leak: float, ahead: float) -> float:
    return math.log1p(leak * ahead) / leak if leak > 0 else ahead


@inline
def _reach(leak: float, time: float) -> float:
    """The inverse of ``_time``, or less where that would overflow."""
    return math.expm1(min(leak * time, _LONGEST_REACH)) / leak if leak > 0 else time


@inline
def _begin(state: _Item, start: Any, item: int) -> _Peaks:
    margin, speed, slowness, barred, score, bounce, area = state
    real, neurons = margin.dtype.type, start.margin.shape[1]
    for i in range(neurons):
        margin[i], speed[i] = start.margin[item, i], start.speed[item, i]
    for i in range(neurons, len(margin)):
        margin[i] = -1
    top, best = real(-np.inf), real(-np.inf)
    for i in range(len(margin)):
        rises = speed[i] > real(_SLOWEST)
        slowness[i] = real(1) / speed[i] if rises else real(0)
        barred[i] = real(0) if rises else real(-np.inf)
        score[i] = margin[i] * slowness[i] + barred[i]
        top, best = larger(top, margin[i]), larger(best, score[i])
    bounce[:], area[:] = 0, 0
    return _Peaks(top, best)


@inline
def _catch_up(clock: _Clock, wait: float, weight: float, leak: float, window: Window) -> tuple[_Clock, float, bool]:
    """The clock after a wait, without lag; the weight of what part of the wait is read out; and whether time is up."""
    settle, duration = window
    now = clock.now + _time(leak, clock.ahead)
    then = now + _time(leak, wait)
    ends = not then < duration
    if ends or now < settle < then:
        weight = _span(leak, (duration if ends else then) - now) - _span(leak, max(settle - now, 0))
    limit = 0.0 if ends else _reach(leak, (settle if then < settle else duration) - then)
    return _Clock(then, 0.0, limit), weight, ends


@inline
def _pass_time(
    state: _Item, clock: _Clock, wait: float, span: float, exactly: bool, leak: float, window: Window
) -> tuple[_Clock, bool]:
    """Add the wait to the readout's area. Returns the clock, and whether time is up."""
    weight, ends = span * (clock.now >= window.settle), False
    ahead = clock.ahead + (wait + leak * clock.ahead * wait)
    if exactly or not ahead < clock.limit:
        clock, weight, ends = _catch_up(clock, wait, weight, leak, window)
    else:
        clock = _Clock(clock.now, ahead, clock.limit)
    if weight:
        for k in range(len(state.area)):
            state.area[k] += weight * state.bounce[k]
    return clock, ends


@inline
def _spike(state: _Item, synapses: Synapses, neuron: int, decay: float, span: float) -> _Peaks:
    """Leak over the wait and apply the spike, in one pass that also finds the next."""
    margin, speed, slowness, barred, score, bounce, _ = state
    for k in range(len(bounce)):
        bounce[k] = decay * bounce[k] + synapses.decoder[neuron, k]
    rows, row = synapses.rows, row_of(neuron, synapses)
    kept, moved = like(margin[0], decay), like(margin[0], span)
    top, best = like(kept, -np.inf), like(kept, -np.inf)
    for i in range(len(margin)):
        m = kept * margin[i] + moved * speed[i] - rows[row, i]
        s = m * slowness[i] + barred[i]
        margin[i], score[i] = m, s
        top, best = larger(top, m), larger(best, s)
    return _Peaks(top, best)


@inline
def _run_item(
    item: int, start: Any, synapses: Synapses, leak: float, window: Window, limits: Limits, state: _Item, result: Any
) -> None:
    neurons, room = len(synapses.decoder), result.log.shape[1]
    peaks, burst, fired = _begin(state, start, item), no_burst(), 0
    clock = _Clock(0.0, 0.0, _reach(leak, window.settle if window.settle > 0 else window.duration))
    while True:
        if peaks.margin > 0:
            neuron, decay, span = find(state.margin, peaks.margin, neurons), 1.0, 0.0
            burst, stuck = one_more(burst, peaks.margin, limits)
            if stuck:
                result.status[item] = STUCK
                break
        else:
            neuron, wait = find(state.score, peaks.score, neurons), -np.float64(peaks.score)
            burst, decay = no_burst(), 1 / (1 + leak * wait)
            span = wait * decay
            clock, ends = _pass_time(state, clock, wait, span, fired < room, leak, window)
            if ends:
                break
        if fired < room:
            result.log[item, fired, 0], result.log[item, fired, 1] = clock.now, neuron
        fired += 1
        if fired > limits.budget:
            result.status[item] = OVER_BUDGET
            break
        if clock.now >= window.settle:
            result.counts[item, neuron] += 1
        peaks = _spike(state, synapses, neuron, decay, span)
    for k in range(len(state.area)):
        result.mean[item, k] = state.area[k] / (window.duration - window.settle)
    result.fired[item] = fired


@leaf
def _run(
    first: int,
    stop: int,
    start: Any,
    synapses: Synapses,
    leak: float,
    window: Window,
    limits: Limits,
    give_up: bool,
    state: _Item,
    result: Any,
) -> bool:
    for item in range(first, stop):
        _run_item(item, start, synapses, leak, window, limits, state, result)
        if give_up and result.status[item]:
            return True
    return False


def trial(
    start: TrialStart, net: Network, dyn: Dynamics, window: Window, matrix: Tensor | None = None, room: int = 0
) -> TrialResult:
    (batch, neurons), outputs = start.margin.shape, len(net.bias)
    result = TrialResult.empty(start.margin, outputs, room)
    given, written = arrays(start), arrays(result)
    synapses, limits = Synapses.of(net, dyn, matrix), Limits.of(dyn, neurons)
    leak, give_up = float(dyn.leak), matrix is None

    def work(first: int, stop: int) -> bool:
        state = _Item(*scratch_rows(start.margin, 5, neurons), *np.empty((2, outputs)))
        return _run(first, stop, given, synapses.for_one_thread(), leak, window, limits, give_up, state, written)

    over_batch(work, batch, (_LAYER_SPIKES if matrix is None else _SOLVER_SPIKES) * (neurons + 100))
    return result
