"""Giving a solution its gradients.

x keeps some conditions at zero as the data change. They are computed from the data with x held fixed, so autograd does
the broadcasting and the chain rule, and only an adjoint is left to supply: it takes x's cotangent to theirs. By the
envelope theorem, the objective has the gradient of the Lagrangian at fixed x and multipliers.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.errors import UnsolvedError
from convexsnn.solve.solution import Solution, Status

# From a cotangent to one for each condition. All are flat: (items, length).
Adjoint = Callable[[Tensor], Sequence[Tensor]]


def wanted(*data: Any) -> bool:
    return torch.is_grad_enabled() and any(isinstance(value, Tensor) and value.requires_grad for value in data)


def live(value: Any, device: torch.device) -> Tensor:
    """In float64, and with its graph if it has one."""
    tensor = value.to_dense() if isinstance(value, Tensor) else _checks.as_tensor("data", value)
    return tensor.to(device, torch.float64)


def live_copy(value: Any) -> Tensor | None:
    if value is None:
        return None
    return live(value, value.device if isinstance(value, Tensor) else _checks.CPU).clone()


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """With any leading axes. A shared matrix takes one product for the whole batch."""
    return (vector[..., None, :] @ matrix.mT)[..., 0, :]


def unchanged(grad: Tensor) -> Sequence[Tensor]:
    """The adjoint where the condition is a formula for the value itself."""
    return (grad,)


def _check_solved(grad: Tensor, status: Tensor) -> None:
    reached = (status != Status.OPTIMAL) & (grad != 0).any(1)
    if reached.any():
        item = int(reached.nonzero()[0])
        raise UnsolvedError(
            f"A gradient has reached item {item}, which is {Status(int(status[item])).name} and so has none "
            f"({int(reached.sum())} of {len(status)} items). Leave such items out of the loss, as in "
            "solution.x[solution.status == Status.OPTIMAL]."
        )


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, status: Tensor, adjoint: Adjoint, *conditions: Tensor) -> Tensor:
        ctx.status = status.flatten().clone()
        ctx.adjoint = adjoint
        ctx.length = value.shape[status.dim() :].numel()
        ctx.shapes = [condition.shape for condition in conditions]
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError("A solver has first derivatives only, so backward cannot take create_graph=True.")
        grad = grad.reshape(len(ctx.status), ctx.length).double()
        _check_solved(grad, ctx.status)
        with _checks.full_precision(grad.device):
            grads = ctx.adjoint(grad) if len(grad) else [grad.new_zeros(shape) for shape in ctx.shapes]
        return None, None, None, *(value.reshape(shape) for value, shape in zip(grads, ctx.shapes, strict=True))


def attached(solution: Solution, conditions: Sequence[Tensor], adjoint: Adjoint, lagrangian: Tensor) -> Solution:
    """Each condition, and the Lagrangian, has the batch's leading axes."""
    x = _Implicit.apply(solution.x, solution.status, adjoint, *conditions)
    objective = _Implicit.apply(solution.objective, solution.status, unchanged, lagrangian)
    return dataclasses.replace(solution, x=x, objective=objective)
