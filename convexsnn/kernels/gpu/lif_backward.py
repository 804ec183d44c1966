"""Backpropagation through ``lif``, fused over time. cuBLAS sums the weights' gradients."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels import lif_types
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.lif_layer import (
    Constants,
    Layer,
    Shape,
    Tile,
    after_reset,
    constants_of,
    layout,
    or_zeros,
    tile_of,
)
from convexsnn.kernels.gpu.lists import IN_FLIGHT
from convexsnn.kernels.gpu.status import DONE, GRADIENT_OVERFLOW
from convexsnn.kernels.gpu.surrogates import COMPETITIVE, Softmax, compete, no_spike, pull_back
from convexsnn.kernels.gpu.tiles import Number, Value, all_finite, fetch, is_finite, keep, neurons_of, real_of
from convexsnn.kernels.lif_types import CONSTANTS, LIFCotangent, LIFGradients, LIFOptions, LIFProblem, through_input
from convexsnn.kernels.surrogate_codes import SurrogateCode

_RAW_DECAY, _PHASE, _THRESHOLD = map(tl.constexpr, (lif_types.RAW_DECAY, lif_types.PHASE, lif_types.THRESHOLD))
_CACHED_NEURONS = 128  # up to which the recurrent weights stay in a multiprocessor's own cache
# Items that share each load of the weights beyond that. More would not fit the registers.
_SHARING = {torch.float32: 4, torch.float64: 2}


class _Gradients(NamedTuple):
    """Either pointers to ``(batch, N)`` tensors, or the tile of each that is in hand."""

    re: Value  # of the voltage, as is im
    im: Value
    s: Value
    threshold: Value
    fade: Value  # of the decay's real part
    turn: Value  # of its imaginary part


class _Tape(NamedTuple):
    """Pointers. The last four may be None."""

    voltages: Value
    first_re: Value
    first_im: Value
    first_s: Value
    g_spikes: Value


@triton.jit
def _voltage(tape: _Tape, layer: Layer, tile: Tile, t: Value, part: tl.constexpr) -> Value:
    """At step t, or before the first if that is -1."""
    PARTS: tl.constexpr = 1 if layer.phase is None else 2
    place = ((t * layer.B + tile.item) * PARTS + part) * layer.N + tile.at
    taped = tl.load(tape.voltages + place, tile.live & (t >= 0), 0)
    return taped + or_zeros(tape.first_im if part else tape.first_re, tile.place, tile.live & (t < 0), taped.dtype)


@triton.jit
def _margin(tape: _Tape, layer: Layer, tile: Tile, constants: Constants, t: Value) -> Value:
    return tl.where(tile.live, _voltage(tape, layer, tile, t, 0) - constants.threshold, -float("inf"))


@triton.jit
def _seed(tape: _Tape, layer: Layer, tile: Tile, t: Value) -> Value:
    return or_zeros(tape.g_spikes, t * layer.B * layer.N + tile.place, tile.live, tape.voltages.dtype.element_ty)


@triton.jit
def _softmax(
    gs: Value, g_s: Value, parameter: Value, tape: _Tape, layer: Layer, t: Value, S: tl.constexpr, KIND: tl.constexpr
) -> Softmax:
    sums = no_spike(gs.dtype, (S.ITEMS,))
    if KIND == COMPETITIVE:
        for number in range(S.TILES):
            tile = tile_of(layer, number, S)
            grad = fetch(gs, g_s + tile.place, tile.live, S) + _seed(tape, layer, tile, t)
            sums = compete(_margin(tape, layer, tile, constants_of(layer, tile), t), grad, parameter, sums)
    return sums


@triton.jit
def _fetch_all(held: _Gradients, rows: _Gradients, tile: Tile, S: tl.constexpr) -> _Gradients:
    if S.TILES > 1:
        place, live = tile.place, tile.live
        held = _Gradients(
            tl.load(rows.re + place, live, 0),
            tl.load(rows.im + place, live, 0),
            tl.load(rows.s + place, live, 0),
            tl.load(rows.threshold + place, live, 0),
            tl.load(rows.fade + place, live, 0),
            tl.load(rows.turn + place, live, 0),
        )
    return held


@triton.jit
def _store_all(held: _Gradients, rows: _Gradients, tile: Tile) -> None:
    for field in tl.static_range(len(held)):
        tl.store(rows[field] + tile.place, held[field], tile.live)


@triton.jit
def _keep_all(held: _Gradients, rows: _Gradients, tile: Tile, S: tl.constexpr) -> None:
    """As ``tiles.keep``."""
    if S.TILES > 1:
        tl.debug_barrier()
        _store_all(held, rows, tile)
        tl.debug_barrier()


@triton.jit
def _undo_update(
    held: _Gradients,
    tape: _Tape,
    layer: Layer,
    tile: Tile,
    constants: Constants,
    t: Value,
    HARD: tl.constexpr,
    ATTACHED: tl.constexpr,
) -> tuple[_Gradients, Value]:
    """Carry a tile's gradients back through the leak and the reset of step t. Also returns the spikes that reset."""
    (g_re, g_im, _, g_threshold, g_fade, g_turn), fade, turn = held, constants.fade, constants.turn
    re = _voltage(tape, layer, tile, t - 1, 0)
    s = ((re > constants.threshold) & (t > 0)).to(re.dtype) + or_zeros(
        tape.first_s, tile.place, tile.live & (t == 0), re.dtype
    )
    a, g_a, gs = after_reset(re, s, constants.threshold, HARD), fade * g_re, tl.zeros_like(g_re)
    g_fade += g_re * a
    if layer.phase is not None:
        im = _voltage(tape, layer, tile, t - 1, 1)
        b = after_reset(im, s, 0.0, HARD)
        g_fade, g_turn = g_fade + g_im * b, g_turn + g_im * a - g_re * b
        g_a, g_im = g_a + turn * g_im, fade * g_im - turn * g_re
        if HARD:
            gs, g_im = -g_im * im, g_im * (1 - s)
    if HARD:
        gs, g_re = gs - g_a * re, g_a * (1 - s)
    else:
        gs, g_re, g_threshold = -g_a * constants.threshold, g_a, g_threshold - g_a * s
    return _Gradients(g_re, g_im, gs if ATTACHED else tl.zeros_like(gs), g_threshold, g_fade, g_turn), s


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
    voltages: Value,
    recurrent: Value,
    raw_decay: Value,
    phase: Value,
    threshold: Value,
    first_re: Value,
    first_im: Value,
    first_s: Value,
    g_spikes: Value,
    g_last_re: Value,
    g_last_im: Value,
    g_last_s: Value,
    g_current: Value,
    arrived: Value,
    d_re: Value,
    d_im: Value,
    d_s: Value,
    d_constants: Value,
    status: Value,
    parameter: Number,
    T: Number,
    B: Number,
    N: Value,
    strips: Number,
    HARD: tl.constexpr,
    ATTACHED: tl.constexpr,
    KIND: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ITEMS: tl.constexpr,
) -> None:
    """``arrived`` gets the spikes that reached each step. ``d_constants`` is ``(3, batch, N)``."""
    S: tl.constexpr = Shape(BLOCK, TILES, ITEMS)
    real: tl.constexpr = voltages.dtype.element_ty
    layer = Layer(raw_decay, phase, threshold, B, N, strips)
    tape = _Tape(voltages, first_re, first_im, first_s, g_spikes)
    d_threshold = d_constants + B * N * _THRESHOLD
    d_raw = d_constants + B * N * _RAW_DECAY
    d_phase = d_constants + B * N * _PHASE
    rows, tile = _Gradients(d_re, d_im, d_s, d_threshold, d_raw, d_phase), tile_of(layer, 0, S)
    constants, zeros = constants_of(layer, tile), tl.zeros((BLOCK, ITEMS), real)
    held, seeds_finite = _Gradients(zeros, zeros, zeros, zeros, zeros, zeros), zeros == 0
    for number in range(TILES):
        tile = tile_of(layer, number, S)
        g_re, g_im = or_zeros(g_last_re, tile.place, tile.live, real), or_zeros(g_last_im, tile.place, tile.live, real)
        held = _Gradients(g_re, g_im, or_zeros(g_last_s, tile.place, tile.live, real), zeros, zeros, zeros)
        seeds_finite &= is_finite(g_re + g_im + held.s)
        _keep_all(held, rows, tile, S)

    t = tl.zeros((), tl.int64) + T - 1
    while t >= 0:
        softmax = _softmax(held.s, d_s, real_of(parameter, real), tape, layer, t, S, KIND)
        for number in range(TILES):
            if TILES > 1:
                tile = tile_of(layer, number, S)
                constants = constants_of(layer, tile)
            held = _fetch_all(held, rows, tile, S)
            seed = _seed(tape, layer, tile, t)
            margin = _margin(tape, layer, tile, constants, t)
            g_margin = pull_back(margin, held.s + seed, real_of(parameter, real), softmax, KIND)
            held = _Gradients(held.re + g_margin, held.im, held.s, held.threshold - g_margin, held.fade, held.turn)
            tl.store(g_current + t * B * N + tile.place, held.re, tile.live)
            held, s = _undo_update(held, tape, layer, tile, constants, t, HARD, ATTACHED)
            seeds_finite &= is_finite(seed)
            _keep_all(held, rows, tile, S)
            if recurrent is not None:
                tl.store(arrived + t * B * N + tile.place, s, tile.live)
        if recurrent is not None:
            tl.debug_barrier()  # every warp has stored its part of the current's gradient
            for number in range(TILES):
                if TILES > 1:
                    tile = tile_of(layer, number, S)
                gs = fetch(held.s, d_s + tile.place, tile.live, S) + _fed_back(
                    g_current + t * B * N, recurrent, layer, number, S
                )
                gs = keep(gs, d_s + tile.place, tile.live, S)
                held = _Gradients(held.re, held.im, gs, held.threshold, held.fade, held.turn)
        t -= 1

    finite = tl.full((), 1, tl.int1)
    for number in range(TILES):  # from the decay's parts to how it is stored
        tile = tile_of(layer, number, S)
        held, constants = _fetch_all(held, rows, tile, S), constants_of(layer, tile)
        g_raw = held.fade * constants.raw_fade + held.turn * constants.raw_turn
        g_phase = held.turn * constants.fade - held.fade * constants.turn
        finite &= all_finite(held.re + held.s + held.threshold)
        if TILES > 1:
            tl.debug_barrier()
        _store_all(_Gradients(held.re, held.im, held.s, held.threshold, g_raw, g_phase), rows, tile)
    overflowed = ~finite & (tl.min(seeds_finite.to(tl.int32)) > 0)
    tl.store(status + tl.program_id(0), tl.where(overflowed, GRADIENT_OVERFLOW, DONE))


