"""A small matrix product for use inside kernels, where BLAS would repack the matrix and start its own threads."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from convexsnn.kernels.cpu.simd import Array, kernel

_ROWS, _BYTES = 4, 96  # a block of the result that fills twelve 256-bit registers


def panels(matrix: Tensor) -> Tensor:
    """``(n, n)`` as ``(panels, n, width)``: strips of columns, each contiguous."""
    width = _BYTES // matrix.element_size()
    padded = torch.nn.functional.pad(matrix, (0, -matrix.shape[1] % width))
    return padded.unflatten(1, (-1, width)).transpose(0, 1) if len(matrix) else matrix[:, :, None]


@intrinsic
def _block_intrinsic(_: Any, out: Any, left: Any, panel: Any) -> Any:
    """``out = left @ panel``, for contiguous (_ROWS, width), (_ROWS, n) and (n, width)."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        out, left, panel = (
            context.make_array(kind)(context, builder, value) for kind, value in zip(signature.args, args, strict=True)
        )
        width = 8 * _BYTES // signature.args[0].dtype.bitwidth
        vector, index = ir.VectorType(context.get_value_type(signature.args[0].dtype), width), ir.IntType(64)
        n, flags = builder.extract_value(left.shape, 1), ("contract",)

        def row(of: Any, number: Any) -> Any:
            return builder.bitcast(builder.gep(of.data, [builder.mul(number, index(width))]), vector.as_pointer())

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(_ROWS)]
        with cgutils.for_range(builder, n) as loop:
            weights = builder.load(row(panel, loop.index), align=4)
            for r, total in enumerate(sums):
                scalar = builder.load(builder.gep(left.data, [builder.add(builder.mul(index(r), n), loop.index)]))
                copies = builder.insert_element(vector(ir.Undefined), scalar, ir.IntType(32)(0))
                copies = builder.shuffle_vector(copies, copies, ir.VectorType(ir.IntType(32), width)(None))
                builder.store(
                    builder.fadd(builder.load(total), builder.fmul(copies, weights, flags=flags), flags=flags), total
                )
        for r, total in enumerate(sums):
            builder.store(builder.load(total), row(out, index(r)), align=4)
        return context.get_dummy_value()

    return (numba.void(out, left, panel), generate) if out.layout == left.layout == panel.layout == "C" else None


_block: Callable[[Array, Array, Array], None] = _block_intrinsic


@kernel
def add_product(total: Array, left: Array, matrix: Array) -> None:
    """``total += left @ matrix``, with the matrix from ``panels``."""
    (rows, n), width = left.shape, matrix.shape[2]
    out, four = np.empty((_ROWS, width), left.dtype), left[:_ROWS]
    for first in range(0, rows, _ROWS):
        count = min(_ROWS, rows - first)
        if count == _ROWS:
            four = left[first : first + _ROWS]
        else:
            four = np.zeros((_ROWS, n), left.dtype)
            for r in range(count):
                for i in range(n):
                    four[r, i] = left[first + r, i]
        for panel in range(len(matrix)):
            _block(out, four, matrix[panel])
            for r in range(count):
                for i in range(min(width, n - panel * width)):
                    total[first + r, np.uint64(panel * width + i)] += out[r, i]
