"""The rarer linear algebra of a quadratic program: its polish, proofs that it has no solution, and a second look."""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from convexsnn._arrays import Array
from convexsnn.solve.problems.curvature import FLAT
from convexsnn.solve.problems.residuals import EXACT, Conditions

_PRUNINGS = 3  # rounds of dropping wrong signs; if more are needed, the spikes are not near yet
_RIDGE = 1e-11  # keeps the KKT system regular on dependent rows and flat directions, and stays near the spikes' point
_REFINEMENTS = 4  # which remove the ridge's bias
_MET = 1e-6  # of its terms, for an equality that holds although none of its neurons has fired

# A proof is guessed from the rates with loose tolerances, cleaned by a projection, and checked with tight ones.
# Of the fastest-growing multiplier, for a row to be in the guess of a contradiction: by a slide, or by spikes alone.
_PARTS_OF_GROWTH = 1e-10, 1e-3
_ALONG_A_WALL = 0.05  # a step whose approach to a wall is below this share of its length runs along it
_SURVIVING = 1e-3  # of a step that must be left after the projection, or the ray is made of rounding
_ZERO = 1e-10  # of its terms, for what must vanish in a proof
_CONTRADICTION, DESCENT = 1e-9, 1e-7  # of their terms, for what must not: well above _ZERO
_ROUNDING = 1e-13  # of x, for what a bound may hold
_RANK = 1e-12  # of the largest singular value, for the projection to remove a direction
_GRAZING = 1e-8  # of a row's own terms, for a ray that runs along it. Rounding weighs more in the small ones.
_FEASIBLE = 1e-7  # relative to x, for the point from which a ray proves unboundedness; below the default tol
_RAY_SHARE = 1e-4  # x may have run far along the ray, so only this share of it counts as its size

_NO_CURVATURE = 1e-12  # the curvature, as a share of the largest, that stands in for none in the search's metric
_FARTHEST = 1e3  # the search stops after this many of the variables' own sizes
_NNLS_ROUNDS = 100  # for each wall; SciPy's own limit of 3 is too low for degenerate corners
_TURNS = 10  # walls that x all but touches stop the search at once; it turns at so many, for an NNLS each


def _largest(values: Array) -> float:
    return float(np.abs(values).max(initial=0))


def _without_range(matrix: Array, vector: Array) -> Array:
    U, S, _ = np.linalg.svd(matrix, full_matrices=False)
    U = U[:, _RANK * _largest(S) < S]
    return vector - U @ (U.T @ vector)


