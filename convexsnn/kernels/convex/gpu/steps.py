"""``reference.steps``, fused over time, with one program an item."""

from functools import partial
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.buffers import SpikeLog, with_events
from convexsnn.kernels.convex.gpu.bursts import Limits, no_burst, one_more, status_of
from convexsnn.kernels.convex.gpu.network import Derived, derive
from convexsnn.kernels.convex.gpu.synapses import Synapses, column_of, decode, encode, row_of
from convexsnn.kernels.convex.steps_types import Record, StepsProblem, StepsResult, result_shapes
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.noise import normal
from convexsnn.kernels.gpu.status import BEHIND, DONE, NOT_FINITE, OVERFLOW, SATURATED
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
def _ending(outcome: Value, finite: Value, y: Value, saturated: Value, always_behind: Value) -> Value:
    if outcome == DONE:
        outcome = tl.where(always_behind, BEHIND, DONE).to(tl.int64)
        outcome = tl.where(saturated, SATURATED, outcome)
        outcome = tl.where(all_finite(y), outcome, OVERFLOW)
    return tl.where(finite, outcome, NOT_FINITE)


@triton.jit
def _fire_each_once(
    margin: Value, reset: Value, slot: Value, log: _Log, fired: Value, t: Value, at: Value, N: Value, R: tl.constexpr
) -> tuple[Value, Value, Value]:
    """Put a tile's spikes in a slot of the ring. Returns them, the new total, and whether any is still above."""
    fires = (margin > 0) & (at < N)
    spikes = fires.to(margin.dtype)
    tl.debug_barrier()  # every warp has read what was in the slot
    tl.store(slot + at, spikes, at < N)
    if R.events:
        place = fired + tl.cumsum(fires.to(tl.int32), 0) - 1
        tl.store(log.codes + place, t * N + at, fires & (place < log.room))
    return spikes, fired + tl.sum(fires.to(tl.int32), 0), tl.max((fires & (margin > reset)).to(tl.int32), 0)


