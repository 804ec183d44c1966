"""Scalar pieces that LLVM can vectorise, and the padded rows that kernels work on."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, type_callable
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.compiling import allocating, helper, inline


def _target_features() -> str:
    """Of the processor that Numba compiles for, which its documented settings may override."""
    if numba.config.CPU_FEATURES is not None:
        return str(numba.config.CPU_FEATURES)
    try:
        return str(binding.get_host_cpu_features().flatten()) if numba.config.ENABLE_AVX else ""
    except RuntimeError:  # LLVM cannot tell on every system
        return ""


LANES = 32  # rows padded to a multiple of this need no scalar remainder loop
CACHE_LINE = 64  # bytes
# The width of the target's vector registers. LLVM would split a wider vector badly, and spill it.
VECTOR_BYTES = 64 if "+avx512f" in _target_features() else 32


def array(tensor: Tensor) -> Array:
    """A C-contiguous view if there is one, else a copy."""
    return np.ascontiguousarray(tensor.numpy(force=True))


def arrays(values: tuple[Any, ...]) -> Any:
    """The same named tuple with an ``array`` for each tensor. A kernel's argument typed ``Any`` is one of these."""
    parts = (array(v) if isinstance(v, Tensor) else arrays(v) if isinstance(v, tuple) else v for v in values)
    return type(values)(*parts)


def scratch_rows(like: Tensor, rows: int, length: int) -> Array:
    """Zeroed rows, padded to a multiple of ``LANES``. Torch aligns them to cache lines, which NumPy does not."""
    return like.new_zeros(rows, length + -length % LANES).numpy()


def padded(tensor: Tensor, value: float = 0.0) -> Array:
    """A copy whose last axis is filled up to a multiple of ``LANES``."""
    source = tensor.detach().numpy()
    width = source.shape[-1]
    result = np.full((*source.shape[:-1], width + -width % LANES), value, source.dtype)
    result[..., :width] = source
    return result


def empty(shape: tuple[int, ...], dtype: Any) -> Array:
    """Aligned to a cache line. In kernels, NumPy's own functions would be compiled anew for each kind of argument."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    block = np.empty(size + CACHE_LINE, np.uint8)
    return block[-block.ctypes.data % CACHE_LINE :][:size].view(dtype).reshape(shape)


def zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    result = empty(shape, dtype)
    result.fill(0)
    return result


def _allocate_in_kernels(function: Callable[..., Array], zeroed: bool) -> None:
    @type_callable(function)
    def _(_: Any) -> Any:
        return lambda shape, dtype: numba.types.Array(dtype.dtype, len(shape), "C")

    @lower_builtin(function, numba.types.BaseTuple, numba.types.Any)
    def _(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, shape = signature.return_type, cgutils.unpack_tuple(builder, args[0])
        element = context.get_data_type(kind.dtype)
        size = functools.reduce(builder.mul, shape, ir.IntType(64)(context.get_abi_sizeof(element)))
        memory = context.nrt.meminfo_alloc_aligned(builder, size, CACHE_LINE)
        data = builder.bitcast(context.nrt.meminfo_data(builder, memory), element.as_pointer())
        if zeroed:
            cgutils.memset(builder, data, size, 0)
        owner = context.data_model_manager[kind].get_field_position("meminfo")
        return builder.insert_value(array_view(context, builder, kind, data, shape), memory, owner)


_allocate_in_kernels(empty, zeroed=False)
_allocate_in_kernels(zeros, zeroed=True)


@allocating
def empty_rows(model: Array, rows: int, length: int) -> Array:
    """Rows in the dtype of ``model``, padded to a multiple of ``LANES``."""
    return empty((rows, length + -length % LANES), model.dtype)


@allocating
def zero_rows(model: Array, rows: int, length: int) -> Array:
    return zeros((rows, length + -length % LANES), model.dtype)


@allocating
def zero_row(model: Array, length: int) -> Array:
    return zeros((length + -length % LANES,), model.dtype)


def array_view(context: Any, builder: Any, kind: Any, data: Any, shape: Sequence[Any]) -> Any:
    """In LLVM's terms: a C-contiguous array of Numba's that counts no references."""
    model = context.data_model_manager[kind]
    itemsize = ir.IntType(64)(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    view = model.get_value_type()(None)
    count = ir.IntType(64)(1)
    for axis in reversed(range(kind.ndim)):
        view = builder.insert_value(view, shape[axis], [model.get_field_position("shape"), axis])
        view = builder.insert_value(view, builder.mul(count, itemsize), [model.get_field_position("strides"), axis])
        count = builder.mul(count, shape[axis])
    for name, value in (("data", data), ("itemsize", itemsize), ("nitems", count)):
        view = builder.insert_value(view, value, model.get_field_position(name))
    return view


@intrinsic
def _like(_: Any, model: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.cast(builder, args[1], signature.args[1], signature.return_type)

    return model(model, value), generate


@intrinsic
def _larger(_: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags = ("nnan", "nsz")
        return builder.select(builder.fcmp_ordered(">", *args, flags=flags), *args, flags=flags)

    return (a(a, a), generate) if a == b else None


@intrinsic
def _match(_: Any, values: Any, start: Any, wanted: Any) -> Any:
    """A bit for each of the LANES elements from ``start``, set if it equals ``wanted``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, mask = ir.VectorType(args[2].type, LANES), ir.IntType(LANES)
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        block = builder.load(builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer()), align=4)
        copies = builder.insert_element(vector(ir.Undefined), args[2], ir.IntType(32)(0))
        copies = builder.shuffle_vector(copies, copies, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))
        equal = builder.bitcast(builder.fcmp_ordered("==", block, copies), mask)
        return builder.zext(equal, ir.IntType(64))

    return numba.int64(values, start, values.dtype), generate


