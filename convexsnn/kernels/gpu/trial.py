"""``reference.trial``, one program an item."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.bursts import Limits, no_burst, one_more, status_of
from convexsnn.kernels.gpu.synapses import Synapses, column_of, row_of
from convexsnn.kernels.gpu.tiles import Tiling, Value, fetch, highest, keep, neurons_of
from convexsnn.kernels.types import Dynamics, Network, TrialResult, TrialStart, Window, burst_window


class _Spike(NamedTuple):
    """A spike, with the leak since the one before."""

    neuron: Value
    column: Value  # of the decoder
    decay: Value
    span: Value


class _Next(NamedTuple):
    neuron: Value
    top: Value  # the largest margin
    wait: Value  # as if there were no leak; 0 if a neuron is above threshold
    never: Value  # whether no neuron will get to threshold


@triton.jit
def _span(leak: Value, time: Value, LEAKY: tl.constexpr) -> Value:
    if LEAKY:
        time = (1 - tl.exp(-leak * time)) / leak
    return time


@triton.jit
def _apply_and_search(
    margin: Value,
    speed: Value,
    margins: Value,
    speeds: Value,
    last: _Spike,
    happened: Value,
    net: Synapses,
    S: tl.constexpr,
    MATRIX: tl.constexpr,
) -> tuple[Value, _Next]:
    """Apply the last spike, if one has happened, in one pass that also finds the next."""
    lowest = tl.full((), -float("inf"), margin.dtype)
    top, above, best, rising = lowest, tl.zeros((), tl.int32), lowest, tl.zeros((), tl.int32)
    for tile in range(S.TILES):
        at = neurons_of(tile, S)
        speed = fetch(speed, speeds + at, at < net.N, S)
        row = row_of(last.neuron, last.column, at, net, S, MATRIX)
        margin = last.decay.to(margin.dtype) * fetch(margin, margins + at, at < net.N, S)
        margin += last.span.to(margin.dtype) * speed
        margin = keep(margin - tl.where(happened, row, 0), margins + at, at < net.N, S)
        top, above = highest(margin, at, net.N, top, above)
        score = tl.where(speed > 1e-30, margin / tl.maximum(speed, 1e-30), lowest)
        best, rising = highest(score, at, net.N, best, rising)
    wait = tl.minimum(tl.where(top > 0, 0, -best).to(tl.float64), 1e30)
    return margin, _Next(tl.where(top > 0, above, rising), top, wait, best == lowest)


@triton.jit
def _read_out(now: Value, pause: Value, leak: Value, window: Window, LEAKY: tl.constexpr) -> Value:
    """The integral of the leak's decay over the part of a pause that lies in the window."""
    inside = tl.minimum(pause, window.duration - now)
    unread = tl.minimum(tl.maximum(window.settle - now, 0), inside)
    return _span(leak, inside, LEAKY) - _span(leak, unread, LEAKY)


@triton.jit
def _trial(
    margins: Value,
    speeds: Value,
    matrix: Value,
    encoder: Value,
    decoder: Value,
    leak: Value,
    cost: Value,
    settle: Value,
    duration: Value,
    mean: Value,
    counts: Value,
    status: Value,
    fired: Value,
    log: Value,
    N: Value,
    M: Value,
    budget: Value,
    check_every: Value,
    room: Value,
    LEAKY: tl.constexpr,
    MATRIX: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    S: tl.constexpr = Tiling(BLOCK, TILES, ROWS)
    real: tl.constexpr = margins.dtype.element_ty
    item, lanes, k = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK), tl.arange(0, ROWS)
    margins, speeds, counts, log = margins + item * N, speeds + item * N, counts + item * N, log + item * room * 2
    net, limits = Synapses(matrix, encoder, decoder, tl.load(cost).to(real), N, M), Limits(budget, check_every)
    leak, window = tl.load(leak), Window(tl.load(settle), tl.load(duration))
    margin, speed = tl.load(margins + lanes, lanes < N, 0), tl.load(speeds + lanes, lanes < N, 0)
    bounce, area, now = tl.zeros((ROWS,), tl.float64), tl.zeros((ROWS,), tl.float64), tl.zeros((), tl.float64)
    last = _Spike(tl.zeros((), tl.int32), tl.zeros((ROWS,), real), tl.full((), 1, tl.float64), now)
    burst, spikes, outcome = no_burst(real), tl.zeros((), tl.int64), tl.zeros((), tl.int64)

    while (now < window.duration) & (outcome == 0):
        margin, coming = _apply_and_search(margin, speed, margins, speeds, last, spikes > 0, net, S, MATRIX)
        decay, pause = 1 / (1 + leak * coming.wait), coming.wait
        if LEAKY:
            pause = tl.where(coming.never, pause, -tl.log(decay) / leak)
        area += bounce * _read_out(now, pause, leak, window, LEAKY)
        now += pause
        if now < window.duration:
            tl.store(log + spikes * 2, now, spikes < room)
            tl.store(log + spikes * 2 + 1, coming.neuron.to(tl.float64), spikes < room)
            if now >= window.settle:
                tl.atomic_add(counts + coming.neuron, 1.0, sem="relaxed")
            spikes += 1
            burst, stuck = one_more(burst, coming.top, limits)
            outcome = status_of(spikes, stuck, limits)
            last = _Spike(coming.neuron, column_of(coming.neuron, net, S), decay, coming.wait * decay)
            bounce = decay * bounce + last.column
    tl.store(mean + item * M + k, (area / (window.duration - window.settle)).to(real), k < M)
    tl.store(status + item, outcome)
    tl.store(fired + item, spikes)


def trial(
    start: TrialStart, net: Network, dyn: Dynamics, window: Window, matrix: Tensor | None = None, room: int = 0
) -> TrialResult:
    (batch, N), M = start.margin.shape, len(net.bias)
    result = TrialResult.empty(start.margin, M, room)
    matrix = net.matrix(dyn.spike_cost) if matrix is None else matrix
    tiles.launch(
        _trial,
        batch,
        margins=start.margin.clone(),
        speeds=start.speed,
        matrix=matrix,
        encoder=net.encoder.T,
        decoder=net.decoder,
        **tiles.scalars(matrix, leak=dyn.leak, cost=dyn.spike_cost, **window._asdict()),
        **result._asdict(),
        N=N,
        M=M,
        budget=int(dyn.max_spikes),
        check_every=burst_window(N),
        room=room,
        LEAKY=dyn.leak > 0,
        MATRIX=len(matrix) > 0,
        **tiles.layout(N, M),
    )
    return result
