"""Compiling a function that goes along rows of neurons a vector at a time, and calling it from a time loop.

The time loops are compiled once for all neurons, and get such a function by its address. It finds its arrays in a
frame: an array of addresses and sizes, whose layout is a named tuple.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, registry
from numba.extending import intrinsic

from convexsnn._arrays import Array
from convexsnn.kernels.cells.cpu.arithmetic import Arithmetic
from convexsnn.kernels.cpu.vectors import Vector, VectorType, call_llvm, copies, fetch_ahead, first_lanes, load_first

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_ENGINES: list[Any] = []  # kept for good, since any thread may be running their code


# What a call is to do for a group of items: derive from the constants, load their state, take a step, or store it.
DERIVE, TAKE_UP, STEP, HAND_BACK = range(4)


class Turn(NamedTuple):
    """The arguments of a call, beside the frame."""

    task: Any
    item: Any  # the group's first
    items: Any
    t: Any
    row: Any  # where the group begins in the way back's block


class Whole:
    """An integer in generated code."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _with(self, instruction: Callable[[Any, Any], Any], other: "Whole | int") -> "Whole":
        return Whole(self.builder, instruction(self.value, _INT64(other) if isinstance(other, int) else other.value))

    def __add__(self, other: "Whole | int") -> "Whole":
        return self._with(self.builder.add, other)

    def __sub__(self, other: "Whole | int") -> "Whole":
        return self._with(self.builder.sub, other)

    def __mul__(self, other: "Whole | int") -> "Whole":
        return self._with(self.builder.mul, other)

    def __mod__(self, other: "Whole | int") -> "Whole":
        return self._with(self.builder.urem, other)

    def exceeds(self, other: int) -> Any:
        return self.builder.icmp_signed(">", self.value, _INT64(other))


class Strip(NamedTuple):
    """The neurons of a row that one vector holds."""

    first: Whole
    left: Whole | None  # how many the row has from there, if those do not fill the vector


class Rows(Arithmetic):
    """Addresses are in bytes, and offsets in elements. Scratch rows are padded to whole vectors, and the others not."""

    def __init__(self, builder: Any, kind: VectorType, frame: Any, turn: Turn) -> None:
        super().__init__(builder, kind)
        self.kind, self.frame, self.turn = kind, frame, turn
        self.run_on = self.operations()
        self._spoiled = cgutils.alloca_once_value(builder, self.number(0))

    def pointer(self, address: Whole, offset: Whole | int, element: Any = None) -> Any:
        start = self.builder.inttoptr(address.value, (element or self.vector.element).as_pointer())
        return self.builder.gep(start, [_INT64(offset) if isinstance(offset, int) else offset.value])

    def _vector_at(self, address: Whole, offset: Whole) -> Any:
        return self.builder.bitcast(self.pointer(address, offset), self.vector.as_pointer())

    def spread(self, scalar: Any) -> Vector:
        return copies(self.builder, scalar, self.kind.lanes)

    def load(self, address: Whole, offset: Whole) -> Vector:
        return self.builder.load(self._vector_at(address, offset), align=4)

    def store(self, address: Whole, offset: Whole, value: Vector) -> None:
        self.builder.store(value, self._vector_at(address, offset), align=4)

    def read(self, address: Whole, offset: Whole, strip: Strip) -> Vector:
        """From a row that is not padded."""
        if strip.left is None:
            return self.load(address, offset)
        return load_first(self.builder, self._vector_at(address, offset), strip.left.value, self.kind)

    def write(self, address: Whole, offset: Whole, value: Vector, strip: Strip, spare: Whole) -> None:
        """To a row that is not padded. It may spoil so many ``spare`` elements after the row, to avoid a slow mask."""
        if strip.left is None:
            self.store(address, offset, value)
            return
        with self.builder.if_else((strip.left + spare).exceeds(self.kind.lanes - 1)) as (roomy, tight):
            with roomy:
                self.store(address, offset, value)
            with tight:
                pointer, name = self._vector_at(address, offset), f"masked.store.{self.suffix}.p0"
                call_llvm(self.builder, name, ir.VoidType(), value, pointer, _INT32(4), self._live(strip))

    def prefetch(self, address: Whole, offset: Whole) -> None:
        fetch_ahead(self.builder, self.pointer(address, offset), cache_level=2)

    def _live(self, strip: Strip) -> Any:
        assert strip.left is not None
        return first_lanes(self.builder, strip.left.value, self.kind.lanes)

    def padded(self, value: Vector, strip: Strip, filling: float = 0.0) -> Vector:
        """With ``filling`` in the lanes that have no neuron."""
        return value if strip.left is None else self.builder.select(self._live(strip), value, self.number(filling))

    def either(
        self, condition: Any, one: Callable[[], list[Vector]], other: Callable[[], list[Vector]]
    ) -> list[Vector]:
        """Only the one that the condition chooses is computed."""
        found = []
        with self.builder.if_else(condition) as branches:
            for branch, compute in zip(branches, (one, other), strict=True):
                with branch:
                    found.append((compute(), self.builder.block))
        merged = [self.builder.phi(self.vector) for _ in found[0][0]]
        for values, block in found:
            for phi, value in zip(merged, values, strict=True):
                phi.add_incoming(value, block)
        return merged

    def asked_to(self, task: int) -> Any:
        """A context, for the code of that task."""
        return self.builder.if_then(self.builder.icmp_signed("==", self.turn.task.value, _INT64(task)))

    @contextlib.contextmanager
    def each_row(self) -> Iterator[Whole]:
        with cgutils.for_range(self.builder, self.turn.items.value) as loop:
            yield Whole(self.builder, loop.index)

    def along(self, body: Callable[[Strip], None]) -> None:
        """Write ``body`` out twice: in a loop over a row's full vectors, and for the neurons that are left."""
        left = self.frame.neurons % self.kind.lanes
        full = self.frame.neurons - left
        with cgutils.for_range_slice(self.builder, _INT64(0), full.value, _INT64(self.kind.lanes)) as (first, _):
            body(Strip(Whole(self.builder, first), None))
        with self.builder.if_then(left.exceeds(0)):
            body(Strip(full, left))

    def watch(self, values: list[Vector], strip: Strip) -> None:
        """The function returns whether any of these was not finite."""
        zero_or_nan = self.number(0)
        for value in values:
            zero_or_nan = self.call("fmuladd", value, self.number(0), zero_or_nan)
        # Bits are quicker to gather than sums.
        pair = self.padded(zero_or_nan, strip), self.builder.load(self._spoiled)
        gathered = self.builder.or_(*(self.builder.bitcast(value, self.integers) for value in pair))
        self.builder.store(self.builder.bitcast(gathered, self.vector), self._spoiled)

    def verdict(self) -> Any:
        lanes = self.is_set(self.builder.load(self._spoiled))
        return self.builder.zext(self.builder.bitcast(lanes, ir.IntType(self.kind.lanes)), _INT64)


