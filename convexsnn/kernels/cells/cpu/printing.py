"""A plan's routines as vector code, for one step of a group of items: forward, and back."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from convexsnn.kernels.cells.cpu.rows import DERIVE, HAND_BACK, STEP, TAKE_UP, Rows, Strip, Whole, compiled
from convexsnn.kernels.cells.plan import Routines
from convexsnn.kernels.cpu.vectors import Vector, append_lanes, call_llvm

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class Frame(NamedTuple):
    """The sizes and the addresses for one thread. An array that is absent, or of the other pass, has the address 0."""

    steps: Any
    batch: Any
    neurons: Any
    width: Any  # of a scratch row
    plane: Any  # the elements of one variable in ``carried``
    # These are laid out as the op's arguments and results are.
    numbers: Any
    constants: Any
    taken_up: Any  # what ``carried`` begins with: the state before the first step, or the gradient of the last one
    handed_back: Any  # what it ends as
    current: Any  # x without input weights, or its gradient
    output: Any  # or its gradient, as for the next
    recorded: Any
    tape: Any
    # These have scratch rows.
    derived: Any
    carried: Any  # the group's state, or its gradient, (variables, items, width)
    summed: Any  # the group's currents from the weights; or the block of their gradients
    start: Any = 0  # for the way back, the state before the first step, as the op takes it
    sent: Any = 0  # the block of the outputs that the recurrent weights fed back
    sums: Any = 0  # the gradients of the constants
    lists: Any = 0  # for each item of the group, the number of the neurons that fired and then their list


class Wiring(NamedTuple):
    """What a step's code has to do, beside the routines."""

    direct: bool  # it reads or writes ``Frame.current``
    weighted: bool  # likewise ``Frame.summed``
    fed_back: bool
    taped: bool = True


class _Item:
    """Where one item's rows are, at the step in hand."""

    def __init__(self, rows: Rows, routines: Routines, numbers: list[Vector], row: Whole) -> None:
        frame, turn = rows.frame, rows.turn
        self.rows, self.frame, self.routines, self.numbers = rows, frame, routines, numbers
        self.slab = frame.batch * frame.neurons  # the elements of one variable at one step
        self.in_slab = (turn.item + row) * frame.neurons
        self.now = turn.t * self.slab + self.in_slab
        self.spare = (turn.items - row - 1) * frame.neurons  # the group's later rows, which are still to be written
        self.in_carried = row * frame.width
        self.in_block = (turn.row + row) * frame.width
        _, self.derived_size, self.entry_size = routines.restore.sizes

    def scratch(self, address: Whole, count: int, strip: Strip) -> list[Vector]:
        return [self.rows.load(address, self.frame.width * k + strip.first) for k in range(count)]

    def fixed(self, strip: Strip) -> tuple[list[Vector], list[Vector]]:
        return self.numbers, self.scratch(self.frame.derived, self.derived_size, strip)

    def carried(self, strip: Strip) -> list[Whole]:
        state, *_ = self.routines.advance.results
        return [self.frame.plane * k + self.in_carried + strip.first for k in range(len(state))]

    def in_state(self, strip: Strip) -> list[Whole]:
        return [self.slab * k + self.in_slab + strip.first for k in range(len(self.carried(strip)))]

    def on_tape(self, t: Whole, strip: Strip) -> list[Whole]:
        return [(t * self.entry_size + k) * self.slab + self.in_slab + strip.first for k in range(self.entry_size)]

    def in_records(self, strip: Strip) -> list[Whole]:
        *_, recorded = self.routines.advance.results
        return [self.frame.steps * self.slab * k + self.now + strip.first for k in range(len(recorded))]

    def write(self, address: Whole, offset: Whole, value: Vector, strip: Strip, onward: Whole) -> None:
        """The next step will be so far ``onward``."""
        self.rows.write(address, offset, value, strip, self.spare)
        self.rows.prefetch(address, offset + onward)

    def read_or_zeros(self, address: Whole, offsets: list[Whole], strip: Strip) -> list[Vector]:
        rows = self.rows
        return rows.either(
            address.exceeds(0),
            lambda: [rows.read(address, offset, strip) for offset in offsets],
            lambda: [rows.number(0)] * len(offsets),
        )


