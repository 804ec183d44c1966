"""How far a point is from the KKT conditions of a quadratic program, as the user stated it."""

import math

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.records import Reals, Record, compiled, helper
from convexsnn.solve.core.algebra import add_mix, clear, dot, larger, largest, ratio, smaller, times
from convexsnn.solve.core.problem import Point
from convexsnn.solve.problems.frames import Frame

EXACT = 1e-12  # residuals this small are those of a solved linear system, which a line search cannot improve
# The rough residual asks only whether the spikes are near. It holds small terms against these larger shares of the
# largest, and is multiplied so that raw_tol in it gives about raw_tol in the objective.
_ROUGH_FLOOR = 1e-2
_ROUGH_ROW_FLOOR = 1.0
_ROUGH_FACTOR = 5

_VANISHED = 1e-2  # where an equation's terms are all 0, it is held against this share of their usual size
_LEAST_SIZE = 1e-6  # of the largest of its kind. With _VANISHED and the default tol, this asks for 1e-14: rounding.
_ROW_ROUNDING = 1e-15  # of the largest variable, for each one: what a linear solve may leave in a row that should be 0
_DRIFTED = 1e4  # times the bounds that press on x. Nearer than that, a small residual bounds the duality gap too.


class Conditions(Record):
    """Those of ``min ½xᵀPx + qᵀx`` with ``lower ≤ Ax ≤ upper``, their terms at a point, and what is large there."""

    frame: Frame
    q: Reals
    lower: Reals
    upper: Reals
    floor: float  # a term is measured against its own size, but no less than this share of the largest
    tol: float
    single: bool  # whether the user gets x in float32
    point: Point

    slope: Reals  # Px
    imbalance: Reals  # Px + q + Aᵀy
    value: Reals  # Ax
    rows: Reals
    variables: Reals  # from here on, only for a point whose residual is within tol
    forces: Reals  # for each variable's imbalance
    objective_size: float
    worst: float  # of any one condition; infinite for any other point

    rounded: Reals  # scratch, as are the next two
    spare: Reals
    spare_rows: Reals

    def __init__(self, frame: Frame, point: Point) -> None:
        by_variable = "q", "slope", "imbalance", "variables", "forces", "rounded", "spare"
        by_row = "lower", "upper", "value", "rows", "spare_rows"
        super().__init__(
            **{name: np.zeros_like(point.x) for name in by_variable},
            **{name: np.zeros_like(point.dual) for name in by_row},
            frame=frame,
            point=point,
        )

    @compiled
    def assess(self) -> None:
        """Fill in the point's figures."""
        point = self.point
        x = point.x
        for k in range(len(x)):
            self.rounded[k] = np.float32(x[k]) if self.single else x[k]  # as the user will get it
        size = _size_of(self, x)
        _evaluate(self, self.rounded, point.dual)
        _measure(self, self.rounded, point.dual, size)
        self.worst = np.inf
        if not point.residual <= self.tol:
            return
        if self.single:
            _evaluate(self, x, point.dual)
        if self.frame.curvature or not self.has_drifted():
            self.worst = _worst_equation(self, x, point.dual, size)
        point.residual = max(point.residual, self.worst)

    @compiled
    def has_drifted(self) -> bool:
        """A linear program's x can drift along an endless optimal face, until rounding hides its residual.

        The duality gap still shows it, or a row that the drift has no part in.
        """
        x = self.point.x
        y = self.point.dual
        share = math.sqrt(self.tol)
        gap = dot(x, self.q)
        reach = terms = farthest = 0.0
        is_beyond = False
        for row in range(len(y)):
            bound = 0.0 if y[row] == 0 else self.upper[row] if y[row] > 0 else self.lower[row]
            reach = max(reach, abs(bound) / self.frame.scaled_lengths[row])
            gap += y[row] * bound
            terms += abs(y[row] * bound)
            beyond = max(self.value[row] - self.upper[row], self.lower[row] - self.value[row])
            is_beyond |= beyond > share * self.rows[row]
        for k in range(len(x)):
            farthest = max(farthest, abs(x[k]) / self.frame.units[k])
        return 0 < _DRIFTED * reach < farthest and (is_beyond or abs(gap) > share * terms)


@helper
def _least_positive(a: float, b: float) -> float:
    return smaller(a if a > 0 else np.inf, b if b > 0 else np.inf)


@helper
def _size_of(kkt: Conditions, x: Array) -> float:
    """Where x itself is near 0, it is the least size that the data suggest, so that a huge bound sets nothing."""
    size = largest(x)
    least = _least_positive(largest(kkt.q) / kkt.frame.curvature, 0.0)
    for row in range(len(kkt.lower)):
        bound = _least_positive(abs(kkt.lower[row]), abs(kkt.upper[row]))
        least = min(least, bound / kkt.frame.lengths[row])
        if least <= size:
            break
    return max(size, least if least < np.inf else 1.0)


@helper
def _row_terms(rows: Array, size_of_A: Array, x: Array, sizes: Array) -> None:
    for k in range(len(x)):
        sizes[k] = abs(x[k])
    clear(rows)
    add_mix(rows, 1.0, sizes, size_of_A)


@helper
def _pressed(lower: float, upper: float, y: float) -> float:
    return upper if y > 0 else lower


@helper
def _evaluate(kkt: Conditions, x: Array, y: Array) -> None:
    """Fill in the first four terms. A multiplier that presses on no bound is set to 0."""
    for row in range(len(y)):
        y[row] = y[row] if abs(_pressed(kkt.lower[row], kkt.upper[row], y[row])) < np.inf else 0.0
    clear(kkt.slope)
    if kkt.frame.curvature > 0:
        times(kkt.slope, kkt.frame.P, x)
    for k in range(len(x)):
        kkt.imbalance[k] = kkt.slope[k] + kkt.q[k]
    add_mix(kkt.imbalance, 1.0, y, kkt.frame.A)
    times(kkt.value, kkt.frame.A, x)
    _row_terms(kkt.rows, kkt.frame.size_of_A, x, kkt.spare)


