"""``reference.ramp``, one program an item."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.convex import ramp_types, types
from convexsnn.kernels.convex.gpu.bursts import Limits
from convexsnn.kernels.convex.gpu.network import derive
from convexsnn.kernels.convex.gpu.polish import Face, chunk_of, effect, slide
from convexsnn.kernels.convex.gpu.spiking import Item, Progress, run_item
from convexsnn.kernels.convex.gpu.synapses import Synapses
from convexsnn.kernels.convex.ramp_types import AFTER_POLISH, Accuracy, Solved, at_unit_jump, rounding_of
from convexsnn.kernels.convex.types import Layer, Window
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.status import DONE, NOT_FINITE, OVERFLOW, STUCK, UNPOLISHED
from convexsnn.kernels.gpu.tiles import Number, Tiling, Value, all_finite, fetch, keep, neurons_of, real_of

MOST_POLISHED = 4096  # neurons, which a polish holds in one tile
_WEIGHTS_A_CHUNK = 4096  # of Uᵀ, in a polish
_NEVER, _THRESHOLD = tl.constexpr(types.NEVER), tl.constexpr(ramp_types.THRESHOLD)
_SPARE_STAGES = tl.constexpr(ramp_types.SPARE_STAGES)
_SUM_ROUNDING = tl.constexpr(ramp_types.SUM_ROUNDING)


class _Rows(NamedTuple):
    """Pointers to an item's rows, which a ramp works in."""

    margins: Value
    speeds: Value
    areas: Value  # the integral of each neuron's count of spikes over the window


@triton.jit
def _fire(
    speed: Value, rows: _Rows, net: Synapses, window: Window, limits: Limits, S: tl.constexpr, MATRIX: tl.constexpr
) -> Progress:
    """``speed`` is the tile in hand. The areas can be read as soon as it returns."""
    margin = tl.full(speed.shape, -_THRESHOLD, speed.dtype)
    tl.debug_barrier()  # the last areas have been read
    for tile in range(S.TILES):
        at = neurons_of(tile, S)
        keep(margin, rows.margins + at, at < net.N, S)
        tl.store(rows.areas + at, 0, at < net.N)
    tl.debug_barrier()
    now, nothing = tl.zeros((), tl.float64), tl.zeros((), tl.int64)
    item = Item(rows.margins, rows.speeds, None, rows.areas, speed, None, 0, now, window, limits)
    state = Progress(margin, now, tl.zeros((S.ROWS,), tl.float64), nothing, nothing + DONE)
    state = run_item(state, limits.budget + 1, item, net, S, False, MATRIX)
    tl.debug_barrier()
    return state


@triton.jit
def _polish(
    face: Face,
    demand: Value,
    a: Value,
    rounding: Value,
    rows: _Rows,
    net: Synapses,
    window: Window,
    limits: Limits,
    S: tl.constexpr,
    CHUNK: tl.constexpr,
) -> tuple[Value, Value]:
    free, wide = a > 0, demand.to(tl.float64)
    outcome, stages = tl.full((), UNPOLISHED, tl.int64), 2 * face.N + _SPARE_STAGES
    while (outcome == UNPOLISHED) & (stages > 0):
        a, bounded = slide(face, wide, a, free, rounding, CHUNK)
        left, allowed = wide - effect(face, a, CHUNK), rounding + tl.sum(a, 0) * _SUM_ROUNDING
        free, highest = a > 0, tl.max(left, 0) - allowed
        miss = tl.where(free, tl.abs(left), left)
        outcome = tl.where(tl.max(miss, 0) <= allowed, DONE, outcome)
        outcome = tl.where(bounded, outcome, STUCK)
        if bounded & (highest > 0):
            speed = tl.maximum((left - allowed) / highest, -_NEVER).to(demand.dtype)
            more = _fire(speed, rows, net, window, limits, S, True)
            free |= tl.load(rows.areas + face.at, face.at < face.N, 0) > 0
            outcome = tl.where(more.status == DONE, outcome, more.status)
        stages -= 1
    return a, outcome


