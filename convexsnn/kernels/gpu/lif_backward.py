"""Backpropagation through ``lif``, fused over time, with one program an item."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels import fused_backward
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.lif import after_reset
from convexsnn.kernels.gpu.surrogates import COMPETITIVE, Softmax, compete, no_spike, pull_back
from convexsnn.kernels.gpu.tiles import Number, Tiling, Value, fetch, flush, keep, neurons_of, real_of, times_matrix
from convexsnn.kernels.lif_types import LIFCotangent, LIFItemGradients, Neurons, Reset
from convexsnn.kernels.surrogate_codes import SurrogateCode


class _Gradients(NamedTuple):
    """Either pointers to an item's rows, or the tile of each that is in hand."""

    re: Value  # of the voltage, as is im
    im: Value
    threshold: Value
    fade: Value  # of the decay's real part
    turn: Value  # of its imaginary part


class _Layer(NamedTuple):
    decay: Value
    threshold: Value
    parameter: Value  # of the surrogate
    N: Value


class _Step(NamedTuple):
    """Pointers to one step's rows."""

    voltage: Value
    last_u: Value  # what it started from, as is the next
    last_s: Value
    g_spikes: Value  # from the loss
    g_current: Value


@triton.jit
def _margin(layer: _Layer, step: _Step, at: Value) -> Value:
    return tl.load(step.voltage + at, at < layer.N, -float("inf")) - tl.load(layer.threshold + at, at < layer.N, 0)


@triton.jit
def _softmax(gs: Value, g_s: Value, layer: _Layer, step: _Step, S: tl.constexpr, KIND: tl.constexpr) -> Softmax:
    sums = no_spike(gs.dtype)
    if KIND == COMPETITIVE:
        for tile in range(S.TILES):
            at = neurons_of(tile, S)
            grad = fetch(gs, g_s + at, at < layer.N, S) + tl.load(step.g_spikes + at, at < layer.N, 0)
            sums = compete(_margin(layer, step, at), grad, layer.parameter, sums)
    return sums


@triton.jit
def _undo_update(
    g_margin: Value,
    held: _Gradients,
    rows: _Gradients,
    layer: _Layer,
    step: _Step,
    at: Value,
    S: tl.constexpr,
    PARTS: tl.constexpr,
    HARD: tl.constexpr,
) -> tuple[_Gradients, Value]:
    """Carry a tile's gradients back through the leak and the reset. Also returns that of the spikes that reset."""
    N, live = layer.N, at < layer.N
    g_re = fetch(held.re, rows.re + at, live, S) + g_margin
    tl.store(step.g_current + at, g_re, live)
    threshold, fade = tl.load(layer.threshold + at, live, 0), tl.load(layer.decay + at, live, 0)
    re, s = tl.load(step.last_u + at, live, 0), tl.load(step.last_s + at, live, 0)
    a = after_reset(re, s, threshold, HARD)
    g_fade = fetch(held.fade, rows.fade + at, live, S) + g_re * a
    g_a, gs, g_im, g_turn = fade * g_re, tl.zeros_like(g_re), held.im, held.turn
    if PARTS == 2:
        im, turn = tl.load(step.last_u + N + at, live, 0), tl.load(layer.decay + N + at, live, 0)
        g_im, b = fetch(g_im, rows.im + at, live, S), after_reset(im, s, 0.0, HARD)
        g_turn = fetch(g_turn, rows.turn + at, live, S) + g_im * a - g_re * b
        g_fade, g_a, g_im = g_fade + g_im * b, g_a + turn * g_im, fade * g_im - turn * g_re
        if HARD:
            gs, g_im = -g_im * im, g_im * (1 - s)
        g_im, g_turn = keep(g_im, rows.im + at, live, S), keep(g_turn, rows.turn + at, live, S)
    g_threshold = fetch(held.threshold, rows.threshold + at, live, S) - (g_margin if HARD else g_margin + g_a * s)
    g_re = keep(g_a * (1 - s) if HARD else g_a, rows.re + at, live, S)
    g_threshold, g_fade = keep(g_threshold, rows.threshold + at, live, S), keep(g_fade, rows.fade + at, live, S)
    return _Gradients(g_re, g_im, g_threshold, g_fade, g_turn), gs - g_a * (re if HARD else threshold)