@helper
def _slack(lower: float, value: float, upper: float, y: float) -> float:
    """The distance from the bound that a multiplier presses on."""
    return 0.0 if y == 0 else abs(_pressed(lower, upper, y) - value)


@helper
def _measure(kkt: Conditions, x: Array, y: Array, size: float) -> None:
    """The constraints' violation, the imbalance and the duality gap, each against the largest of its own terms."""
    quadratic = dot(x, kkt.slope)
    linear = dot(x, kkt.q)
    gap = abs(dot(x, kkt.imbalance))
    violation = rough_violation = 0.0
    for row in range(len(y)):
        lower = kkt.lower[row]
        value = kkt.value[row]
        upper = kkt.upper[row]
        gap += abs(y[row]) * _slack(lower, value, upper, y[row])
        beyond = larger(lower - value, value - upper)
        usual = kkt.frame.lengths[row] * size
        violation = larger(violation, beyond / larger(kkt.rows[row], kkt.floor * usual))
        rough_violation = larger(rough_violation, beyond / larger(kkt.rows[row], _ROUGH_ROW_FLOOR * usual))
    point = kkt.point
    point.objective = quadratic / 2 + linear
    point.residual = point.rough = np.inf
    if abs(point.objective) + gap < np.inf:
        terms = max(quadratic, abs(linear))
        point.residual = max(violation, _unoptimality(kkt, gap, terms, size, kkt.floor))
        point.rough = _ROUGH_FACTOR * max(rough_violation, _unoptimality(kkt, gap, terms, size, _ROUGH_FLOOR))


@helper
def _unoptimality(kkt: Conditions, gap: float, terms: float, size: float, floor: float) -> float:
    """``terms`` is the larger of the objective's two, and ``size`` that of x."""
    strength = max(max(largest(kkt.slope), largest(kkt.q)), floor * kkt.frame.curvature * size)
    if not strength:  # with no objective, any feasible x is best
        return 0.0
    return max(largest(kkt.imbalance) / strength, ratio(gap, max(terms, floor * strength * size)))


@helper
def _size_variables(kkt: Conditions, x: Array, size: float) -> None:
    """The size of each variable; for one near 0, that at which it would begin to matter to a row or its cost."""
    for row in range(len(kkt.rows)):
        bound = _least_positive(abs(kkt.lower[row]), abs(kkt.upper[row]))
        kkt.spare_rows[row] = 1 / larger(kkt.rows[row], bound)
    times(kkt.variables, kkt.frame.size_of_A, kkt.spare_rows)
    for k in range(len(x)):
        matters = min(size, _least_positive(1 / kkt.variables[k], abs(kkt.q[k] / kkt.frame.P[k, k])))
        kkt.variables[k] = max(max(abs(x[k]), matters), _LEAST_SIZE * size)


@helper
def _size_forces(kkt: Conditions, x: Array, y: Array) -> float:
    """Returns the objective's size."""
    forces = kkt.forces
    variables = kkt.variables
    cheapest = np.inf  # which it stays with no objective
    for row in range(len(y)):
        kkt.spare_rows[row] = abs(y[row])
    times(forces, kkt.frame.size_of_A, kkt.spare_rows)
    for k in range(len(x)):
        forces[k] += abs(kkt.q[k])
        kkt.spare[k] = abs(x[k]) if kkt.frame.curvature > 0 else 0.0
        cheapest = _least_positive(cheapest, (abs(kkt.q[k]) + kkt.frame.P[k, k] * variables[k]) * variables[k])
    add_mix(forces, 1.0, kkt.spare, kkt.frame.size_of_P)
    least = _LEAST_SIZE * largest(forces)
    for k in range(len(x)):
        forces[k] = max(forces[k], _VANISHED * max(cheapest / variables[k], least))
    return max(max(dot(x, kkt.slope), abs(dot(x, kkt.q))), _VANISHED * cheapest)


@helper
def _worst_equation(kkt: Conditions, x: Array, y: Array, size: float) -> float:
    """The largest error of any one KKT condition against its own terms.

    One huge cost or variable can hide the others from ``_measure``. No change of units alters this.
    """
    _size_variables(kkt, x, size)
    kkt.objective_size = _size_forces(kkt, x, y)
    worst = 0.0
    for k in range(len(x)):
        kkt.spare[k] = max(abs(x[k]), _VANISHED * kkt.variables[k])
        worst = max(worst, ratio(abs(kkt.imbalance[k]), kkt.forces[k]))
    _row_terms(kkt.rows, kkt.frame.size_of_A, kkt.spare, kkt.spare)
    for row in range(len(y)):
        lower = kkt.lower[row]
        value = kkt.value[row]
        upper = kkt.upper[row]
        rounding = _ROW_ROUNDING * len(x) * size * kkt.frame.lengths[row]
        beyond = max(lower - value, value - upper) - rounding
        if beyond > worst * kkt.rows[row]:
            worst = beyond / kkt.rows[row]
        slack = _slack(lower, value, upper, y[row]) - rounding
        if slack > worst * kkt.rows[row]:  # of a row's slack and its multiplier, one must be negligible
            pressure = 0.0
            for k in range(len(x)):
                pressure += abs(y[row] * kkt.frame.A[row, k]) / kkt.forces[k]
            worst = max(worst, min(slack / kkt.rows[row], pressure))
    return worst
