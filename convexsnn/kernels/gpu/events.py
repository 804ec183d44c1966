"""From spike to spike under constant input. See ``reference.convex.events``."""

import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.tiles import Value, fetch, highest, keep, recurrent_row, watch_burst
from convexsnn.kernels.types import Bounces, Dynamics, Network, burst_window


@triton.jit
def _span(leak: Value, time: Value, LEAKY: tl.constexpr) -> Value:
    if LEAKY:
        time = (1 - tl.exp(-leak * time)) / leak
    return time


@triton.jit
def _events(
    margins: Value, speeds: Value, matrix: Value, encoder: Value, decoder: Value, constants: Value,
    mean: Value, counts: Value, status: Value, fired_by: Value, log: Value,
    N: Value, M: Value, budget: Value, window: Value, room: Value,
    LEAKY: tl.constexpr, MATRIX: tl.constexpr, BLOCK: tl.constexpr, TILES: tl.constexpr, ROWS: tl.constexpr,
) -> None:  # fmt: skip
    real: tl.constexpr = margins.dtype.element_ty
    item = tl.program_id(0).to(tl.int64)
    margins, speeds, counts = margins + item * N, speeds + item * N, counts + item * N
    leak, cost = tl.load(constants), tl.load(constants + 1).to(real)
    settle, duration = tl.load(constants + 2), tl.load(constants + 3)
    lanes, k, never = tl.arange(0, BLOCK), tl.arange(0, ROWS), tl.full((), float("inf"), real)
    margin, speed = tl.load(margins + lanes, lanes < N, 0), tl.load(speeds + lanes, lanes < N, 0)
    bounce, area, column = tl.zeros((ROWS,), tl.float64), tl.zeros((ROWS,), tl.float64), tl.zeros((ROWS,), real)
    now, decay, span = tl.zeros((), tl.float64), tl.full((), 1, tl.float64), tl.zeros((), tl.float64)
    neuron, burst, fired = tl.zeros((), tl.int32), tl.zeros((), tl.int64), tl.zeros((), tl.int64)
    lowest, earlier, outcome = never, never, tl.zeros((), tl.int64)

    while (now < duration) & (outcome == 0):
        top, above, best, rising = -never, tl.zeros((), tl.int32), -never, tl.zeros((), tl.int32)
        for tile in range(TILES):  # apply the last spike, and look for the next
            at = tile * BLOCK + lanes
            speed = fetch(speed, speeds + at, at < N, TILES)
            row = recurrent_row(neuron, column, at, matrix, encoder, cost, N, M, ROWS, MATRIX)
            margin = decay.to(real) * fetch(margin, margins + at, at < N, TILES) + span.to(real) * speed
            margin = keep(margin - tl.where(fired > 0, row, 0), margins + at, at < N, TILES)
            top, above = highest(margin, at, N, top, above)
            score = tl.where(speed > 1e-30, margin / tl.maximum(speed, 1e-30), -never)
            best, rising = highest(score, at, N, best, rising)

        wait = tl.minimum(tl.where(top > 0, 0, -best).to(tl.float64), 1e30)
        neuron, decay, pause = tl.where(top > 0, above, rising), 1 / (1 + leak * wait), wait
        span = wait * decay
        if LEAKY:
            pause = tl.where(best == -never, wait, -tl.log(decay) / leak)
        inside = tl.minimum(pause, duration - now)
        area += bounce * (
            _span(leak, inside, LEAKY) - _span(leak, tl.minimum(tl.maximum(settle - now, 0), inside), LEAKY)
        )
        now += pause
        if now < duration:
            burst, lowest, earlier, stuck = watch_burst(top, burst, lowest, earlier, budget, window)
            burst, lowest, earlier = (
                tl.where(top > 0, burst, 0),
                tl.where(top > 0, lowest, never),
                tl.where(top > 0, earlier, never),
            )
            tl.store(log + (item * room + fired) * 2, now, fired < room)
            tl.store(log + (item * room + fired) * 2 + 1, neuron.to(tl.float64), fired < room)
            fired += 1
            outcome = tl.where(stuck & (top > 0), 2, fired > budget).to(tl.int64)
            if now >= settle:
                tl.atomic_add(counts + neuron, 1.0, sem="relaxed")
            column = tl.load(decoder + k * N + neuron, k < M, 0)
            bounce = decay * bounce + column
    tl.store(mean + item * M + k, (area / (duration - settle)).to(real), k < M)
    tl.store(status + item, outcome)
    tl.store(fired_by + item, fired)


def events(
    margin: Tensor, speed: Tensor, net: Network, dyn: Dynamics, settle: float, duration: float,
    matrix: Tensor | None = None, room: int = 0,
) -> Bounces:  # fmt: skip
    (batch, N), M = margin.shape, len(net.bias)
    result, matrix = Bounces.empty(margin, M, room), net.matrix(dyn.spike_cost) if matrix is None else matrix
    tiles.launch(
        _events, batch, margin.clone(), speed, matrix, net.encoder.T, net.decoder,
        tiles.scalars(margin, dyn.leak, dyn.spike_cost, settle, duration),
        *result, N, M, int(dyn.max_spikes), burst_window(N), room,
        LEAKY=dyn.leak > 0, MATRIX=len(matrix) > 0, **tiles.layout(N, M),
    )  # fmt: skip
    return result
