"""The plain loop over a step, which says what the kernels compute; and a plan's routines in torch.

Layers run the loop on the step itself. The routines serve an op, which has only the program.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.cells.plan import Plan
from convexsnn.kernels.cells.program import COMPARISONS, OPERATIONS
from convexsnn.kernels.cells.types import (
    CellCotangent,
    CellGradients,
    CellProblem,
    CellResult,
    through_input,
    wanted_gradients,
)
from convexsnn.kernels.status import DONE, NOT_FINITE, of_one_call, overflow_status

_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **{op: getattr(torch, op) for op in OPERATIONS},
    **{op: lambda a, b, op=op: getattr(torch, op)(a, b).to(a.dtype) for op in COMPARISONS},
    "where": lambda condition, a, b: torch.where(condition != 0, a, b),
}
_REDUCTIONS: dict[str, Callable[..., Tensor]] = {"sum": torch.sum, "max": torch.amax}


def _state_of(given: Tensor | None, variables: int, like: Tensor) -> list[Tensor]:
    return [torch.zeros_like(like)] * variables if given is None else list(given.unbind())


def _stacked(values: Sequence[Tensor], like: Tensor) -> Tensor:
    return torch.stack([value.expand_as(like) for value in values]) if values else like.new_empty(0, *like.shape)


def loop(
    problem: CellProblem, step: Callable[[Tensor, list[Tensor]], Sequence[Tensor]], variables: int
) -> tuple[list[Sequence[Tensor]], Tensor]:
    """The state after each step, and the largest size that each neuron's current or state has had."""
    currents = problem.current()
    state: Sequence[Tensor] = _state_of(problem.state, variables, currents[0])
    states, largest = [], torch.zeros_like(currents[0])
    for current in currents.unbind():
        if problem.recurrent_weight is not None:
            current = current + state[-1] @ problem.recurrent_weight.T
        state = step(current, list(state))
        states.append(state)
        for value in (current, *state):
            largest = torch.maximum(largest, value.detach().abs())
    return states, largest


def result_of(states: list[Sequence[Tensor]], recorded: Sequence[int]) -> CellResult:
    """With no tape."""
    output, *traces = (torch.stack([state[variable] for state in states]) for variable in (-1, *recorded))
    return CellResult(output, _stacked(traces, output), torch.stack(list(states[-1])), output.new_empty(0))


def status_of(problem: CellProblem, largest: Tensor) -> Tensor:
    telling = (largest, problem.recurrent_weight, problem.constants, problem.state)
    return of_one_call(DONE if all(value is None or _checks.all_finite(value) for value in telling) else NOT_FINITE)


def _prepared(problem: CellProblem, plan: Plan) -> tuple[Any, Any]:
    """The numbers, and what is derived from the constants."""
    numbers = problem.constants.new_tensor(plan.numbers).unbind()
    (derived,) = plan.routines.derive.run(_OPERATIONS, numbers, problem.constants.unbind())
    return numbers, derived


def population(problem: CellProblem, plan: Plan, keep_tape: bool) -> tuple[CellResult, Tensor]:
    fixed, entries = _prepared(problem, plan), []

    def step(current: Tensor, state: list[Tensor]) -> list[Tensor]:
        after, entry, _ = plan.routines.advance.run(_OPERATIONS, *fixed, [current], state)
        entries.append(_stacked(entry, current))
        return [value.expand_as(current) for value in after]

    states, largest = loop(problem, step, len(plan.names.variables))
    tape = torch.stack(entries)
    return result_of(states, plan.recorded)._replace(tape=tape if keep_tape else tape[:0]), status_of(problem, largest)


def population_backward(
    problem: CellProblem, plan: Plan, tape: Tensor, grad: CellCotangent, wants_x: bool
) -> tuple[CellGradients, Tensor]:
    (steps, batch, N), routines, recurrent = problem.sizes(), plan.routines, problem.recurrent_weight
    fixed, zeros, variables = _prepared(problem, plan), tape.new_zeros(batch, N), len(plan.names.variables)
    g_state, g_constants = _state_of(grad.last, variables, zeros), [zeros] * len(problem.constants)
    g_currents, g_recurrent = tape.new_empty(steps, batch, N), tape.new_zeros(0 if recurrent is None else N, N)
    for t in reversed(range(steps)):
        before = _state_of(problem.state, variables, zeros)
        if t:
            (before,) = routines.restore.run(_OPERATIONS, *fixed, tape[t - 1].unbind())
        g_output = zeros if grad.output is None else grad.output[t]
        g_recorded = _state_of(None if grad.recorded is None else grad.recorded[:, t], len(plan.recorded), zeros)
        given = (*fixed, tape[t].unbind(), before, g_state, [g_output], g_recorded, g_constants)
        totals = [zeros] * len(routines.reductions)
        for place, kind in enumerate(routines.reductions):
            *_, terms = routines.undo.run(_OPERATIONS, *given, totals)
            totals[place] = _REDUCTIONS[kind](terms[place].expand_as(zeros), -1, keepdim=True)
        (g_currents[t],), g_state, g_constants, _ = routines.undo.run(_OPERATIONS, *given, totals)
        if recurrent is not None:
            g_state[-1] = g_state[-1] + g_currents[t] @ recurrent
            g_recurrent += g_currents[t].T @ before[-1].expand_as(zeros)
    found = through_input(problem, g_currents, wants_x) | {"recurrent_weight": g_recurrent}
    found |= {"constants": _stacked(g_constants, zeros).sum(1), "state": _stacked(g_state, zeros)}
    return wanted_gradients(problem, wants_x, found), overflow_status(grad, [g_currents, *found.values()])
