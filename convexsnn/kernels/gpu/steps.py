"""``reference.steps``, fused over time, with one program an item."""

from typing import NamedTuple

import triton
import triton.language as tl

from convexsnn.kernels.buffers import SpikeLog, run_steps
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.bursts import Limits, no_burst, one_more, status_of
from convexsnn.kernels.gpu.noise import normal
from convexsnn.kernels.gpu.synapses import Synapses, column_of, decode, encode, row_of
from convexsnn.kernels.gpu.tiles import Tiling, Value, fetch, flush, highest, keep, neurons_of
from convexsnn.kernels.reference.noise import pool
from convexsnn.kernels.types import Record, StepsProblem, StepsResult, burst_window


class _Rows(NamedTuple):
    """What there is of each neuron: either pointers to an item's rows, or the tile of each that is in hand."""

    constant: Value  # the part of the drive that does not come from x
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
def _feed(drive: Value, weight: Value, x: Value, at: Value, N: Value, K: tl.constexpr) -> Value:
    for feature in range(K):
        drive += tl.load(weight + feature * N + at, at < N, 0) * tl.load(x + feature)
    return drive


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


@triton.jit
def _steps(
    constants: Value,
    x: Value,
    weight: Value,
    matrix: Value,
    encoder: Value,
    decoder: Value,
    thresholds: Value,
    bias: Value,
    pulls: Value,
    owns: Value,
    draws: Value,
    decay: Value,
    span: Value,
    spread: Value,
    cost: Value,
    drives: Value,
    spiking: Value,
    bounces: Value,
    readout: Value,
    inhibition: Value,
    pending: Value,
    noise_key: Value,
    mean: Value,
    counts: Value,
    readouts: Value,
    rasters: Value,
    voltages: Value,
    margins: Value,
    codes: Value,
    fired: Value,
    status: Value,
    saturated: Value,
    T: Value,
    B: Value,
    N: Value,
    M: Value,
    start: Value,
    budget: Value,
    check_every: Value,
    room: Value,
    K: tl.constexpr,
    DELAY: tl.constexpr,
    NOISY: tl.constexpr,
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
    S: tl.constexpr = Tiling(BLOCK, TILES, ROWS)
    R: tl.constexpr = Record(READOUT, SPIKES, VOLTAGE, EVENTS, MARGIN)
    real: tl.constexpr = inhibition.dtype.element_ty
    item, lanes, k = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK), tl.arange(0, ROWS)
    own = item * N
    rows = _Rows(constants + own, thresholds, pulls, drives + own, inhibition + own, spiking + own, counts + own)
    net, limits = Synapses(matrix, encoder, decoder, tl.load(cost).to(real), N, M), Limits(budget, check_every)
    decay, span, spread = tl.load(decay).to(real), tl.load(span).to(real), tl.load(spread).to(real)
    log, key = _Log(codes + item * room, room), tl.load(noise_key + item)
    z, constant = tl.load(rows.inhibition + lanes, lanes < N, 0), tl.load(rows.constant + lanes, lanes < N, 0)
    threshold, pull = tl.load(thresholds + lanes, lanes < N, 0), tl.load(pulls + lanes, lanes < N, 0)
    drive, s, count = tl.zeros_like(z), tl.zeros_like(z), tl.zeros_like(z)
    y, b, total = tl.load(readout + item * M + k, k < M, 0), tl.load(bias + k, k < M, 0), tl.zeros((ROWS,), tl.float64)
    t, spikes, behind, outcome = tl.zeros_like(key), tl.zeros_like(key), tl.zeros_like(key), tl.zeros_like(key)

    while (t < T) & (outcome == 0):
        here = t * B + item
        y = decay * y - span * b
        top, neuron, late = tl.full((), -float("inf"), real), tl.zeros((), tl.int32), tl.zeros((), tl.int32)
        if DELAY:  # a ring of D s runs beside that of the spikes s
            slot = item * DELAY + t % DELAY
            arriving, leaving = tl.load(bounces + slot * M + k, k < M, 0), tl.zeros_like(y)
        for tile in range(TILES):  # leak, receive, and with a delay also fire
            at = neurons_of(tile, S)
            drive = _feed(fetch(constant, rows.constant + at, at < N, S), weight, x + here * K, at, N, K)
            drive = keep(drive, rows.drive + at, at < N, S)
            z = decay * fetch(z, rows.inhibition + at, at < N, S) - span * fetch(pull, pulls + at, at < N, S)
            if NOISY:
                z -= spread * normal(draws, key + t, at).to(real)
            if DELAY:
                itself, queued = tl.load(owns + at, at < N, 0), tl.load(pending + slot * N + at, at < N, 0)
                z += encode(arriving, at, net, S) - itself * queued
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
            while (top > 0) & (outcome == 0):
                if EVENTS:
                    tl.store(log.codes + spikes, t * N + neuron, spikes < room)
                spikes += 1
                burst, stuck = one_more(burst, top, limits)
                outcome, column = status_of(spikes, stuck, limits), column_of(neuron, net, S)
                before = _Rows(constant, threshold, pull, drive, z, s, count)
                z, s, top, neuron = _inhibit(before, rows, neuron, column, margins + here * N, net, S, R, MATRIX)
                y += column

        held = _Rows(constant, threshold, pull, drive, z, s, count)
        count = _record(held, rows, t >= start, rasters + here * N, voltages + here * N, N, S, R)
        total += tl.where(t >= start, y, 0)
        if READOUT:
            tl.store(readouts + here * M + k, y, k < M)
        t += 1

    flush(z, rows.inhibition + lanes, lanes < N, S)
    flush(count, rows.counts + lanes, lanes < N, S)
    tl.store(readout + item * M + k, y, k < M)
    tl.store(mean + item * M + k, (total / tl.maximum(t - start, 1)).to(real), k < M)
    tl.store(fired + item, spikes)
    tl.store(status + item, outcome)
    tl.store(saturated + item, behind)


