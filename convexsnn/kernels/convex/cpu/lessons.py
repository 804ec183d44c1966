"""``reference.lessons``, each as one loop round ``advance``."""

from typing import Any, NamedTuple

import numpy as np
import torch

from convexsnn._arrays import Array
from convexsnn.kernels.convex.cpu.network import Derived, Stored, derive
from convexsnn.kernels.convex.cpu.one_step import advance, begin, finish, first_slot, fresh_tally, verdict
from convexsnn.kernels.convex.cpu.pieces import DISTANCES, OFFSETS, SHARES, add_push, find_blend, table_of
from convexsnn.kernels.convex.cpu.step_arrays import (
    Given,
    Item,
    Now,
    SpikeCounts,
    Varied,
    blank_item,
    has_finite_weights,
)
from convexsnn.kernels.convex.cpu.synapses import row_of
from convexsnn.kernels.convex.lesson_types import FAR, BalanceLesson, DynamicsLesson, Learned, Level
from convexsnn.kernels.convex.piece_types import SLOPES, VALUE
from convexsnn.kernels.convex.steps_types import Record, StepsProblem, StepsResult, result_shapes
from convexsnn.kernels.cpu.compiling import helper, inline, kernel
from convexsnn.kernels.cpu.simd import all_finite, arrays, copy_row, like, zero_rows, zeros
from convexsnn.kernels.status import DONE, NOT_FINITE, OVERFLOW, SATURATED


def _learn(run: Any, problem: StepsProblem, lesson: Any) -> tuple[StepsResult, torch.Tensor, Any]:
    """The result, the status, and what the kernel returns."""
    stored, (batch, _, _) = Stored.of(problem.layer), problem.sizes()
    shapes = result_shapes(problem, Record(readout=True))
    blank: Any = {name: np.zeros(shape, stored.raw.dtype) for name, shape in shapes.items()}
    result: Any = StepsResult(**blank, events=np.empty((0, 3), np.int64))  # type: ignore[arg-type]
    given, status = Given.of(problem, stored, x_changes=True), np.zeros(batch, np.int64)
    found = run(given, Varied.of(problem), stored, lesson, result, SpikeCounts.of(batch), status)
    return StepsResult(*map(torch.from_numpy, result)), torch.from_numpy(status), found


@helper
def _within(values: Array, limit: Array) -> bool:
    within = True
    for m in range(len(values)):
        within &= abs(values[m]) <= limit[m]
    return within


class _Blends(NamedTuple):
    y: Array  # where they are taken
    shared: Array
    local: Array


@helper
def _push_towards_target(lesson: Any, y: Array, error: Array, x: Array, blends: _Blends, push: Array) -> None:
    for m in range(len(y)):
        blends.y[m], push[m] = y[m] + like(y[m], lesson.pull) * error[m], 0
        for j in range(len(y)):
            push[m] += lesson.correction[m, j] * error[j]
    for level, blend in ((lesson.shared, blends.shared), (lesson.local, blends.local)):
        find_blend(level.pieces, blends.y, blend)
        add_push(level.pieces, blend, x, push)


@helper
def _move_weights(weights: Array, free: Array, gains: Array, size: float) -> None:
    for h in range(len(gains)):
        weights[h] += size * free[h] * gains[h]


@helper
def _move_pieces(level: Any, error: Array, x: Array, blend: Array) -> None:
    """It turns the blend's shares into gains, and its offsets into their products with those."""
    table, free, gains, outputs = level.pieces, level.free, blend[SHARES], len(error)
    far, rate = like(x[0], FAR), like(x[0], level.rate * FAR)
    for k in range(len(x)):
        far += x[k] * x[k]
    for h in range(len(gains)):
        gains[h] *= rate / (far + blend[DISTANCES, h])
    for j in range(outputs):
        for h in range(len(gains)):
            blend[OFFSETS + j, h] *= gains[h]
    for m in range(outputs):
        _move_weights(table[m, VALUE], free[m, VALUE], gains, error[m])
        for j in range(outputs):
            _move_weights(table[m, SLOPES + j], free[m, SLOPES + j], blend[OFFSETS + j], error[m])
        for k in range(len(x)):
            _move_weights(table[m, SLOPES + outputs + k], free[m, SLOPES + outputs + k], gains, error[m] * x[k])


@inline
def _follow(
    item: int, given: Given, varied: Varied, net: Derived, state: Item, lesson: Any, blends: Any, result: Any, log: Any
) -> int:
    slot, error = first_slot(given), lesson.error[item]
    if not begin(state, given, varied, net, item, result.last_pending[item], slot):
        return NOT_FINITE
    tally = fresh_tally(state)
    for step in range(given.clock.length):
        x = lesson.inputs[step, item]
        _push_towards_target(lesson, state.readout, error, x, blends, state.push)
        if not _within(state.push, lesson.limit):
            return OVERFLOW
        status, tally = advance(state, given, varied, net, Now(step, item, slot), tally, result, log)
        if status != DONE:
            return status
        for m in range(len(error)):
            error[m] = lesson.target[step, item, m] - state.readout[m]
        if not _within(error, lesson.limit):
            return OVERFLOW
        for level, blend in ((lesson.shared, blends.shared), (lesson.local, blends.local)):
            _move_pieces(level, error, x, blend)
        slot = slot + 1 if slot + 1 < given.clock.delay else 0
    finish(state, given, item, result)
    return verdict(state, given, varied, net, item, tally, log.fired[item])


