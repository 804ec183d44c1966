"""Products with spikes, through the list of the neurons that fired. The barriers that they take do not grow with N."""

import triton
import triton.language as tl

from convexsnn.kernels.gpu.tiles import Value

IN_FLIGHT = tl.constexpr(4)  # rows that are loaded at once, to hide the latency of memory


@triton.jit
def append_nonzero(listed: Value, count: Value, values: Value, at: Value) -> Value:
    """Append those of the neurons ``at`` whose value is not zero to a list, and return its new length."""
    some = (values != 0).to(tl.int32)
    tl.store(listed + count + tl.cumsum(some, 0) - 1, at, values != 0)
    return count + tl.sum(some)


@triton.jit
def times_matrix(vector: Value, listed: Value, count: Value, matrix: Value, at: Value, N: Value) -> Value:
    """Columns ``at`` of ``vector @ matrix``, where only the ``count`` listed entries of the vector are not zero."""
    total, first = tl.zeros(at.shape, matrix.dtype.element_ty), tl.zeros((), tl.int32)
    while first < count:
        for offset in tl.static_range(IN_FLIGHT):
            inside = first + offset < count
            neuron = tl.load(listed + first + offset, inside, 0).to(tl.int64)
            total += tl.load(vector + neuron, inside, 0) * tl.load(matrix + neuron * N + at, inside & (at < N), 0)
        first += IN_FLIGHT
    return total
