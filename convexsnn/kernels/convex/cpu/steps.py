"""``reference.steps``, fused over time."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.buffers import SpikeLog, large_array, with_events
from convexsnn.kernels.convex.cpu.bursts import Limits, no_burst, one_more
from convexsnn.kernels.convex.cpu.network import Derived, Stored, derive
from convexsnn.kernels.convex.cpu.synapses import row_of
from convexsnn.kernels.convex.steps_types import Clock, Record, StepsProblem, StepsResult, result_shapes
from convexsnn.kernels.cpu.compiling import allocating, inline, kernel
from convexsnn.kernels.cpu.noise import stream, windows
from convexsnn.kernels.cpu.simd import all_finite, array, copy_row, find, larger, like, zero_row, zero_rows
from convexsnn.kernels.cpu.threads import FAILED, over_batch, spikes_a_call
from convexsnn.kernels.reference.noise import WINDOW, pool_on_host
from convexsnn.kernels.status import BEHIND, DONE, NOT_FINITE, OVER_BUDGET, OVERFLOW, SATURATED, STUCK

_NONE_SILENCED = np.zeros((0, 0), np.bool_)
_NO_KEYS = np.zeros(0, np.int64)
_FEATURES_A_PASS = 4  # as ``_feed`` is written


class _Given(NamedTuple):
    """What is absent has length 0."""

    drive: Array  # Fx if it is constant, (batch, N)
    x: Array  # or else (steps, batch, K), and F; without F, it is the drive of each step
    weight: Array
    silenced: Array  # for each item, beside those that the layer has for all
    readout: Array  # of the first state, as are the next three
    inhibition: Array
    pending: Array
    key: Array
    pool: Array  # of the noise
    rest_factor: float
    decay: float  # over one step, as is the span
    span: float
    shake: float  # the noise's size before the step's decay
    dt: float
    clock: Clock
    patience: int
    limits: Limits
    pause: int  # spikes after which the kernel returns, between two items


class _Item(NamedTuple):
    """The state of the item in hand. The first four are padded rows."""

    drive: Array
    threshold: Array
    inhibition: Array
    margin: Array
    weight: Array  # Fᵀ, with zero rows up to a whole pass
    bias: Array
    readout: Array
    total: Array  # of the readout since ``start``, in float64
    counts: Array  # since ``start``
    occupied: Array  # whether each slot of the ring of pending spikes may hold any


class _Now(NamedTuple):
    step: int
    item: int
    slot: int  # in the ring of pending spikes


@inline
def _feed(state: _Item, given: _Given, now: _Now) -> bool:
    """``drive = Fx`` if x has changed. Returns whether x is finite."""
    drive, weight, x = state.drive, state.weight, given.x[now.step, now.item]
    if not len(given.weight):
        copy_row(x, drive)
        return all_finite(x)
    zero, features, changed = like(drive[0], 0), len(x), now.step == 0
    for k in range(features):
        changed |= x[k] != given.x[now.step - 1, now.item, k]
    if not changed:
        return True
    for k in range(0, len(weight), _FEATURES_A_PASS):
        a = x[k]
        b = x[k + 1] if k + 1 < features else zero
        c = x[k + 2] if k + 2 < features else zero
        d = x[k + 3] if k + 3 < features else zero
        if k:
            for i in range(len(drive)):
                drive[i] += a * weight[k, i] + b * weight[k + 1, i] + c * weight[k + 2, i] + d * weight[k + 3, i]
        else:
            for i in range(len(drive)):
                drive[i] = a * weight[0, i] + b * weight[1, i] + c * weight[2, i] + d * weight[3, i]
    return all_finite(x)


@inline
def _shake(z: Array, pool: Array, key: int, size: float) -> None:
    base = stream(key)
    for block in range((len(z) + WINDOW - 1) // WINDOW):
        part, (plus, minus) = z[block * WINDOW : (block + 1) * WINDOW], windows(pool, base, block)
        for i in range(len(part)):
            part[i] -= size * (plus[i] - minus[i])


@inline
def _leak(state: _Item, given: _Given, net: Derived) -> float:
    """Returns the largest margin, as do the next two."""
    y, z, margin = state.readout, state.inhibition, state.margin
    kept, moved, top = like(z[0], given.decay), like(z[0], given.span), like(z[0], -np.inf)
    for k in range(len(y)):
        y[k] = kept * y[k] - moved * state.bias[k]
    for i in range(len(z)):
        z[i] = kept * z[i] - moved * net.pull[i]
        margin[i] = state.drive[i] - z[i] - state.threshold[i]
        top = larger(top, margin[i])
    return top


@inline
def _receive(state: _Item, net: Derived, arriving: Array) -> float:
    """Take the spikes out of a slot of the ring. Their own neurons were reset when they fired."""
    z, margin = state.inhibition, state.margin
    for neuron in range(len(arriving)):
        size = arriving[neuron]
        if size != 0:
            arriving[neuron] = 0
            row, own = row_of(neuron, net.synapses), z[neuron]
            for i in range(len(z)):
                z[i] += size * net.synapses.rows[row, i]
            z[neuron] = own
    top = like(z[0], -np.inf)
    for i in range(len(z)):
        margin[i] = state.drive[i] - z[i] - state.threshold[i]
        top = larger(top, margin[i])
    return top


@inline
def _inhibit(state: _Item, net: Derived, neuron: int) -> float:
    z, margin = state.inhibition, state.margin
    row, top = row_of(neuron, net.synapses), like(z[0], -np.inf)
    for i in range(len(z)):
        z[i] += net.synapses.rows[row, i]
        margin[i] = state.drive[i] - z[i] - state.threshold[i]
        top = larger(top, margin[i])
    return top


@inline
def _emit(state: _Item, given: _Given, net: Derived, neuron: int, now: _Now, result: Any, log: Any) -> bool:
    """Note a spike and move the readout. False means that the budget is spent."""
    fired = log.fired[now.item]
    if fired < log.codes.shape[1]:
        log.codes[now.item, fired] = now.step * len(state.counts) + neuron
    log.fired[now.item] = fired + 1
    state.counts[neuron] += now.step >= given.clock.start
    if len(result.spikes):
        result.spikes[now.step, now.item, neuron] += 1
    for k in range(len(state.readout)):
        state.readout[k] += net.synapses.decoder[neuron, k]
    return fired < given.limits.budget


@inline
def _fire_each_once(state: _Item, given: _Given, net: Derived, top: float, now: _Now, result: Any, log: Any) -> int:
    """The step is ``SATURATED`` if a neuron is still above threshold."""
    behind = False
    while top > 0:
        neuron = find(state.margin, top, len(state.counts))
        if not _emit(state, given, net, neuron, now, result, log):
            return OVER_BUDGET
        behind |= top > net.reset[neuron]
        state.inhibition[neuron] += net.reset[neuron]
        state.margin[neuron] = -np.inf
        result.last_pending[now.item, now.slot, neuron], state.occupied[now.slot] = 1, True
        top = like(top, -np.inf)
        for i in range(len(state.margin)):
            top = larger(top, state.margin[i])
    return SATURATED if behind else DONE


@inline
def _fire_until_quiet(state: _Item, given: _Given, net: Derived, top: float, now: _Now, result: Any, log: Any) -> int:
    burst, is_first = no_burst(), True
    while top > 0:
        neuron = find(state.margin, top, len(state.counts))
        if not _emit(state, given, net, neuron, now, result, log):
            return OVER_BUDGET
        if len(result.margin) and not is_first:
            copy_row(state.margin, result.margin[now.step, now.item])
        burst, stuck = one_more(burst, top, given.limits)
        if stuck:
            return STUCK
        top, is_first = _inhibit(state, net, neuron), False
    return DONE


@inline
def _record_before_firing(state: _Item, now: _Now, result: Any) -> None:
    if len(result.spikes):
        for i in range(result.spikes.shape[2]):
            result.spikes[now.step, now.item, i] = 0
    if len(result.margin):
        copy_row(state.margin, result.margin[now.step, now.item])


@inline
def _record_after_firing(state: _Item, given: _Given, now: _Now, result: Any) -> None:
    if now.step >= given.clock.start:
        for k in range(len(state.total)):
            state.total[k] += state.readout[k]
    if len(result.readout):
        copy_row(state.readout, result.readout[now.step, now.item])
    if len(result.voltage):
        for i in range(result.voltage.shape[2]):
            result.voltage[now.step, now.item, i] = state.drive[i] - state.inhibition[i]


@inline
def _begin(state: _Item, given: _Given, net: Derived, item: int, ring: Array, slot: int) -> bool:
    """Take up the item's first state, with its oldest spikes in ``slot``. Returns whether all is finite."""
    y, z, finite = state.readout, state.inhibition, True
    state.total[:], state.counts[:], state.occupied[:], ring[:] = 0, 0, len(given.readout) > 0, 0
    if len(given.drive):
        copy_row(given.drive[item], state.drive)
    copy_row(net.threshold, state.threshold)
    for i in range(given.silenced.shape[1]):
        if given.silenced[item, i]:
            state.threshold[i] = np.inf
    for k in range(len(y)):
        y[k] = given.rest_factor * state.bias[k]
    for i in range(len(z)):
        z[i] = given.rest_factor * net.pull[i]
    if len(given.readout):
        copy_row(given.readout[item], y)
        copy_row(given.inhibition[item], z)
        for age in range(len(ring)):
            copy_row(given.pending[item, age], ring[(slot + age) % len(ring)])
            finite &= all_finite(given.pending[item, age])
    return finite and all_finite(y) and all_finite(z) and (not len(given.drive) or all_finite(state.drive))


