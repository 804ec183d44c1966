"""Small positive definite systems, for use inside kernels."""

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.compiling import outlined
from convexsnn.kernels.cpu.vectors import lanes_of, load, spread, store

SPARE_COLUMNS = 33  # of a matrix: one for the right side, and four of the widest vectors to run over its end


@outlined
def solve_in_place(matrix: Array, values: Array, scales: Array) -> bool:
    """Overwrite ``values`` with the solution, and tell whether the matrix was positive definite.

    The matrix is given by the upper triangle of its first ``len(values)`` rows, and is spoiled, as is ``scales``.
    Its rows need ``SPARE_COLUMNS``. It is eliminated a row at a time, as in LDLᵀ.
    """
    size, lanes, definite = len(values), lanes_of(matrix), True
    for j in range(size):
        matrix[j, size] = values[j]
        for i in range(j):
            values[i] = matrix[i, j] * scales[i]
        for first in range(j - j % lanes, size + 1, 4 * lanes):  # four sums in registers hide each other's latency
            b, c, d = first + lanes, first + 2 * lanes, first + 3 * lanes
            of_a, of_b = load(matrix, (j, first)), load(matrix, (j, b))
            of_c, of_d = load(matrix, (j, c)), load(matrix, (j, d))
            for i in range(j):
                factor = spread(matrix, values[i])
                of_a -= factor * load(matrix, (i, first))
                of_b -= factor * load(matrix, (i, b))
                of_c -= factor * load(matrix, (i, c))
                of_d -= factor * load(matrix, (i, d))
            store(matrix, (j, first), of_a)
            store(matrix, (j, b), of_b)
            store(matrix, (j, c), of_c)
            store(matrix, (j, d), of_d)
        definite &= matrix[j, j] > 0
        scales[j] = 1 / matrix[j, j]
    for j in range(size):
        values[j] = matrix[j, size]
    for j in range(size - 1, -1, -1):
        values[j] *= scales[j]
        for i in range(j):
            values[i] -= matrix[i, j] * values[j]
    return definite
