"""``reference.steps``, fused over time."""

from typing import Any, NamedTuple

import numpy as np
from torch.nn.functional import pad

from convexsnn._arrays import Array
from convexsnn.kernels.buffers import SpikeLog, run_steps
from convexsnn.kernels.cpu.bursts import Limits, no_burst, one_more
from convexsnn.kernels.cpu.noise import stream, windows
from convexsnn.kernels.cpu.simd import array, arrays, find, inline, larger, leaf, like, padded, scratch_rows
from convexsnn.kernels.cpu.synapses import Synapses, row_of
from convexsnn.kernels.cpu.threads import over_batch
from convexsnn.kernels.reference.noise import WINDOW, pool_on_host
from convexsnn.kernels.types import DONE, OVER_BUDGET, STUCK, Record, StepsProblem, StepsResult


class _Given(NamedTuple):
    drive: Array  # (batch, N)
    x: Array  # (steps, batch, K)
    weight: Array  # Fᵀ, with its rows filled up to a multiple of four
    threshold: Array  # padded with infinity
    bias: Array
    pull: Array  # G b
    reset: Array  # G_i · D_i + μ
    pool: Array  # of the noise
    decay: float  # over one step, as is the span
    span: float
    shake: float  # the noise's size before the step's decay
    start: int
    limits: Limits


class _Item(NamedTuple):
    """The state of the item in hand. The first four are padded rows."""

    constant: Array  # the part of the drive that does not come from x
    drive: Array
    inhibition: Array
    margin: Array
    readout: Array
    total: Array  # of the readout since ``start``, in float64
    occupied: Array  # whether each slot of the ring of pending spikes may hold any


class _Now(NamedTuple):
    step: int
    item: int
    slot: int  # in the ring of pending spikes


@inline
def _copy(source: Array, into: Array) -> None:
    """Between a row and a padded one, in either direction."""
    for i in range(min(len(source), len(into))):
        into[i] = source[i]


@inline
def _feed(state: _Item, given: _Given, now: _Now) -> None:
    """``drive = constant + x @ weight`` if x has changed, for four features at a pass."""
    drive, constant, weight, x = state.drive, state.constant, given.weight, given.x[now.step, now.item]
    zero, features, changed = like(drive[0], 0), len(x), now.step == 0
    for k in range(features):
        changed |= x[k] != given.x[now.step - 1, now.item, k]
    for k in range(0, len(weight) if changed else 0, 4):
        a = x[k] if k < features else zero
        b = x[k + 1] if k + 1 < features else zero
        c = x[k + 2] if k + 2 < features else zero
        d = x[k + 3] if k + 3 < features else zero
        if k:
            for i in range(len(drive)):
                drive[i] += a * weight[k, i] + b * weight[k + 1, i] + c * weight[k + 2, i] + d * weight[k + 3, i]
        else:
            for i in range(len(drive)):
                drive[i] = constant[i] + a * weight[0, i] + b * weight[1, i] + c * weight[2, i] + d * weight[3, i]