@inline
def _finish(state: _Item, given: _Given, item: int, result: Any) -> None:
    counted = max(given.clock.length - given.clock.start, 1)
    copy_row(state.inhibition, result.last_inhibition[item])
    copy_row(state.readout, result.last_readout[item])
    for k in range(len(state.total)):
        result.mean[item, k] = state.total[k] / counted
    for i in range(len(state.counts)):
        result.rates[item, i] = state.counts[i] / (counted * given.dt)


@inline
def _run_item(item: int, given: _Given, net: Derived, state: _Item, result: Any, log: Any) -> int:
    (length, _, delay), ring, saturated = given.clock, result.last_pending[item], 0
    slot = -length % max(delay, 1)  # so that the ring ends with its oldest spikes first
    if not _begin(state, given, net, item, ring, slot):
        return NOT_FINITE
    for step in range(length):
        now = _Now(step, item, slot)
        if len(given.x) and not _feed(state, given, now):
            return NOT_FINITE
        if given.shake > 0:
            _shake(state.inhibition, given.pool, given.key[item] + step, like(state.drive[0], given.shake))
        top = _leak(state, given, net)
        if delay and state.occupied[slot]:
            state.occupied[slot] = False
            top = _receive(state, net, ring[slot])
        _record_before_firing(state, now, result)
        if top > 0:
            if delay:
                status = _fire_each_once(state, given, net, top, now, result, log)
            else:
                status = _fire_until_quiet(state, given, net, top, now, result, log)
            if status > SATURATED:
                return status
            saturated += status == SATURATED
        _record_after_firing(state, given, now, result)
        slot = slot + 1 if slot + 1 < delay else 0
    _finish(state, given, item, result)
    if not all_finite(state.readout):
        return OVERFLOW
    if saturated > given.patience:
        return SATURATED
    return BEHIND if 0 < saturated == length else DONE