@triton.jit
def _inhibit(
    held: _Rows,
    rows: _Rows,
    winner: Value,
    column: Value,
    margins: Value,
    net: Synapses,
    S: tl.constexpr,
    R: tl.constexpr,
    MATRIX: tl.constexpr,
) -> tuple[Value, Value, Value, Value]:
    """Apply one spike. Returns the inhibition and spikes in hand, and the largest margin with its neuron."""
    z, s, top, neuron = held.inhibition, held.spikes, tl.full((), -float("inf"), column.dtype), winner
    for tile in range(S.TILES):
        at = neurons_of(tile, S)
        live = at < net.N
        z, drive = fetch(z, rows.inhibition + at, live, S), fetch(held.drive, rows.drive + at, live, S)
        threshold = fetch(held.threshold, rows.threshold + at, live, S)
        if R.margin:
            tl.store(margins + at, drive - z - threshold, live)
        z += row_of(winner, column, at, net, S, MATRIX)
        s = fetch(s, rows.spikes + at, live, S) + (at == winner).to(s.dtype)
        z, s = keep(z, rows.inhibition + at, live, S), keep(s, rows.spikes + at, live, S)
        top, neuron = highest(drive - z - threshold, at, net.N, top, neuron)
    return z, s, top, neuron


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
    threshold_stride: Number,
    patience: Number,
    budget: Number,
    check_every: Number,
    room: Number,
    K: tl.constexpr,
    DELAY: tl.constexpr,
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
    thresholds += item * threshold_stride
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

    while (t < T) & (outcome == DONE):
        here = t * B + item
        y = kept * y - moved * b
        top, neuron, late = tl.full((), -float("inf"), real), tl.zeros((), tl.int32), tl.zeros((), tl.int32)
        if DELAY:  # a ring of D s runs beside that of the spikes s
            slot = item * DELAY + (t + shift) % DELAY
            arriving, leaving = tl.load(bounces + slot * M + k, k < M, 0), tl.zeros_like(y)
        for tile in range(TILES):  # leak, receive, and with a delay also fire
            at = neurons_of(tile, S)
            if K:
                drive = keep(_feed(weight, x, here, at, N, K), rows.drive + at, at < N, S)
                arrived_finite &= is_finite(drive)
            else:
                drive = fetch(drive, rows.drive + at, at < N, S)
            z = kept * fetch(z, rows.inhibition + at, at < N, S) - moved * fetch(pull, pulls + at, at < N, S)
            if noise_key is not None:
                z -= real_of(spread, real) * normal(draws, tl.load(noise_key + item) + t, at).to(real)
            if DELAY:
                itself, queued = tl.load(owns + at, at < N, 0), tl.load(pending + slot * N + at, at < N, 0)
                z += encode(arriving, at, net, S) - itself * queued
                arrived_finite &= is_finite(queued)
            margin = drive - z - fetch(threshold, thresholds + at, at < N, S)
            if MARGIN:
                tl.store(margins + here * N + at, margin, at < N)
            if DELAY:
                reset = itself + net.cost
                s, spikes, above = _fire_each_once(margin, reset, pending + slot * N, log, spikes, t, at, N, R)
                z, late, leaving = z + reset * s, late | above, leaving + decode(s, at, net, S)
            else:
                s = tl.zeros_like(z)
                top, neuron = highest(margin, at, N, top, neuron)
            z, s = keep(z, rows.inhibition + at, at < N, S), keep(s, rows.spikes + at, at < N, S)

        if DELAY:
            tl.store(bounces + slot * M + k, leaving, k < M)
            tl.debug_barrier()
            y, behind, outcome = y + leaving, behind + late, status_of(spikes, False, limits)
        else:
            burst = no_burst(real)
            while (top > 0) & (outcome == DONE):
                if EVENTS:
                    tl.store(log.codes + spikes, t * N + neuron, spikes < room)
                spikes += 1
                burst, stuck = one_more(burst, top, limits)
                outcome, column = status_of(spikes, stuck, limits), column_of(neuron, net, S)
                before = _Rows(threshold, pull, drive, z, s, count)
                z, s, top, neuron = _inhibit(before, rows, neuron, column, margins + here * N, net, S, R, MATRIX)
                y += column

        held = _Rows(threshold, pull, drive, z, s, count)
        count = _record(held, rows, t >= start, rasters + here * N, voltages + here * N, N, S, R)
        total += tl.where(t >= start, y, 0)
        if READOUT:
            tl.store(readouts + here * M + k, y, k < M)
        t += 1

    flush(z, rows.inhibition + lanes, lanes < N, S)
    _to_rates(count, rows.counts, real_of(per_second, real), N, S)
    finite &= tl.min(arrived_finite.to(tl.int32)) > 0
    outcome = _ending(outcome, finite, y, behind > patience, (behind > 0) & (behind == T))
    average = (total / tl.maximum(T - start, 1)).to(real)
    tl.store(readout + item * M + k, y, k < M)
    tl.store(mean + item * M + k, tl.where(outcome > SATURATED, float("nan"), average), k < M)
    tl.store(fired + item, spikes)
    tl.store(status + item, outcome)


def run_steps(
    problem: StepsProblem, record: Record, net: Derived, room: int = 0
) -> tuple[StepsResult, Tensor, SpikeLog]:
    """Without its events, which the log has if there is ``room``."""
    x, (stored, _, dyn), first, clock = problem
    (B, N, M), (decay, span, spread), empty = problem.sizes(), dyn.step_constants(), x.new_empty
    blank = {name: empty(shape) for name, shape in result_shapes(problem, record).items()}
    result, shift = StepsResult(**blank, events=empty(0, 3, dtype=torch.int64)), -clock.length % max(clock.delay, 1)
    status, log = empty(B, dtype=torch.int64), SpikeLog(empty(B, room, dtype=torch.int64), empty(B, dtype=torch.int64))
    if clock.delay:  # the ring ends with its oldest spikes first
        ring = result.last_pending.zero_() if first.pending is None else first.pending.roll(shift, 1).contiguous()
        result, matrix, bounces = result._replace(last_pending=ring), empty(0), ring @ net.decoder.T
    else:
        matrix, bounces = net.matrix(), empty(0)
    silenced, given_drives = problem.silenced_items(), problem.is_grouped() and not problem.is_constant()
    tiles.launch(
        _steps,
        B,
        x=x,
        weight=None if given_drives else net.weight,
        matrix=matrix,
        encoder=net.encoder,
        decoder=net.decoder,
        thresholds=net.thresholds if silenced is None else net.thresholds.masked_fill(silenced, torch.inf),
        threshold_stride=0 if silenced is None else N,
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
    net = derive(problem.shared_layer(), features=not problem.is_constant())
    return with_events(partial(run_steps, problem, record, net), problem, record)
