"""What the kernels of neurons in discrete time take and return."""

from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels.cells.plan import Plan


class CellProblem(NamedTuple):
    """At each step the current is ``x @ input_weight.T``, plus the last output times ``recurrent_weight.T``."""

    x: Tensor  # (time, batch, K), with at least one step; without an ``input_weight`` it is that current itself
    input_weight: Tensor | None  # (N, K)
    recurrent_weight: Tensor | None  # (N, N)
    constants: Tensor  # a row for each, (constants, N)
    state: Tensor | None  # before the first step, (variables, batch, N); None for zeros

    def sizes(self) -> tuple[int, int, int]:
        """The time, the batch and N."""
        steps, batch, _ = self.x.shape
        return steps, batch, self.constants.shape[1]

    def weights(self) -> tuple[Tensor | None, Tensor | None]:
        return self.input_weight, self.recurrent_weight

    def current(self) -> Tensor:
        """From the input."""
        return self.x if self.input_weight is None else torch.nn.functional.linear(self.x, self.input_weight)


class CellResult(NamedTuple):
    output: Tensor  # (time, batch, N)
    recorded: Tensor  # (recorded variables, time, batch, N)
    last: Tensor  # the state after the last step
    tape: Tensor  # an entry for each step, (time, taped, batch, N); of length 0 unless it is kept


def result_shapes(problem: CellProblem, plan: Plan, keep_tape: bool) -> list[tuple[int, ...]]:
    """Of each field of a ``CellResult``."""
    steps, batch, N = problem.sizes()
    state = (len(plan.names.variables), batch, N)
    return [
        (steps, batch, N),
        (len(plan.recorded), steps, batch, N),
        state,
        (steps if keep_tape else 0, plan.taped, batch, N),
    ]


class CellCotangent(NamedTuple):
    """The gradient of the loss. None stands for zeros."""

    output: Tensor | None
    recorded: Tensor | None
    last: Tensor | None


class CellGradients(NamedTuple):
    """Those of ``CellProblem``. What is None there, or not wanted, has length 0."""

    x: Tensor
    input_weight: Tensor
    recurrent_weight: Tensor
    constants: Tensor
    state: Tensor


def wanted_gradients(problem: CellProblem, wants_x: bool, found: dict[str, Tensor]) -> CellGradients:
    wanted = (wants_x, *(value is not None for value in problem[1:]))
    pairs = zip(CellGradients._fields, wanted, strict=True)
    return CellGradients._make([found[name] if is_wanted else problem.x.new_empty(0) for name, is_wanted in pairs])


def through_input(problem: CellProblem, g_current: Tensor, wants_x: bool) -> dict[str, Tensor]:
    """The gradients of x and of the input weights, as far as there are any."""
    if problem.input_weight is None:
        return {"x": g_current}
    found = {"input_weight": g_current.flatten(0, 1).T @ problem.x.flatten(0, 1)}
    if wants_x:
        found["x"] = g_current @ problem.input_weight
    return found