@intrinsic
def _as_rows(_: Any, array: Any, rows: Any, width: Any) -> Any:
    kind = array.copy(ndim=2)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, *shape = args
        return array_view(context, builder, kind, context.make_array(array)(context, builder, source).data, shape)

    return (kind(array, numba.int64, numba.int64), generate) if array.layout == "C" else None


@intrinsic
def _trailing_zeros(_: Any, bits: Any) -> Any:
    return bits(bits), lambda context, builder, signature, args: builder.cttz(*args, ir.IntType(1)(0))


matches: Callable[[Array, int, float], int] = _match
# as_rows(array, rows, width) views its first elements as a matrix. Unlike ``reshape``, it costs nothing.
as_rows: Callable[[Array, int, int], Array] = _as_rows
# like(model, value) casts to the type of model; a bare literal would turn float32 into float64.
like: Callable[[Any, Any], Any] = _like
# larger(a, b) is a maximum that can be a vector reduction.
larger: Callable[[Any, Any], Any] = _larger


@helper
def fill(values: Array, value: float) -> None:
    """A row. It compiles far sooner than an assignment to a slice."""
    for i in range(len(values)):
        values[i] = value


@helper
def copy_row(source: Array, into: Array) -> None:
    """Between a row and a padded one, in either direction."""
    for i in range(min(len(source), len(into))):
        into[i] = source[i]


@helper
def dot(a: Array, b: Array) -> float:
    """In float64, over the length of ``a``."""
    total = 0.0
    for k in range(len(a)):
        total += np.float64(a[k]) * b[k]
    return total


@helper
def all_finite(values: Array) -> bool:
    """Of a row."""
    finite = True
    for i in range(len(values)):
        finite &= abs(values[i]) < np.inf
    return finite


@inline
def find(values: Array, wanted: float, count: int) -> int:
    """The first index of ``wanted`` in a padded row, and never beyond ``count - 1``."""
    first = count - 1
    for start in range(len(values) - LANES, -1, -LANES):
        bits = matches(values, start, wanted)
        first = start + _trailing_zeros(bits) if bits else first
    return min(first, count - 1)
