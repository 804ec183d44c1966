"""``reference.steps``, fused over time, with one program an item."""

from functools import partial
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.buffers import SpikeLog, with_events
from convexsnn.kernels.convex.gpu import conditions
from convexsnn.kernels.convex.gpu.bursts import Limits, no_burst, one_more, status_of
from convexsnn.kernels.convex.gpu.conditions import Varied, gated, inflow_of, with_own_cost
from convexsnn.kernels.convex.gpu.network import Derived, derive
from convexsnn.kernels.convex.gpu.pieces import push_of
from convexsnn.kernels.convex.gpu.synapses import Synapses, column_of, decode, encode, row_of
from convexsnn.kernels.convex.steps_types import Record, StepsProblem, StepsResult, result_shapes
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.noise import normal
from convexsnn.kernels.gpu.status import BEHIND, DONE, NOT_FINITE, OVERFLOW, PING_PONG, SATURATED
from convexsnn.kernels.gpu.tiles import (
    Number,
    Tiling,
    Value,
    all_finite,
    fetch,
    flush,
    highest,
    is_finite,
    keep,
    neurons_of,
    real_of,
)
from convexsnn.kernels.reference.noise import pool


class _Rows(NamedTuple):
    """What there is of each neuron: either pointers to an item's rows, or the tile of each that is in hand."""

    threshold: Value
    pull: Value  # G b
    drive: Value
    inhibition: Value
    spikes: Value  # in this step
    counts: Value


class _Log(NamedTuple):
    codes: Value
    room: Value


@triton.jit
def _feed(weight: Value, x: Value, row: Value, at: Value, N: Value, K: tl.constexpr) -> Value:
    """Fx for that row of x. Without a ``weight``, it is the row itself."""
    if weight is None:
        drive = tl.load(x + row * N + at, at < N, 0)
    else:
        drive = tl.zeros(at.shape, weight.dtype.element_ty)
        for feature in range(K):
            drive += tl.load(weight + feature * N + at, at < N, 0) * tl.load(x + row * K + feature)
    return drive


@triton.jit
def _begin(
    rows: _Rows, first: Value, rest: Value, row: Value, N: Value, S: tl.constexpr, K: tl.constexpr
) -> tuple[_Rows, Value]:
    """From the inhibition ``first``, or from rest if that is None. Also tells whether all is finite."""
    zeros, finite = tl.zeros((S.BLOCK,), rest.dtype), tl.full((), 1, tl.int1)
    threshold, pull, drive, z = zeros, zeros, zeros, zeros
    for tile in range(S.TILES):
        at = neurons_of(tile, S)
        threshold, pull = tl.load(rows.threshold + at, at < N, 0), tl.load(rows.pull + at, at < N, 0)
        if K == 0:
            drive = tl.load(rows.drive + at, at < N, 0)
        z = rest * pull if first is None else tl.load(first + row + at, at < N, 0)
        finite &= all_finite(tl.where((threshold == threshold) & is_finite(z), drive, float("nan")))
        keep(z, rows.inhibition + at, at < N, S)
        keep(zeros, rows.counts + at, at < N, S)
    return _Rows(threshold, pull, drive, z, zeros, zeros), finite


@triton.jit
def _to_rates(counts: Value, rates: Value, per_second: Value, N: Value, S: tl.constexpr) -> None:
    for tile in range(S.TILES):
        at = neurons_of(tile, S)
        scaled = fetch(counts, rates + at, at < N, S) * per_second
        flush(keep(scaled, rates + at, at < N, S), rates + at, at < N, S)


@triton.jit
def _ending(outcome: Value, finite: Value, y: Value, saturated: Value, always_behind: Value, wasteful: Value) -> Value:
    if outcome == DONE:
        outcome = tl.where(always_behind, BEHIND, DONE).to(tl.int64)
        outcome = tl.where(saturated, SATURATED, outcome)
        outcome = tl.where(wasteful, PING_PONG, outcome)
        outcome = tl.where(all_finite(y), outcome, OVERFLOW)
    return tl.where(finite, outcome, NOT_FINITE)