@inline
def _run_items(
    first: int, stop: int, given: _Given, net: Derived, state: _Item, result: Any, log: Any, status: Array
) -> int:
    finite, pause = net.finite, given.pause
    for i in range(len(given.weight)):
        finite &= all_finite(given.weight[i])
        for k in range(given.weight.shape[1]):
            state.weight[k, i] = given.weight[i, k]
    for item in range(first, stop):
        status[item] = _run_item(item, given, net, state, result, log) if finite else NOT_FINITE
        if status[item] > SATURATED:
            return FAILED
        pause -= log.fired[item]
        if pause < 0:
            return item + 1
    return stop


@allocating
def _blank_item(given: _Given, stored: Stored) -> _Item:
    (neurons, outputs), features = stored.raw.shape, given.weight.shape[1] if len(given.weight) else 0
    drive, inhibition = zero_row(stored.raw, neurons), zero_row(stored.raw, neurons)
    threshold, margin = zero_row(stored.raw, neurons), zero_row(stored.raw, neurons)
    weight = zero_rows(stored.raw, features + -features % _FEATURES_A_PASS, neurons)
    counts, occupied = np.empty(neurons, np.int64), np.empty(given.clock.delay, np.bool_)
    readout, total = np.empty_like(stored.bias), np.empty(outputs)
    return _Item(drive, threshold, inhibition, margin, weight, stored.bias, readout, total, counts, occupied)