def lif_backward(
    neurons: LIFProblem,
    reset: LIFOptions,
    surrogate: SurrogateCode,
    voltages: Tensor,
    grad: LIFCotangent,
    wants_x: bool,
) -> tuple[LIFGradients, Tensor]:
    (T, B, _, N), recurrent, empty = neurons.sizes(), neurons.recurrent_weight, voltages.new_empty
    items = _SHARING[voltages.dtype] if recurrent is not None and N > _CACHED_NEURONS else 1
    programs, sizes = layout(B, N, recurrent is not None or surrogate.kind == COMPETITIVE.value, items)
    g_current, arrived = empty(T, B, N), empty(0 if recurrent is None else T, B, N)
    state, constants = {name: empty(B, N) for name in ("re", "im", "s")}, empty(len(CONSTANTS), B, N)
    status = empty(programs, dtype=torch.int64)
    tiles.launch(
        _lif_backward,
        programs,
        voltages=voltages,
        recurrent=recurrent,
        raw_decay=neurons.raw_decay,
        phase=neurons.phase,
        threshold=neurons.threshold,
        **{f"first_{name}": getattr(neurons, name) for name in state},
        **{f"g_{name}": value for name, value in grad._asdict().items()},
        g_current=g_current,
        arrived=arrived,
        **{f"d_{name}": value for name, value in state.items()},
        d_constants=constants,
        status=status,
        **tiles.scalars(parameter=surrogate.parameter),
        T=T,
        B=B,
        N=N,
        HARD=reset.hard,
        ATTACHED=not reset.detached,
        KIND=surrogate.kind,
        **sizes,
        maxnreg=tiles.all_registers(sizes["num_warps"]),
    )
    found = {name: value for name, value in state.items() if getattr(neurons, name) is not None}
    found |= through_input(neurons, g_current, wants_x) | {"constants": constants.sum(1)}
    if recurrent is not None:
        found["recurrent_weight"] = g_current.flatten(0, 1).T @ arrived.flatten(0, 1)
    return LIFGradients(*(found.get(name, empty(0)) for name in LIFGradients._fields)), status