@triton.jit
def _fire_each_once(
    margin: Value, cleared: Value, slot: Value, log: _Log, fired: Value, t: Value, at: Value, N: Value, R: tl.constexpr
) -> tuple[Value, Value, Value]:
    """Put a tile's spikes in a slot of the ring. Returns them, the new total, and whether any is above ``cleared``."""
    fires = (margin > 0) & (at < N)
    spikes = fires.to(margin.dtype)
    tl.debug_barrier()  # every warp has read what was in the slot
    tl.store(slot + at, spikes, at < N)
    if R.events:
        place = fired + tl.cumsum(fires.to(tl.int32), 0) - 1
        tl.store(log.codes + place, t * N + at, fires & (place < log.room))
    return spikes, fired + tl.sum(fires.to(tl.int32), 0), tl.max((fires & (margin > cleared)).to(tl.int32), 0)


@triton.jit
def _inhibit(
    held: _Rows,
    rows: _Rows,
    winner: Value,
    column: Value,
    margins: Value,
    owns: Value,
    net: Synapses,
    varied: Varied,
    S: tl.constexpr,
    R: tl.constexpr,
    MATRIX: tl.constexpr,
    DELAY: tl.constexpr,
) -> tuple[Value, Value, Value, Value]:
    """Apply one spike. Returns the inhibition and spikes in hand, and the next margin to fire, with its neuron."""
    z, s, top, neuron = held.inhibition, held.spikes, tl.full((), -float("inf"), column.dtype), winner
    for tile in range(S.TILES):
        at = neurons_of(tile, S)
        live, spike = at < net.N, (at == winner).to(s.dtype)
        z, drive = fetch(z, rows.inhibition + at, live, S), fetch(held.drive, rows.drive + at, live, S)
        threshold, s = fetch(held.threshold, rows.threshold + at, live, S), fetch(s, rows.spikes + at, live, S)
        if varied.resting is not None:
            threshold = tl.where(s > 0, float("inf"), threshold)
        if DELAY:
            effect = spike * (tl.load(owns + at, live, 0) + net.cost)
        else:
            effect = row_of(winner, column, at, net, S, MATRIX)
            if R.margin:
                tl.store(margins + at, drive - z - threshold, live)
        z = keep(z + with_own_cost(effect, spike, varied, at, net.N), rows.inhibition + at, live, S)
        s = keep(s + spike, rows.spikes + at, live, S)
        if DELAY or varied.resting is not None:
            threshold = tl.where(s > 0, float("inf"), threshold)
        top, neuron = highest(drive - z - threshold, at, net.N, top, neuron)
    return z, s, top, neuron


@triton.jit
def _end_limited(
    held: _Rows,
    rows: _Rows,
    waits: Value,
    varied: Varied,
    refractory: Value,
    slack: Value,
    slot: Value,
    N: Value,
    S: tl.constexpr,
) -> tuple[Value, Value]:
    """Returns the rests in hand, counted down, and whether a neuron that fired is still above threshold.

    The step's spikes go to that ``slot`` of the ring, unless it is None.
    """
    late = tl.zeros((), tl.int32)
    for tile in range(S.TILES):
        at = neurons_of(tile, S)
        s, z = fetch(held.spikes, rows.spikes + at, at < N, S), fetch(held.inhibition, rows.inhibition + at, at < N, S)
        margin = (
            fetch(held.drive, rows.drive + at, at < N, S) - z - fetch(held.threshold, rows.threshold + at, at < N, S)
        )
        late |= tl.max(((s > 0) & (margin > slack)).to(tl.int32), 0)
        if varied.resting is not None:
            waits = tl.where(s > 0, refractory.to(s.dtype), fetch(waits, varied.resting + at, at < N, S))
            waits = keep(tl.maximum(waits - 1, 0), varied.resting + at, at < N, S)
        if slot is not None:
            tl.debug_barrier()  # every warp has read what was in the slot
            tl.store(slot + at, s, at < N)
    return waits, late


@triton.jit
def _record(
    held: _Rows, rows: _Rows, counted: Value, raster: Value, voltage: Value, N: Value, S: tl.constexpr, R: tl.constexpr
) -> Value:
    """Returns the counts in hand."""
    counts = held.counts
    for tile in range(S.TILES):
        at = neurons_of(tile, S)
        s = fetch(held.spikes, rows.spikes + at, at < N, S)
        counts = fetch(counts, rows.counts + at, at < N, S) + tl.where(counted, s, 0)
        counts = keep(counts, rows.counts + at, at < N, S)
        if R.spikes:
            tl.store(raster + at, s, at < N)
        if R.voltage:
            drive = fetch(held.drive, rows.drive + at, at < N, S)
            tl.store(voltage + at, drive - fetch(held.inhibition, rows.inhibition + at, at < N, S), at < N)
    return counts


