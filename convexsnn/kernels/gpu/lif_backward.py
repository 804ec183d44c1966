"""Backpropagation through ``lif``, fused over time. cuBLAS sums the weights' gradients."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels import lif_types
from convexsnn.kernels.convex.gpu.surrogates import COMPETITIVE, Softmax, compete, no_spike, pull_back
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.lif_layer import (
    COUPLING,
    JUMP,
    RATE,
    Constants,
    Filters,
    Kind,
    Layer,
    Shape,
    State,
    Tile,
    arguments_of,
    constants_of,
    filters_of,
    layout,
    load_state,
    or_zeros,
    store_state,
    tile_of,
)
from convexsnn.kernels.gpu.lif_undo import Gradients, Tape, at_step, plus, undo_step
from convexsnn.kernels.gpu.lists import IN_FLIGHT
from convexsnn.kernels.gpu.status import DONE, GRADIENT_OVERFLOW
from convexsnn.kernels.gpu.tiles import Number, Value, all_finite, fetch, is_finite, keep, neurons_of, real_of
from convexsnn.kernels.lif_types import LIFCotangent, LIFGradients, LIFOptions, LIFProblem, constant_rows, through_input
from convexsnn.kernels.surrogate_codes import SurrogateCode

_RAW_DECAY, _PHASE, _THRESHOLD = map(tl.constexpr, (lif_types.RAW_DECAY, lif_types.PHASE, lif_types.THRESHOLD))
_RAW_SYNAPSE, _RAW_ADAPTATION = map(tl.constexpr, (lif_types.RAW_SYNAPSE, lif_types.RAW_ADAPTATION))
_CACHED_NEURONS = 128  # up to which the recurrent weights stay in a multiprocessor's own cache
# Items that share each load of the weights beyond that. More would not fit the registers.
_SHARING = {torch.float32: 4, torch.float64: 2}


class _Results(NamedTuple):
    """Pointers to where the gradients end up, and where they wait while other tiles are in hand."""

    state: Value
    s: Value
    constants: Value  # (rows, batch, N)


@triton.jit
def _margin(re: Value, tile: Tile, constants: Constants) -> Value:
    return tl.where(tile.live, re - constants.threshold, -float("inf"))


@triton.jit
def _seed(tape: Tape, layer: Layer, tile: Tile, t: Value) -> Value:
    return or_zeros(tape.g_spikes, t * layer.B * layer.N + tile.place, tile.live, tape.states.dtype.element_ty)


@triton.jit
def _softmax(
    gs: Value,
    g_s: Value,
    parameter: Value,
    tape: Tape,
    layer: Layer,
    t: Value,
    S: tl.constexpr,
    K: tl.constexpr,
    KIND: tl.constexpr,
) -> Softmax:
    sums = no_spike(gs.dtype, (S.ITEMS,))
    if KIND == COMPETITIVE:
        for number in range(S.TILES):
            tile = tile_of(layer, number, S, K)
            grad = fetch(gs, g_s + tile.place, tile.live, S) + _seed(tape, layer, tile, t)
            margin = _margin(at_step(tape.states, layer, tile, t, K).re, tile, constants_of(layer, tile, K))
            sums = compete(margin, grad, parameter, sums)
    return sums


@triton.jit
def _load_all(results: _Results, layer: Layer, tile: Tile, K: tl.constexpr) -> Gradients:
    sums, row, live = results.constants + tile.place, layer.B * layer.N, tile.live
    g_s = tl.load(results.s + tile.place, live, 0)
    zeros = tl.zeros_like(g_s)
    filters = Filters(zeros, zeros, zeros, zeros)
    if K.CURRENT > 0:
        adaptation = sums + _RAW_ADAPTATION * row
        filters = Filters(
            tl.load(sums + _RAW_SYNAPSE * row, live, 0),
            tl.load(adaptation + RATE * row, live, 0),
            tl.load(adaptation + COUPLING * row, live, 0),
            tl.load(adaptation + JUMP * row, live, 0),
        )
    return Gradients(
        load_state(results.state, 0, live, layer, tile, K),
        g_s,
        tl.load(sums + _RAW_DECAY * row, live, 0),
        tl.load(sums + _PHASE * row, live, 0),
        tl.load(sums + _THRESHOLD * row, live, 0),
        filters,
    )


@triton.jit
def _store_all(held: Gradients, results: _Results, layer: Layer, tile: Tile, S: tl.constexpr, K: tl.constexpr) -> None:
    """With the barriers of ``tiles.keep``, if other tiles are to take this one's registers."""
    sums, row, live = results.constants + tile.place, layer.B * layer.N, tile.live
    if S.TILES > 1:
        tl.debug_barrier()
    store_state(held.state, results.state, layer, tile, K)
    tl.store(results.s + tile.place, held.s, live)
    tl.store(sums + _RAW_DECAY * row, held.fade, live)
    tl.store(sums + _PHASE * row, held.turn, live)
    tl.store(sums + _THRESHOLD * row, held.threshold, live)
    if K.CURRENT > 0:
        adaptation = sums + _RAW_ADAPTATION * row
        tl.store(sums + _RAW_SYNAPSE * row, held.filters.synapse, live)
        tl.store(adaptation + RATE * row, held.filters.rate, live)
        tl.store(adaptation + COUPLING * row, held.filters.coupling, live)
        tl.store(adaptation + JUMP * row, held.filters.jump, live)
    if S.TILES > 1:
        tl.debug_barrier()