def _derive(rows: Rows, routines: Routines, numbers: list[Vector], strip: Strip) -> None:
    frame, (_, constants) = rows.frame, routines.derive.sizes
    given = [rows.read(frame.constants, frame.neurons * k + strip.first, strip) for k in range(constants)]
    (derived,) = routines.derive.run(rows.run_on, numbers, given)
    for k, value in enumerate(derived):
        rows.store(frame.derived, frame.width * k + strip.first, value)
    rows.watch(given, strip)


def _take_up(item: _Item) -> None:
    def body(strip: Strip) -> None:
        values = item.read_or_zeros(item.frame.taken_up, item.in_state(strip), strip)
        item.rows.watch(values, strip)
        for place, value in zip(item.carried(strip), values, strict=True):
            item.rows.store(item.frame.carried, place, value)

    item.rows.along(body)


def _hand_back(item: _Item) -> None:
    def body(strip: Strip) -> None:
        values = [item.rows.load(item.frame.carried, place) for place in item.carried(strip)]
        item.rows.watch(values, strip)
        for place, value in zip(item.in_state(strip), values, strict=True):
            item.rows.write(item.frame.handed_back, place, value, strip, item.spare)

    item.rows.along(body)


def _advance(item: _Item, wiring: Wiring, count: Any, strip: Strip) -> None:
    rows, frame, builder = item.rows, item.frame, item.rows.builder
    now, summed, places = item.now + strip.first, item.in_block + strip.first, item.carried(strip)
    current = rows.read(frame.current, now, strip) if wiring.direct else rows.load(frame.summed, summed)
    if wiring.direct and wiring.weighted:
        current = builder.fadd(current, rows.load(frame.summed, summed))
    if wiring.weighted:  # for the next step's products to add to
        rows.store(frame.summed, summed, rows.number(0))
    before = [rows.load(frame.carried, place) for place in places]
    after, entry, recorded = item.routines.advance.run(rows.run_on, *item.fixed(strip), [current], before)
    rows.watch([current, *(after[:-1] if item.routines.binary else after)], strip)
    for place, value in zip(places, after, strict=True):
        rows.store(frame.carried, place, value)
    item.write(frame.output, now, after[-1], strip, item.slab)
    for place, value in zip(item.in_records(strip), recorded, strict=True):
        item.write(frame.recorded, place, value, strip, item.slab)
    for place, value in zip(item.on_tape(rows.turn.t, strip), entry, strict=True) if wiring.taped else ():
        item.write(frame.tape, place, value, strip, item.slab * item.entry_size)
    if wiring.fed_back and item.routines.binary:
        listed, fired = rows.pointer(frame.lists, item.in_block + 1, _INT32), rows.is_set(rows.padded(after[-1], strip))
        builder.store(append_lanes(builder, listed, builder.load(count), strip.first.value, fired), count)


def _forward(wiring: Wiring, item: _Item) -> None:
    rows, builder = item.rows, item.rows.builder
    count = cgutils.alloca_once_value(builder, _INT64(0))
    rows.along(functools.partial(_advance, item, wiring, count))
    if wiring.fed_back:
        builder.store(builder.trunc(builder.load(count), _INT32), rows.pointer(item.frame.lists, item.in_block, _INT32))


class _Undone(NamedTuple):
    before: list[Vector]  # the state
    g_current: Vector
    g_state: list[Vector]
    g_constants: dict[int, Vector]  # by their rows, for those that have a gradient
    terms: list[Vector]


