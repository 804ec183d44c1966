"""``reference.lif``, fused over time, with one program an item."""

import triton
import triton.language as tl

from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.tiles import Tiling, Value, fetch, neurons_of, times_matrix
from convexsnn.kernels.lif_types import LIFResult, Neurons, Reset


@triton.jit
def after_reset(u: Value, s: Value, drop: Value, HARD: tl.constexpr) -> Value:
    """One part of a voltage, which a soft reset lowers by ``drop``."""
    return (1 - s) * u if HARD else u - drop * s


@triton.jit
def _lif(
    current: Value,
    outgoing: Value,
    decay: Value,
    thresholds: Value,
    first_u: Value,
    first_s: Value,
    spikes: Value,
    voltages: Value,
    T: Value,
    B: Value,
    N: Value,
    PARTS: tl.constexpr,
    HARD: tl.constexpr,
    CHUNKS: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    S: tl.constexpr = Tiling(BLOCK, TILES, ROWS)
    item, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    last_u, last_s = first_u + item * PARTS * N, first_s + item * N
    re, s = tl.load(last_u + lanes, lanes < N, 0), tl.load(last_s + lanes, lanes < N, 0)
    im = tl.load(last_u + (PARTS - 1) * N + lanes, lanes < N, 0)
    t = tl.zeros((), tl.int64)
    while t < T:
        here = (t * B + item) * N
        for tile in range(TILES):
            at = neurons_of(tile, S)
            re, s = fetch(re, last_u + at, at < N, S), fetch(s, last_s + at, at < N, S)
            threshold, fade = tl.load(thresholds + at, at < N, 0), tl.load(decay + at, at < N, 0)
            drive = tl.load(current + here + at, at < N, 0)
            if CHUNKS:
                drive += times_matrix(last_s, outgoing, at, N, S, CHUNKS)
            a = after_reset(re, s, threshold, HARD)
            re = fade * a + drive
            if PARTS == 2:
                b = after_reset(fetch(im, last_u + N + at, at < N, S), s, 0.0, HARD)
                turn = tl.load(decay + N + at, at < N, 0)
                re, im = re - turn * b, fade * b + turn * a
                tl.store(voltages + 2 * here + N + at, im, at < N)
            s = (re > threshold).to(re.dtype)
            tl.store(spikes + here + at, s, at < N)
            tl.store(voltages + PARTS * here + at, re, at < N)
        tl.debug_barrier()
        last_u, last_s, t = voltages + PARTS * here, spikes + here, t + 1


def lif(neurons: Neurons, reset: Reset) -> LIFResult:
    (T, B, N), parts = neurons.current.shape, len(neurons.decay)
    result = LIFResult(neurons.current.new_empty(T, B, N), neurons.current.new_empty(T, B, parts, N))
    tiles.launch(
        _lif,
        B,
        current=neurons.current,
        outgoing=neurons.recurrent.T,
        decay=neurons.decay,
        thresholds=neurons.threshold,
        first_u=neurons.u,
        first_s=neurons.s,
        **result._asdict(),
        T=T,
        B=B,
        N=N,
        PARTS=parts,
        HARD=reset.hard,
        **tiles.product_layout(N, len(neurons.recurrent)),
    )
    return result
