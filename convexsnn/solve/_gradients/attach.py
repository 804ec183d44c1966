"""Giving a solution its gradients.

x keeps some conditions at zero as the data change. They are computed from the data with x held fixed, so autograd does
the broadcasting and the chain rule, and only an adjoint is left to supply: it takes x's cotangent to theirs. By the
envelope theorem, the objective has the gradient of the Lagrangian at fixed x and multipliers.
"""

import dataclasses
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.errors import UnsolvedError
from convexsnn.ops import define, transforms
from convexsnn.solve.solution import Solution, Status

# From a cotangent to one for each condition. All are flat: (items, length).
Adjoint = Callable[[Tensor], Sequence[Tensor]]
FIRST_DERIVATIVES_ONLY = (
    "A solver has first derivatives in reverse mode only, so it cannot take create_graph=True, jvp or hessian."
)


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


class _WayBack:
    """An adjoint, for a value of a solution."""

    def __init__(self, status: Tensor, adjoint: Adjoint, conditions: Sequence[Tensor]) -> None:
        self.status, self.adjoint = status.flatten().clone(), adjoint
        self.shapes = [condition.shape for condition in conditions]
        _ways_back[id(self)] = self


_ways_back: weakref.WeakValueDictionary[int, _WayBack] = weakref.WeakValueDictionary()


@define.op("solver_adjoint", "(Tensor grad, int way_back) -> Tensor")
def _pulled_back(grad: Tensor, way_back: int) -> Tensor:
    """The conditions' cotangents, end to end. It is an op so that torch can map it over the rows of a Jacobian."""
    way = _ways_back[way_back]
    if not len(way.status):
        return grad.new_zeros(sum(shape.numel() for shape in way.shapes), dtype=torch.float64)
    grad = grad.reshape(len(way.status), grad.numel() // len(way.status)).double()
    _check_solved(grad, way.status)
    with _checks.full_precision(grad.device):
        return torch.cat([value.flatten() for value in way.adjoint(grad)])


transforms.register_vmap(_pulled_back)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, way_back: _WayBack, *conditions: Tensor) -> Tensor:
        ctx.way_back = way_back
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError(FIRST_DERIVATIVES_ONLY)
        shapes = ctx.way_back.shapes
        grads = define.call(_pulled_back, grad, id(ctx.way_back)).split([shape.numel() for shape in shapes])
        return None, None, *(value.reshape(shape) for value, shape in zip(grads, shapes, strict=True))


def _following(value: Tensor, status: Tensor, conditions: Sequence[Tensor], adjoint: Adjoint) -> Tensor:
    return _Implicit.apply(value, _WayBack(status, adjoint, conditions), *conditions)


def attached(solution: Solution, conditions: Sequence[Tensor], adjoint: Adjoint, lagrangian: Tensor) -> Solution:
    """To x and the objective. Each condition, and the Lagrangian, has the batch's leading axes."""
    x = _following(solution.x, solution.status, conditions, adjoint)
    objective = _following(solution.objective, solution.status, [lagrangian], unchanged)
    return dataclasses.replace(solution, x=x, objective=objective)


def with_dual(solution: Solution, conditions: Sequence[Tensor], adjoint: Adjoint = unchanged) -> Solution:
    """By default the one condition is a formula for the dual, which may read the x that has its gradient already."""
    return dataclasses.replace(solution, dual=_following(solution.dual, solution.status, conditions, adjoint))
