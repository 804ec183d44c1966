"""Products with a vector of spikes, as sums over only the neurons that fired."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic
from torch import Tensor

from convexsnn.kernels.cpu.simd import LANES, VECTOR_BYTES, Array, array, inline, kernel, like, matches
from convexsnn.kernels.cpu.threads import over_batch

_VECTORS = 8  # registers that hold a strip of the sum
_BLOCK = 256  # rows that stay in the cache while each neuron picks its own


@inline
def list_fired(s: Array, which: Array) -> int:
    """Put the indices of the ones in ``which``, and return their number."""
    count, whole = 0, len(s) - len(s) % LANES
    for start in range(0, whole, LANES):
        bits = matches(s, start, like(s[0], 1))
        while bits:
            which[count] = start + trailing_zeros(bits)
            count, bits = count + 1, bits & (bits - 1)
    for i in range(whole, len(s)):
        which[count] = i
        count += s[i] != 0
    return count


@intrinsic
def _strips_intrinsic(_: Any, total: Any, matrix: Any, which: Any, count: Any) -> Any:
    """``add_rows`` for as many whole strips of columns as there are. Returns the number of those columns."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total, matrix, which = (context.make_array(signature.args[i])(context, builder, args[i]) for i in range(3))
        lanes, index = 8 * VECTOR_BYTES // signature.args[0].dtype.bitwidth, ir.IntType(64)
        vector = ir.VectorType(context.get_value_type(signature.args[0].dtype), lanes)
        n, width = builder.extract_value(matrix.shape, 1), index(lanes * _VECTORS)

        def strip(of: Any, offset: Any) -> list[Any]:
            first = builder.bitcast(builder.gep(of.data, [offset]), vector.as_pointer())
            return [builder.gep(first, [index(part)]) for part in range(_VECTORS)]

        sums, strips = [cgutils.alloca_once(builder, vector) for _ in range(_VECTORS)], builder.udiv(n, width)
        with cgutils.for_range(builder, strips) as outer:
            column = builder.mul(outer.index, width)
            for held, part in zip(sums, strip(total, column), strict=True):
                builder.store(builder.load(part, align=4), held)
            with cgutils.for_range(builder, args[3]) as inner:
                row = builder.zext(builder.load(builder.gep(which.data, [inner.index])), index)
                for held, part in zip(sums, strip(matrix, builder.add(builder.mul(row, n), column)), strict=True):
                    builder.store(builder.fadd(builder.load(held), builder.load(part, align=4)), held)
            for held, part in zip(sums, strip(total, column), strict=True):
                builder.store(builder.load(held), part, align=4)
        return builder.mul(strips, width)

    contiguous = total.layout == matrix.layout == which.layout == "C"
    return (numba.int64(total, matrix, which, numba.int64), generate) if contiguous else None


_strips: Callable[[Array, Array, Array, int], int] = _strips_intrinsic


@inline
def add_rows(total: Array, matrix: Array, which: Array, count: int) -> None:
    """``total += matrix[which[:count]].sum(0)``."""
    done = _strips(total, matrix, which, count)
    rest = total[done:]
    for place in range(count if len(rest) else 0):
        row = matrix[which[place], done:]
        for i in range(len(rest)):
            rest[i] += row[i]


@inline
def _add_block(first: int, stop: int, spikes: Array, grads: Array, total: Array, rows: Array, counts: Array) -> None:
    counts[:] = 0
    for row in range(len(spikes)):
        for place in range(list_fired(spikes[row, first:stop], rows[-1])):
            neuron = rows[-1, place]
            rows[neuron, counts[neuron]] = row
            counts[neuron] += 1
    for neuron in range(stop - first):
        add_rows(total[first + neuron], grads, rows[neuron], counts[neuron])


@kernel
def _outer_sums(first: int, stop: int, spikes: Array, grads: Array, total: Array) -> None:
    """``total[j] += Σ grads[row]`` over the rows in which neuron j spiked, for j from ``first`` to ``stop``."""
    size = stop - first
    rows, counts = np.empty((size + 1, max(size, _BLOCK) + 16), np.uint32), np.empty(size, np.uint32)
    for start in range(0, len(spikes), _BLOCK):
        _add_block(first, stop, spikes[start : start + _BLOCK], grads[start : start + _BLOCK], total, rows, counts)


def recurrent_gradient(spikes: Tensor, grads: Tensor) -> Tensor:
    """``gradsᵀ spikes`` for ``(rows, N)`` each, from the spikes alone where they are few."""
    sample = spikes[:: max(1, len(spikes) // 61)]
    if int(sample.count_nonzero()) > 0.3 * sample.numel():
        return grads.T @ spikes
    total = grads.new_zeros(grads.shape[1], grads.shape[1])
    args = array(spikes), array(grads), array(total)
    over_batch(lambda first, stop: _outer_sums(first, stop, *args), len(total), grads.numel() / 10, pieces=1)
    return total.T
