"""A second look at a point of a quadratic program whose residuals are small.

In a narrow valley small residuals prove little, so a line search tries to find a better point.
"""

import numpy as np
import scipy.linalg
import scipy.optimize

from convexsnn._arrays import Array
from convexsnn.solve._compiled.program import EXACT, Programs
from convexsnn.solve._compiled.residuals import Terms

_FLAT = 1e-12  # the curvature, as a share of the largest, that stands in for none in the search's metric
_FARTHEST = 1e3  # the search stops after this many of the variables' own sizes
_NNLS_ROUNDS = 100  # for each wall; SciPy's own limit of 3 is too low for degenerate corners
_TURNS = 10  # walls that x all but touches stop the search at once; it turns at so many, for an NNLS each


def open_direction(factor: Array, gradient: Array, walls: Array) -> Array | None:
    """Newton's direction for the metric ``factor factorᵀ``, within the cone that ``walls`` leave open."""
    downhill = scipy.linalg.solve_triangular(factor, -gradient, lower=True)
    rounding = EXACT * np.linalg.norm(downhill)
    if len(walls):
        normals = scipy.linalg.solve_triangular(factor, walls.T, lower=True)
        normals /= np.linalg.norm(normals, axis=0)
        pressed = scipy.optimize.nnls(normals, downhill, maxiter=_NNLS_ROUNDS * (len(walls) + 1))[0]
        downhill = downhill - normals @ pressed
        rounding = rounding + EXACT * pressed.sum()
    return scipy.linalg.solve_triangular(factor.T, downhill) if np.linalg.norm(downhill) > rounding else None


def _search(programs: Programs, item: int, terms: Terms, tol: float) -> tuple[float, float]:
    """Go downhill, turning at each wall. Returns the objective's fall, and the relative distance gone."""
    matrix = programs.matrix_of[item]
    units = terms.variables
    value = terms.value
    P = programs.matrices.P[matrix] * units * units[:, None]
    A = programs.matrices.A[matrix] * units
    gradient = (terms.slope + programs.q[item]) * units
    walls = np.vstack([A, -A])
    slack = np.r_[programs.upper[item] - value, value - programs.lower[item]]
    touched = (slack <= tol * np.tile(terms.rows, 2)) & walls.any(1)
    strength = max(P.diagonal().max(), np.abs(gradient).max()) or 1.0
    factor = np.linalg.cholesky(P + _FLAT * strength * len(P) * np.eye(len(P)))

    moved = np.zeros(len(P))
    for _ in range(_TURNS):
        here = gradient + P @ moved
        direction = open_direction(factor, here, walls[touched])
        if direction is None:
            break
        slope = np.square(direction @ factor).sum()
        curvature = direction @ P @ direction
        best = min(slope / curvature if curvature > 0 else np.inf, _FARTHEST / np.abs(direction).max())
        approach = walls @ direction
        room = np.divide(slack, approach, out=np.full(len(slack), np.inf), where=~touched & (approach > 0))
        step = room.min(initial=best)
        moved = moved + step * direction
        slack = slack - step * approach
        if step == best:
            break
        touched |= room == step
    fall = -float((gradient + P @ moved / 2) @ moved)
    return max(fall, 0.0), np.abs(moved).max()


def gain(programs: Programs, item: int, terms: Terms, objective: float, tol: float) -> float:
    """What the search gains from the point with these terms, as a residual. ``objective`` is that one's size."""
    fall, length = _search(programs, item, terms, tol)
    share = fall / objective
    if programs.matrices.curvature[programs.matrix_of[item]] == 0:
        return share
    # The objective may be mostly a constant, as for least squares written out. Then the distance tells.
    return max(share, min(length**2, share**0.5))
