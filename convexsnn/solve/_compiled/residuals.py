"""How far a point is from the KKT conditions of a quadratic program, as the user stated it."""

from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.solve._compiled.algebra import add_mix, clear, dot, largest, ratio, times
from convexsnn.solve._compiled.jit import allocating, helper
from convexsnn.solve._compiled.state import OBJECTIVE, RESIDUAL, ROUGH

# The rough residual asks only whether the spikes are near. It holds small terms against these larger shares of the
# largest, and is multiplied so that raw_tol in it gives about raw_tol in the objective.
_ROUGH_FLOOR = 1e-2
_ROUGH_ROW_FLOOR = 1.0
_ROUGH_FACTOR = 5

_VANISHED = 1e-2  # where an equation's terms are all 0, it is held against this share of their usual size
_LEAST_SIZE = 1e-6  # of the largest of its kind. With _VANISHED and the default tol, this asks for 1e-14: rounding.
_ROW_ROUNDING = 1e-15  # of the largest variable, for each one: what a linear solve may leave in a row that should be 0


class Program(NamedTuple):
    """One item's ``min ½xᵀPx + qᵀx`` with ``lower ≤ Ax ≤ upper``."""

    P: Array
    A: Array
    size_of_P: Array  # |P|, entry by entry, as is the next
    size_of_A: Array  # transposed
    lengths: Array  # the largest entry of each row of A, or 1
    curvature: float  # the largest entry of P
    q: Array
    lower: Array
    upper: Array
    floor: float  # a term is measured against its own size, but no less than this share of the largest


class Terms(NamedTuple):
    """Those of the KKT conditions at a point, and what counts as large there."""

    slope: Array  # Px
    imbalance: Array  # Px + q + Aᵀy
    value: Array  # Ax
    rows: Array
    variables: Array
    forces: Array  # for each variable's imbalance
    spare: Array  # as long as x
    spare_rows: Array


@allocating
def blank_terms(n: int, m: int) -> Terms:
    return Terms(
        slope=np.zeros(n),
        imbalance=np.zeros(n),
        value=np.zeros(m),
        rows=np.zeros(m),
        variables=np.zeros(n),
        forces=np.zeros(n),
        spare=np.zeros(n),
        spare_rows=np.zeros(m),
    )


@helper
def _least_positive(a: float, b: float) -> float:
    return min(a if a > 0 else np.inf, b if b > 0 else np.inf)


@helper
def natural_size(program: Program) -> float:
    """The size of x where x itself is 0: the least that the data suggest, so that a huge bound sets nothing."""
    least = _least_positive(largest(program.q) / program.curvature, 0.0)
    for row in range(len(program.lower)):
        bound = _least_positive(abs(program.lower[row]), abs(program.upper[row]))
        least = min(least, bound / program.lengths[row])
    return least if least < np.inf else 1.0


@helper
def _row_terms(rows: Array, size_of_A: Array, x: Array, sizes: Array) -> None:
    for k in range(len(x)):
        sizes[k] = abs(x[k])
    clear(rows)
    add_mix(rows, 1.0, sizes, size_of_A)


@helper
def evaluate(program: Program, x: Array, y: Array, terms: Terms) -> None:
    """Fill in the first four terms. A multiplier that presses on no bound is set to 0."""
    for row in range(len(y)):
        if not abs(program.upper[row] if y[row] > 0 else program.lower[row]) < np.inf:
            y[row] = 0.0
    clear(terms.slope)
    if program.curvature > 0:
        times(terms.slope, program.P, x)
    for k in range(len(x)):
        terms.imbalance[k] = terms.slope[k] + program.q[k]
    add_mix(terms.imbalance, 1.0, y, program.A)
    times(terms.value, program.A, x)
    _row_terms(terms.rows, program.size_of_A, x, terms.spare)


@helper
def _slack(lower: float, value: float, upper: float, y: float) -> float:
    """The distance from the bound that a multiplier presses on."""
    return 0.0 if y == 0 else abs((upper if y > 0 else lower) - value)


