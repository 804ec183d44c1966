"""Gradients of the dense fits: the lasso, NNLS, least squares and basis pursuit."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from convexsnn._arrays import on_host
from convexsnn.solve._engine.inputs import Systems, nonzero
from convexsnn.solve._engine.span import Span
from convexsnn.solve._gradients import attach
from convexsnn.solve._gradients.attach import live, times
from convexsnn.solve._gradients.systems import RANK, blocks, chosen, solve_symmetric
from convexsnn.solve.solution import Solution


def _atoms_in_use(systems: Systems, atoms: Tensor, support: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """For blocks of items: those, their entries, which of these are not padding, and their atoms."""
    index, inside = chosen(support)
    matrix_of = torch.from_numpy(systems.matrix_of).to(support.device)
    for items in blocks(len(index), index.shape[1] * (atoms.shape[2] + index.shape[1]), index.device):
        used = atoms[matrix_of[items, None], index[items]] * inside[items, :, None]
        yield items[:, None], index[items], inside[items], used


def solve_on_atoms(atoms: Tensor, ridge: float, wanted: Tensor, inside: Tensor) -> Tensor:
    """``(atoms atomsᵀ + ridge I) d = wanted``, on the entries that are ``inside``."""
    scale = inside / nonzero((atoms.square().sum(2) + ridge).sqrt())
    unit = atoms * scale[..., None]
    system = unit @ unit.mT + torch.diag_embed(ridge * scale**2 + 1 - inside)
    return solve_symmetric(system, wanted * scale, definite=system.shape[1]) * scale


def _lasso_adjoint(systems: Systems, atoms: Tensor, support: Tensor, l2: float, grad: Tensor) -> tuple[Tensor]:
    found = torch.zeros_like(grad)
    for items, index, inside, used in _atoms_in_use(systems, atoms, support):
        found[items, index] = solve_on_atoms(used, 2 * l2, -grad[items, index], inside)
    return (found,)


def free_entries(x: Tensor, l1: Tensor, positive: bool) -> Tensor:
    """Those that no kink holds at zero."""
    return (x != 0) | (not positive and not l1)


def lasso(solution: Solution, A: Any, b: Any, l1: Any, l2: Any, positive: bool, systems: Systems) -> Solution:
    """The objective's slope is zero along each free entry."""
    if not attach.wanted(A, b, l1, l2):
        return solution
    x = solution.x.double().clone()
    A, b, l1, l2 = (live(value, x.device) for value in (A, b, l1, l2))
    l1 = l1.reshape(())
    l2 = l2.reshape(())
    error = times(A, x) - b
    objective = error.square().sum(-1) / 2 + l1 * x.abs().sum(-1) + l2 * x.square().sum(-1)
    support = free_entries(x, l1, positive).reshape(-1, x.shape[-1])
    adjoint = partial(_lasso_adjoint, systems, systems.A.mT.clone(), support, float(l2.detach()))
    solution = attach.attached(solution, [times(A.mT, error) + l1 * x.sign() + 2 * l2 * x], adjoint, objective)
    x = solution.x.double().clone()
    error = times(A, x) - b
    return attach.with_dual(solution, [error if l1 else -times(A.mT, error) - 2 * l2 * x])


def _pursuit_adjoint(systems: Systems, atoms: Tensor, support: Tensor, grad: Tensor) -> tuple[Tensor]:
    found = grad.new_zeros(len(grad), atoms.shape[2])
    for items, index, inside, used in _atoms_in_use(systems, atoms, support):
        scale = inside / nonzero(used.norm(dim=2))
        # A square system has the same solution at any weight of its equations, so even ones lose no digit.
        square = (inside.sum(1) == used.shape[2])[:, None]
        weight = torch.where(square, 1 / nonzero((used * scale[..., None]).norm(dim=1)), 1)
        inverse = torch.linalg.pinv(used * scale[..., None] * weight[:, None], rtol=RANK)
        found[items[:, 0]] = weight * times(inverse, -grad[items, index] * scale)
    return (found,)


def _pursuit_dual_adjoint(systems: Systems, atoms: Tensor, support: Tensor, grad: Tensor) -> tuple[Tensor]:
    found = grad.new_zeros(support.shape)
    for items, index, inside, used in _atoms_in_use(systems, atoms, support):
        found[items, index] = solve_on_atoms(used, 0.0, -times(used, grad[items[:, 0]]), inside)
    return (found,)


def pursuit(solution: Solution, A: Any, b: Any, systems: Systems) -> Solution:
    """The atoms in use go on meeting b, or as much of it as they can. The dual stays on their walls."""
    if not attach.wanted(A, b):
        return solution
    x = solution.x.double().clone()
    A, dual = live(A, x.device), solution.dual.double().clone()
    miss = times(A, x) - live(b, x.device)
    in_use = systems, systems.A.mT.clone(), (x != 0).reshape(-1, x.shape[-1])
    solution = attach.attached(solution, [miss], partial(_pursuit_adjoint, *in_use), (dual * miss).sum(-1))
    walls = times(A.mT, dual) + 0 * miss.sum(-1, keepdim=True)  # b moves no wall, but asking for that must not fail
    return attach.with_dual(solution, [walls], partial(_pursuit_dual_adjoint, *in_use))


def _inverse(A: Tensor, dtype: torch.dtype) -> Tensor:
    """The pseudo-inverse, at the rank that ``lstsq`` finds. Its derivative keeps that rank."""
    plain = A.detach()
    norms = nonzero(plain.norm(dim=0))
    rank = len(Span(on_host(plain / norms), dtype).kept)
    if rank == A.shape[1]:  # the solution is unique, so the columns may be evened out
        return torch.linalg.pinv(A / norms, rtol=0.0) / norms[:, None]
    values = torch.linalg.svdvals(plain)
    kept = values[max(rank - 1, 0)]
    dropped = values[rank:].sum()
    return torch.linalg.pinv(A, atol=float(kept + dropped) / 2, rtol=0.0)


def least_squares(solution: Solution, A: Any, b: Any, systems: Systems) -> Solution:
    """The derivative of the shortest solution."""
    if not attach.wanted(A, b) or not solution.x.numel():
        return solution
    x = solution.x.double().clone()
    A = live(A, x.device)
    b = live(b, x.device)
    inverses = torch.stack([_inverse(matrix, systems.dtype) for matrix in A.reshape(systems.A.shape)])
    shortest = times(inverses.reshape(A.mT.shape), b)
    solution = attach.attached(solution, [shortest], attach.unchanged, (times(A, x) - b).square().sum(-1) / 2)
    return attach.with_dual(solution, [times(A, shortest) - b])
