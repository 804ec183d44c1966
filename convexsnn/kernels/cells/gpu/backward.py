"""``reference.population_backward``, fused over time. cuBLAS sums the weights' gradients."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.cells.gpu.layout import (
    Layer,
    Shape,
    Tile,
    anywhere,
    arguments_of,
    constants_of,
    load_group,
    numbers_of,
    put_aside,
    spoiled,
    tile_of,
)
from convexsnn.kernels.cells.gpu.printing import function_of
from convexsnn.kernels.cells.plan import Plan
from convexsnn.kernels.cells.types import CellCotangent, CellGradients, CellProblem, through_input, wanted_gradients
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.lists import IN_FLIGHT
from convexsnn.kernels.gpu.status import DONE, GRADIENT_OVERFLOW
from convexsnn.kernels.gpu.tiles import Number, Value, fetch, keep, neurons_of

_CACHED_NEURONS = 128  # up to which the recurrent weights stay in a multiprocessor's own cache
# Items that share each load of the weights beyond that. More would not fit the registers.
_SHARING = {torch.float32: 4, torch.float64: 2}
_MOST_SHARING_TAPED = 2  # values of a step. A neuron with more fills the registers by itself.


class _Given(NamedTuple):
    """Pointers, of which all but the first may be None."""

    tape: Value
    first: Value
    g_output: Value
    g_recorded: Value


class _Read(NamedTuple):
    """The groups that the routine ``undo`` takes from those."""

    entry: Value
    before: Value
    g_output: Value
    g_recorded: Value


@triton.jit
def _read(
    given: _Given,
    values: Value,
    derived: Value,
    layer: Layer,
    tile: Tile,
    t: Value,
    RESTORE: tl.constexpr,
    S: tl.constexpr,
) -> _Read:
    slab = layer.B * layer.N
    if t > 0:
        (before,) = RESTORE(
            values, derived, load_group(given.tape, (t - 1) * S.TAPED * slab, slab, layer, tile, S.TAPED)
        )
    else:
        before = load_group(given.first, 0, slab, layer, tile, S.VARIABLES)
    return _Read(
        load_group(given.tape, t * S.TAPED * slab, slab, layer, tile, S.TAPED),
        before,
        load_group(given.g_output, t * slab, 0, layer, tile, 1),
        load_group(given.g_recorded, t * slab, layer.T * slab, layer, tile, S.RECORDED),
    )


@triton.jit
def _replaced(group: Value, PLACE: tl.constexpr, value: Value) -> Value:
    result: Value = ()
    for k in tl.static_range(len(group)):
        result += (value if k == PLACE else group[k],)
    return result


@triton.jit
def _fed_back(g_current: Value, recurrent: Value, layer: Layer, number: Value, S: tl.constexpr) -> Value:
    """A tile of ``g_current @ recurrent``, as a sum of outer products, which takes no barrier.

    Each item has a sum of its own. With one tile for all, the compiler would load each weight once for each item.
    """
    at, N, first_item = neurons_of(number, S), layer.N, tl.program_id(0).to(tl.int64) * S.ITEMS
    totals, first = (tl.zeros(at.shape, recurrent.dtype.element_ty),) * S.ITEMS, tl.zeros((), tl.int64)
    while first < N:
        for offset in tl.static_range(IN_FLIGHT):
            source = first + offset
            weights = tl.load(recurrent + source * N + at, (at < N) & (source < N), 0)
            added: Value = ()
            for item in tl.static_range(S.ITEMS):
                inside = (first_item + item < layer.B) & (source < N)
                added += (totals[item] + weights * tl.load(g_current + (first_item + item) * N + source, inside, 0),)
            totals = added
        first += IN_FLIGHT
    tile = tl.zeros((S.BLOCK, S.ITEMS), recurrent.dtype.element_ty)
    for item in tl.static_range(S.ITEMS):
        tile = tl.where(tl.arange(0, S.ITEMS)[None, :] == item, totals[item][:, None], tile)
    return tile


@tiles.kernel
def _population_backward(
    tape: Value,
    recurrent: Value,
    numbers: Value,
    constants: Value,
    first: Value,
    g_output: Value,
    g_recorded: Value,
    g_last: Value,
    g_current: Value,
    arrived: Value,
    g_first: Value,
    g_constants: Value,
    status: Value,
    T: Number,
    B: Number,
    N: Value,
    strips: Number,
    DERIVE: tl.constexpr,
    RESTORE: tl.constexpr,
    UNDO: tl.constexpr,
    TOTALS: tl.constexpr,
    MAXIMA: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ITEMS: tl.constexpr,
    NUMBERS: tl.constexpr,
    CONSTANTS: tl.constexpr,
    VARIABLES: tl.constexpr,
    TAPED: tl.constexpr,
    RECORDED: tl.constexpr,
) -> None:
    """``arrived`` gets the outputs that reached each step. ``MAXIMA`` has a bit for each total that is not a sum.

    The gradients wait in ``g_first`` and ``g_constants``, (constants, batch, N), while other tiles are in hand.
    """
    S: tl.constexpr = Shape(BLOCK, TILES, ITEMS, NUMBERS, CONSTANTS, VARIABLES, TAPED, RECORDED)
    layer, given, slab = Layer(numbers, constants, T, B, N, strips), _Given(tape, first, g_output, g_recorded), B * N
    tile, values = tile_of(layer, 0, S), numbers_of(layer, S)
    (derived,) = DERIVE(values, constants_of(layer, tile, S))
    g_state, sums = load_group(None, 0, 0, layer, tile, VARIABLES), load_group(None, 0, 0, layer, tile, CONSTANTS)
    bad, bad_seeds = tile.place < 0, tile.place < 0
    for number in range(TILES):
        tile = tile_of(layer, number, S)
        g_state = load_group(g_last, 0, slab, layer, tile, VARIABLES)
        bad_seeds = spoiled(bad_seeds, g_state, tile)
        if TILES > 1:
            put_aside(g_state, g_first, layer, tile, S)
            put_aside(sums, g_constants, layer, tile, S)

    t = tl.zeros((), tl.int64) + T - 1
    while t >= 0:
        totals = load_group(None, 0, 0, layer, tile, TOTALS)
        for place in tl.static_range(TOTALS):
            total = tl.full((1, ITEMS), -float("inf") if MAXIMA >> place & 1 else 0, numbers.dtype.element_ty)
            for number in range(TILES):
                if TILES > 1:
                    tile = tile_of(layer, number, S)
                    (derived,) = DERIVE(values, constants_of(layer, tile, S))
                    g_state = load_group(g_first, 0, slab, layer, tile, VARIABLES)
                now = _read(given, values, derived, layer, tile, t, RESTORE, S)
                _current, _state, _sums, terms = UNDO(
                    values, derived, now.entry, now.before, g_state, now.g_output, now.g_recorded, sums, totals
                )
                if MAXIMA >> place & 1:
                    total = tl.maximum(total, tl.max(tl.where(tile.live, terms[place], -float("inf")), 0)[None, :])
                else:
                    total += tl.sum(tl.where(tile.live, terms[place], 0), 0)[None, :]
            totals = _replaced(totals, place, tl.broadcast_to(total, (BLOCK, ITEMS)))
        for number in range(TILES):
            if TILES > 1:
                tile = tile_of(layer, number, S)
                (derived,) = DERIVE(values, constants_of(layer, tile, S))
                g_state = load_group(g_first, 0, slab, layer, tile, VARIABLES)
                sums = load_group(g_constants, 0, slab, layer, tile, CONSTANTS)
            now = _read(given, values, derived, layer, tile, t, RESTORE, S)
            g_drive, g_state, sums, _terms = UNDO(
                values, derived, now.entry, now.before, g_state, now.g_output, now.g_recorded, sums, totals
            )
            bad, bad_seeds = spoiled(bad, g_drive, tile), spoiled(bad_seeds, now.g_output + now.g_recorded, tile)
            tl.store(g_current + t * slab + tile.place, g_drive[0], tile.live)
            if TILES > 1:
                put_aside(g_state, g_first, layer, tile, S)
                put_aside(sums, g_constants, layer, tile, S)
            if recurrent is not None:
                tl.store(arrived + t * slab + tile.place, now.before[VARIABLES - 1], tile.live)
        if recurrent is not None:
            tl.debug_barrier()  # every warp has stored its part of the current's gradient
            for number in range(TILES):
                if TILES > 1:
                    tile = tile_of(layer, number, S)
                waiting = g_first + (VARIABLES - 1) * slab + tile.place
                g_sent = fetch(g_state[VARIABLES - 1], waiting, tile.live, S)
                g_sent += _fed_back(g_current + t * slab, recurrent, layer, number, S)
                g_state = _replaced(g_state, VARIABLES - 1, keep(g_sent, waiting, tile.live, S))
        t -= 1

    for number in range(TILES):
        if TILES > 1:
            tile = tile_of(layer, number, S)
            g_state = load_group(g_first, 0, slab, layer, tile, VARIABLES)
            sums = load_group(g_constants, 0, slab, layer, tile, CONSTANTS)
        bad = spoiled(bad, g_state + sums, tile)
    if TILES == 1:
        put_aside(g_state, g_first, layer, tile, S)
        put_aside(sums, g_constants, layer, tile, S)
    overflowed = anywhere(bad) & ~anywhere(bad_seeds)
    tl.store(status + tl.program_id(0), tl.where(overflowed, GRADIENT_OVERFLOW, DONE))


def population_backward(
    problem: CellProblem, plan: Plan, tape: Tensor, grad: CellCotangent, wants_x: bool
) -> tuple[CellGradients, Tensor]:
    (T, B, N), routines, recurrent, empty = problem.sizes(), plan.routines, problem.recurrent_weight, tape.new_empty
    sharing = recurrent is not None and N > _CACHED_NEURONS and plan.taped <= _MOST_SHARING_TAPED
    coupled = recurrent is not None or bool(routines.reductions)
    arguments = arguments_of(problem, plan, coupled, _SHARING[tape.dtype] if sharing else 1)
    g_current, arrived = empty(T, B, N), empty(0 if recurrent is None else T, B, N)
    g_first, g_constants = empty(len(plan.names.variables), B, N), empty(len(problem.constants), B, N)
    status = empty(arguments["programs"], dtype=torch.int64)
    tiles.launch(
        _population_backward,
        tape=tape,
        recurrent=recurrent,
        **{f"g_{name}": value for name, value in grad._asdict().items()},
        g_current=g_current,
        arrived=arrived,
        g_first=g_first,
        g_constants=g_constants,
        status=status,
        RESTORE=function_of(routines.restore),
        UNDO=function_of(routines.undo),
        TOTALS=len(routines.reductions),
        MAXIMA=sum(2**place for place, kind in enumerate(routines.reductions) if kind == "max"),
        **arguments,
        **tiles.all_registers(arguments["num_warps"]),
    )
    found = through_input(problem, g_current, wants_x) | {"constants": g_constants.sum(1), "state": g_first}
    if recurrent is not None:
        found["recurrent_weight"] = g_current.flatten(0, 1).T @ arrived.flatten(0, 1)
    return wanted_gradients(problem, wants_x, found), status
