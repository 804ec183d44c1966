"""A small matrix product for use inside kernels, where BLAS would repack the matrix and start its own threads."""

from collections.abc import Callable
from typing import Any

import numba
import torch
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from convexsnn.kernels.cpu.simd import VECTOR_BYTES, Array, array, inline

_ROWS, _VECTORS = VECTOR_BYTES // 8, 2  # a block of the result, which takes half of the registers


def _panel_width(like: Tensor) -> int:
    return VECTOR_BYTES * _VECTORS // like.element_size()


def panels(matrix: Tensor) -> Tensor:
    """``(n, n)`` as ``(panels, n, width)``: strips of columns, each contiguous."""
    width = _panel_width(matrix)
    padded = torch.nn.functional.pad(matrix, (0, -matrix.shape[1] % width))
    return padded.unflatten(1, (-1, width)).transpose(0, 1).contiguous() if len(matrix) else matrix[:, :, None]


def blank_product(like: Tensor, rows: int, n: int) -> Array:
    """Zeros that hold a ``(rows, n)`` product, filled up to whole blocks."""
    return array(like.new_zeros(rows + -rows % _ROWS, n + -n % _panel_width(like)))


@intrinsic
def _block_intrinsic(_: Any, out: Any, left: Any, panel: Any, column: Any) -> Any:
    """``out[:_ROWS, column : column + width] = left[:_ROWS] @ panel``. A short ``left`` repeats its last row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        out, left, panel = (context.make_array(signature.args[i])(context, builder, args[i]) for i in range(3))
        lanes = 8 * VECTOR_BYTES // signature.args[0].dtype.bitwidth
        vector, index = ir.VectorType(context.get_value_type(signature.args[0].dtype), lanes), ir.IntType(64)
        (rows, n), flags = cgutils.unpack_tuple(builder, left.shape), ("contract",)
        last = builder.sub(rows, index(1))
        numbers = [builder.select(builder.icmp_signed("<", index(r), last), index(r), last) for r in range(_ROWS)]
        starts = [builder.gep(left.data, [builder.mul(number, n)]) for number in numbers]

        def strip(of: Any, row: Any, column: Any) -> list[Any]:
            offset = builder.add(builder.mul(row, builder.extract_value(of.shape, 1)), column)
            first = builder.bitcast(builder.gep(of.data, [offset]), vector.as_pointer())
            return [builder.gep(first, [index(part)]) for part in range(_VECTORS)]

        sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in range(_VECTORS)] for _ in range(_ROWS)]
        with cgutils.for_range(builder, n) as loop:
            weights = [builder.load(part, align=4) for part in strip(panel, loop.index, index(0))]
            for start, totals in zip(starts, sums, strict=True):
                scalar = builder.load(builder.gep(start, [loop.index]))
                copies = builder.insert_element(vector(ir.Undefined), scalar, ir.IntType(32)(0))
                copies = builder.shuffle_vector(copies, copies, ir.VectorType(ir.IntType(32), lanes)(None))
                for total, weight in zip(totals, weights, strict=True):
                    product = builder.fmul(copies, weight, flags=flags)
                    builder.store(builder.fadd(builder.load(total), product, flags=flags), total)
        for r, totals in enumerate(sums):
            for total, part in zip(totals, strip(out, index(r), args[3]), strict=True):
                builder.store(builder.load(total), part, align=4)
        return context.get_dummy_value()

    contiguous = out.layout == left.layout == panel.layout == "C"
    return (numba.void(out, left, panel, numba.int64), generate) if contiguous else None


_block: Callable[[Array, Array, Array, int], None] = _block_intrinsic


@inline
def multiply(out: Array, left: Array, matrix: Array) -> None:
    """``out = left @ matrix``, with ``out`` from ``blank_product`` and the matrix from ``panels``."""
    for panel in range(len(matrix)):
        for first in range(0, len(left), _ROWS):
            _block(out[first:], left[first:], matrix[panel], panel * matrix.shape[2])
