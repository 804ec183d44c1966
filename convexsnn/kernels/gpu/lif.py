"""``reference.lif``, fused over time. cuBLAS takes the input's product."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.lif_layer import (
    SUBTRACT,
    Constants,
    Filters,
    Kind,
    Layer,
    Shape,
    State,
    Tile,
    after_reset,
    arguments_of,
    constants_of,
    filters_of,
    layout,
    load_state,
    or_zeros,
    store_state,
    tile_of,
    wiped,
)
from convexsnn.kernels.gpu.lists import append_nonzero, times_matrix
from convexsnn.kernels.gpu.status import DONE, NOT_FINITE
from convexsnn.kernels.gpu.tiles import Number, Value, all_finite, is_finite
from convexsnn.kernels.lif_types import LIFOptions, LIFProblem, LIFResult, result_shapes


@triton.jit
def _step(
    old: State, s: Value, drive: Value, layer: Layer, constants: Constants, filters: Filters, K: tl.constexpr
) -> State:
    a, im, w = after_reset(old.re, s, layer, constants, K), old.im, old.adaptation
    if layer.raw_synapse is not None:
        drive += filters.synapse * old.current
    current = drive
    if K.ADAPTATION > 0:
        w += filters.rate * (filters.coupling * a + filters.jump * s - w)
        drive -= w
    if K.AVERAGED:
        drive *= 1 - constants.fade
    re = constants.fade * a + drive
    if K.IM > 0:
        b = wiped(im, s, K)
        re, im = re - constants.turn * b, constants.fade * b + constants.turn * a
    if K.RESET == SUBTRACT:
        re -= constants.threshold * s
    return State(re, im, current, w)


@triton.jit
def _store(
    state: State, s: Value, last: Value, last_s: Value, layer: Layer, tile: Tile, S: tl.constexpr, K: tl.constexpr
) -> None:
    """With the barriers of ``tiles.keep``, if other tiles are to take this one's registers."""
    if S.TILES > 1:
        tl.debug_barrier()
    store_state(state, last, layer, tile, K)
    tl.store(last_s + tile.place, s, tile.live)
    if S.TILES > 1:
        tl.debug_barrier()


@tiles.kernel
def _lif(
    current: Value,
    outgoing: Value,
    largest_weight: Value,
    raw_decay: Value,
    phase: Value,
    threshold: Value,
    raw_synapse: Value,
    raw_adaptation: Value,
    adaptation_range: Value,
    reset_voltage: Value,
    first: Value,
    first_s: Value,
    lists: Value,
    spikes: Value,
    last: Value,
    last_s: Value,
    tape: Value,
    status: Value,
    T: Number,
    B: Number,
    N: Value,
    strips: Number,
    RESET: tl.constexpr,
    DETACHED: tl.constexpr,
    AVERAGED: tl.constexpr,
    IM: tl.constexpr,
    CURRENT: tl.constexpr,
    ADAPTATION: tl.constexpr,
    PARTS: tl.constexpr,
    KEEP: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ITEMS: tl.constexpr,
) -> None:
    """With ``outgoing`` weights a program has one item, and two lists: of the last step's spikes, and of this one's."""
    S: tl.constexpr = Shape(BLOCK, TILES, ITEMS)
    K: tl.constexpr = Kind(RESET, DETACHED, AVERAGED, IM, CURRENT, ADAPTATION, PARTS)
    real: tl.constexpr = threshold.dtype.element_ty
    layer = Layer(
        raw_decay, phase, threshold, raw_synapse, raw_adaptation, adaptation_range, reset_voltage, B, N, strips
    )
    program, tile = tl.program_id(0).to(tl.int64), tile_of(layer, 0, S, K)
    constants, count, sent = (
        constants_of(layer, tile, K),
        tl.zeros((), tl.int32),
        spikes if first_s is None else first_s,
    )
    filters, _slopes = filters_of(layer, tile)
    s = tl.zeros_like(constants.fade)
    state = State(s, s, s, s)
    for number in range(TILES):
        tile = tile_of(layer, number, S, K)
        state = load_state(first, 0, tile.live, layer, tile, K)
        s = or_zeros(first_s, tile.place, tile.live, real)
        if TILES > 1:
            _store(state, s, last, last_s, layer, tile, S, K)
        if outgoing is not None:
            count = append_nonzero(lists + 2 * program * N, count, s, tile.at)

    t = tl.zeros((), tl.int64)
    while t < T:
        arriving, count = count, tl.zeros_like(count)
        if outgoing is not None:
            tl.debug_barrier()
        for number in range(TILES):
            if TILES > 1:
                tile = tile_of(layer, number, S, K)
                constants = constants_of(layer, tile, K)
                filters, _slopes = filters_of(layer, tile)
                state = load_state(last, 0, tile.live, layer, tile, K)
                s = tl.load(last_s + tile.place, tile.live, 0)
            here = t * B * N + tile.place
            drive = tl.load(current + here, tile.live, 0)
            if outgoing is not None:
                drive += times_matrix(
                    sent + program * N, lists + (2 * program + t % 2) * N, arriving, outgoing, tile.at, N
                )
            state = _step(state, s, drive, layer, constants, filters, K)
            s = ((state.re > constants.threshold) & tile.live).to(real)
            tl.store(spikes + here, s, tile.live)
            if TILES > 1:
                _store(state, s, last, last_s, layer, tile, S, K)
            if KEEP:
                store_state(state, tape + t * B * PARTS * N, layer, tile, K)
            if outgoing is not None:
                count = append_nonzero(lists + (2 * program + 1 - t % 2) * N, count, s, tile.at)
        sent, t = spikes + t * B * N, t + 1

    finite = tl.full((), 1, tl.int1) if outgoing is None else is_finite(tl.load(largest_weight))
    for number in range(TILES):  # a voltage that is not finite stays so, and the last one speaks for the whole run
        tile = tile_of(layer, number, S, K)
        re = tiles.fetch(state.re, last + tile.in_state, tile.live, S)
        finite &= all_finite(re + 0 * constants_of(layer, tile, K).threshold)
    tl.store(status + program, tl.where(finite, DONE, NOT_FINITE))
    if TILES == 1:
        _store(state, s, last, last_s, layer, tile, S, K)


def lif(neurons: LIFProblem, options: LIFOptions, keep_tape: bool) -> tuple[LIFResult, Tensor]:
    (_, B, N), recurrent, empty = neurons.sizes(), neurons.recurrent_weight, neurons.x.new_empty
    programs, sizes = layout(B, N, coupled=recurrent is not None)
    result = LIFResult(*map(empty, result_shapes(neurons, options, keep_tape)))
    status = empty(programs, dtype=torch.int64)
    tiles.launch(
        _lif,
        programs,
        current=neurons.current(),
        outgoing=None if recurrent is None else recurrent.T,
        largest_weight=None if recurrent is None else torch.linalg.vector_norm(recurrent, torch.inf),
        lists=None if recurrent is None else empty(B, 2, N, dtype=torch.int32),
        status=status,
        KEEP=keep_tape,
        **result._asdict(),
        **arguments_of(neurons, options),
        **sizes,
    )
    return result, status
