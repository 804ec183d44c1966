"""Small linear algebra on vector registers, held to its definitions in ``solve.core.algebra``.

A call of BLAS, or one of LLVM's own loops, spends more on getting started than a small problem's work takes.
"""

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.compiling import helper, outlined
from convexsnn.kernels.cpu.simd import larger as larger
from convexsnn.kernels.cpu.vectors import (
    Vector,
    higher_positive,
    highest_positive,
    lanes_of,
    list_above,
    load,
    load_part,
    magnitude,
    spread,
    store,
    store_part,
    total,
)

_SHORT = 3  # vectors, up to which a sum of rows stays in registers


@helper
def dot(a: Array, b: Array) -> float:
    lanes = lanes_of(a)
    k = 0
    even = odd = spread(a, 0)
    while k + 2 * lanes <= len(a):
        even += load(a, k) * load(b, k)
        odd += load(a, k + lanes) * load(b, k + lanes)
        k += 2 * lanes
    b = b[: len(a)]
    return total(even + odd + load_part(a, k) * load_part(b, k) + load_part(a, k + lanes) * load_part(b, k + lanes))


@helper
def add(into: Array, scale: float, row: Array) -> None:
    factor = spread(into, scale)
    whole = len(into) & -lanes_of(into)
    for k in range(0, whole, lanes_of(into)):
        store(into, k, load(into, k) + factor * load(row, k))
    _add_vector(into, whole, factor * load_part(row, whole))


@helper
def assign(into: Array, row: Array) -> None:
    whole = len(into) & -lanes_of(into)
    for k in range(0, whole, lanes_of(into)):
        store(into, k, load(row, k))
    store_part(into, whole, load_part(row, whole))


@helper
def clear(values: Array) -> None:
    """LLVM would turn a loop of plain stores into a call, which takes longer than a short row does."""
    for k in range(0, len(values), lanes_of(values)):
        store_part(values, k, spread(values, 0))


@helper
def largest(values: Array) -> float:
    top = spread(values, 0)
    for k in range(0, len(values), lanes_of(values)):
        top = higher_positive(top, magnitude(load_part(values, k)))
    return highest_positive(top)


@outlined
def times(out: Array, matrix: Array, vector: Array) -> None:
    """Four rows at a time share the vector's loads. The last ones are taken twice if need be."""
    lanes = lanes_of(vector)
    last = len(out) - 1
    whole = len(vector) & -lanes
    rest = load_part(vector, whole)
    for a in range(0, len(out), 4):
        b = min(a + 1, last)
        c = min(a + 2, last)
        d = min(a + 3, last)
        of_a = rest * load_part(matrix, (a, whole))
        of_b = rest * load_part(matrix, (b, whole))
        of_c = rest * load_part(matrix, (c, whole))
        of_d = rest * load_part(matrix, (d, whole))
        for k in range(0, whole, lanes):
            part = load(vector, k)
            of_a += part * load(matrix, (a, k))
            of_b += part * load(matrix, (b, k))
            of_c += part * load(matrix, (c, k))
            of_d += part * load(matrix, (d, k))
        out[a] = total(of_a)
        out[b] = total(of_b)
        out[c] = total(of_c)
        out[d] = total(of_d)


@helper
def _add_vector(into: Array, first: int, value: Vector) -> None:
    """As far as ``into`` goes."""
    store_part(into, first, load_part(into, first) + value)


@outlined
def add_mix(into: Array, scale: float, weights: Array, matrix: Array) -> None:
    """Of long rows it reads only those whose weight is not 0, two at a time."""
    lanes = lanes_of(into)
    waiting = -1
    if len(into) <= _SHORT * lanes:
        first = second = third = spread(into, 0)
        for i in range(len(weights)):
            weight = spread(into, scale * weights[i])
            first += weight * load_part(matrix, (i, 0))
            second += weight * load_part(matrix, (i, lanes))
            third += weight * load_part(matrix, (i, 2 * lanes))
        _add_vector(into, 0, first)
        _add_vector(into, lanes, second)
        _add_vector(into, 2 * lanes, third)
        return
    whole = len(into) & -lanes
    for i in range(len(weights)):
        if weights[i] == 0:
            continue
        if waiting < 0:
            waiting = i
            continue
        of_a = spread(into, scale * weights[waiting])
        of_b = spread(into, scale * weights[i])
        for k in range(0, whole, lanes):
            store(into, k, load(into, k) + (of_a * load(matrix, (waiting, k)) + of_b * load(matrix, (i, k))))
        _add_vector(into, whole, of_a * load_part(matrix, (waiting, whole)) + of_b * load_part(matrix, (i, whole)))
        waiting = -1
    if waiting >= 0:
        add(into, scale * weights[waiting], matrix[waiting])


@helper
def above(into: Array, values: Array, level: float) -> int:
    count = 0
    lanes = lanes_of(values)
    for k in range(0, len(values) - lanes + 1, lanes):
        count = list_above(into, count, k, load(values, k), spread(values, level))
    for k in range(len(values) & -lanes, len(values)):
        into[count] = k
        count += values[k] > level
    return count


@helper
def nonzero(into: Array, values: Array) -> int:
    count = 0
    for k in range(0, len(values), lanes_of(values)):
        count = list_above(into, count, k, magnitude(load_part(values, k)), spread(values, 0))
    return count


@helper
def add_listed(into: Array, scale: float, weights: Array, which: Array, matrix: Array) -> None:
    """The sums stay in registers, four vectors at a time."""
    lanes = lanes_of(into)
    for k in range(0, len(into), 4 * lanes):
        first = second = third = fourth = spread(into, 0)
        for i in which:
            weight = spread(into, scale * weights[i])
            first += weight * load_part(matrix, (i, k))
            second += weight * load_part(matrix, (i, k + lanes))
            third += weight * load_part(matrix, (i, k + 2 * lanes))
            fourth += weight * load_part(matrix, (i, k + 3 * lanes))
        _add_vector(into, k, first)
        _add_vector(into, k + lanes, second)
        _add_vector(into, k + 2 * lanes, third)
        _add_vector(into, k + 3 * lanes, fourth)