@triton.jit
def _undo_recurrence(
    gs: Value, g_s: Value, recurrent: Value, step: _Step, N: Value, S: tl.constexpr, CHUNKS: tl.constexpr
) -> Value:
    tl.debug_barrier()  # every warp has stored its part of the current's gradient
    for tile in range(S.TILES):
        at = neurons_of(tile, S)
        fed_back = times_matrix(step.g_current, recurrent, at, N, S, CHUNKS)
        gs = keep(fetch(gs, g_s + at, at < N, S) + fed_back, g_s + at, at < N, S)
    return gs


@tiles.kernel
def _lif_backward(
    g_spikes: Value,
    spikes: Value,
    voltages: Value,
    recurrent: Value,
    decay: Value,
    thresholds: Value,
    first_u: Value,
    first_s: Value,
    parameter: Number,
    g_current: Value,
    g_decay: Value,
    g_threshold: Value,
    g_u: Value,
    g_s: Value,
    T: Value,
    B: Value,
    N: Value,
    PARTS: tl.constexpr,
    HARD: tl.constexpr,
    ATTACHED: tl.constexpr,
    KIND: tl.constexpr,
    CHUNKS: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    S: tl.constexpr = Tiling(BLOCK, TILES, ROWS)
    item, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    layer = _Layer(decay, thresholds, real_of(parameter, spikes.dtype.element_ty), N)
    g_u, g_decay, g_s, imaginary = g_u + item * PARTS * N, g_decay + item * PARTS * N, g_s + item * N, (PARTS - 1) * N
    rows = _Gradients(g_u, g_u + imaginary, g_threshold + item * N, g_decay, g_decay + imaginary)
    gs = tl.zeros((BLOCK,), spikes.dtype.element_ty)
    held = _Gradients(tl.load(rows.re + lanes, lanes < N, 0), tl.load(rows.im + lanes, lanes < N, 0), gs, gs, gs)
    t = tl.zeros((), tl.int64) + T - 1

    while t >= 0:
        here = (t * B + item) * N
        last_u = tl.where(t > 0, voltages + PARTS * (here - B * N), first_u + item * PARTS * N)
        last_s = tl.where(t > 0, spikes + here - B * N, first_s + item * N)
        step = _Step(voltages + PARTS * here, last_u, last_s, g_spikes + here, g_current + here)
        softmax = _softmax(gs, g_s, layer, step, S, KIND)
        for tile in range(TILES):
            at = neurons_of(tile, S)
            grad = fetch(gs, g_s + at, at < N, S) + tl.load(step.g_spikes + at, at < N, 0)
            g_margin = pull_back(_margin(layer, step, at), grad, layer.parameter, softmax, KIND)
            held, gs = _undo_update(g_margin, held, rows, layer, step, at, S, PARTS, HARD)
            gs = keep(gs if ATTACHED else tl.zeros_like(gs), g_s + at, at < N, S)
        if CHUNKS:
            gs = _undo_recurrence(gs, g_s, recurrent, step, N, S, CHUNKS)
        t -= 1

    flush(gs, g_s + lanes, lanes < N, S)
    flush(held.re, rows.re + lanes, lanes < N, S)
    flush(held.fade, rows.fade + lanes, lanes < N, S)
    flush(held.threshold, rows.threshold + lanes, lanes < N, S)
    if PARTS == 2:
        flush(held.im, rows.im + lanes, lanes < N, S)
        flush(held.turn, rows.turn + lanes, lanes < N, S)


def lif_backward(
    neurons: Neurons, reset: Reset, surrogate: SurrogateCode, voltages: Tensor, grad: LIFCotangent
) -> Neurons:
    T, B, parts, N = voltages.shape

    def carry_back(spikes: Tensor, result: LIFItemGradients) -> None:
        torch.gt(voltages[:, :, 0], neurons.threshold, out=spikes)
        tiles.launch(
            _lif_backward,
            B,
            g_spikes=grad.spikes,
            spikes=spikes,
            voltages=voltages,
            recurrent=neurons.recurrent,
            decay=neurons.decay,
            thresholds=neurons.threshold,
            first_u=neurons.u,
            first_s=neurons.s,
            **tiles.scalars(parameter=surrogate.parameter),
            **{f"g_{name}": value for name, value in result._asdict().items()},
            T=T,
            B=B,
            N=N,
            PARTS=parts,
            HARD=reset.hard,
            ATTACHED=not reset.detached,
            KIND=surrogate.kind,
            **tiles.product_layout(N, len(neurons.recurrent)),
        )

    return fused_backward.through_lif(carry_back, lambda spikes, grads: grads.T @ spikes, neurons, voltages, grad)
