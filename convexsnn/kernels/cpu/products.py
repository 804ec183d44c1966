"""A small matrix product for use inside kernels, where BLAS would repack the matrix and start its own threads."""

from collections.abc import Callable
from typing import Any

import numba
import torch
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from convexsnn.kernels.cpu.simd import Array, array, inline

_ROWS, _VECTORS = 4, 2  # a block of the result, in 256-bit registers


def panels(matrix: Tensor) -> Tensor:
    """``(n, n)`` as ``(panels, n, width)``: strips of columns, each contiguous."""
    width = 32 * _VECTORS // matrix.element_size()
    padded = torch.nn.functional.pad(matrix, (0, -matrix.shape[1] % width))
    return padded.unflatten(1, (-1, width)).transpose(0, 1) if len(matrix) else matrix[:, :, None]


@intrinsic
def _block_intrinsic(_: Any, out: Any, left: Any, panel: Any) -> Any:
    """``out = left @ panel``, for contiguous (_ROWS, width), (_ROWS, n) and (n, width)."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        out, left, panel = (
            context.make_array(kind)(context, builder, value) for kind, value in zip(signature.args, args, strict=True)
        )
        lanes = 256 // signature.args[0].dtype.bitwidth  # LLVM would split a wider vector badly, and spill it
        vector, index = ir.VectorType(context.get_value_type(signature.args[0].dtype), lanes), ir.IntType(64)
        n, flags = builder.extract_value(left.shape, 1), ("contract",)

        def row(of: Any, number: Any) -> list[Any]:
            first = builder.gep(builder.bitcast(of.data, vector.as_pointer()), [builder.mul(number, index(_VECTORS))])
            return [builder.gep(first, [index(part)]) for part in range(_VECTORS)]

        sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in range(_VECTORS)] for _ in range(_ROWS)]
        with cgutils.for_range(builder, n) as loop:
            weights = [builder.load(part, align=4) for part in row(panel, loop.index)]
            for r, totals in enumerate(sums):
                scalar = builder.load(builder.gep(left.data, [builder.add(builder.mul(index(r), n), loop.index)]))
                copies = builder.insert_element(vector(ir.Undefined), scalar, ir.IntType(32)(0))
                copies = builder.shuffle_vector(copies, copies, ir.VectorType(ir.IntType(32), lanes)(None))
                for total, weight in zip(totals, weights, strict=True):
                    product = builder.fmul(copies, weight, flags=flags)
                    builder.store(builder.fadd(builder.load(total), product, flags=flags), total)
        for r, totals in enumerate(sums):
            for total, part in zip(totals, row(out, index(r)), strict=True):
                builder.store(builder.load(total), part, align=4)
        return context.get_dummy_value()

    return (numba.void(out, left, panel), generate) if out.layout == left.layout == panel.layout == "C" else None


_block: Callable[[Array, Array, Array], None] = _block_intrinsic


def scratch(like: Tensor, n: int) -> tuple[Array, Array]:
    """What one thread's ``add_product`` works in."""
    return array(like.new_empty(_ROWS, 32 * _VECTORS // like.element_size())), array(like.new_zeros(_ROWS, n))


@inline
def add_product(total: Array, left: Array, matrix: Array, out: Array, spare: Array) -> None:
    """``total += left @ matrix``, with the matrix from ``panels`` and the last two from ``scratch``."""
    (rows, n), width = left.shape, matrix.shape[2]
    whole = rows - rows % _ROWS
    for r in range(rows - whole):
        for i in range(n):
            spare[r, i] = left[whole + r, i]
    for panel in range(len(matrix)):
        for first in range(0, rows, _ROWS):
            _block(out, left[first : first + _ROWS] if first < whole else spare, matrix[panel])
            for r in range(min(_ROWS, rows - first)):
                part = total[first + r, panel * width :]
                for i in range(min(width, len(part))):
                    part[i] += out[r, i]