@helper
def measure(program: Program, x: Array, y: Array, terms: Terms, size: float, figures: Array) -> None:
    """The constraints' violation, the imbalance and the duality gap, each against the largest of its own terms."""
    quadratic = dot(x, terms.slope)
    linear = dot(x, program.q)
    gap = abs(dot(x, terms.imbalance))
    violation = rough_violation = 0.0
    for row in range(len(y)):
        lower = program.lower[row]
        value = terms.value[row]
        upper = program.upper[row]
        gap += abs(y[row]) * _slack(lower, value, upper, y[row])
        beyond = max(lower - value, value - upper)
        usual = program.lengths[row] * size
        if beyond > 0:
            violation = max(violation, beyond / max(terms.rows[row], program.floor * usual))
            rough_violation = max(rough_violation, beyond / max(terms.rows[row], _ROUGH_ROW_FLOOR * usual))
    force = max(largest(terms.slope), largest(program.q))
    imbalance = largest(terms.imbalance)
    figures[OBJECTIVE] = quadratic / 2 + linear
    figures[RESIDUAL] = violation
    figures[ROUGH] = rough_violation
    for figure, floor in ((RESIDUAL, program.floor), (ROUGH, _ROUGH_FLOOR)):
        strength = max(force, floor * program.curvature * size)
        if strength > 0:  # with no objective, any feasible x is best
            scale = max(max(quadratic, abs(linear)), floor * strength * size)
            figures[figure] = max(figures[figure], max(imbalance / strength, ratio(gap, scale)))
    figures[ROUGH] *= _ROUGH_FACTOR
    if not abs(figures[OBJECTIVE]) + gap < np.inf:
        figures[RESIDUAL] = figures[ROUGH] = np.inf


@helper
def _size_variables(program: Program, x: Array, terms: Terms, size: float) -> None:
    """The size of each variable; for one near 0, that at which it would begin to matter to a row or its cost."""
    for row in range(len(terms.rows)):
        bound = _least_positive(abs(program.lower[row]), abs(program.upper[row]))
        terms.spare_rows[row] = 1 / max(terms.rows[row], bound)
    times(terms.variables, program.size_of_A, terms.spare_rows)
    for k in range(len(x)):
        matters = min(size, _least_positive(1 / terms.variables[k], abs(program.q[k] / program.P[k, k])))
        terms.variables[k] = max(max(abs(x[k]), matters), _LEAST_SIZE * size)


@helper
def _size_forces(program: Program, x: Array, y: Array, terms: Terms) -> float:
    """Returns the objective's size."""
    forces = terms.forces
    variables = terms.variables
    cheapest = np.inf  # which it stays with no objective
    for row in range(len(y)):
        terms.spare_rows[row] = abs(y[row])
    times(forces, program.size_of_A, terms.spare_rows)
    for k in range(len(x)):
        forces[k] += abs(program.q[k])
        terms.spare[k] = abs(x[k]) if program.curvature > 0 else 0.0
        cheapest = _least_positive(cheapest, (abs(program.q[k]) + program.P[k, k] * variables[k]) * variables[k])
    add_mix(forces, 1.0, terms.spare, program.size_of_P)
    least = _LEAST_SIZE * largest(forces)
    for k in range(len(x)):
        forces[k] = max(forces[k], _VANISHED * max(cheapest / variables[k], least))
    return max(max(dot(x, terms.slope), abs(dot(x, program.q))), _VANISHED * cheapest)


@helper
def worst_equation(program: Program, x: Array, y: Array, terms: Terms, size: float) -> tuple[float, float]:
    """The largest error of any one KKT condition against its own terms, and the objective's size.

    One huge cost or variable can hide the others from ``measure``. No change of units alters this.
    """
    _size_variables(program, x, terms, size)
    objective = _size_forces(program, x, y, terms)
    worst = 0.0
    for k in range(len(x)):
        terms.spare[k] = max(abs(x[k]), _VANISHED * terms.variables[k])
        worst = max(worst, ratio(abs(terms.imbalance[k]), terms.forces[k]))
    _row_terms(terms.rows, program.size_of_A, terms.spare, terms.spare)
    for row in range(len(y)):
        lower = program.lower[row]
        value = terms.value[row]
        upper = program.upper[row]
        rounding = _ROW_ROUNDING * len(x) * size * program.lengths[row]
        beyond = max(lower - value, value - upper) - rounding
        if beyond > worst * terms.rows[row]:
            worst = beyond / terms.rows[row]
        slack = _slack(lower, value, upper, y[row]) - rounding
        if slack > worst * terms.rows[row]:  # of a row's slack and its multiplier, one must be negligible
            pressure = 0.0
            for k in range(len(x)):
                pressure += abs(y[row] * program.A[row, k]) / terms.forces[k]
            worst = max(worst, min(slack / terms.rows[row], pressure))
    return worst, objective
