"""``reference.population``, fused over time. cuBLAS takes the input's product."""

import torch
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.cells.gpu.layout import (
    Layer,
    Shape,
    anywhere,
    arguments_of,
    constants_of,
    load_group,
    numbers_of,
    put_aside,
    spoiled,
    store_group,
    tile_of,
)
from convexsnn.kernels.cells.gpu.printing import function_of
from convexsnn.kernels.cells.plan import Plan
from convexsnn.kernels.cells.types import CellProblem, CellResult, result_shapes
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.lists import append_nonzero, times_matrix
from convexsnn.kernels.gpu.status import DONE, NOT_FINITE
from convexsnn.kernels.gpu.tiles import Number, Value, is_finite


@tiles.kernel
def _population(
    current: Value,
    outgoing: Value,
    largest_weight: Value,
    numbers: Value,
    constants: Value,
    first: Value,
    lists: Value,
    output: Value,
    recorded: Value,
    last: Value,
    tape: Value,
    status: Value,
    T: Number,
    B: Number,
    N: Value,
    strips: Number,
    DERIVE: tl.constexpr,
    ADVANCE: tl.constexpr,
    KEEP: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ITEMS: tl.constexpr,
    NUMBERS: tl.constexpr,
    CONSTANTS: tl.constexpr,
    VARIABLES: tl.constexpr,
    TAPED: tl.constexpr,
    RECORDED: tl.constexpr,
) -> None:
    """With ``outgoing`` weights a program has one item, and two lists: of the last step's spikes, and of this one's."""
    S: tl.constexpr = Shape(BLOCK, TILES, ITEMS, NUMBERS, CONSTANTS, VARIABLES, TAPED, RECORDED)
    layer, program, slab = Layer(numbers, constants, T, B, N, strips), tl.program_id(0).to(tl.int64), B * N
    tile, values = tile_of(layer, 0, S), numbers_of(layer, S)
    (derived,) = DERIVE(values, constants_of(layer, tile, S))
    state, count, bad = load_group(None, 0, 0, layer, tile, VARIABLES), tl.zeros((), tl.int32), tile.place < 0
    for number in range(TILES):
        tile = tile_of(layer, number, S)
        state = load_group(first, 0, slab, layer, tile, VARIABLES)
        bad = spoiled(bad, state + constants_of(layer, tile, S), tile)
        if TILES > 1:
            put_aside(state, last, layer, tile, S)
        if outgoing is not None:
            count = append_nonzero(lists + 2 * program * N, count, state[VARIABLES - 1], tile.at)

    t, sent = tl.zeros((), tl.int64), output if first is None else first + (VARIABLES - 1) * slab
    while t < T:
        arriving, count = count, tl.zeros_like(count)
        if outgoing is not None:
            tl.debug_barrier()
        for number in range(TILES):
            if TILES > 1:
                tile = tile_of(layer, number, S)
                (derived,) = DERIVE(values, constants_of(layer, tile, S))
                state = load_group(last, 0, slab, layer, tile, VARIABLES)
            drive = tl.load(current + t * slab + tile.place, tile.live, 0)
            if outgoing is not None:
                listed = lists + (2 * program + t % 2) * N
                drive += times_matrix(sent + program * N, listed, arriving, outgoing, tile.at, N)
            state, entry, records = ADVANCE(values, derived, (drive,), state)
            bad = spoiled(bad, state + (drive,), tile)
            tl.store(output + t * slab + tile.place, state[VARIABLES - 1], tile.live)
            store_group(records, recorded + t * slab, T * slab, tile)
            if TILES > 1:
                put_aside(state, last, layer, tile, S)
            if KEEP:
                store_group(entry, tape + t * TAPED * slab, slab, tile)
            if outgoing is not None:
                fired = tl.where(tile.live, state[VARIABLES - 1], 0)
                count = append_nonzero(lists + (2 * program + 1 - t % 2) * N, count, fired, tile.at)
        sent, t = output + t * slab, t + 1

    failed = anywhere(bad)
    if outgoing is not None:
        failed |= ~is_finite(tl.load(largest_weight))
    tl.store(status + program, tl.where(failed, NOT_FINITE, DONE))
    if TILES == 1:
        put_aside(state, last, layer, tile, S)


def population(problem: CellProblem, plan: Plan, keep_tape: bool) -> tuple[CellResult, Tensor]:
    (_, B, N), recurrent, empty = problem.sizes(), problem.recurrent_weight, problem.x.new_empty
    arguments = arguments_of(problem, plan, coupled=recurrent is not None)
    result = CellResult._make(map(empty, result_shapes(problem, plan, keep_tape)))
    status = empty(arguments["programs"], dtype=torch.int64)
    tiles.launch(
        _population,
        current=problem.current(),
        outgoing=None if recurrent is None else recurrent.T,
        largest_weight=None if recurrent is None else torch.linalg.vector_norm(recurrent, torch.inf),
        lists=None if recurrent is None else empty(B, 2, N, dtype=torch.int32),
        status=status,
        ADVANCE=function_of(plan.routines.advance),
        KEEP=keep_tape,
        **result._asdict(),
        **arguments,
    )
    return result, status
