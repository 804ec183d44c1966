"""``reference.pairs``, one program for each output of each item."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.convex import pair_types
from convexsnn.kernels.convex.gpu.bursts import Limits
from convexsnn.kernels.convex.gpu.spiking import Item, Progress, run_item
from convexsnn.kernels.convex.gpu.synapses import Synapses
from convexsnn.kernels.convex.pair_types import Pair, PairTrial
from convexsnn.kernels.convex.ramp_types import MEAN_LEVEL, Accuracy
from convexsnn.kernels.convex.types import Dynamics, Window
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.status import DONE, NOT_FINITE, OVERFLOW, UNEXCITED, UNINHIBITED
from convexsnn.kernels.gpu.tiles import Number, Tiling, Value, all_finite, highest, is_finite, neurons_of, real_of

_SILENT, _RAMP_LIFT = tl.constexpr(pair_types.SILENT), tl.constexpr(pair_types.RAMP_LIFT)
_EXPONENT = tl.constexpr(0x7FF << 52)  # the bits of a float64 that hold it
# An output's scratch has the 2 × 2 weights between its leaders, the decoder's row for y_E, and their counts of spikes.
_DECODER, _COUNTS, _SCRATCH = tl.constexpr(4), tl.constexpr(6), tl.constexpr(8)
_NEURONS_A_TILE = 128  # four for each thread of the one warp, which is all that two neurons can use


@triton.jit
def _power_above(size: Value) -> Value:
    return 2 * (size.to(tl.int64, bitcast=True) & _EXPONENT).to(tl.float64, bitcast=True)


@triton.jit
def _wire(scratch: Value, a_E: Value, a_I: Value, jump: Value, inhibitory_jump: Value) -> None:
    place = tl.arange(0, _SCRATCH)
    entries = tl.where(place < _DECODER, inhibitory_jump, 0)
    entries = tl.where(place == 0, -a_E * jump, entries)
    entries = tl.where(place == 1, -a_I * jump, entries)
    tl.store(scratch + place, tl.where(place == _DECODER, jump, entries))
    tl.debug_barrier()


@tiles.kernel
def _pair_trial(
    demands: Value,
    scratches: Value,
    output: Value,
    rates: Value,
    slopes: Value,
    status: Value,
    excitatory_slope: Number,
    inhibitory_slope: Number,
    jump: Number,
    inhibitory_jump: Number,
    least_offset: Number,
    bias: Number,
    headroom: Number,
    threshold: Number,
    leak: Number,
    settle: Number,
    duration: Number,
    level: Number,
    excitatory: Number,
    N: Number,
    budget: Number,
    RAMPED: tl.constexpr,
    EXACT: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
) -> None:
    """Its few scalars are in float64."""
    S: tl.constexpr = Tiling(BLOCK, TILES, 1)
    real: tl.constexpr = demands.dtype.element_ty
    index, never = tl.program_id(0).to(tl.int64), tl.full((), -float("inf"), real)
    p, first, q, second, finite = never, tl.zeros((), tl.int32), never, tl.zeros((), tl.int32), tl.full((), 1, tl.int1)
    for tile in range(TILES):
        at = neurons_of(tile, S)
        demand = tl.load(demands + index * N + at, at < N, 0)
        finite &= all_finite(demand)
        p, first = highest(demand, at, excitatory, p, first)
        q, second = highest(tl.where(at < excitatory, never, demand), at, N, q, second)
    outcome = tl.where(p < _SILENT, UNEXCITED, DONE)
    outcome = tl.where(q < _SILENT, UNINHIBITED, outcome)
    outcome = tl.where(finite, outcome, NOT_FINITE).to(tl.int64)

    a_E, a_I = real_of(excitatory_slope, tl.float64), real_of(inhibitory_slope, tl.float64)
    up, down = real_of(jump, tl.float64), real_of(inhibitory_jump, tl.float64)
    high_E, high_I, steepness, offset = p.to(tl.float64), q.to(tl.float64), a_I - a_E, real_of(least_offset, tl.float64)
    needed, least = (tl.abs(high_I) - high_E) / steepness, tl.maximum(offset, up)
    raised = least * _power_above(tl.maximum(real_of(headroom, tl.float64) * needed / least, 0.5))
    offset, y = tl.where(needed < offset, offset, raised), (high_E - high_I) / steepness
    rate, scratch, lane = real_of(leak, tl.float64), scratches + index * _SCRATCH, tl.arange(0, 2)
    window = Window(real_of(settle, tl.float64), real_of(duration, tl.float64))
    time, now = window.duration - window.settle, tl.zeros((), tl.float64)

    if not EXACT:
        if RAMPED:
            size, lift = _power_above(tl.abs(y)), tl.where(y < 0, _RAMP_LIFT, now)
            margin = tl.zeros((2,), real) - (real_of(threshold, tl.float64) * steepness).to(real)
            excitatory_speed = tl.where(size > 0, steepness * (y / size + lift), 0)
            speed = tl.where(lane == 0, excitatory_speed, 0).to(real)
            _wire(scratch, a_E, a_I, now + 1, down / up)
        else:
            margin = tl.where(lane == 0, high_E + steepness * (offset - real_of(bias, tl.float64) * up), high_I).to(
                real
            )
            speed = (rate * margin).to(real)
            _wire(scratch, a_E, a_I, up, down)
        net = Synapses(scratch, scratch, scratch + _DECODER, tl.zeros((), real), 2, 1)
        limits = Limits(budget, budget + 1)  # a pair's bursts always end
        item = Item(scratch, scratch, scratch + _COUNTS, None, speed, None, 0, now if RAMPED else rate, window, limits)
        state = Progress(margin, now, tl.zeros((1,), tl.float64), tl.zeros((), tl.int64), outcome)
        state = run_item(state, budget + 1, item, net, Tiling(2, 1, 1), not RAMPED, True)
        mean, outcome = tl.sum(state.area, 0) / time, state.status
        y = size * (mean / real_of(level, tl.float64) - lift) if RAMPED else mean - offset
        tl.debug_barrier()  # the last spike has been counted
    if RAMPED:
        y_E = tl.maximum(y + offset, 0)
        exciting, inhibiting = rate * y_E / up, rate * tl.maximum(high_I + a_I * y_E, 0) / down
    else:
        exciting, inhibiting = tl.load(scratch + _COUNTS) / time, tl.load(scratch + _COUNTS + 1) / time

    outcome = tl.where(is_finite(y.to(real)) | (outcome != DONE), outcome, OVERFLOW)
    tl.store(output + index, tl.where(outcome == DONE, y, float("nan")))
    tl.store(status + index, outcome)
    for tile in range(TILES):
        at = neurons_of(tile, S)
        excites, inhibits = (at == first).to(tl.float64), (at == second).to(tl.float64)
        tl.store(rates + index * N + at, excites * exciting + inhibits * inhibiting, at < N)
        tl.store(slopes + index * N + at, (excites - inhibits) / steepness, at < N)


def pair_trial(
    demand: Tensor, pair: Pair, dyn: Dynamics, window: Window, accuracy: Accuracy
) -> tuple[PairTrial, Tensor]:
    (batch, outputs, N), empty, ramped = demand.shape, demand.new_empty, accuracy.is_asked_for()
    window, block = (
        accuracy.ramp(inhibitory=True) if ramped else window,
        min(triton.next_power_of_2(N), _NEURONS_A_TILE),
    )
    result = PairTrial(empty(batch, outputs), empty(demand.shape), empty(demand.shape))
    status = empty(batch * outputs, dtype=torch.int64)
    numbers = tiles.scalars(
        excitatory_slope=pair.excitatory_slope,
        inhibitory_slope=pair.inhibitory_slope,
        jump=pair.jump,
        inhibitory_jump=pair.inhibitory_jump(),
        least_offset=pair.offset,
        bias=pair_types.BIAS,
        headroom=pair_types.HEADROOM,
        threshold=pair_types.RAMP_THRESHOLD,
        leak=dyn.leak,
        level=MEAN_LEVEL * window.duration,
        **window._asdict(),
    )
    tiles.launch(
        _pair_trial,
        len(status),
        demands=demand,
        scratches=empty(len(status), _SCRATCH.value),
        **result._asdict(),
        status=status,
        **numbers,
        excitatory=pair.num_excitatory,
        N=N,
        budget=int(dyn.max_spikes),
        RAMPED=ramped,
        EXACT=accuracy.polish,
        BLOCK=block,
        TILES=triton.cdiv(N, block),
        num_warps=1,
    )
    return result, status
