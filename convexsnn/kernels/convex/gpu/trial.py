"""``reference.trial``, one program an item."""

import torch
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.convex import types
from convexsnn.kernels.convex.gpu.bursts import Limits
from convexsnn.kernels.convex.gpu.network import derive
from convexsnn.kernels.convex.gpu.spiking import Item, Progress, run_item
from convexsnn.kernels.convex.gpu.synapses import Synapses
from convexsnn.kernels.convex.types import Averages, Dynamics, Layer, TrialResult, TrialStart, Window, burst_window
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.status import DONE, NOT_FINITE, OVERFLOW
from convexsnn.kernels.gpu.tiles import Number, Tiling, Value, all_finite, flush, keep, neurons_of, real_of

_NEVER = tl.constexpr(types.NEVER)
_LAUNCH_SPIKES = 2**16  # of a solver's item. Between launches, Python sees Ctrl-C.
_LAUNCH_WINDOWS = 4  # and at least so many burst windows, since each launch must find out anew that an item is stuck


@tiles.kernel
def _trial(
    margins: Value,
    speeds: Value,
    times: Value,
    matrix: Value,
    counts: Value,
    status: Value,
    fired: Value,
    log: Value,
    leak: Number,
    settle: Number,
    duration: Number,
    N: Value,
    budget: Number,
    check_every: Number,
    room: Number,
    pause_after: Number,
    LEAKY: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """It goes on from the margins, times and results that the last launch left."""
    S: tl.constexpr = Tiling(BLOCK, TILES, ROWS)
    index, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    row, window = index * N, Window(real_of(settle, tl.float64), real_of(duration, tl.float64))
    margin, speed = tl.load(margins + row + lanes, lanes < N, 0), tl.load(speeds + row + lanes, lanes < N, 0)
    limits, rate = Limits(budget, check_every), real_of(leak, tl.float64)
    item = Item(
        margins + row, speeds + row, counts + row, None, speed, log + index * room * 2, room, rate, window, limits
    )
    no_readout = Synapses(matrix, matrix, matrix, tl.zeros((), margin.dtype), N, 0)
    unread = tl.zeros((ROWS,), tl.float64)
    state = Progress(margin, tl.load(times + index), unread, tl.load(fired + index), tl.load(status + index))
    state = run_item(state, state.fired + pause_after, item, no_readout, S, LEAKY, True)
    tl.debug_barrier()  # a slow warp may not yet have read where the last launch ended
    flush(state.margin, margins + row + lanes, lanes < N, S)
    tl.store(times + index, state.now)
    tl.store(status + index, state.status)
    tl.store(fired + index, state.fired)


def trial(start: TrialStart, matrix: Tensor, dyn: Dynamics, window: Window, room: int) -> TrialResult:
    (batch, N), result = start.margin.shape, TrialResult.empty(start.margin, room)
    margins, times = start.margin.clone(memory_format=torch.contiguous_format), result.log.new_zeros(batch)
    speeds, matrix = start.speed.contiguous(), matrix.contiguous()
    while True:
        tiles.launch(
            _trial,
            batch,
            margins=margins,
            speeds=speeds,
            times=times,
            matrix=matrix,
            **result._asdict(),
            **tiles.scalars(leak=dyn.leak, **window._asdict()),
            N=N,
            budget=int(dyn.max_spikes),
            check_every=dyn.check_every(N),
            room=room,
            pause_after=max(_LAUNCH_SPIKES, _LAUNCH_WINDOWS * burst_window(N)),
            LEAKY=dyn.leak > 0,
            **tiles.layout(N),
        )
        if not ((times < window.duration) & (result.status == 0)).any():
            return result


@tiles.kernel
def _layer_trial(
    drives: Value,
    matrix: Value,
    encoder: Value,
    decoder: Value,
    thresholds: Value,
    pulls: Value,
    bias: Value,
    margins: Value,
    speeds: Value,
    mean: Value,
    rates: Value,
    status: Value,
    leak: Number,
    cost: Number,
    settle: Number,
    duration: Number,
    rest_factor: Number,
    N: Value,
    M: Value,
    budget: Number,
    check_every: Number,
    LEAKY: tl.constexpr,
    MATRIX: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    S: tl.constexpr = Tiling(BLOCK, TILES, ROWS)
    real: tl.constexpr = drives.dtype.element_ty
    index, k = tl.program_id(0).to(tl.int64), tl.arange(0, ROWS)
    drives, margins, speeds, rates = drives + index * N, margins + index * N, speeds + index * N, rates + index * N
    rest, window = real_of(rest_factor, real), Window(real_of(settle, tl.float64), real_of(duration, tl.float64))
    margin, speed, finite = tl.zeros((BLOCK,), real), tl.zeros((BLOCK,), real), tl.full((), 1, tl.int1)
    for tile in range(TILES):
        at = neurons_of(tile, S)
        drive, pull = tl.load(drives + at, at < N, 0), tl.load(pulls + at, at < N, 0)
        threshold = tl.load(thresholds + at, at < N, 0)
        finite &= all_finite(tl.where(threshold == threshold, drive, threshold))
        margin = tl.maximum(drive - threshold - (rest * pull if LEAKY else 0), -_NEVER)
        speed = real_of(leak, real) * margin if LEAKY else tl.where(threshold < float("inf"), pull, 0)
        margin, speed = keep(margin, margins + at, at < N, S), keep(speed, speeds + at, at < N, S)
        tl.store(rates + at, 0, at < N)
    tl.debug_barrier()

    net = Synapses(matrix, encoder, decoder, real_of(cost, real), N, M)
    item = Item(
        margins, speeds, rates, None, speed, None, 0, real_of(leak, tl.float64), window, Limits(budget, check_every)
    )
    now, area, fired = tl.zeros((), tl.float64), tl.zeros((ROWS,), tl.float64), tl.zeros((), tl.int64)
    state = Progress(margin, now, area, fired, tl.where(finite, DONE, NOT_FINITE).to(tl.int64))
    state = run_item(state, budget + 1, item, net, S, LEAKY, MATRIX)

    per_second: Value = 1 / (window.duration - window.settle)
    y = (state.area * per_second).to(real) + rest * tl.load(bias + k, k < M, 0)
    outcome = tl.where(all_finite(y) | (state.status != DONE), state.status, OVERFLOW)
    tl.store(mean + index * M + k, tl.where(outcome == DONE, y, float("nan")), k < M)
    tl.store(status + index, outcome)
    tl.debug_barrier()  # the last spike has been counted
    for tile in range(TILES):
        at = neurons_of(tile, S)
        counts = tl.load(rates + at, at < N, 0)
        tl.debug_barrier()  # as in tiles.keep
        tl.store(rates + at, counts * per_second.to(real), at < N)


def layer_trial(drive: Tensor, layer: Layer, window: Window) -> tuple[Averages, Tensor]:
    (batch, N), M, dyn = drive.shape, len(layer.weights.bias), layer.dyn
    net, result = derive(layer), Averages(drive.new_empty(batch, M), drive.new_empty(batch, N))
    matrix, status = net.matrix(), drive.new_empty(batch, dtype=torch.int64)
    tiles.launch(
        _layer_trial,
        batch,
        drives=drive,
        matrix=matrix,
        encoder=net.encoder,
        decoder=net.decoder,
        thresholds=net.thresholds,
        pulls=net.pulls,
        bias=layer.weights.bias,
        margins=drive.new_empty(batch, N),
        speeds=drive.new_empty(batch, N),
        **result._asdict(),
        status=status,
        **tiles.scalars(
            leak=dyn.leak, cost=dyn.spike_cost, rest_factor=window.rest_factor(dyn.leak), **window._asdict()
        ),
        N=N,
        M=M,
        budget=int(dyn.max_spikes),
        check_every=dyn.check_every(N),
        LEAKY=dyn.leak > 0,
        MATRIX=len(matrix) > 0,
        **tiles.layout(N, M),
    )
    return result, status
