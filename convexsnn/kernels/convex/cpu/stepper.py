"""The stepping kernel, one step a call, on arguments that are packed once."""

from typing import Any, NamedTuple

import numpy as np
import torch

from convexsnn._arrays import Array
from convexsnn.kernels.convex.cpu.network import Derived, Stored, derive
from convexsnn.kernels.convex.cpu.one_step import advance, begin, fresh_tally, gate, is_ping_pong
from convexsnn.kernels.convex.cpu.step_arrays import (
    Given,
    Item,
    Now,
    SpikeCounts,
    Tally,
    Varied,
    blank_item,
    has_finite_weights,
)
from convexsnn.kernels.convex.steps_types import Clock, Record, StepsProblem, StepsResult, result_shapes
from convexsnn.kernels.cpu.compiling import inline, kernel, leaf
from convexsnn.kernels.cpu.packing import Packed, unpacked, write_packed
from convexsnn.kernels.cpu.simd import LANES, all_finite, zeros
from convexsnn.kernels.status import DONE, NOT_FINITE, OVERFLOW, PING_PONG, SATURATED

# Warnings are judged as for runs of so many steps, one after another. That allows an onset a hundred steps.
_JUDGED = 500
_PATIENCE = Clock(_JUDGED, start=0, delay=0).patience()
_TALLY = np.dtype([(name, np.int64) for name in ("saturated", "lagging", "spikes")] + [("asked", np.float64)])


class _Held(NamedTuple):
    """What each item keeps from step to step, beside what is in the result."""

    inhibition: Array  # padded, as is the next
    resting: Array
    occupied: Array
    tallies: Array
    status: Array
    steps: Array  # the one count of them


@inline
def _state_of(item: int, scratch: Item, held: _Held, result: Any) -> Item:
    return Item(
        drive=scratch.drive,
        fed=scratch.fed,
        inflow=scratch.inflow,
        threshold=scratch.threshold,
        inhibition=held.inhibition[item],
        margin=scratch.margin,
        resting=held.resting[item],
        weight=scratch.weight,
        bias=scratch.bias,
        readout=result.last_readout[item],
        push=scratch.push,
        blend=scratch.blend,
        total=scratch.total,
        counts=scratch.counts,
        occupied=held.occupied[item],
    )


@inline
def _judge_afresh(kept: Any, state: Item) -> None:
    kept.saturated, kept.spikes, kept.asked = 0, 0, fresh_tally(state).asked


@kernel
def _set_up(given: Given, stored: Stored) -> tuple[Derived, Item]:
    return derive(stored), blank_item(given, stored)


@leaf
def _pack(block: Array, arguments: Any) -> None:
    write_packed(block, arguments)


@leaf
def _begin(packed: Any) -> bool:
    """Returns whether all is finite."""
    given, varied, net, scratch, held, result, _ = unpacked(packed)
    finite = has_finite_weights(given, varied, net)
    for item in range(len(held.status)):
        state = _state_of(item, scratch, held, result)
        finite &= begin(state, given, varied, net, item, result.last_pending[item], 0)
        _judge_afresh(held.tallies[item], state)
    return finite


@leaf
def _step(packed: Any) -> int:
    """Returns the highest status. An input that is not finite changes nothing."""
    given, varied, net, scratch, held, result, log = unpacked(packed)
    batch, taken, highest = len(held.status), held.steps[0], DONE
    for item in range(batch):
        if not (all_finite(given.x[0, item]) and all_finite(varied.current[0, item])):
            return NOT_FINITE
    slot, judged = taken % max(given.clock.delay, 1), taken % _JUDGED + 1
    for item in range(batch):
        state, kept = _state_of(item, scratch, held, result), held.tallies[item]
        gate(state, given, net, 0, item)
        log.fired[item] = 0
        before = Tally(kept.saturated, kept.lagging, kept.asked)
        status, tally = advance(state, given, varied, net, Now(0, item, slot), before, result, log)
        kept.saturated, kept.lagging, kept.asked = tally
        kept.spikes += log.fired[item]
        given.key[item] += 1
        if status == DONE and not all_finite(state.readout):
            status = OVERFLOW
        elif status == DONE and log.fired[item] and is_ping_pong(state, varied, net, item, tally, kept.spikes, judged):
            status = PING_PONG
        elif status == DONE and tally.saturated > _PATIENCE:
            status = SATURATED
        if status != DONE or judged == _JUDGED:
            _judge_afresh(kept, state)
        held.status[item], highest = status, max(highest, status)
    held.steps[0] = taken + 1
    return highest


class Loop:
    """It repeats a problem of one step, whose x, current and mask the caller fills in before each ``step()``.

    Attributes:
        problem: its tensors share their memory with ``x``, ``current`` and ``silenced``.
        readout: after the last step, as are ``spikes`` and each item's ``status``.
        step: returns the highest status.
    """

    def __init__(self, problem: StepsProblem) -> None:
        batch, neurons, _ = problem.sizes()
        mask = problem.conditions.silenced_when
        conditions = problem.conditions._replace(
            current=problem.x.new_zeros(1, batch, neurons),
            silenced_when=torch.zeros(1, batch, neurons, dtype=torch.bool) | (False if mask is None else mask),
        )
        assert problem.first.noise_key is not None
        first = problem.first._replace(noise_key=problem.first.noise_key.clone())
        x = problem.x.clone(memory_format=torch.contiguous_format)
        self.problem = problem = problem._replace(x=x, first=first, conditions=conditions)
        stored = Stored.of(problem.layer)
        given, varied, dtype = Given.of(problem, stored, x_changes=True), Varied.of(problem), stored.raw.dtype
        shapes = result_shapes(problem, Record(spikes=True))
        blank: Any = {name: np.zeros(shape, dtype) for name, shape in shapes.items()}
        self._result: Any = StepsResult(**blank, events=np.empty((0, 3), np.int64))  # type: ignore[arg-type]
        self._held = _Held(
            inhibition=zeros((batch, neurons + -neurons % LANES), dtype),
            resting=zeros((batch, neurons + -neurons % LANES), dtype),
            occupied=np.zeros((batch, problem.clock.delay), np.bool_),
            tallies=np.zeros(batch, _TALLY),
            status=np.zeros(batch, np.int64),
            steps=np.zeros(1, np.int64),
        )
        log = SpikeCounts.of(batch)
        packed = Packed((given, varied, *_set_up(given, stored), self._held, self._result, log), _pack)
        self.is_finite, self.step = packed.bound(_begin)(), packed.bound(_step)
        self.x, self.current, self.silenced = given.x[0], varied.current[0], given.silenced[0]
        self.readout: Array = blank["last_readout"]
        self.spikes: Array = blank["spikes"][0]
        self.status = self._held.status

    def result(self) -> StepsResult:
        """A copy, of which only the last state and the spikes mean anything. ``problem`` has the noise's key."""
        result, held = self._result, self._held
        result = result._replace(
            last_inhibition=held.inhibition[:, : result.last_inhibition.shape[1]],
            last_resting=held.resting[:, : result.last_resting.shape[1]],
            last_pending=np.roll(result.last_pending, -held.steps[0], axis=1),
        )
        return StepsResult._make(torch.from_numpy(value.copy()) for value in result)
