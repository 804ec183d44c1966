"""Products with spikes, as sums over only the neurons that fired."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from convexsnn._arrays import Array
from convexsnn.kernels.cells.cpu.products import add_product
from convexsnn.kernels.cpu.compiling import inline, outlined
from convexsnn.kernels.cpu.vectors import VectorType, lanes_of, list_above, load, spread

_DENSE = 0.25  # the share of neurons firing from which a plain product is faster


def _strip_of(vectors: int) -> Callable[[Array, Array, Array, int], None]:
    """``add_rows`` for so many vectors from a column on, whose sums stay in registers."""

    @intrinsic
    def strip(_: Any, total: Any, matrix: Any, which: Any, column: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            *given, first_column = args
            kinds = (total, matrix, which)
            into, rows, listed = (context.make_array(k)(context, builder, v) for k, v in zip(kinds, given, strict=True))
            vector, index = context.get_value_type(VectorType(total.dtype)), ir.IntType(64)

            def parts(kind: Any, array: Any, *row: Any) -> list[Any]:
                first = cgutils.get_item_pointer(context, builder, kind, array, [*row, first_column])
                return [builder.gep(builder.bitcast(first, vector.as_pointer()), [index(n)]) for n in range(vectors)]

            sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(vectors)]
            with cgutils.for_range(builder, builder.extract_value(listed.shape, 0)) as loop:
                row = builder.zext(builder.load(builder.gep(listed.data, [loop.index])), index)
                for held, part in zip(sums, parts(matrix, rows, row), strict=True):
                    builder.store(builder.fadd(builder.load(held), builder.load(part, align=4)), held)
            for held, part in zip(sums, parts(total, into), strict=True):
                builder.store(builder.fadd(builder.load(held), builder.load(part, align=4)), part, align=4)
            return context.get_dummy_value()

        contiguous = total.layout == matrix.layout == which.layout == "C"
        return (numba.void(total, matrix, which, numba.int64), generate) if contiguous else None

    return strip


_one, _two, _three, _four, _eight = map(_strip_of, (1, 2, 3, 4, 8))


@outlined
def add_rows(total: Array, matrix: Array, which: Array, columns: int) -> None:
    """``total += matrix[which, :columns].sum(0)``, for rows that are padded to whole vectors."""
    lanes, column = lanes_of(total), 0
    while columns - column > 7 * lanes:
        _eight(total, matrix, which, column)
        column += 8 * lanes
    if columns - column > 3 * lanes:
        _four(total, matrix, which, column)
        column += 4 * lanes
    if columns - column > 2 * lanes:
        _three(total, matrix, which, column)
    elif columns - column > lanes:
        _two(total, matrix, which, column)
    elif columns > column:
        _one(total, matrix, which, column)


@inline
def add_outer(total: Array, sent: Array, grads: Array, rows: int, binary: int, neurons: int, lists: Array) -> None:
    """``total += sent[:rows, :neurons].T @ grads[:rows]``, for a ``total`` as ``add_product`` takes it.

    The first ``binary`` rows hold only 0 and 1. ``lists`` has room for a row number for each neuron and row, and two
    more lists as long as a row of spikes.
    """
    fired, counts, all_spikes = lists[neurons], lists[neurons + 1], 0
    for neuron in range(neurons):
        counts[neuron] = 0
    for row in range(binary):
        count = 0
        for i in range(0, neurons, lanes_of(sent)):
            count = list_above(fired, count, i, load(sent, (row, i)), spread(sent, 0))
        for neuron in fired[:count]:
            lists[neuron, counts[neuron]] = row
            counts[neuron] += 1
        all_spikes += count
    listed = 0 if all_spikes > _DENSE * neurons * binary else binary
    for neuron in range(neurons if listed else 0):
        add_rows(total[neuron], grads, lists[neuron, : counts[neuron]], neurons)
    if listed < rows:
        add_product(total, sent[listed:rows, :neurons].T, grads[listed:], neurons)
