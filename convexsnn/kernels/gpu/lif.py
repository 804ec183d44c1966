"""``reference.lif`` and its backward pass, fused over time."""

import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.buffers import lif_gradients
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.surrogates import compete, pull_back
from convexsnn.kernels.gpu.tiles import Value, fetch, flush, keep, times_matrix


@triton.jit
def _forward(
    current: Value, outgoing: Value, decay: Value, thresholds: Value, u0: Value, s0: Value,
    spikes: Value, voltages: Value, T: Value, B: Value, N: Value,
    PARTS: tl.constexpr, HARD: tl.constexpr, CHUNKS: tl.constexpr,
    BLOCK: tl.constexpr, TILES: tl.constexpr, ROWS: tl.constexpr,
) -> None:  # fmt: skip
    item, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    last_u, last_s = u0 + item * PARTS * N, s0 + item * N
    re, s = tl.load(last_u + lanes, lanes < N, 0), tl.load(last_s + lanes, lanes < N, 0)
    im = tl.load(last_u + (PARTS - 1) * N + lanes, lanes < N, 0)
    t = tl.zeros((), tl.int64)
    while t < T:
        here = (t * B + item) * N
        for tile in range(TILES):
            at = tile * BLOCK + lanes
            re, s = fetch(re, last_u + at, at < N, TILES), fetch(s, last_s + at, at < N, TILES)
            threshold, fade = tl.load(thresholds + at, at < N, 0), tl.load(decay + at, at < N, 0)
            drive = tl.load(current + here + at, at < N, 0)
            if CHUNKS:
                drive += times_matrix(last_s, outgoing, at, N, ROWS, CHUNKS)
            a = (1 - s) * re if HARD else re - threshold * s
            re = fade * a + drive
            if PARTS == 2:
                im, turn = fetch(im, last_u + N + at, at < N, TILES), tl.load(decay + N + at, at < N, 0)
                b = (1 - s) * im if HARD else im
                re, im = re - turn * b, fade * b + turn * a
                tl.store(voltages + 2 * here + N + at, im, at < N)
            s = (re > threshold).to(re.dtype)
            tl.store(spikes + here + at, s, at < N)
            tl.store(voltages + PARTS * here + at, re, at < N)
        tl.debug_barrier()
        last_u, last_s, t = voltages + PARTS * here, spikes + here, t + 1


