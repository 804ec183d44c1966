"""Gradients of ``qp`` and ``lp``: ``Px + q + Aᵀy = 0``, with the equalities and the rows that fired at their bounds."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.solve._engine.frames import Scaled
from convexsnn.solve._engine.inputs import largest, matrix_of_each, nonzero
from convexsnn.solve._gradients import attach
from convexsnn.solve._gradients.attach import live, times
from convexsnn.solve._gradients.opposites import held_sides
from convexsnn.solve._gradients.systems import blocks, chosen, solve_symmetric
from convexsnn.solve.solution import Solution, Status


class Data(NamedTuple):
    """As the user gave them. All but q may be None."""

    P: Any
    q: Any
    A: Any
    lower: Any
    upper: Any


def _adjoint(
    scaled: Scaled, matrix_of: Tensor, active: Tensor, grad: Tensor, of_dual: bool = False
) -> tuple[Tensor, Tensor]:
    """``grad`` is the cotangent of x, or else ``of_dual``."""
    P, A, units = (torch.from_numpy(value).to(grad.device) for value in (scaled.P, scaled.A, scaled.units))
    strength = nonzero(largest(P.flatten(1)))
    lengths = nonzero(largest(A))
    index, inside = chosen(active)
    n = units.shape[1]
    by_variable = grad.new_zeros(len(grad), n)
    by_row = grad.new_zeros(active.shape)
    for items in blocks(len(grad), (n + index.shape[1]) ** 2, grad.device):
        matrix = matrix_of[items]
        rows = index[items]
        scale = inside[items] / lengths[matrix[:, None], rows]
        walls = A[matrix[:, None], rows] * scale[..., None]
        top = torch.cat([P[matrix] / strength[matrix, None, None], walls.mT], dim=2)
        system = torch.cat([top, torch.cat([walls, torch.diag_embed(inside[items] - 1)], dim=2)], dim=1)
        wanted = grad.new_zeros(system.shape[:2])
        if of_dual:
            wanted[:, n:] = -grad[items[:, None], rows] * scale * strength[matrix, None]
        else:
            wanted[:, :n] = -grad[items] * units[matrix]
        found = solve_symmetric(system, wanted, n)
        by_variable[items] = found[:, :n] * units[matrix] / strength[matrix, None]
        by_row[items[:, None], rows] = found[:, n:] * scale
    return by_variable, by_row


def attached(
    solution: Solution, data: Data, scaled: Scaled, stack: tuple[int, ...], rows: dict[str, Array]
) -> Solution:
    """``stack`` is the matrices' leading shape, and ``rows`` has the bounds by item."""
    if not attach.wanted(*data):
        return solution
    x = solution.x.double().clone()
    y = solution.dual.double().clone()
    device = solution.x.device
    matrix_of = matrix_of_each(stack, solution.status.shape)
    sides = held_sides(scaled.A, matrix_of, rows["lower"], rows["upper"], torch.finfo(solution.x.dtype).eps)
    sides[rows["lower"] == rows["upper"]] = -1
    held = torch.from_numpy(sides).to(device).reshape(y.shape) * (solution.status == Status.OPTIMAL)[..., None]
    side = torch.where(y != 0, y, held)
    active = side != 0
    q = live(data.q, device)
    slope = torch.zeros_like(x)
    if data.P is not None:
        P = live(data.P, device)
        slope = times((P + P.mT) / 2, x)
    A = live(data.A, device) if y.shape[-1] else x.new_zeros(0, x.shape[-1])
    lower, upper = (x.new_zeros(()) if bound is None else live(bound, device) for bound in (data.lower, data.upper))
    bound = torch.where(side > 0, upper, lower)
    beyond = torch.where(active, times(A, x) - bound, 0)
    lagrangian = (x * (slope / 2 + q)).sum(-1) + (y * beyond).sum(-1)
    flat = active.reshape(len(matrix_of), y.shape[-1])
    adjoint = partial(_adjoint, scaled, torch.from_numpy(matrix_of).to(device), flat)
    conditions = slope + q + times(A.mT, y), beyond
    solution = attach.attached(solution, conditions, adjoint, lagrangian)
    return attach.with_dual(solution, conditions, partial(adjoint, of_dual=True))
