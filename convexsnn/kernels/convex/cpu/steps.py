"""``reference.steps``, fused over time."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.buffers import SpikeLog, large_array, with_events
from convexsnn.kernels.convex.cpu.network import Derived, Stored, derive
from convexsnn.kernels.convex.cpu.one_step import advance, begin, finish, first_slot, fresh_tally, verdict
from convexsnn.kernels.convex.cpu.step_arrays import Given, Item, Now, Tally, Varied, blank_item, has_finite_weights
from convexsnn.kernels.convex.steps_types import Record, StepsProblem, StepsResult, result_shapes
from convexsnn.kernels.cpu.compiling import inline, kernel
from convexsnn.kernels.cpu.threads import FAILED, over_batch, spikes_a_call
from convexsnn.kernels.status import DONE, NOT_FINITE, SATURATED


@inline
def _run_item(item: int, given: Given, varied: Varied | None, net: Derived, state: Item, result: Any, log: Any) -> int:
    length, _, delay = given.clock
    slot = first_slot(given)
    if not begin(state, given, varied, net, item, result.last_pending[item], slot):
        return NOT_FINITE
    tally = Tally(0, 0, 0.0)
    if varied is not None:
        tally = fresh_tally(state)
    for step in range(length):
        status, tally = advance(state, given, varied, net, Now(step, item, slot), tally, result, log)
        if status != DONE:
            return status
        slot = slot + 1 if slot + 1 < delay else 0
    finish(state, given, item, result)
    return verdict(state, given, varied, net, item, tally, log.fired[item])


@kernel
def _run(
    first: int,
    stop: int,
    pause: int,
    given: Given,
    varied: Varied | None,
    stored: Stored,
    result: Any,
    log: Any,
    status: Array,
) -> int:
    """A ``threads.Work``. It returns between two items once they have fired ``pause`` spikes."""
    net, state = derive(stored), blank_item(given, stored)
    finite = has_finite_weights(given, varied, net)
    for item in range(first, stop):
        status[item] = _run_item(item, given, varied, net, state, result, log) if finite else NOT_FINITE
        if status[item] > SATURATED:
            return FAILED
        pause -= log.fired[item]
        if pause < 0:
            return item + 1
    return stop


def steps(problem: StepsProblem, record: Record) -> tuple[StepsResult, Tensor]:
    stored, (batch, neurons, _) = Stored.of(problem.layer), problem.sizes()
    one_drive = problem.is_constant() or problem.clock.length == 1  # for one step, transposing F would not pay
    given = Given.of(problem, stored, x_changes=problem.is_fed_back() or not one_drive)
    varied = None if problem.conditions.is_plain() else Varied.of(problem)
    shapes, pause = result_shapes(problem, record), spikes_a_call(neurons, stored.setup_cost())

    def run(room: int) -> tuple[StepsResult, Tensor, SpikeLog]:
        blank: Any = {name: large_array(shape, stored.raw.dtype) for name, shape in shapes.items()}
        result: Any = StepsResult(**blank, events=np.empty((0, 3), np.int64))  # type: ignore[arg-type]
        log: Any = SpikeLog._make([np.empty((batch, room), np.int64), np.zeros(batch, np.int64)])
        status = np.zeros(batch, np.int64)

        def work(first: int, stop: int) -> int:
            return _run(first, stop, pause, given, varied, stored, result, log, status)

        if over_batch(work, batch, (given.clock.length + 1) * (neurons + 50), setup=stored.setup_cost()):
            for value in blank.values():
                value.fill(np.nan)
        return (
            StepsResult(*map(torch.from_numpy, result)),
            torch.from_numpy(status),
            SpikeLog(*map(torch.from_numpy, log)),
        )

    return with_events(run, problem, record)