@triton.jit
def _backward(
    g_spikes: Value, spikes: Value, voltages: Value, recurrent: Value, decay: Value, thresholds: Value,
    u0: Value, s0: Value, constants: Value,
    g_current: Value, g_u: Value, g_s: Value, g_decay: Value, g_threshold: Value, T: Value, B: Value, N: Value,
    PARTS: tl.constexpr, HARD: tl.constexpr, ATTACHED: tl.constexpr, KIND: tl.constexpr, CHUNKS: tl.constexpr,
    BLOCK: tl.constexpr, TILES: tl.constexpr, ROWS: tl.constexpr,
) -> None:  # fmt: skip
    real: tl.constexpr = spikes.dtype.element_ty
    item, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    g_u, g_decay = g_u + item * PARTS * N, g_decay + item * PARTS * N
    g_s, g_threshold, parameter = g_s + item * N, g_threshold + item * N, tl.load(constants).to(real)
    g_re, g_im = tl.load(g_u + lanes, lanes < N, 0), tl.load(g_u + (PARTS - 1) * N + lanes, lanes < N, 0)
    gs, sum_level = tl.zeros_like(g_re), tl.zeros_like(g_re)
    sum_fade, sum_turn = tl.zeros_like(g_re), tl.zeros_like(g_re)
    t = tl.zeros((), tl.int64) + T - 1
    while t >= 0:
        here = (t * B + item) * N
        last_u = tl.where(t > 0, voltages + PARTS * (here - B * N), u0 + item * PARTS * N)
        last_s = tl.where(t > 0, spikes + here - B * N, s0 + item * N)
        top, total, average = tl.zeros((), real), tl.full((), 1, real), tl.zeros((), real)
        if KIND == 4:
            for tile in range(TILES):
                at = tile * BLOCK + lanes
                margin = tl.load(voltages + PARTS * here + at, at < N, -float("inf"))
                margin -= tl.load(thresholds + at, at < N, 0)
                grad = fetch(gs, g_s + at, at < N, TILES) + tl.load(g_spikes + here + at, at < N, 0)
                top, total, average = compete(margin, grad, parameter, top, total, average)
        for tile in range(TILES):
            at = tile * BLOCK + lanes
            threshold, fade = tl.load(thresholds + at, at < N, 0), tl.load(decay + at, at < N, 0)
            margin = tl.load(voltages + PARTS * here + at, at < N, -float("inf")) - threshold
            grad = fetch(gs, g_s + at, at < N, TILES) + tl.load(g_spikes + here + at, at < N, 0)
            gm = pull_back(margin, grad, parameter, top, total, average, KIND)
            g_re = fetch(g_re, g_u + at, at < N, TILES) + gm
            tl.store(g_current + here + at, g_re, at < N)
            re, s = tl.load(last_u + at, at < N, 0), tl.load(last_s + at, at < N, 0)
            a = (1 - s) * re if HARD else re - threshold * s
            sum_fade = fetch(sum_fade, g_decay + at, at < N, TILES) + g_re * a
            back, gs = fade * g_re, tl.zeros_like(g_re)
            if PARTS == 2:
                im, turn = tl.load(last_u + N + at, at < N, 0), tl.load(decay + N + at, at < N, 0)
                g_im, b = fetch(g_im, g_u + N + at, at < N, TILES), (1 - s) * im if HARD else im
                sum_turn = fetch(sum_turn, g_decay + N + at, at < N, TILES) + g_im * a - g_re * b
                sum_fade, back, g_im = sum_fade + g_im * b, back + turn * g_im, fade * g_im - turn * g_re
                if HARD:
                    gs, g_im = -g_im * im, g_im * (1 - s)
                g_im = keep(g_im, g_u + N + at, at < N, TILES)
                sum_turn = keep(sum_turn, g_decay + N + at, at < N, TILES)
            gs = gs - back * (re if HARD else threshold) if ATTACHED else tl.zeros_like(gs)
            sum_level = fetch(sum_level, g_threshold + at, at < N, TILES) - (gm if HARD else gm + back * s)
            g_re = keep(back * (1 - s) if HARD else back, g_u + at, at < N, TILES)
            gs = keep(gs, g_s + at, at < N, TILES)
            sum_fade = keep(sum_fade, g_decay + at, at < N, TILES)
            sum_level = keep(sum_level, g_threshold + at, at < N, TILES)
        if CHUNKS:
            tl.debug_barrier()
            for tile in range(TILES):
                at = tile * BLOCK + lanes
                fed_back = times_matrix(g_current + here, recurrent, at, N, ROWS, CHUNKS)
                gs = keep(fetch(gs, g_s + at, at < N, TILES) + fed_back, g_s + at, at < N, TILES)
        t -= 1
    flush(g_re, g_u + lanes, lanes < N, TILES)
    flush(gs, g_s + lanes, lanes < N, TILES)
    flush(sum_fade, g_decay + lanes, lanes < N, TILES)
    flush(sum_level, g_threshold + lanes, lanes < N, TILES)
    if PARTS == 2:
        flush(g_im, g_u + N + lanes, lanes < N, TILES)
        flush(sum_turn, g_decay + N + lanes, lanes < N, TILES)


def forward(
    current: Tensor, recurrent: Tensor, decay: Tensor, threshold: Tensor, u: Tensor, s: Tensor, hard: bool
) -> tuple[Tensor, Tensor]:
    T, B, N = current.shape
    spikes, voltages = current.new_empty(T, B, N), current.new_empty(T, B, len(decay), N)
    given, sizes = (current, recurrent.T, decay, threshold, u, s), tiles.product_layout(N, len(recurrent))
    tiles.launch(_forward, B, *given, spikes, voltages, T, B, N, PARTS=len(decay), HARD=hard, **sizes)
    return spikes, voltages


def recurrent_gradient(spikes: Tensor, grads: Tensor) -> Tensor:
    return grads.T @ spikes


def backward(
    g_spikes: Tensor, g_last: Tensor, spikes: Tensor, voltages: Tensor, recurrent: Tensor, decay: Tensor,
    threshold: Tensor, u: Tensor, s: Tensor, hard: bool, detach_reset: bool, kind: int, parameter: float,
) -> tuple[Tensor, ...]:  # fmt: skip
    result, sizes = lif_gradients(spikes, g_last), tiles.product_layout(s.shape[1], len(recurrent))
    tiles.launch(
        _backward, len(s), g_spikes, spikes, voltages, recurrent, decay, threshold, u, s,
        tiles.scalars(spikes, parameter), *result, *spikes.shape,
        PARTS=len(decay), HARD=hard, ATTACHED=not detach_reset, KIND=kind, **sizes,
    )  # fmt: skip
    return result