@triton.jit
def _as_stored(held: Gradients, layer: Layer, tile: Tile, K: tl.constexpr) -> Gradients:
    """From the constants as the kernels use them to the raw decay, the phase and the raw filters."""
    constants, g = constants_of(layer, tile, K), held.filters
    _values, slopes = filters_of(layer, tile)
    g_raw = held.fade * constants.raw_fade + held.turn * constants.raw_turn
    g_phase = held.turn * constants.fade - held.fade * constants.turn
    filters = Filters(
        g.synapse * slopes.synapse, g.rate * slopes.rate, g.coupling * slopes.coupling, g.jump * slopes.jump
    )
    return Gradients(held.state, held.s, g_raw, g_phase, held.threshold, filters)


@triton.jit
def _total(state: State) -> Value:
    """It is finite if all parts are."""
    return state.re + state.im + state.current + state.adaptation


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
def _lif_backward(
    states: Value,
    recurrent: Value,
    raw_decay: Value,
    phase: Value,
    threshold: Value,
    raw_synapse: Value,
    raw_adaptation: Value,
    adaptation_range: Value,
    reset_voltage: Value,
    first: Value,
    first_s: Value,
    g_spikes: Value,
    g_last: Value,
    g_last_s: Value,
    g_tape: Value,
    g_current: Value,
    arrived: Value,
    d_state: Value,
    d_s: Value,
    d_constants: Value,
    status: Value,
    parameter: Number,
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
    KIND: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ITEMS: tl.constexpr,
) -> None:
    """``arrived`` gets the spikes that reached each step."""
    S: tl.constexpr = Shape(BLOCK, TILES, ITEMS)
    K: tl.constexpr = Kind(RESET, DETACHED, AVERAGED, IM, CURRENT, ADAPTATION, PARTS)
    real: tl.constexpr = threshold.dtype.element_ty
    layer = Layer(
        raw_decay, phase, threshold, raw_synapse, raw_adaptation, adaptation_range, reset_voltage, B, N, strips
    )
    tape, results = Tape(states, first, first_s, g_spikes, g_tape), _Results(d_state, d_s, d_constants)
    tile, zeros = tile_of(layer, 0, S, K), tl.zeros((BLOCK, ITEMS), real)
    constants = constants_of(layer, tile, K)
    filters, _slopes = filters_of(layer, tile)
    no_sums = Filters(zeros, zeros, zeros, zeros)
    held, seeds_finite = Gradients(State(zeros, zeros, zeros, zeros), zeros, zeros, zeros, zeros, no_sums), zeros == 0
    for number in range(TILES):
        tile = tile_of(layer, number, S, K)
        g_state = load_state(g_last, 0, tile.live, layer, tile, K)
        held = Gradients(g_state, or_zeros(g_last_s, tile.place, tile.live, real), zeros, zeros, zeros, no_sums)
        seeds_finite &= is_finite(_total(g_state) + held.s)
        if TILES > 1:
            _store_all(held, results, layer, tile, S, K)

    t = tl.zeros((), tl.int64) + T - 1
    while t >= 0:
        softmax = _softmax(held.s, d_s, real_of(parameter, real), tape, layer, t, S, K, KIND)
        for number in range(TILES):
            if TILES > 1:
                tile = tile_of(layer, number, S, K)
                constants = constants_of(layer, tile, K)
                filters, _slopes = filters_of(layer, tile)
                held = _load_all(results, layer, tile, K)
            now, seed, g = at_step(states, layer, tile, t, K), _seed(tape, layer, tile, t), held.state
            seeds_finite &= is_finite(seed)
            if g_tape is not None:
                recorded = at_step(g_tape, layer, tile, t, K)
                seeds_finite &= is_finite(_total(recorded))
                g = plus(g, recorded)
            g_margin = pull_back(
                _margin(now.re, tile, constants), held.s + seed, real_of(parameter, real), softmax, KIND
            )
            g = State(g.re + g_margin, g.im, g.current, g.adaptation)
            held = Gradients(g, held.s, held.fade, held.turn, held.threshold - g_margin, held.filters)
            held, g_drive, s = undo_step(held, now, tape, layer, tile, constants, filters, t, K)
            tl.store(g_current + t * B * N + tile.place, g_drive, tile.live)
            if TILES > 1:
                _store_all(held, results, layer, tile, S, K)
            if recurrent is not None:
                tl.store(arrived + t * B * N + tile.place, s, tile.live)
        if recurrent is not None:
            tl.debug_barrier()  # every warp has stored its part of the current's gradient
            for number in range(TILES):
                if TILES > 1:
                    tile = tile_of(layer, number, S, K)
                gs = fetch(held.s, d_s + tile.place, tile.live, S) + _fed_back(
                    g_current + t * B * N, recurrent, layer, number, S
                )
                gs = keep(gs, d_s + tile.place, tile.live, S)
                held = Gradients(held.state, gs, held.fade, held.turn, held.threshold, held.filters)
        t -= 1

    finite = tl.full((), 1, tl.int1)
    for number in range(TILES):
        tile = tile_of(layer, number, S, K)
        if TILES > 1:
            held = _load_all(results, layer, tile, K)
        finite &= all_finite(_total(held.state) + held.s + held.threshold)
        _store_all(_as_stored(held, layer, tile, K), results, layer, tile, S, K)
    overflowed = ~finite & (tl.min(seeds_finite.to(tl.int32)) > 0)
    tl.store(status + tl.program_id(0), tl.where(overflowed, GRADIENT_OVERFLOW, DONE))