@inline
def _shake(z: Array, pool: Array, key: int, size: float) -> None:
    base = stream(key)
    for block in range((len(z) + WINDOW - 1) // WINDOW):
        part, (plus, minus) = z[block * WINDOW : (block + 1) * WINDOW], windows(pool, base, block)
        for i in range(len(part)):
            part[i] -= size * (plus[i] - minus[i])


@inline
def _leak(state: _Item, given: _Given) -> float:
    """Returns the largest margin, as do the next two."""
    y, z, margin = state.readout, state.inhibition, state.margin
    kept, moved, top = like(z[0], given.decay), like(z[0], given.span), like(z[0], -np.inf)
    for k in range(len(y)):
        y[k] = kept * y[k] - moved * given.bias[k]
    for i in range(len(z)):
        z[i] = kept * z[i] - moved * given.pull[i]
        margin[i] = state.drive[i] - z[i] - given.threshold[i]
        top = larger(top, margin[i])
    return top


@inline
def _receive(state: _Item, given: _Given, synapses: Synapses, arriving: Array) -> float:
    """Take the spikes out of a slot of the ring. Their own neurons were reset when they fired."""
    z, margin = state.inhibition, state.margin
    for neuron in range(len(arriving)):
        size = arriving[neuron]
        if size != 0:
            arriving[neuron] = 0
            row, own = row_of(neuron, synapses), z[neuron]
            for i in range(len(z)):
                z[i] += size * synapses.rows[row, i]
            z[neuron] = own
    top = like(z[0], -np.inf)
    for i in range(len(z)):
        margin[i] = state.drive[i] - z[i] - given.threshold[i]
        top = larger(top, margin[i])
    return top


@inline
def _inhibit(state: _Item, given: _Given, synapses: Synapses, neuron: int) -> float:
    z, margin = state.inhibition, state.margin
    row, top = row_of(neuron, synapses), like(z[0], -np.inf)
    for i in range(len(z)):
        z[i] += synapses.rows[row, i]
        margin[i] = state.drive[i] - z[i] - given.threshold[i]
        top = larger(top, margin[i])
    return top


@inline
def _emit(state: _Item, given: _Given, synapses: Synapses, neuron: int, now: _Now, result: Any, log: Any) -> bool:
    """Note a spike and move the readout. False means that the budget is spent."""
    fired = log.fired[now.item]
    if fired < log.codes.shape[1]:
        log.codes[now.item, fired] = now.step * len(synapses.decoder) + neuron
    log.fired[now.item] = fired + 1
    if now.step >= given.start:
        result.counts[now.item, neuron] += 1
    if len(result.spikes):
        result.spikes[now.step, now.item, neuron] += 1
    for k in range(len(state.readout)):
        state.readout[k] += synapses.decoder[neuron, k]
    return fired < given.limits.budget


@inline
def _fire_each_once(
    state: _Item, given: _Given, synapses: Synapses, top: float, now: _Now, result: Any, log: Any
) -> int:
    behind = False
    while top > 0:
        neuron = find(state.margin, top, len(synapses.decoder))
        if not _emit(state, given, synapses, neuron, now, result, log):
            return OVER_BUDGET
        behind |= top > given.reset[neuron]
        state.inhibition[neuron] += given.reset[neuron]
        state.margin[neuron] = -np.inf
        result.state.pending[now.item, now.slot, neuron], state.occupied[now.slot] = 1, True
        top = like(top, -np.inf)
        for i in range(len(state.margin)):
            top = larger(top, state.margin[i])
    result.saturated[now.item] += behind
    return DONE


@inline
def _fire_until_quiet(
    state: _Item, given: _Given, synapses: Synapses, top: float, now: _Now, result: Any, log: Any
) -> int:
    burst, is_first = no_burst(), True
    while top > 0:
        neuron = find(state.margin, top, len(synapses.decoder))
        if not _emit(state, given, synapses, neuron, now, result, log):
            return OVER_BUDGET
        if len(result.margin) and not is_first:
            _copy(state.margin, result.margin[now.step, now.item])
        burst, stuck = one_more(burst, top, given.limits)
        if stuck:
            return STUCK
        top, is_first = _inhibit(state, given, synapses, neuron), False
    return DONE


@inline
def _record_before_firing(state: _Item, now: _Now, result: Any) -> None:
    if len(result.spikes):
        for i in range(result.spikes.shape[2]):
            result.spikes[now.step, now.item, i] = 0
    if len(result.margin):
        _copy(state.margin, result.margin[now.step, now.item])


@inline
def _record_after_firing(state: _Item, given: _Given, now: _Now, result: Any) -> None:
    if now.step >= given.start:
        for k in range(len(state.total)):
            state.total[k] += state.readout[k]
    if len(result.readout):
        _copy(state.readout, result.readout[now.step, now.item])
    if len(result.voltage):
        for i in range(result.voltage.shape[2]):
            result.voltage[now.step, now.item, i] = state.drive[i] - state.inhibition[i]


@inline
def _run_item(item: int, given: _Given, synapses: Synapses, state: _Item, result: Any, log: Any) -> int:
    steps, delay, slot = len(given.x), len(state.occupied), 0
    _copy(given.drive[item], state.constant)
    _copy(result.state.inhibition[item], state.inhibition)
    _copy(result.state.readout[item], state.readout)
    state.total[:], state.occupied[:] = 0, True
    for step in range(steps):
        now = _Now(step, item, slot)
        _feed(state, given, now)
        if given.shake > 0:
            key = result.state.noise_key[item] + step
            _shake(state.inhibition, given.pool, key, like(state.drive[0], given.shake))
        top = _leak(state, given)
        if delay and state.occupied[slot]:
            state.occupied[slot] = False
            top = _receive(state, given, synapses, result.state.pending[item, slot])
        _record_before_firing(state, now, result)
        if top > 0:
            if delay:
                status = _fire_each_once(state, given, synapses, top, now, result, log)
            else:
                status = _fire_until_quiet(state, given, synapses, top, now, result, log)
            if status != DONE:
                return status
        _record_after_firing(state, given, now, result)
        slot = slot + 1 if slot + 1 < delay else 0
    _copy(state.inhibition, result.state.inhibition[item])
    _copy(state.readout, result.state.readout[item])
    for k in range(len(state.total)):
        result.mean[item, k] = state.total[k] / max(steps - given.start, 1)
    return DONE


@leaf
def _run(first: int, stop: int, given: _Given, synapses: Synapses, state: _Item, result: Any, log: Any) -> bool:
    for item in range(first, stop):
        result.status[item] = _run_item(item, given, synapses, state, result, log)
        if result.status[item] != DONE:
            return True
    return False


def _prepare(problem: StepsProblem) -> _Given:
    inp, net, _, dyn, start = problem
    features, (decay, span, spread) = inp.weight.shape[1], dyn.step_constants()
    return _Given(
        drive=array(inp.drive),
        x=array(inp.x),
        weight=padded(pad(inp.weight, (0, -features % 4 if features else 4)).T),
        threshold=padded(net.threshold, np.inf),
        bias=array(net.bias),
        pull=padded(net.encoder @ net.bias),
        reset=array(net.self_inhibition() + dyn.spike_cost),
        pool=pool_on_host(),
        decay=decay,
        span=span,
        shake=spread / decay,
        start=start,
        limits=Limits.of(dyn, len(net.threshold)),
    )


def steps(problem: StepsProblem, record: Record) -> StepsResult:
    given, synapses = _prepare(problem), Synapses.of(problem.net, problem.dyn)
    (batch, delay, neurons), outputs = problem.state.pending.shape, len(given.bias)

    def launch(result: StepsResult, log: SpikeLog) -> None:
        written, logged = arrays(result), arrays(log)

        def work(first: int, stop: int) -> bool:
            constant, drive, inhibition, margin = scratch_rows(result.counts, 4, neurons)
            readout, total, occupied = np.empty_like(given.bias), np.empty(outputs), np.empty(delay, np.bool_)
            state = _Item(constant, drive, inhibition, margin, readout, total, occupied)
            return _run(first, stop, given, synapses.for_one_thread(), state, written, logged)

        over_batch(work, batch, len(given.x) * (neurons + 50))

    return run_steps(launch, problem, record)
