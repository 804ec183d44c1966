"""Giving a solution its gradients.

x keeps some conditions at zero as the data change. They are computed from the data with x held fixed, so autograd does
the broadcasting and the chain rule, and only an adjoint is left to supply: it takes x's cotangent to theirs. By the
envelope theorem, the objective has the gradient of the Lagrangian at fixed x and multipliers.
"""

import dataclasses
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn._arrays import Array
from convexsnn.errors import UnsolvedError
from convexsnn.ops import define, transforms
from convexsnn.solve._inputs import Systems, largest, nonzero
from convexsnn.solve.solution import Solution, Status

# From a cotangent to one for each condition. All are flat: (items, length).
Adjoint = Callable[[Tensor], Sequence[Tensor]]
FIRST_DERIVATIVES_ONLY = (
    "A solver has first derivatives in reverse mode only, so it cannot take create_graph=True, jvp or hessian."
)

_BLOCK_ENTRIES = 2**23  # of the linear systems that are solved at once: 64 MB
_RIDGE = 1e-10  # keeps a system with entries of about 1 regular
_REFINEMENTS = 3  # which remove the ridge's bias
_SOLVED = 1e-9  # of the right-hand side, for what a solution may miss it by
RANK = 1e-13  # of the largest singular value, below which a direction is taken for flat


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


def chosen(mask: Tensor) -> tuple[Tensor, Tensor]:
    """Each item's true places, padded to the same number; and 1 for those that are not padding."""
    inside, index = mask.double().topk(int(mask.sum(1).max()), dim=1)
    return index, inside


def blocks(items: int, entries: int, device: torch.device) -> Iterator[Tensor]:
    """Items to take at once, if each needs so many numbers."""
    yield from torch.arange(items, device=device).split(max(1, _BLOCK_ENTRIES // max(entries, 1)))


def solve_symmetric(system: Tensor, wanted: Tensor, definite: int) -> Tensor:
    """The first ``definite`` rows and columns are positive semidefinite, and the rest negative semidefinite.

    Where there is no solution, the derivative does not exist in some direction. That direction is left out.
    """
    ridge = system.new_full(system.shape[-1:], _RIDGE)
    wanted = wanted[..., None]
    ridge[definite:] *= -1
    factor, pivots, _ = torch.linalg.lu_factor_ex(system + ridge.diag())
    found = torch.zeros_like(wanted)
    missed = wanted
    for _ in range(_REFINEMENTS):
        found += torch.linalg.lu_solve(factor, pivots, missed)
        missed = wanted - system @ found
    if (failed := ~(largest(missed[..., 0]) <= _SOLVED * largest(wanted[..., 0]))).any():
        found[failed] = torch.linalg.pinv(system[failed], rtol=RANK, hermitian=True) @ wanted[failed]
    return found[..., 0]


def kept_atoms(systems: Systems) -> Tensor:
    """The columns of each A as rows, in a copy that the user cannot change before the backward pass."""
    return torch.from_numpy(systems.A.mT.copy()).to(systems.device)


def atoms_in_use(matrix_of: Array, atoms: Tensor, support: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """For blocks of items: those, their entries, which of these are not padding, and their atoms."""
    index, inside = chosen(support)
    matrices = torch.from_numpy(matrix_of).to(support.device)
    for items in blocks(len(index), index.shape[1] * (atoms.shape[2] + index.shape[1]), index.device):
        used = atoms[matrices[items, None], index[items]] * inside[items, :, None]
        yield items[:, None], index[items], inside[items], used


def solve_on_atoms(atoms: Tensor, ridge: float, wanted: Tensor, inside: Tensor) -> Tensor:
    """``(atoms atomsᵀ + ridge I) d = wanted``, on the entries that are ``inside``."""
    scale = inside / nonzero((atoms.square().sum(2) + ridge).sqrt())
    unit = atoms * scale[..., None]
    system = unit @ unit.mT + torch.diag_embed(ridge * scale**2 + 1 - inside)
    return solve_symmetric(system, wanted * scale, definite=system.shape[1]) * scale
