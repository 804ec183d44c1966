"""Long sequences in little memory, on any back end.

The tape holds only the state at the start of each stretch of steps. The way back runs each stretch again.
"""

import torch
from torch import Tensor

from convexsnn.kernels.cells.plan import Plan
from convexsnn.kernels.cells.types import CellCotangent, CellGradients, CellProblem, CellResult, result_shapes
from convexsnn.kernels.contract import CellKernels


def _stretches(steps: int, every: int) -> list[slice]:
    return [slice(first, first + every) for first in range(0, steps, every)]


def shapes(problem: CellProblem, plan: Plan, every: int) -> list[tuple[int, ...]]:
    """Of each field of ``population``'s result."""
    output, recorded, last, _ = result_shapes(problem, plan, keep_tape=False)
    return [output, recorded, last, ((problem.x.shape[0] + every - 1) // every, *last)]


def population(kernels: CellKernels, problem: CellProblem, plan: Plan, every: int) -> tuple[CellResult, Tensor]:
    output, recorded, state, starts = map(problem.x.new_empty, shapes(problem, plan, every))
    state, statuses = state.zero_() if problem.state is None else problem.state, []
    for start, stretch in zip(starts, _stretches(len(output), every), strict=True):
        start.copy_(state)
        found, status = kernels.population(problem._replace(x=problem.x[stretch], state=start), plan, False)
        output[stretch], recorded[:, stretch], state = found.output, found.recorded, found.last
        statuses.append(status)
    return CellResult(output, recorded, state, starts), torch.cat(statuses)


def population_backward(
    kernels: CellKernels,
    problem: CellProblem,
    plan: Plan,
    every: int,
    starts: Tensor,
    grad: CellCotangent,
    wants_x: bool,
) -> tuple[CellGradients, Tensor]:
    g_x, g_state, statuses = problem.x.new_empty(problem.x.shape if wants_x else 0), grad.last, []
    sums: list[Tensor] = []
    for start, stretch in reversed(list(zip(starts, _stretches(len(problem.x), every), strict=True))):
        part = problem._replace(x=problem.x[stretch], state=start)
        again, _ = kernels.population(part, plan, True)
        g_output = None if grad.output is None else grad.output[stretch]
        g_recorded = None if grad.recorded is None else grad.recorded[:, stretch]
        seeds = CellCotangent(g_output, g_recorded, g_state)
        found, status = kernels.population_backward(part, plan, again.tape, seeds, wants_x)
        del again  # or two tapes would be held at once
        g_x[stretch], g_state = found.x, found.state
        shared = [found.input_weight, found.recurrent_weight, found.constants]
        sums = list(map(torch.add, sums, shared)) if sums else shared
        statuses.append(status)
    g_input, g_recurrent, g_constants = sums
    g_start = problem.x.new_empty(0) if problem.state is None else found.state
    return CellGradients(g_x, g_input, g_recurrent, g_constants, g_start), torch.cat(statuses)