def steps(problem: StepsProblem, record: Record) -> StepsResult:
    inp, net, state, dyn, start = problem
    (T, B, K), (N, M), (decay, span, spread) = inp.x.shape, net.encoder.shape, dyn.step_constants()
    matrix = net.matrix(dyn.spike_cost)

    def launch(result: StepsResult, log: SpikeLog) -> None:
        tiles.launch(
            _steps,
            B,
            constants=inp.drive,
            x=inp.x,
            weight=inp.weight.T,
            matrix=matrix,
            encoder=net.encoder.T,
            decoder=net.decoder,
            thresholds=net.threshold,
            bias=net.bias,
            pulls=net.encoder @ net.bias,
            owns=net.self_inhibition(),
            draws=pool(matrix.device),
            **tiles.scalars(matrix, decay=decay, span=span, spread=spread, cost=dyn.spike_cost),
            drives=matrix.new_empty(B, N),
            spiking=matrix.new_empty(B, N),
            bounces=state.pending @ net.decoder.T,
            **result.state._asdict(),
            mean=result.mean,
            counts=result.counts,
            readouts=result.readout,
            rasters=result.spikes,
            voltages=result.voltage,
            margins=result.margin,
            **log._asdict(),
            status=result.status,
            saturated=result.saturated,
            T=T,
            B=B,
            N=N,
            M=M,
            start=start,
            budget=int(dyn.max_spikes),
            check_every=burst_window(N),
            room=log.codes.shape[1],
            K=K,
            DELAY=state.pending.shape[1],
            NOISY=dyn.noise > 0,
            MATRIX=len(matrix) > 0,
            **{name.upper(): wanted for name, wanted in record._asdict().items()},
            **tiles.layout(N, M),
        )

    return run_steps(launch, problem, record)
