"""One time step of one item, which ``steps``, the stepper and the rules repeat; and how a run begins and ends.

``varied`` is None in a plain run. Numba then leaves out all that it guards, and so that run pays nothing for it.
"""

import math
from typing import Any

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.convex.cpu.bursts import no_burst, one_more
from convexsnn.kernels.convex.cpu.network import Derived
from convexsnn.kernels.convex.cpu.pieces import add_push, find_blend
from convexsnn.kernels.convex.cpu.step_arrays import FEATURES_A_PASS, Given, Item, Now, Tally, Varied
from convexsnn.kernels.convex.cpu.synapses import row_of
from convexsnn.kernels.convex.steps_types import SPARE_SPIKES, WASTE
from convexsnn.kernels.cpu.compiling import helper, inline
from convexsnn.kernels.cpu.noise import stream, windows
from convexsnn.kernels.cpu.simd import (
    all_finite,
    copy_row,
    fill,
    find,
    larger,
    like,
)
from convexsnn.kernels.reference.noise import WINDOW
from convexsnn.kernels.status import BEHIND, DONE, NOT_FINITE, OVER_BUDGET, OVERFLOW, PING_PONG, SATURATED, STUCK


@inline
def _feed(drive: Array, weight: Array, given: Given, now: Now) -> bool:
    """``drive = Fx`` if x has changed. Returns whether x is finite."""
    x = given.x[now.step, now.item]
    if not len(given.weight):
        copy_row(x, drive)
        return all_finite(x)
    zero, features, changed = like(drive[0], 0), len(x), now.step == 0
    for k in range(features):
        changed |= x[k] != given.x[now.step - 1, now.item, k]
    if not changed:
        return True
    for k in range(0, len(weight), FEATURES_A_PASS):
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
def _shake(z: Array, pool: Array, key: int, size: float, varied: Varied | None, item: int) -> None:
    base = stream(key)
    for block in range((len(z) + WINDOW - 1) // WINDOW):
        part, (plus, minus) = z[block * WINDOW : (block + 1) * WINDOW], windows(pool, base, block)
        if varied is None:
            for i in range(len(part)):
                part[i] -= size * (plus[i] - minus[i])
        else:
            scale = varied.noise[_at(varied.noise, 0, item)][block * WINDOW :]
            for i in range(len(part)):
                part[i] -= size * scale[i] * (plus[i] - minus[i])


@inline
def _at(values: Array, step: int, item: int) -> tuple[int, int]:
    """The place of a row, in an array whose first two axes may have length 1."""
    return step if len(values) > 1 else 0, item if values.shape[1] > 1 else 0


@inline
def _add_feedback(state: Item, given: Given, varied: Varied, net: Derived, now: Now) -> None:
    inflow, y = state.inflow, state.readout
    if len(given.pieces):
        find_blend(given.pieces, y, state.blend)
        fill(state.push, 0)
        add_push(given.pieces, state.blend, given.x[now.step, now.item], state.push)
    for k in range(len(y)):
        push = state.push[k]
        for j in range(len(y)):
            push += varied.feedback[k, j] * y[j]
        for i in range(len(inflow)):
            inflow[i] += push * net.synapses.encoder[k, i]


@inline
def _flow_in(state: Item, given: Given, varied: Varied, net: Derived, now: Now) -> float:
    """Add the currents, ahead of the leak. Returns the largest, or NaN if an injected one is not finite."""
    z, inflow = state.inhibition, state.inflow
    for i in range(len(inflow)):
        inflow[i] = state.fed[i]
    if len(varied.feedback):
        _add_feedback(state, given, varied, net, now)
    if len(varied.current):
        current, span = varied.current[_at(varied.current, now.step, now.item)], like(z[0], given.span)
        if not all_finite(current):
            return np.nan
        for i in range(len(current)):
            inflow[i] += span * current[i]
    undecayed, largest = like(z[0], 1 / given.decay), like(z[0], 0)
    for i in range(len(z)):
        z[i] -= undecayed * inflow[i]
        largest = larger(largest, abs(inflow[i]))
    return largest


@inline
def gate(state: Item, given: Given, net: Derived, step: int, item: int) -> None:
    """Set the thresholds, which are infinite for silenced and resting neurons."""
    threshold, never = state.threshold, like(state.threshold[0], np.inf)
    for i in range(len(threshold)):
        threshold[i] = never if state.resting[i] > 0 else net.threshold[i]
    if len(given.silenced):
        silenced = given.silenced[_at(given.silenced, step, item)]
        for i in range(len(silenced)):
            threshold[i] = never if silenced[i] else threshold[i]


@inline
def _leak(state: Item, given: Given, net: Derived) -> float:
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
def _receive(state: Item, net: Derived, arriving: Array) -> float:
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
def _inhibit(state: Item, net: Derived, neuron: int) -> float:
    z, margin = state.inhibition, state.margin
    row, top = row_of(neuron, net.synapses), like(z[0], -np.inf)
    for i in range(len(z)):
        z[i] += net.synapses.rows[row, i]
        margin[i] = state.drive[i] - z[i] - state.threshold[i]
        top = larger(top, margin[i])
    return top


@inline
def _emit(state: Item, given: Given, net: Derived, neuron: int, now: Now, result: Any, log: Any) -> bool:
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
def _after_spike(state: Item, varied: Varied, neuron: int, item: int) -> None:
    """Take its own cost, and begin its rest. That lasts at least this step, which marks it for ``_end_limited``."""
    state.inhibition[neuron] += varied.cost[_at(varied.cost, 0, item)][neuron]
    if varied.limited:
        state.resting[neuron] = max(varied.refractory, 1)
    if varied.refractory:
        state.threshold[neuron] = np.inf


@inline
def _fire_each_once(
    state: Item, given: Given, varied: Varied | None, net: Derived, top: float, now: Now, result: Any, log: Any
) -> int:
    """The step is ``SATURATED`` if a neuron is still above threshold."""
    behind, fired = False, 0
    while top > 0:
        neuron = find(state.margin, top, len(state.counts))
        if not _emit(state, given, net, neuron, now, result, log):
            return OVER_BUDGET
        state.inhibition[neuron] += net.reset[neuron]
        state.margin[neuron] = -np.inf
        result.last_pending[now.item, now.slot, neuron], state.occupied[now.slot] = 1, True
        if varied is None:
            behind |= top > net.reset[neuron]
        else:
            behind |= top > net.reset[neuron] + varied.cost[_at(varied.cost, 0, now.item)][neuron] + varied.slack
            _after_spike(state, varied, neuron, now.item)
            fired += 1
            if fired == varied.spikes_per_step:
                break
        top = like(top, -np.inf)
        for i in range(len(state.margin)):
            top = larger(top, state.margin[i])
    return SATURATED if behind else DONE


@inline
def _fire_until_quiet(
    state: Item, given: Given, varied: Varied | None, net: Derived, top: float, now: Now, result: Any, log: Any
) -> int:
    burst, fired = no_burst(), 0
    while top > 0:
        neuron = find(state.margin, top, len(state.counts))
        if not _emit(state, given, net, neuron, now, result, log):
            return OVER_BUDGET
        if len(result.margin) and fired:
            copy_row(state.margin, result.margin[now.step, now.item])
        burst, stuck = one_more(burst, top, given.limits)
        if stuck:
            return STUCK
        if varied is not None:
            _after_spike(state, varied, neuron, now.item)
        top, fired = _inhibit(state, net, neuron), fired + 1
        if varied is not None and fired == varied.spikes_per_step:
            break
    return DONE


@inline
def _end_limited(state: Item, varied: Varied, net: Derived) -> bool:
    """Count each rest down. Returns whether a neuron that fired in this step is still above threshold."""
    resting, behind = state.resting, False
    just_fired, slack = like(resting[0], max(varied.refractory, 1)), like(resting[0], varied.slack)
    zero, one = like(slack, 0), like(slack, 1)
    for i in range(len(resting)):
        behind |= (resting[i] == just_fired) & (state.drive[i] - state.inhibition[i] - net.threshold[i] > slack)
        resting[i] = larger(resting[i] - one, zero)
    return behind


@inline
def _record_before_firing(state: Item, now: Now, result: Any) -> None:
    if len(result.spikes):
        for i in range(result.spikes.shape[2]):
            result.spikes[now.step, now.item, i] = 0
    if len(result.margin):
        copy_row(state.margin, result.margin[now.step, now.item])


@inline
def _record_after_firing(state: Item, given: Given, now: Now, result: Any) -> None:
    if now.step >= given.clock.start:
        for k in range(len(state.total)):
            state.total[k] += state.readout[k]
    if len(result.readout):
        copy_row(state.readout, result.readout[now.step, now.item])
    if len(result.voltage):
        for i in range(result.voltage.shape[2]):
            result.voltage[now.step, now.item, i] = state.drive[i] - state.inhibition[i]


@inline
def advance(
    state: Item, given: Given, varied: Varied | None, net: Derived, now: Now, tally: Tally, result: Any, log: Any
) -> tuple[int, Tally]:
    """Returns a status, which is ``DONE`` or a failure, and the new tally."""
    saturated, lagging, asked = tally
    into = state.drive
    if varied is not None:
        into = state.fed if len(varied.feedback) else state.drive
    if len(given.x) and not _feed(into, state.weight, given, now):
        return NOT_FINITE, tally
    if varied is not None:
        if len(varied.current) or len(varied.feedback):
            asked += _flow_in(state, given, varied, net, now)
            if math.isnan(asked):
                return NOT_FINITE, tally
        if varied.refractory or len(given.silenced) > 1:
            gate(state, given, net, now.step, now.item)
    if given.shake > 0:
        key = given.key[now.item] + now.step
        _shake(state.inhibition, given.pool, key, like(state.drive[0], given.shake), varied, now.item)
    top = _leak(state, given, net)
    if given.clock.delay and state.occupied[now.slot]:
        state.occupied[now.slot] = False
        top = _receive(state, net, result.last_pending[now.item, now.slot])
    _record_before_firing(state, now, result)
    behind = False
    if top > 0:
        if given.clock.delay:
            status = _fire_each_once(state, given, varied, net, top, now, result, log)
        else:
            status = _fire_until_quiet(state, given, varied, net, top, now, result, log)
        if status > SATURATED:
            return status, tally
        behind = status == SATURATED
    if varied is not None:
        if varied.limited:
            behind = _end_limited(state, varied, net)
        lagging = max(varied.refractory, 1) if behind else lagging - 1
        behind = lagging > 0
    _record_after_firing(state, given, now, result)
    return DONE, Tally(saturated + behind, lagging, asked)


@helper
def fresh_tally(state: Item) -> Tally:
    largest = 0.0
    for i in range(len(state.inhibition)):
        largest = max(largest, abs(state.inhibition[i]))
    return Tally(0, 0, largest)


@helper
def is_ping_pong(state: Item, varied: Varied, net: Derived, item: int, tally: Tally, spikes: int, steps: int) -> bool:
    if not len(varied.feedback):
        return False
    neurons, resets = len(state.counts), 0.0
    for i in range(neurons):
        resets += net.reset[i] + varied.cost[_at(varied.cost, 0, item)][i]
    surplus = spikes - SPARE_SPIKES - varied.spare_rate * steps
    return surplus * resets / neurons > WASTE * math.sqrt(len(state.readout)) * tally.asked


@inline
def begin(state: Item, given: Given, varied: Varied | None, net: Derived, item: int, ring: Array, slot: int) -> bool:
    """Take up the item's first state, with its oldest spikes in ``slot``. Returns whether all is finite."""
    y, z, finite = state.readout, state.inhibition, True
    state.total[:], state.counts[:], state.occupied[:], ring[:] = 0, 0, len(given.readout) > 0, 0
    if len(given.drive):
        copy_row(given.drive[item], state.drive)
    if varied is not None:
        fill(state.resting, 0)
        if len(varied.resting):
            copy_row(varied.resting[item], state.resting)
            finite = all_finite(state.resting)
    gate(state, given, net, 0, item)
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
def first_slot(given: Given) -> int:
    """That with which the ring ends the run with its oldest spikes first."""
    return -given.clock.length % max(given.clock.delay, 1)


@inline
def finish(state: Item, given: Given, item: int, result: Any) -> None:
    counted = max(given.clock.length - given.clock.start, 1)
    copy_row(state.inhibition, result.last_inhibition[item])
    copy_row(state.readout, result.last_readout[item])
    copy_row(state.resting, result.last_resting[item])
    for k in range(len(state.total)):
        result.mean[item, k] = state.total[k] / counted
    for i in range(len(state.counts)):
        result.rates[item, i] = state.counts[i] / (counted * given.dt)


@inline
def verdict(
    state: Item, given: Given, varied: Varied | None, net: Derived, item: int, tally: Tally, spikes: int
) -> int:
    """The status of a run that has taken all its steps."""
    if not all_finite(state.readout):
        return OVERFLOW
    if varied is not None and is_ping_pong(state, varied, net, item, tally, spikes, given.clock.length):
        return PING_PONG
    if tally.saturated > given.patience:
        return SATURATED
    return BEHIND if 0 < tally.saturated == given.clock.length else DONE