@tiles.kernel
def _ramp(
    drives: Value,
    matrix: Value,
    unit: Value,
    shrinks: Value,
    thresholds: Value,
    pulls: Value,
    bias: Value,
    margins: Value,
    speeds: Value,
    mean: Value,
    rates: Value,
    firmness: Value,
    status: Value,
    leak: Number,
    cost: Number,
    to_rate: Number,
    per_area: Number,
    firm: Number,
    lowered: Number,
    rounding: Number,
    duration: Number,
    next_duration: Number,
    N: Value,
    M: Value,
    budget: Number,
    check_every: Number,
    MATRIX: tl.constexpr,
    CHUNK: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """With a ``CHUNK`` it polishes, and then has one tile. ``firmness`` holds the areas until the end."""
    S: tl.constexpr = Tiling(BLOCK, TILES, ROWS)
    real: tl.constexpr = drives.dtype.element_ty
    index = tl.program_id(0).to(tl.int64)
    own, rate = index * N, real_of(leak, real)
    rows, limits = _Rows(margins + own, speeds + own, firmness + own), Limits(budget, check_every)
    demand, size, finite = tl.zeros((BLOCK,), real), tl.zeros((), real), tl.full((), 1, tl.int1)
    for tile in range(TILES):
        at = neurons_of(tile, S)
        drive, shrink = tl.load(drives + own + at, at < N, 0), tl.load(shrinks + at, at < N, 1)
        level = tl.load(thresholds + at, at < N, float("inf")) - tl.load(pulls + at, at < N, 0) / rate
        finite &= all_finite(tl.where(level == level, drive, level))
        demand = (drive - level - real_of(lowered, real) * (tl.abs(drive) + tl.abs(level))) * shrink
        demand, size = keep(demand, rows.speeds + at, at < N, S), tl.maximum(size, tl.max(demand, 0))
    usable = finite & (size < float("inf"))
    for tile in range(TILES):
        at = neurons_of(tile, S)
        demand = fetch(demand, rows.speeds + at, at < N, S) / tl.where(size > 0, size, 1)
        demand = keep(tl.where(usable, tl.maximum(demand, -_NEVER), 0), rows.speeds + at, at < N, S)

    net = Synapses(matrix, unit, unit, None, N, M)
    length, scale = real_of(duration, tl.float64), real_of(per_area, tl.float64)
    state = _fire(demand, rows, net, Window(length / 2, length), limits, S, MATRIX)
    fault = tl.where(finite, OVERFLOW, NOT_FINITE)
    outcome = tl.where(usable, state.status, fault)
    if CHUNK:
        at = tl.arange(0, BLOCK)
        shrink = tl.load(shrinks + at, at < N, 0).to(tl.float64)
        face = Face(unit, real_of(cost, tl.float64) * shrink * shrink, at, N, M)
        a = tl.load(rows.areas + at, at < N, 0).to(tl.float64) * scale
        if outcome == DONE:
            window = Window(tl.zeros((), tl.float64), real_of(next_duration, tl.float64))
            a, outcome = _polish(face, demand, a, real_of(rounding, tl.float64), rows, net, window, limits, S, CHUNK)
        first = tl.zeros((), tl.int32)
        while first < M:
            k = first + tl.arange(0, CHUNK)
            y = (size * tl.sum(chunk_of(face, first, CHUNK) * a[None, :], 1)).to(real) - tl.load(
                bias + k, k < M, 0
            ) / rate
            outcome = tl.where(all_finite(y) | (outcome != DONE), outcome, OVERFLOW)
            tl.store(mean + index * M + k, tl.where(outcome == DONE, y, float("nan")), k < M)
            first += CHUNK
        tl.debug_barrier()  # as in tiles.keep
        tl.store(rates + own + at, (a * size * shrink * real_of(to_rate, tl.float64)).to(real), at < N)
        tl.store(firmness + own + at, tl.where(a > 0, real_of(firm, real), 0), at < N)
    else:
        k = tl.arange(0, ROWS)
        y = size * (state.area * scale).to(real) - tl.load(bias + k, k < M, 0) / rate
        outcome = tl.where(all_finite(y) | (outcome != DONE), outcome, OVERFLOW)
        tl.store(mean + index * M + k, tl.where(outcome == DONE, y, float("nan")), k < M)
        for tile in range(TILES):
            at = neurons_of(tile, S)
            share = tl.load(rows.areas + at, at < N, 0) * scale.to(real)
            tl.debug_barrier()  # as in tiles.keep
            tl.store(rates + own + at, share * size * tl.load(shrinks + at, at < N, 0) * real_of(to_rate, real), at < N)
            tl.store(firmness + own + at, share * real_of(firm, real), at < N)
    tl.store(status + index, outcome)


def _polishing_layout(neurons: int, outputs: int) -> dict[str, int]:
    if neurons > MOST_POLISHED:
        raise ValueError(f"polish=True takes at most {MOST_POLISHED:,} neurons on the Triton back end, got {neurons:,}")
    block = triton.next_power_of_2(neurons)
    chunk = min(triton.next_power_of_2(outputs), _WEIGHTS_A_CHUNK // block)
    return {"BLOCK": block, "TILES": 1, "ROWS": 1, "CHUNK": chunk, "num_warps": min(max(block * chunk // 256, 1), 16)}


def ramp(drive: Tensor, layer: Layer, accuracy: Accuracy) -> tuple[Solved, Tensor]:
    (batch, N), M, (_, how, dyn), empty = drive.shape, len(layer.weights.bias), layer, drive.new_empty
    layout = _polishing_layout(N, M) if accuracy.polish else {**tiles.layout(N, M), "CHUNK": 0}
    scaled, window = at_unit_jump(layer), accuracy.ramp(how.inhibitory)
    net, cost = derive(scaled), scaled.dyn.spike_cost
    shrinks = (net.owns + cost if cost else net.owns).rsqrt()
    unit = net.encoder * shrinks
    matrix = unit.T @ unit if accuracy.polish or N <= types.MATRIX_LIMIT else empty(0)
    result, status = Solved(empty(batch, M), empty(batch, N), empty(batch, N)), empty(batch, dtype=torch.int64)
    numbers = tiles.scalars(
        leak=dyn.leak,
        cost=cost,
        to_rate=dyn.leak / how.jump,
        per_area=1 / (ramp_types.MEAN_LEVEL * window.duration * (window.duration - window.settle)),
        firm=dyn.leak * (ramp_types.FIRM if accuracy.polish else window.duration),
        lowered=ramp_types.DEMAND_ROUNDING * rounding_of(drive),
        rounding=ramp_types.POLISH_ROUNDING * rounding_of(drive),
        duration=window.duration,
        next_duration=AFTER_POLISH.duration,
    )
    tiles.launch(
        _ramp,
        batch,
        drives=drive,
        matrix=matrix,
        unit=unit,
        shrinks=shrinks,
        thresholds=net.thresholds,
        pulls=net.pulls,
        bias=layer.weights.bias,
        margins=empty(batch, N),
        speeds=empty(batch, N),
        **result._asdict(),
        status=status,
        **numbers,
        N=N,
        M=M,
        budget=int(dyn.max_spikes),
        check_every=dyn.check_every(N),
        MATRIX=len(matrix) > 0,
        **layout,
    )
    return result, status
