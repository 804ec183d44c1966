"""Small positive definite systems, for use inside kernels."""

import math

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.simd import dot, inline


@inline
def solve_in_place(matrix: Array, values: Array) -> bool:
    """Overwrite ``values`` with the solution, and tell whether the matrix was positive definite.

    The matrix is given by the lower triangle of its first ``len(values)`` rows. That is overwritten with Cholesky's
    factor, with the diagonal inverted.
    """
    definite = True
    for i in range(len(values)):
        row = matrix[i]
        for j in range(i):
            row[j] = (row[j] - dot(row[:j], matrix[j])) * matrix[j, j]
        pivot = row[i] - dot(row[:i], row)
        definite &= pivot > 0
        row[i] = 1 / math.sqrt(pivot)
        values[i] = (values[i] - dot(row[:i], values)) * row[i]
    for i in range(len(values) - 1, -1, -1):
        values[i] *= matrix[i, i]
        for j in range(i):
            values[j] -= values[i] * matrix[i, j]
    return definite
