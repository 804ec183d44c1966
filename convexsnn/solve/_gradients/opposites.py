"""Equalities that are written as two inequalities. Without a multiplier, neither row would count as active."""

import numpy as np

from convexsnn._arrays import Array

# Of the data's dtype: how far two unit rows, or their bounds, may differ. Scaling a row and its bound costs a few.
_ROUNDINGS = 16


def held_sides(A: Array, matrix_of: Array, lower: Array, upper: Array, rounding: float) -> Array:
    """1 where another row holds a row at its upper bound, -1 at its lower one, and else 0. Each is (items, rows).

    Parallel rows have the same size along any direction, so sorting by that makes them neighbours.
    """
    allowed, sides = _ROUNDINGS * rounding, np.zeros(lower.shape)
    lengths = np.linalg.norm(A, axis=2)
    lengths[lengths == 0] = np.nan  # such a row is parallel to none
    direction = np.sin(np.arange(1, A.shape[2] + 1) ** 2)
    along = np.abs(A @ direction) / lengths
    order = np.argsort(along, axis=1)
    along = np.take_along_axis(along, order, axis=1)
    for apart in range(1, A.shape[1]):
        matrix, place = np.nonzero(along[:, apart:] - along[:, :-apart] <= allowed * np.abs(direction).sum())
        if not len(matrix):
            break
        first, second = order[matrix, place], order[matrix, place + apart]
        one, other = (A[matrix, row] / lengths[matrix, row, None] for row in (first, second))
        sign = np.sign((one * other).sum(1))
        parallel = np.abs(one - sign[:, None] * other).max(1) <= allowed
        # The second row times this is the first, and 0 marks a row that has no partner at this distance.
        factor, partner = np.zeros(lengths.shape), np.zeros(lengths.shape, np.int64)
        factor[matrix, first] = parallel * sign * lengths[matrix, first] / lengths[matrix, second]
        partner[matrix, first] = second
        item, row = np.nonzero(factor[matrix_of])
        scale, its = factor[matrix_of[item], row], partner[matrix_of[item], row]
        for side, bound in ((1, upper[item, row]), (-1, lower[item, row])):
            facing = -side * np.sign(scale)
            opposite = scale * np.where(facing > 0, upper[item, its], lower[item, its])
            meet = np.isfinite(bound) & np.isclose(opposite, bound, rtol=allowed, atol=0)
            sides[item[meet], row[meet]], sides[item[meet], its[meet]] = side, facing[meet]
    return sides
