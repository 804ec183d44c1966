"""A vector register as a Numba value, for the loops that LLVM would not vectorise well by itself.

Vectors add, subtract and multiply lane by lane. An index is an integer or a tuple, as for the array itself, and names
the first element along the last axis. It is not checked, and may not be negative.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.simd import VECTOR_BYTES

Vector: TypeAlias = Any
Index: TypeAlias = int | tuple[int, ...]
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_HAS_FAST_MASKS = VECTOR_BYTES == 64  # before AVX-512, a store through a mask is slow on some processors
_MOST_TABULATED = 8  # lanes, which take a table of 2 kB. Only AVX-512 has more, and it has an instruction instead.


class VectorType(numba.types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"vector({dtype})")


@register_model(VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes))


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @type_callable(operation)
    def _(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, VectorType) and a == b else None

    @lower_builtin(operation, VectorType, VectorType)
    def _(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=("contract",))


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")


def copies(builder: Any, scalar: Any, lanes: int) -> Any:
    """LLVM's vector with ``scalar`` in each lane."""
    first = builder.insert_element(ir.VectorType(scalar.type, lanes)(ir.Undefined), scalar, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, lanes)(None))


def call_llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Call one of LLVM's own functions."""
    kind = ir.FunctionType(result, [value.type for value in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), args)


def fetch_ahead(builder: Any, pointer: Any, cache_level: int) -> None:
    """Ask for the pointer's cache line. It need not be valid."""
    for_reading, locality, is_data = _INT32(0), _INT32(4 - cache_level), _INT32(1)
    untyped = builder.bitcast(pointer, ir.IntType(8).as_pointer())
    call_llvm(builder, "prefetch.p0", ir.VoidType(), untyped, for_reading, locality, is_data)


def _counting(lanes: int) -> Any:
    return ir.VectorType(_INT32, lanes)(list(range(lanes)))


def _locate(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any]:
    """For a call that begins with an array and an index: the pointer, and how many elements the row has from there."""
    (kind, index_kind, *_), (value, index, *_) = signature.args, args
    several = isinstance(index_kind, numba.types.BaseTuple)
    parts = zip(cgutils.unpack_tuple(builder, index), index_kind, strict=True) if several else [(index, index_kind)]
    place = [context.cast(builder, part, part_kind, numba.int64) for part, part_kind in parts]
    array = context.make_array(kind)(context, builder, value)
    pointer = cgutils.get_item_pointer(context, builder, kind, array, place)
    left = builder.sub(builder.extract_value(array.shape, kind.ndim - 1), place[-1])
    return builder.bitcast(pointer, context.get_value_type(VectorType(kind.dtype)).as_pointer()), left


def first_lanes(builder: Any, count: Any, lanes: int) -> Any:
    """A mask."""
    return builder.icmp_signed("<", _counting(lanes), copies(builder, builder.trunc(count, _INT32), lanes))


def load_first(builder: Any, pointer: Any, count: Any, kind: VectorType) -> Any:
    """So many lanes of a vector, and zeros in the others."""
    vector = ir.VectorType(ir.FloatType() if kind.dtype.bitwidth == 32 else ir.DoubleType(), kind.lanes)
    name, mask = f"masked.load.v{kind.lanes}f{kind.dtype.bitwidth}.p0", first_lanes(builder, count, kind.lanes)
    return call_llvm(builder, name, vector, pointer, _INT32(4), mask, vector(None))


@intrinsic
def _lanes_of(_: Any, array: Any) -> Any:
    return numba.int64(array), lambda *_: _INT64(VectorType(array.dtype).lanes)


@intrinsic
def _spread(_: Any, array: Any, value: Any) -> Any:
    kind = VectorType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _, scalar = args
        return copies(builder, context.cast(builder, scalar, value, kind.dtype), kind.lanes)

    return kind(array, value), generate


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, _ = _locate(context, builder, signature, args)
        return builder.load(pointer, align=4)

    return (VectorType(array.dtype)(array, index), generate) if array.layout == "C" else None


@intrinsic
def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, _ = _locate(context, builder, signature, args)
        builder.store(args[-1], pointer, align=4)
        return context.get_dummy_value()

    fits = array.layout == "C" and value == VectorType(array.dtype)
    return (numba.void(array, index, value), generate) if fits else None


@intrinsic
def _load_part(_: Any, array: Any, index: Any) -> Any:
    kind = VectorType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, left = _locate(context, builder, signature, args)
        return load_first(builder, pointer, left, kind)

    return (kind(array, index), generate) if array.layout == "C" else None