def lif_backward(
    neurons: LIFProblem, options: LIFOptions, surrogate: SurrogateCode, tape: Tensor, grad: LIFCotangent, wants_x: bool
) -> tuple[LIFGradients, Tensor]:
    (T, B, N), parts = neurons.sizes(), neurons.parts(options)
    recurrent, empty = neurons.recurrent_weight, tape.new_empty
    sharing = recurrent is not None and N > _CACHED_NEURONS and not parts.current  # filters fill the registers too
    items = _SHARING[tape.dtype] if sharing else 1
    programs, sizes = layout(B, N, recurrent is not None or surrogate.kind == COMPETITIVE.value, items)
    g_current, arrived = empty(T, B, N), empty(0 if recurrent is None else T, B, N)
    state, s, constants = empty(B, parts.size * N), empty(B, N), empty(constant_rows(parts), B, N)
    status = empty(programs, dtype=torch.int64)
    tiles.launch(
        _lif_backward,
        programs,
        states=tape,
        recurrent=recurrent,
        **{f"g_{name}": value for name, value in grad._asdict().items()},
        g_current=g_current,
        arrived=arrived,
        d_state=state,
        d_s=s,
        d_constants=constants,
        status=status,
        **tiles.scalars(parameter=surrogate.parameter),
        KIND=surrogate.kind,
        **arguments_of(neurons, options),
        **sizes,
        **tiles.all_registers(sizes["num_warps"]),
    )
    found = {} if neurons.state is None else {"state": state, "s": s}
    found |= through_input(neurons, g_current, wants_x) | {"constants": constants.sum(1)}
    if recurrent is not None:
        found["recurrent_weight"] = g_current.flatten(0, 1).T @ arrived.flatten(0, 1)
    return LIFGradients(*(found.get(name, empty(0)) for name in LIFGradients._fields)), status