@dataclass
class EvenProgram:
    """``min ½xᵀPx + qᵀx`` with ``lower ≤ Ax ≤ upper``, where the largest entry of each row of A is 1 or 0."""

    P: Array
    q: Array
    A: Array
    lower: Array
    upper: Array

    @staticmethod
    def of(kkt: Conditions, units: Array) -> tuple["EvenProgram", Array]:
        """With x in these units. Also returns the units of the rows."""
        A = kkt.frame.A * units
        lengths = np.abs(A).max(1)
        lengths[lengths == 0] = 1
        P = kkt.frame.P * units * units[:, None]
        return EvenProgram(P, kkt.q * units, A / lengths[:, None], kkt.lower / lengths, kkt.upper / lengths), lengths

    def __post_init__(self) -> None:
        self.curvature = _largest(self.P)
        self.fixed = self.lower == self.upper
        hints = np.abs(np.r_[self.lower, self.upper, _largest(self.q) / self.curvature if self.curvature else 0])
        least = hints[hints > 0].min(initial=np.inf)
        self.natural = least if least < np.inf else 1.0  # the size of x where x itself is 0

    def _bound(self, y: Array) -> Array:
        """The bound that each multiplier presses on."""
        return np.where(y > 0, self.upper, self.lower)

    def polish(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The point nearest (x, y) that meets the KKT equations, with the rows where y ≠ 0 at their bounds."""
        sign = np.sign(y)
        bound = self._bound(y)
        active = (y != 0) | (self.fixed & (np.abs(self.A @ x - bound) <= _MET * max(_largest(x), self.natural)))
        for _ in range(_PRUNINGS):  # a neuron whose multiplier comes out with the wrong sign only grazed its bound
            x, y = self._on_face(x, y, active, bound)
            wrong = (y * sign < 0) & ~self.fixed
            active &= ~wrong
            if not wrong.any():
                break
        return x, y * active

    def _on_face(self, x: Array, y: Array, active: Array, bound: Array) -> tuple[Array, Array]:
        size = max(_largest(x), self.natural)
        rows = self.A[active]
        n = len(x)
        force = max(self.curvature * size, _largest(self.q)) or 1.0
        system = np.zeros((n + len(rows), n + len(rows)))
        system[:n, :n] = self.P * (size / force)
        system[:n, n:] = rows.T
        system[n:, :n] = rows
        wanted = np.r_[-self.q / force, bound[active] / size]
        z = np.r_[x / size, y[active] / force]
        with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):  # the result is checked
            ridge = np.diag(np.where(np.arange(len(z)) < n, _RIDGE, -_RIDGE))
            factors = scipy.linalg.lu_factor(system + ridge, check_finite=False)
        for _ in range(_REFINEMENTS):
            z += scipy.linalg.lu_solve(factors, wanted - system @ z, check_finite=False)
        y = np.zeros(len(y))
        y[active] = z[n:] * force
        return z[:n] * size, y

    def proves_infeasible(self, growth: Array, x: Array) -> bool:
        """Whether the multipliers' ``growth``, cleared of its net force, is a Farkas certificate.

        Bounds that are meant to be 0 may hold rounding, so the contradiction must also be beyond that of x.
        """
        return any(self._is_contradiction(growth, part, _largest(x)) for part in _PARTS_OF_GROWTH)

    def _is_contradiction(self, growth: Array, part: float, size: float) -> bool:
        rows = ((np.abs(growth) > part * _largest(growth)) & np.isfinite(self._bound(growth))) | self.fixed
        y = growth * rows
        y[rows] = _without_range(self.A[rows], y[rows])
        pressed = np.abs(y) > _ZERO * _largest(y)
        terms = y[pressed] * self._bound(y)[pressed]
        force = _largest(y[pressed] @ self.A[pressed])
        least = max(_CONTRADICTION * np.abs(terms).sum(), (force + _ROUNDING * np.abs(y).sum()) * size)
        return bool(force <= _ZERO * _largest(y) and np.isfinite(terms).all() and terms.sum() < -least)

    def proves_ray(self, step: Array, y: Array) -> bool:
        """Whether ``step``, kept on the walls that fired, goes downhill for ever without meeting another."""
        walls = (y != 0) & (np.abs(self.A @ step) < _ALONG_A_WALL * _largest(step)) | self.fixed
        ray = _without_range(np.vstack([self.A[walls], self.P / (self.curvature or 1)]).T, step)
        downhill = self.q @ ray < -DESCENT * _largest(self.q) * _largest(ray)
        return bool(_largest(ray) > _SURVIVING * _largest(step) and downhill and self.is_ray(ray, DESCENT))

    def is_ray(self, ray: Array, descent: float) -> bool:
        """Whether it is flat, meets no wall, and falls by more than that share of its terms.

        Each is held against its own terms too, since a small entry of P or A counts for much far enough out.
        """
        slack = _ZERO * _largest(ray)
        ray = ray * (np.abs(ray) > slack)
        size = np.abs(ray)
        approach = self.A @ ray
        near = np.abs(approach) > np.minimum(len(ray) * slack, _GRAZING * (np.abs(self.A) @ size))
        blocked = near & np.isfinite(self._bound(approach))
        flat = ray @ self.P @ ray <= FLAT * (np.sqrt(np.abs(self.P.diagonal())) @ size) ** 2
        return bool(flat and self.q @ ray < -descent * (np.abs(self.q) @ size) and not blocked.any())

    def has_ray_along(self, flat: Array, descent: float) -> bool:
        """Whether the steepest way down that the walls leave open, within the span of those columns, is a ray."""
        walls = np.vstack([self.A[np.isfinite(self.upper)], -self.A[np.isfinite(self.lower)]]) @ flat
        walls = walls[np.abs(walls).max(1) > _ZERO]
        direction = _open_direction(np.eye(flat.shape[1]), self.q @ flat, walls)
        return direction is not None and self.is_ray(flat @ direction, descent)

    def can_start_ray(self, x: Array) -> bool:
        """A ray proves that there is no lowest point only once the spikes have also found a feasible one."""
        value = self.A @ x
        size = max(self.natural, _RAY_SHARE * _largest(x))
        return bool(np.maximum(self.lower - value, value - self.upper).max(initial=0) <= _FEASIBLE * size)


def _open_direction(factor: Array, gradient: Array, walls: Array) -> Array | None:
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


def _search(kkt: Conditions) -> tuple[float, float]:
    """Go downhill, turning at each wall. Returns the objective's fall, and the relative distance gone."""
    units = kkt.variables
    value = kkt.value
    P = kkt.frame.P * units * units[:, None]
    A = kkt.frame.A * units
    gradient = (kkt.slope + kkt.q) * units
    walls = np.vstack([A, -A])
    slack = np.r_[kkt.upper - value, value - kkt.lower]
    touched = (slack <= kkt.tol * np.tile(kkt.rows, 2)) & walls.any(1)
    strength = max(P.diagonal().max(), np.abs(gradient).max()) or 1.0
    factor = np.linalg.cholesky(P + _NO_CURVATURE * strength * len(P) * np.eye(len(P)))

    moved = np.zeros(len(P))
    for _ in range(_TURNS):
        here = gradient + P @ moved
        direction = _open_direction(factor, here, walls[touched])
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


def gain_of_search(kkt: Conditions) -> float:
    """In a narrow valley small residuals prove little. This is what a line search gains, as a residual."""
    fall, length = _search(kkt)
    share = fall / kkt.objective_size
    if kkt.frame.curvature == 0:
        return share
    # The objective may be mostly a constant, as for least squares written out. Then the distance tells.
    return max(share, min(length**2, share**0.5))