@intrinsic
def _store_part(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, left = _locate(context, builder, signature, args)
        vector = args[-1]
        if _HAS_FAST_MASKS:
            name = f"masked.store.v{value.lanes}f{value.dtype.bitwidth}.p0"
            call_llvm(builder, name, ir.VoidType(), vector, pointer, _INT32(4), first_lanes(builder, left, value.lanes))
        else:
            numbers = builder.bitcast(pointer, vector.type.element.as_pointer())
            with builder.if_else(builder.icmp_signed(">=", left, _INT64(value.lanes))) as (whole, partly):
                with whole:
                    builder.store(vector, pointer, align=4)
                with partly, cgutils.for_range(builder, left) as loop:
                    builder.store(builder.extract_element(vector, loop.index), builder.gep(numbers, [loop.index]))
        return context.get_dummy_value()

    fits = array.layout == "C" and value == VectorType(array.dtype)
    return (numba.void(array, index, value), generate) if fits else None


@intrinsic
def _magnitude(_: Any, a: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return call_llvm(builder, f"fabs.v{a.lanes}f{a.dtype.bitwidth}", context.get_value_type(a), *args)

    return a(a), generate


@intrinsic
def _total(_: Any, a: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (value,), half = args, a.lanes // 2
        while half:
            upper = ir.VectorType(_INT32, a.lanes)([(lane + half) % a.lanes for lane in range(a.lanes)])
            value, half = builder.fadd(value, builder.shuffle_vector(value, value, upper)), half // 2
        return builder.extract_element(value, _INT32(0))

    return a.dtype(a), generate


def _lanes_set(builder: Any, bits: Any, lanes: int) -> Any:
    """The places of the set bits, first in a vector, from a table. Without AVX-512, LLVM would branch on each bit."""
    byte_row = ir.VectorType(ir.IntType(8), lanes)
    places = ([lane for lane in range(lanes) if pattern >> lane & 1] for pattern in range(2**lanes))
    rows = ir.ArrayType(byte_row, 2**lanes)([byte_row(row + [0] * (lanes - len(row))) for row in places])
    name = f"lanes_set_{lanes}"
    table = builder.module.globals.get(name) or cgutils.global_constant(builder.module, name, rows)
    return builder.zext(builder.load(builder.gep(table, [_INT64(0), bits])), ir.VectorType(_INT32, lanes))


def append_lanes(builder: Any, listed: Any, length: Any, start: Any, mask: Any) -> Any:
    """``list_above`` in LLVM's terms, for the lanes that are set in a mask."""
    lanes = mask.type.count
    offset = copies(builder, builder.trunc(start, _INT32), lanes)
    bits = builder.zext(builder.bitcast(mask, ir.IntType(lanes)), _INT64)
    end = builder.gep(listed, [length])
    if lanes <= _MOST_TABULATED:
        numbers = builder.add(_lanes_set(builder, bits, lanes), offset)
        builder.store(numbers, builder.bitcast(end, numbers.type.as_pointer()), align=4)
    else:
        numbers = builder.add(_counting(lanes), offset)
        call_llvm(builder, f"masked.compressstore.v{lanes}i32", ir.VoidType(), numbers, end, mask)
    return builder.add(length, builder.ctpop(bits))


@intrinsic
def _list_above(_: Any, which: Any, count: Any, first: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        listed, length, start, *compared = args
        data = context.make_array(which)(context, builder, listed).data
        return append_lanes(builder, data, length, start, builder.fcmp_ordered(">", *compared))

    return (numba.int64(which, numba.int64, numba.int64, a, a), generate) if which.dtype == numba.uint32 else None


def _as_integers(builder: Any, value: Any, kind: VectorType) -> Any:
    return builder.bitcast(value, ir.VectorType(ir.IntType(kind.dtype.bitwidth), kind.lanes))


def _by_bits(choice: str) -> tuple[Any, Any]:
    """LLVM's integer ``choice`` on the bits of floats: between two vectors, and among the lanes of one."""

    @intrinsic
    def between(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            left, right = (_as_integers(builder, value, a) for value in args)
            chosen = call_llvm(builder, f"{choice}.v{a.lanes}i{a.dtype.bitwidth}", left.type, left, right)
            return builder.bitcast(chosen, context.get_value_type(a))

        return a(a, a), generate

    @intrinsic
    def among(_: Any, a: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            (value,) = args
            bits = _as_integers(builder, value, a)
            chosen = call_llvm(
                builder, f"vector.reduce.{choice}.v{a.lanes}i{a.dtype.bitwidth}", bits.type.element, bits
            )
            return builder.bitcast(chosen, context.get_value_type(a.dtype))

        return a.dtype(a), generate

    return between, among


# lanes_of(array) is the length of a vector of its dtype, and spread(array, value) has value in each lane of one.
lanes_of: Callable[[Array], int] = _lanes_of
spread: Callable[[Array, float], Vector] = _spread
load: Callable[[Array, Index], Vector] = _load
store: Callable[[Array, Index, Vector], None] = _store
# These stop at the end of a row that is not padded. Lanes beyond it load as zero.
load_part: Callable[[Array, Index], Vector] = _load_part
store_part: Callable[[Array, Index, Vector], None] = _store_part
magnitude: Callable[[Vector], Vector] = _magnitude
total: Callable[[Vector], float] = _total  # of the lanes
# list_above(which, count, first, a, b) appends first + lane to which[:count] where a > b, and returns the new count.
# It may spoil a vector's length beyond the old count, so ``which`` needs that much spare room.
list_above: Callable[[Array, int, int, Vector, Vector], int] = _list_above
# Floats from +0 up are ordered as their bits are, and integers compare in a quarter of the time. So the first pair is
# right if the maximum is positive, and else gives something that is not. The second passes over negatives and NaN.
higher_positive, highest_positive = _by_bits("smax")
lower_positive, lowest_positive = _by_bits("umin")