def _engine_of(module: ir.Module) -> Any:
    """Machine code for Numba's processor, which lasts as long as the engine does.

    ``numba.cfunc`` would take twice as long, since it optimises three times and then once more in a wrapper.
    """
    triple, processor, features = registry.cpu_target.target_context.codegen().magic_tuple()
    machine = binding.Target.from_triple(triple).create_target_machine(processor, features, jit=True)
    module.triple, module.data_layout = triple, str(machine.target_data)
    parsed = binding.parse_assembly(str(module))
    parsed.verify()
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.loop_unrolling = False  # each loop already takes a vector at a time
    passes = binding.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(parsed, passes)
    engine = binding.create_mcjit_compiler(parsed, machine)
    engine.finalize_object()
    return engine


def compiled(body: Callable[[Rows], None], layout: Any, dtype: np.dtype[Any]) -> int:
    """The address of the function that ``body`` writes, for a frame of that ``layout``."""
    signature = ir.FunctionType(_INT64, [_INT64.as_pointer(), *[_INT64] * len(Turn._fields)])
    function = ir.Function(ir.Module(), signature, "turn")
    builder, (start, *turn) = ir.IRBuilder(function.append_basic_block()), function.args
    fields = (builder.load(builder.gep(start, [_INT64(place)])) for place in range(len(layout._fields)))
    frame = layout._make(Whole(builder, value) for value in fields)
    given = Turn._make(Whole(builder, value) for value in turn)
    rows = Rows(builder, VectorType(numba.from_dtype(dtype)), frame, given)
    body(rows)
    builder.ret(rows.verdict())
    engine = _engine_of(function.module)
    _ENGINES.append(engine)
    return int(engine.get_function_address(function.name))


@intrinsic
def _take_turn(_: Any, address: Any, frame: Any, task: Any, item: Any, items: Any, t: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target, array, *turn = args
        given = [context.make_array(frame)(context, builder, array).data, *turn]
        kind = ir.FunctionType(_INT64, [value.type for value in given])
        return builder.call(builder.inttoptr(target, kind.as_pointer()), given)

    return numba.int64(numba.int64, frame, *[numba.int64] * len(Turn._fields)), generate


# take_turn(address, frame, *turn) calls a ``compiled`` function. Its result is 0 if all was finite.
take_turn: Callable[[int, Array, int, int, int, int, int], int] = _take_turn