@tiles.kernel
def _steps(
    x: Value,
    weight: Value,
    matrix: Value,
    encoder: Value,
    decoder: Value,
    thresholds: Value,
    pulls: Value,
    owns: Value,
    bias: Value,
    draws: Value,
    first_readout: Value,
    first_inhibition: Value,
    noise_key: Value,
    drives: Value,
    spiking: Value,
    bounces: Value,
    mean: Value,
    rates: Value,
    readouts: Value,
    rasters: Value,
    voltages: Value,
    margins: Value,
    readout: Value,
    inhibition: Value,
    pending: Value,
    codes: Value,
    fired: Value,
    status: Value,
    gates: Value,
    currents: Value,
    masks: Value,
    own_costs: Value,
    noise_scales: Value,
    slow: Value,
    pieces: Value,
    mean_reset: Value,
    resting: Value,
    current_step: Number,
    current_item: Number,
    mask_step: Number,
    mask_item: Number,
    cost_item: Number,
    noise_item: Number,
    H: Number,
    refractory: Number,
    spikes_per_step: Number,
    slack: Number,
    spare: Number,
    waste: Number,
    decay: Number,
    span: Number,
    spread: Number,
    cost: Number,
    rest_factor: Number,
    per_second: Number,
    T: Number,
    B: Number,
    N: Value,
    M: Value,
    start: Number,
    shift: Number,
    threshold_item: Number,
    patience: Number,
    budget: Number,
    check_every: Number,
    room: Number,
    K: tl.constexpr,
    DELAY: tl.constexpr,
    CAPPED: tl.constexpr,
    MATRIX: tl.constexpr,
    READOUT: tl.constexpr,
    SPIKES: tl.constexpr,
    VOLTAGE: tl.constexpr,
    EVENTS: tl.constexpr,
    MARGIN: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """With K = 0, ``drives`` has the constant input. The spikes of step t have the slot (t + shift) % DELAY."""
    S: tl.constexpr = Tiling(BLOCK, TILES, ROWS)
    R: tl.constexpr = Record(READOUT, SPIKES, VOLTAGE, EVENTS, MARGIN)
    real: tl.constexpr = inhibition.dtype.element_ty
    item, lanes, k = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK), tl.arange(0, ROWS)
    own, log = item * N, _Log(codes + item * room, room)
    thresholds += item * threshold_item
    rows = _Rows(thresholds, pulls, drives + own, inhibition + own, spiking + own, rates + own)
    net, limits = Synapses(matrix, encoder, decoder, real_of(cost, real), N, M), Limits(budget, check_every)
    kept, moved, rest = real_of(decay, real), real_of(span, real), real_of(rest_factor, real)
    first, finite = _begin(rows, first_inhibition, rest, own, N, S, K)
    threshold, pull, drive, z, s, count = first
    b, total = tl.load(bias + k, k < M, 0), tl.zeros((ROWS,), tl.float64)
    y = rest * b if first_readout is None else tl.load(first_readout + item * M + k, k < M, 0)
    finite &= all_finite(y)
    t, spikes, behind = tl.zeros_like(item), tl.zeros_like(item), tl.zeros_like(item)
    outcome, arrived_finite = tl.where(finite, DONE, NOT_FINITE).to(tl.int64), tl.full((BLOCK,), 1, tl.int1)
    varied = Varied(
        None if currents is None else currents + item * current_item,
        current_step,
        None if masks is None else masks + item * mask_item,
        mask_step,
        None if own_costs is None else own_costs + item * cost_item,
        slow,
        None if resting is None else resting + own,
    )
    waits, lagging, asked = tl.zeros_like(z), tl.zeros_like(item), tl.zeros((), tl.float64)
    if resting is not None:
        waits = tl.load(varied.resting + lanes, lanes < N, 0)
    if gates is not None:
        rows = _Rows(gates + own, pulls, drives + own, inhibition + own, spiking + own, rates + own)
    if slow is not None:
        for tile in range(TILES):
            at = neurons_of(tile, S)
            asked = tl.maximum(asked, tl.max(tl.abs(fetch(z, rows.inhibition + at, at < N, S)), 0).to(tl.float64))

    while (t < T) & (outcome == DONE):
        here, earlier, largest = t * B + item, y, tl.zeros((), real)
        y = kept * y - moved * b
        top, neuron, late = tl.full((), -float("inf"), real), tl.zeros((), tl.int32), tl.zeros((), tl.int32)
        leaving = tl.zeros_like(y)
        if pieces is not None:
            push = push_of(pieces, earlier, x + here * K, H, M, K, ROWS)
        if DELAY:  # a ring of D s runs beside that of the spikes s
            slot = item * DELAY + (t + shift) % DELAY
            arriving = tl.load(bounces + slot * M + k, k < M, 0)
        for tile in range(TILES):  # leak, receive, and with a delay also fire
            at = neurons_of(tile, S)
            if K:
                drive = _feed(weight, x, here, at, N, K)
                arrived_finite &= is_finite(drive)
            else:
                drive = fetch(drive, rows.drive + at, at < N, S)
            z = kept * fetch(z, rows.inhibition + at, at < N, S) - moved * fetch(pull, pulls + at, at < N, S)
            if currents is not None or slow is not None:
                inflow = inflow_of(varied, drive, earlier, moved, t, at, net, S)
                if pieces is not None:
                    inflow += encode(push, at, net, S)
                z, arrived_finite = z - inflow, arrived_finite & is_finite(inflow)
            if slow is not None:
                drive, largest = tl.zeros_like(drive), tl.maximum(largest, tl.max(tl.abs(inflow), 0))
            if K:
                drive = keep(drive, rows.drive + at, at < N, S)
            if noise_key is not None:
                noise = real_of(spread, real) * normal(draws, tl.load(noise_key + item) + t, at).to(real)
                if noise_scales is not None:
                    noise *= tl.load(noise_scales + item * noise_item + at, at < N, 0)
                z -= noise
            if DELAY:
                itself, queued = tl.load(owns + at, at < N, 0), tl.load(pending + slot * N + at, at < N, 0)
                z += encode(arriving, at, net, S) - itself * queued
                arrived_finite &= is_finite(queued)
            if gates is None:
                threshold = fetch(threshold, thresholds + at, at < N, S)
            else:
                if resting is not None:
                    waits = fetch(waits, varied.resting + at, at < N, S)
                threshold = gated(tl.load(thresholds + at, at < N, 0), waits, varied, t, at, N)
                threshold = keep(threshold, rows.threshold + at, at < N, S)
            margin = drive - z - threshold
            if MARGIN:
                tl.store(margins + here * N + at, margin, at < N)
            if DELAY and not CAPPED:
                reset = with_own_cost(itself + net.cost, 1, varied, at, N)
                cleared = reset + real_of(slack, real)
                s, spikes, above = _fire_each_once(margin, cleared, pending + slot * N, log, spikes, t, at, N, R)
                z, late, leaving = z + reset * s, late | above, leaving + decode(s, at, net, S)
            else:
                s = tl.zeros_like(z)
                top, neuron = highest(margin, at, N, top, neuron)
            z, s = keep(z, rows.inhibition + at, at < N, S), keep(s, rows.spikes + at, at < N, S)

        if DELAY and not CAPPED:
            y, outcome = y + leaving, status_of(spikes, False, limits)
        else:
            burst, last = no_burst(real), spikes + spikes_per_step
            while (top > 0) & (outcome == DONE):
                if EVENTS:
                    tl.store(log.codes + spikes, t * N + neuron, spikes < room)
                spikes += 1
                burst, stuck = one_more(burst, top, limits)
                outcome, column = status_of(spikes, stuck, limits), column_of(neuron, net, S)
                before, tape = _Rows(threshold, pull, drive, z, s, count), margins + here * N
                z, s, top, neuron = _inhibit(before, rows, neuron, column, tape, owns, net, varied, S, R, MATRIX, DELAY)
                y += column
                if DELAY:
                    leaving += column
                if CAPPED:
                    top = tl.where(spikes == last, 0, top)

        held = _Rows(threshold, pull, drive, z, s, count)
        if CAPPED or resting is not None:
            ring = pending + slot * N if DELAY and CAPPED else None
            waits, late = _end_limited(held, rows, waits, varied, refractory, real_of(slack, real), ring, N, S)
        if DELAY:
            tl.store(bounces + slot * M + k, leaving, k < M)
            tl.debug_barrier()
        lagging = tl.where(late > 0, tl.maximum(refractory, 1), lagging - 1)
        behind, asked = behind + (lagging > 0), asked + largest
        count = _record(held, rows, t >= start, rasters + here * N, voltages + here * N, N, S, R)
        total += tl.where(t >= start, y, 0)
        if READOUT:
            tl.store(readouts + here * M + k, y, k < M)
        t += 1

    flush(z, rows.inhibition + lanes, lanes < N, S)
    _to_rates(count, rows.counts, real_of(per_second, real), N, S)
    finite &= tl.min(arrived_finite.to(tl.int32)) > 0
    if resting is not None:
        flush(waits, varied.resting + lanes, lanes < N, S)
    wasteful = tl.zeros((), tl.int1)
    if slow is not None:
        surplus = spikes - real_of(spare, tl.float64)
        wasteful = surplus * tl.load(mean_reset + item) > real_of(waste, tl.float64) * asked
    outcome = _ending(outcome, finite, y, behind > patience, (behind > 0) & (behind == T), wasteful)
    average = (total / tl.maximum(T - start, 1)).to(real)
    tl.store(readout + item * M + k, y, k < M)
    tl.store(mean + item * M + k, tl.where(outcome > SATURATED, float("nan"), average), k < M)
    tl.store(fired + item, spikes)
    tl.store(status + item, outcome)