@kernel
def _run_dynamics(
    given: Given, varied: Varied, stored: Stored, lesson: Any, result: Any, log: Any, status: Array
) -> None:
    net, state = derive(stored), blank_item(given, stored)
    (outputs, _, pieces), real = lesson.local.pieces.shape, stored.raw.dtype
    rows, finite = OFFSETS + outputs, has_finite_weights(given, varied, net)
    blends = _Blends(zeros((outputs,), real), zeros((rows, 1), real), zeros((rows, pieces), real))
    for item in range(len(status)):
        status[item] = _follow(item, given, varied, net, state, lesson, blends, result, log) if finite else NOT_FINITE
        if status[item] > SATURATED:
            return


def learn_dynamics(problem: StepsProblem, lesson: DynamicsLesson) -> Learned:
    shared, local = (
        Level._make([table_of(pieces), table_of(free), rate]) for pieces, free, rate in (lesson.shared, lesson.local)
    )
    own = arrays(lesson._replace(shared=shared, local=local, error=lesson.error.clone()))
    run, status, _ = _learn(_run_dynamics, problem, own)
    tables = (torch.from_numpy(level.pieces).permute(2, 0, 1).contiguous() for level in (own.shared, own.local))
    return Learned(run, tuple(tables), status)


_VOLTAGE, _FILTERED, _REPLAY_ROWS = range(3)


@helper
def _learn_from_spike(k: int, lesson: Any, state: Item, inhibition: Array, x: Array, replay: Array) -> None:
    """``inhibition`` is column k of G."""
    V, r, free = replay[_VOLTAGE], replay[_FILTERED], lesson.free_recurrent[k]
    rate, beta, mu = like(x[0], lesson.rate), like(x[0], lesson.beta), like(x[0], lesson.mu)
    for i in range(len(free)):
        before = inhibition[i]
        inhibition[i] += rate * free[i] * (beta * (V[i] + mu * r[i]) - before)
        V[i] -= before
    inhibition[k] += rate * free[k] * mu
    r[k] += 1
    for j in range(len(x)):
        change = lesson.forward_rate * lesson.free_forward[k, j] * (lesson.alpha * x[j] - state.weight[j, k])
        state.weight[j, k] += change
        state.drive[k] += change * x[j]  # for an input that does not change


@inline
def _replay_spikes(lesson: Any, state: Item, net: Derived, x: Array, replay: Array, counted: Array) -> None:
    """Those of the last step. ``counted`` has the spikes that were learned from, as ``state.counts`` has all."""
    V, r, rows, neurons = replay[_VOLTAGE], replay[_FILTERED], net.synapses.rows, len(counted)
    for i in range(len(V)):
        V[i] = state.drive[i] - state.inhibition[i]
    copy_row(state.readout, r)
    spikes = 0
    for k in range(neurons):
        if state.counts[k] > counted[k]:
            own = like(V[0], state.counts[k] - counted[k])
            for i in range(len(V)):
                V[i] += own * rows[k, i]
            r[k] -= own
            spikes += state.counts[k] - counted[k]
    for _ in range(spikes):
        first = -1
        for k in range(neurons):
            if state.counts[k] > counted[k] and (
                first < 0 or V[k] - net.threshold[k] > V[first] - net.threshold[first]
            ):
                first = k
        _learn_from_spike(first, lesson, state, rows[first], x, replay)
        counted[first] += 1


@inline
def _balance(
    item: int, given: Given, varied: Varied, net: Derived, state: Item, lesson: Any, scratch: Any, result: Any, log: Any
) -> int:
    replay, counted = scratch
    if not begin(state, given, varied, net, item, result.last_pending[item], 0):
        return NOT_FINITE
    tally, counted[:] = fresh_tally(state), 0
    for step in range(given.clock.length):
        fired = log.fired[item]
        status, tally = advance(state, given, varied, net, Now(step, item, 0), tally, result, log)
        if status != DONE:
            return status
        if log.fired[item] > fired:
            _replay_spikes(lesson, state, net, given.x[step, item], replay, counted)
            if not (all_finite(replay[_VOLTAGE]) and all_finite(state.drive)):
                return OVERFLOW
    finish(state, given, item, result)
    return verdict(state, given, varied, net, item, tally, log.fired[item])


@kernel
def _run_balance(
    given: Given, varied: Varied, stored: Stored, lesson: Any, result: Any, log: Any, status: Array
) -> tuple[Array, Array]:
    """Returns Fᵀ and Gᵀ, padded."""
    net, state, neurons = derive(stored), blank_item(given, stored), len(stored.raw)
    scratch = zero_rows(stored.raw, _REPLAY_ROWS, neurons), zeros((neurons,), np.int64)
    finite = has_finite_weights(given, varied, net)
    for neuron in range(neurons):
        row_of(neuron, net.synapses)
    for item in range(len(status)):
        status[item] = _balance(item, given, varied, net, state, lesson, scratch, result, log) if finite else NOT_FINITE
        if status[item] > SATURATED:
            break
    return state.weight, net.synapses.rows


def learn_balance(problem: StepsProblem, lesson: BalanceLesson) -> Learned:
    neurons, features = lesson.free_forward.shape
    own = arrays(lesson._replace(free_recurrent=lesson.free_recurrent.T))
    run, status, (forward, rows) = _learn(_run_balance, problem, own)
    F, G = (torch.from_numpy(value.T.copy()) for value in (forward[:features, :neurons], rows[:, :neurons]))
    return Learned(run, (F, G), status)
