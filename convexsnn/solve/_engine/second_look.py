"""A second look at a point of a quadratic program whose residuals, each against its largest term, are small.

One huge cost or variable can hide the others from those residuals, and in a narrow valley small residuals prove
little. So each equation is held against its own terms, and then a line search tries to find a better point.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from torch import Tensor

from convexsnn._arrays import Array, on_host
from convexsnn.solve._engine.inputs import largest, ratio
from convexsnn.solve._engine.kkt import Program

_VANISHED = 1e-2  # where an equation's terms are all 0, it is held against this share of their usual size
_LEAST_SIZE = 1e-6  # of the largest of its kind. With _VANISHED and the default tol, this asks for 1e-14: rounding.
_EXACT = 1e-12  # residuals this small are those of a solved linear system, which a line search cannot improve
_FLAT = 1e-12  # the curvature, as a share of the largest, that stands in for none in the search's metric
_FARTHEST = 1e3  # the search stops after this many of the variables' own sizes
_NNLS_ROUNDS = 100  # for each wall; SciPy's own limit of 3 is too low for degenerate corners
_TURNS = 10  # walls that x all but touches stop the search at once; it turns at so many, for an NNLS each


class _Scales(NamedTuple):
    """What counts as large at a point, ``(items, ·)``."""

    variables: Tensor
    rows: Tensor
    forces: Tensor  # for each variable's equation Px + q + Aᵀy = 0
    objective: Tensor


def _least_positive(values: Tensor) -> Tensor:
    return torch.where(values > 0, values, torch.inf).amin(-1)


def _variable_sizes(program: Program, items: Tensor, x: Tensor) -> Tensor:
    """The size of each variable; for one near 0, that at which it would begin to matter to a row or its cost."""
    overall = torch.maximum(largest(x), program.natural[items])[:, None]
    bounds = _least_positive(torch.stack([program.lower[items], program.upper[items]], dim=-1).abs())
    rows = torch.maximum(x.abs() @ program.A.abs().T, bounds)
    by_rows = 1 / (rows.reciprocal() @ program.A.abs())
    by_cost = (program.q[items] / program.P.diagonal()).abs()
    matters = _least_positive(torch.stack([by_rows, by_cost, overall.expand_as(x)], dim=-1))
    return torch.maximum(x.abs(), matters).maximum(_LEAST_SIZE * overall)


def _scales(program: Program, items: Tensor, x: Tensor, y: Tensor) -> _Scales:
    P, q, A = program.P, program.q[items], program.A
    variables = _variable_sizes(program, items, x)
    rows = torch.maximum(x.abs(), _VANISHED * variables) @ A.abs().T
    cheapest = _least_positive(q.abs() * variables + P.diagonal() * variables**2)  # infinite with no objective
    forces = x.abs() @ P.abs() + q.abs() + y.abs() @ A.abs()
    usual = torch.maximum(cheapest[:, None] / variables, _LEAST_SIZE * largest(forces)[:, None])
    terms = torch.stack([(x @ P * x).sum(1), (q * x).sum(1).abs(), _VANISHED * cheapest])
    return _Scales(variables, rows, torch.maximum(forces, _VANISHED * usual), terms.amax(0))


def _worst_equation(program: Program, items: Tensor, x: Tensor, y: Tensor, scales: _Scales) -> Tensor:
    """The largest relative error in any one KKT condition. No change of units alters it."""
    violation = ratio(program.violation(items, x), scales.rows)
    imbalance = ratio((x @ program.P + program.q[items] + y @ program.A).abs(), scales.forces)
    # Of a row's slack and its multiplier, one must be negligible.
    slack = ratio((program.bound(items, y) - x @ program.A.T).abs(), scales.rows)
    pressure = y.abs() * (scales.forces.reciprocal() @ program.A.abs().T)
    return largest(torch.cat([violation, imbalance, torch.minimum(slack, pressure)], dim=1))


def _open_direction(factor: Array, gradient: Array, walls: Array) -> Array | None:
    """Newton's direction for the metric ``factor factorᵀ``, within the cone that ``walls`` leave open."""
    downhill = scipy.linalg.solve_triangular(factor, -gradient, lower=True)
    rounding = _EXACT * np.linalg.norm(downhill)
    if len(walls):
        normals = scipy.linalg.solve_triangular(factor, walls.T, lower=True)
        normals /= np.linalg.norm(normals, axis=0)
        pressed = scipy.optimize.nnls(normals, downhill, maxiter=_NNLS_ROUNDS * (len(walls) + 1))[0]
        downhill, rounding = downhill - normals @ pressed, rounding + _EXACT * pressed.sum()
    return scipy.linalg.solve_triangular(factor.T, downhill) if np.linalg.norm(downhill) > rounding else None


def _search(program: Program, item: Tensor, x: Tensor, scales: _Scales, tol: float) -> tuple[float, float]:
    """Go downhill from x, turning at each wall. Returns the objective's fall, and the relative distance gone."""
    units, value = scales.variables, program.A @ x
    P = on_host(program.P * units * units[:, None])
    gradient = on_host((program.P @ x + program.q[item]) * units)
    walls = on_host(torch.cat([program.A, -program.A]) * units)
    slack = on_host(torch.cat([program.upper[item] - value, value - program.lower[item]]))
    touched = (slack <= tol * on_host(scales.rows.repeat(2))) & walls.any(1)
    strength = max(P.diagonal().max(), np.abs(gradient).max()) or 1.0
    factor = np.linalg.cholesky(P + _FLAT * strength * len(P) * np.eye(len(P)))

    moved = np.zeros(len(P))
    for _ in range(_TURNS):
        here = gradient + P @ moved
        direction = _open_direction(factor, here, walls[touched])
        if direction is None:
            break
        slope, curvature = np.square(direction @ factor).sum(), direction @ P @ direction
        best = min(slope / curvature if curvature > 0 else np.inf, _FARTHEST / np.abs(direction).max())
        approach = walls @ direction
        room = np.divide(slack, approach, out=np.full(len(slack), np.inf), where=~touched & (approach > 0))
        step = room.min(initial=best)
        moved, slack = moved + step * direction, slack - step * approach
        if step == best:
            break
        touched |= room == step
    fall = -float((gradient + P @ moved / 2) @ moved)
    return max(fall, 0.0), np.abs(moved).max()


def shortfall(program: Program, items: Tensor, x: Tensor, y: Tensor, tol: float) -> Tensor:
    """A residual for each item that neither units nor a narrow valley can make small."""
    scales = _scales(program, items, x, y)
    residual = _worst_equation(program, items, x, y, scales)
    for place in ((residual > _EXACT) & (residual <= tol)).nonzero()[:, 0]:
        own = _Scales(*(value[place] for value in scales))
        fall, length = _search(program, items[place], x[place], own, tol)
        gain = fall / float(own.objective)
        if program.curvature > 0:
            # The objective may be mostly a constant, as for least squares written out. Then the distance tells.
            gain = max(gain, min(length**2, gain**0.5))
        residual[place] = residual[place].clamp(min=gain)
    return residual
