"""A matrix product for use inside kernels, where BLAS would repack the matrices and start its own threads."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.compiling import outlined
from convexsnn.kernels.cpu.simd import CACHE_LINE, VECTOR_BYTES
from convexsnn.kernels.cpu.vectors import VectorType, copies, fetch_ahead, lanes_of

# The rows of a block of the result. With three vectors each, they take three quarters of the registers.
ROWS = VECTOR_BYTES // 8
_AHEAD = 6  # rows of ``right`` that are asked for early, which covers the second-level cache's latency


def _block_of(vectors: int) -> Callable[[Array, Array, Array, int, int], None]:
    """``add_product`` for the block of ``ROWS`` rows and so many vectors that starts at a row and a column."""

    @intrinsic
    def block(_: Any, out: Any, left: Any, right: Any, row: Any, column: Any) -> Any:
        kind, index = VectorType(out.dtype), ir.IntType(64)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            *matrices, first_row, first_column = args
            result, factors, weights = zip((out, left, right), matrices, strict=True)
            vector = context.get_value_type(kind)

            def element(matrix: tuple[Any, Any], *place: Any) -> Any:
                array = context.make_array(matrix[0])(context, builder, matrix[1])
                return cgutils.get_item_pointer(context, builder, matrix[0], array, place)

            def strip(matrix: tuple[Any, Any], number: Any) -> list[Any]:
                first = builder.bitcast(element(matrix, number, first_column), vector.as_pointer())
                return [builder.gep(first, [index(part)]) for part in range(vectors)]

            _, factor_array = factors
            length, depth = cgutils.unpack_tuple(
                builder, context.make_array(left)(context, builder, factor_array).shape
            )
            rows, last = [builder.add(first_row, index(r)) for r in range(ROWS)], builder.sub(length, index(1))
            sources = [builder.select(builder.icmp_signed("<", number, last), number, last) for number in rows]
            sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in range(vectors)] for _ in rows]
            with cgutils.for_range(builder, depth) as loop:
                loaded = [builder.load(part, align=4) for part in strip(weights, loop.index)]
                for part in strip(weights, builder.add(loop.index, index(_AHEAD)))[:: CACHE_LINE // VECTOR_BYTES]:
                    fetch_ahead(builder, part, cache_level=1)
                for source, totals in zip(sources, sums, strict=True):
                    factor = copies(builder, builder.load(element(factors, source, loop.index)), kind.lanes)
                    for total, weight in zip(totals, loaded, strict=True):
                        product = builder.fmul(factor, weight, flags=("contract",))
                        builder.store(builder.fadd(builder.load(total), product, flags=("contract",)), total)
            pairs = [
                pair
                for row, totals in zip(rows, sums, strict=True)
                for pair in zip(totals, strip(result, row), strict=True)
            ]
            for total, part in pairs:
                builder.store(builder.fadd(builder.load(total), builder.load(part, align=4)), part, align=4)
            return context.get_dummy_value()

        fits = out.layout == right.layout == "C"
        return (numba.void(out, left, right, numba.int64, numba.int64), generate) if fits else None

    return block


@intrinsic
def _strided(_: Any, matrix: Any) -> Any:
    return matrix.copy(layout="A")(matrix), lambda context, builder, signature, args: args[0]


# The same matrix, of the type that a slice has. Numba would compile ``add_product`` again for each layout.
strided: Callable[[Array], Array] = _strided
_one, _two, _three = map(_block_of, (1, 2, 3))


@outlined
def add_product(out: Array, left: Array, right: Array, columns: int) -> None:
    """``out += left @ right[:, :columns]``.

    The rows of ``out`` and ``right`` are padded to whole vectors. ``out`` needs spare rows up to a multiple of
    ``ROWS``, which are spoiled.
    """
    lanes, column = lanes_of(out), 0
    while column < columns:
        left_over = -(-(columns - column) // lanes)
        vectors = 2 if left_over == 4 else min(left_over, 3)  # a block of one vector would wait for its loads
        for row in range(0, len(left), ROWS):
            if vectors == 3:
                _three(out, left, right, row, column)
            elif vectors == 2:
                _two(out, left, right, row, column)
            else:
                _one(out, left, right, row, column)
        column += vectors * lanes