@kernel
def _run(first: int, stop: int, given: _Given, stored: Stored, result: Any, log: Any, status: Array) -> int:
    """A ``threads.Work``."""
    return _run_items(first, stop, given, derive(stored), _blank_item(given, stored), result, log, status)


def _prepare(problem: StepsProblem, stored: Stored) -> _Given:
    x, (weights, _, dyn), first, clock = problem
    no_rows, no_cube = stored.raw[:0], np.empty((0, 0, 0), stored.raw.dtype)
    if problem.is_constant() or clock.length == 1:  # for one step, transposing F would cost more than using it
        drive, x_steps, weight = array(problem.drive_of(x)), no_cube, no_rows
        drive = drive.reshape(drive.shape[-2:])
    else:
        drive, x_steps, weight = no_rows, array(x), no_rows if problem.is_grouped() else array(weights.forward_weight)
    decay, span, spread = dyn.step_constants()
    return _Given(
        drive=drive,
        x=x_steps,
        weight=weight,
        silenced=_NONE_SILENCED if (silenced := problem.silenced_items()) is None else array(silenced),
        readout=no_rows if first.readout is None else array(first.readout),
        inhibition=no_rows if first.inhibition is None else array(first.inhibition),
        pending=no_cube if first.pending is None else array(first.pending),
        key=_NO_KEYS if first.noise_key is None else array(first.noise_key),
        pool=pool_on_host(),
        rest_factor=problem.rest_factor(),
        decay=decay,
        span=span,
        shake=spread / decay,
        dt=dyn.dt,
        clock=clock,
        patience=clock.patience(),
        limits=Limits.of(dyn, len(stored.raw)),
        pause=spikes_a_call(len(stored.raw), stored.setup_cost()),
    )


def steps(problem: StepsProblem, record: Record) -> tuple[StepsResult, Tensor]:
    stored, (batch, neurons, _) = Stored.of(problem.shared_layer()), problem.sizes()
    given, shapes = _prepare(problem, stored), result_shapes(problem, record)

    def run(room: int) -> tuple[StepsResult, Tensor, SpikeLog]:
        blank: Any = {name: large_array(shape, stored.raw.dtype) for name, shape in shapes.items()}
        result: Any = StepsResult(**blank, events=np.empty((0, 3), np.int64))  # type: ignore[arg-type]
        log: Any = SpikeLog._make([np.empty((batch, room), np.int64), np.zeros(batch, np.int64)])
        status = np.zeros(batch, np.int64)

        def work(first: int, stop: int) -> int:
            return _run(first, stop, given, stored, result, log, status)

        if over_batch(work, batch, (given.clock.length + 1) * (neurons + 50), setup=stored.setup_cost()):
            for value in blank.values():
                value.fill(np.nan)
        return (
            StepsResult(*map(torch.from_numpy, result)),
            torch.from_numpy(status),
            SpikeLog(*map(torch.from_numpy, log)),
        )

    return with_events(run, problem, record)