def _undone(item: _Item, totals: list[Vector], strip: Strip) -> _Undone:
    rows, frame, routines, t = item.rows, item.frame, item.routines, item.rows.turn.t
    fixed, places = item.fixed(strip), item.carried(strip)

    def entry(step: Whole) -> list[Vector]:
        return [rows.read(frame.tape, place, strip) for place in item.on_tape(step, strip)]

    before = rows.either(
        t.exceeds(0),
        lambda: routines.restore.run(rows.run_on, *fixed, entry(t - 1))[0],
        lambda: item.read_or_zeros(frame.start, item.in_state(strip), strip),
    )
    g_after = [rows.load(frame.carried, place) for place in places]
    g_output = item.read_or_zeros(frame.output, [item.now + strip.first], strip)
    g_recorded = item.read_or_zeros(frame.recorded, item.in_records(strip), strip)
    _, constants = routines.derive.sizes
    sums = item.scratch(frame.sums, constants, strip)
    given = (*fixed, entry(t), before, g_after, g_output, g_recorded, sums, totals)
    (g_current,), g_state, new_sums, terms = routines.undo.run(rows.run_on, *given)
    changed = {k: value for k, value in enumerate(new_sums) if value is not sums[k]}
    return _Undone(before, g_current, g_state, changed, terms)


def _reduce(item: _Item, totals: list[Vector], places: tuple[int, ...]) -> None:
    """Fill those totals in, in each lane, from one pass over the item's neurons."""
    rows, builder = item.rows, item.rows.builder
    summing = {place: item.routines.reductions[place] == "sum" for place in places}
    neutral = {place: 0.0 if summing[place] else -math.inf for place in places}
    held = {place: cgutils.alloca_once_value(builder, rows.number(neutral[place])) for place in places}

    def body(strip: Strip) -> None:
        terms = _undone(item, totals, strip).terms
        for place in places:
            pair = builder.load(held[place]), rows.padded(terms[place], strip, neutral[place])
            builder.store(builder.fadd(*pair) if summing[place] else rows.call("maxnum", *pair), held[place])

    rows.along(body)
    for place in places:
        name, start = ("fadd", [rows.vector.element(0)]) if summing[place] else ("fmax", [])
        lanes = builder.load(held[place])
        totals[place] = rows.spread(
            call_llvm(builder, f"vector.reduce.{name}.{rows.suffix}", rows.vector.element, *start, lanes)
        )


def _undo(item: _Item, wiring: Wiring, totals: list[Vector], strip: Strip) -> None:
    rows, frame, found = item.rows, item.frame, _undone(item, totals, strip)
    now, back = item.now + strip.first, item.slab * -1
    rows.watch([found.g_current], strip)
    for place, value in zip(item.carried(strip), found.g_state, strict=True):
        rows.store(frame.carried, place, value)
    for k, value in found.g_constants.items():
        rows.store(frame.sums, frame.width * k + strip.first, value)
    if wiring.direct:
        item.write(frame.current, now, found.g_current, strip, back)
    if wiring.weighted:
        rows.store(frame.summed, item.in_block + strip.first, rows.padded(found.g_current, strip))
    if wiring.fed_back:
        rows.store(frame.sent, item.in_block + strip.first, rows.padded(found.before[-1], strip))
    for place in item.on_tape(rows.turn.t - 2, strip):
        rows.prefetch(frame.tape, place)
    with rows.builder.if_then(frame.output.exceeds(0)):
        rows.prefetch(frame.output, now + back)


def _backward(wiring: Wiring, item: _Item) -> None:
    totals = [item.rows.number(0)] * len(item.routines.reductions)
    for places in item.routines.rounds:
        _reduce(item, totals, places)
    item.rows.along(functools.partial(_undo, item, wiring, totals))


def _every_task(routines: Routines, step: Callable[[_Item], None], rows: Rows) -> None:
    count, _ = routines.derive.sizes
    numbers = [rows.spread(rows.builder.load(rows.pointer(rows.frame.numbers, k))) for k in range(count)]
    with rows.asked_to(DERIVE):
        rows.along(functools.partial(_derive, rows, routines, numbers))
    for task, write in ((TAKE_UP, _take_up), (STEP, step), (HAND_BACK, _hand_back)):
        with rows.asked_to(task), rows.each_row() as row:
            write(_Item(rows, routines, numbers, row))


@functools.cache
def code_of(routines: Routines, wiring: Wiring, dtype: np.dtype[Any], backward: bool) -> int:
    """Its address. It takes a fraction of a second to compile, and so is not cached on disk."""
    step = functools.partial(_backward if backward else _forward, wiring)
    return compiled(functools.partial(_every_task, routines, step), Frame, dtype)