def run_steps(
    problem: StepsProblem, record: Record, net: Derived, room: int = 0
) -> tuple[StepsResult, Tensor, SpikeLog]:
    """Without its events, which the log has if there is ``room``."""
    x, (stored, _, dyn), first, clock, _ = problem
    (B, N, M), (decay, span, spread), empty = problem.sizes(), dyn.step_constants(), x.new_empty
    blank = {name: empty(shape) for name, shape in result_shapes(problem, record).items()}
    result, shift = StepsResult(**blank, events=empty(0, 3, dtype=torch.int64)), -clock.length % max(clock.delay, 1)
    status, log = empty(B, dtype=torch.int64), SpikeLog(empty(B, room, dtype=torch.int64), empty(B, dtype=torch.int64))
    if clock.delay:  # the ring ends with its oldest spikes first
        ring = result.last_pending.zero_() if first.pending is None else first.pending.roll(shift, 1).contiguous()
        result, matrix, bounces = result._replace(last_pending=ring), empty(0), ring @ net.decoder.T
    else:
        matrix, bounces = net.matrix(), empty(0)
    given_drives = problem.is_grouped() and not problem.is_constant()
    tiles.launch(
        _steps,
        B,
        x=x,
        weight=None if given_drives else net.weight,
        matrix=matrix,
        encoder=net.encoder,
        decoder=net.decoder,
        **conditions.arguments(problem, net, result.last_resting),
        pulls=net.pulls,
        owns=net.owns,
        bias=stored.bias,
        draws=pool(x.device) if dyn.noise else None,
        first_readout=first.readout,
        first_inhibition=first.inhibition,
        noise_key=first.noise_key if dyn.noise else None,
        drives=problem.drive_of(x) if problem.is_constant() else empty(B, N),
        spiking=empty(B, N),
        bounces=bounces,
        mean=result.mean,
        rates=result.rates,
        readouts=result.readout,
        rasters=result.spikes,
        voltages=result.voltage,
        margins=result.margin,
        readout=result.last_readout,
        inhibition=result.last_inhibition,
        pending=result.last_pending,
        **log._asdict(),
        status=status,
        **tiles.scalars(decay=decay, span=span, spread=spread, cost=dyn.spike_cost),
        **tiles.scalars(rest_factor=problem.rest_factor(), per_second=1 / (clock.counted() * dyn.dt)),
        T=clock.length,
        B=B,
        N=N,
        M=M,
        start=clock.start,
        shift=shift,
        patience=clock.patience(),
        budget=int(dyn.max_spikes),
        check_every=dyn.check_every(N),
        room=room,
        K=1 if given_drives else len(net.weight),
        DELAY=clock.delay,
        MATRIX=len(matrix) > 0,
        **{name.upper(): wanted for name, wanted in record._asdict().items()},
        **tiles.layout(N, M),
    )
    return result, status, log


def steps(problem: StepsProblem, record: Record) -> tuple[StepsResult, Tensor]:
    net = derive(problem.layer, features=not problem.is_constant())
    return with_events(partial(run_steps, problem, record, net), problem, record)
