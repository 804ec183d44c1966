"""Fused time stepping. See ``reference.convex.steps``."""

import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.buffers import run_steps
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.noise import normal
from convexsnn.kernels.gpu.tiles import Value, fetch, flush, highest, keep, recurrent_row, watch_burst, weights
from convexsnn.kernels.reference.noise import pool
from convexsnn.kernels.types import Dynamics, Input, Network, Record, State, Trace, burst_window


@triton.jit
def _steps(
    bases: Value, x: Value, weight: Value, matrix: Value, encoder: Value, decoder: Value, thresholds: Value,
    bias: Value, pulls: Value, owns: Value, constants: Value, scratch: Value, bounces: Value,
    ys: Value, zs: Value, ring: Value, keys: Value,
    mean: Value, counts: Value, readouts: Value, rasters: Value, voltages: Value, margins: Value,
    log: Value, fired_by: Value, status: Value, saturated: Value,
    T: Value, B: Value, N: Value, M: Value, start: Value, budget: Value, window: Value, room: Value, draws: Value,
    K: tl.constexpr, DELAY: tl.constexpr, NOISY: tl.constexpr, MATRIX: tl.constexpr,
    READOUT: tl.constexpr, SPIKES: tl.constexpr, VOLTAGE: tl.constexpr, EVENTS: tl.constexpr, MARGIN: tl.constexpr,
    BLOCK: tl.constexpr, TILES: tl.constexpr, ROWS: tl.constexpr,
) -> None:  # fmt: skip
    real: tl.constexpr = zs.dtype.element_ty
    item = tl.program_id(0).to(tl.int64)
    bases, zs, counts, log = bases + item * N, zs + item * N, counts + item * N, log + item * room
    drives, spiking = scratch + item * 2 * N, scratch + (item * 2 + 1) * N
    decay, span = tl.load(constants).to(real), tl.load(constants + 1).to(real)
    spread, cost = tl.load(constants + 2).to(real), tl.load(constants + 3).to(real)
    lanes, k, never = tl.arange(0, BLOCK), tl.arange(0, ROWS), tl.full((), float("inf"), real)
    z, base = tl.load(zs + lanes, lanes < N, 0), tl.load(bases + lanes, lanes < N, 0)
    threshold, pull = tl.load(thresholds + lanes, lanes < N, 0), tl.load(pulls + lanes, lanes < N, 0)
    drive, s, count = tl.zeros_like(z), tl.zeros_like(z), tl.zeros_like(z)
    y, b, total = tl.load(ys + item * M + k, k < M, 0), tl.load(bias + k, k < M, 0), tl.zeros((ROWS,), tl.float64)
    key = tl.load(keys + item)
    t, fired, behind, outcome = tl.zeros_like(key), tl.zeros_like(key), tl.zeros_like(key), tl.zeros_like(key)

    while (t < T) & (outcome == 0):
        here = t * B + item
        y = decay * y - span * b
        top, neuron, late = -never, tl.zeros((), tl.int32), tl.zeros((), tl.int32)
        if DELAY:  # a ring of D s runs beside that of the spikes s
            slot = item * DELAY + t % DELAY
            arriving, leaving = tl.load(bounces + slot * M + k, k < M, 0), tl.zeros_like(y)
        for tile in range(TILES):
            at = tile * BLOCK + lanes
            drive = fetch(base, bases + at, at < N, TILES)
            for feature in range(K):
                drive += tl.load(weight + feature * N + at, at < N, 0) * tl.load(x + here * K + feature)
            drive = keep(drive, drives + at, at < N, TILES)
            z = decay * fetch(z, zs + at, at < N, TILES) - span * fetch(pull, pulls + at, at < N, TILES)
            if NOISY:
                z -= spread * normal(draws, key + t, at).to(real)
            if DELAY:
                own, queued = tl.load(owns + at, at < N, 0), tl.load(ring + slot * N + at, at < N, 0)
                z += tl.sum(weights(encoder, at, N, M, ROWS) * arriving[:, None], 0) - own * queued
            margin = drive - z - fetch(threshold, thresholds + at, at < N, TILES)
            if MARGIN:
                tl.store(margins + here * N + at, margin, at < N)
            s = tl.zeros_like(z)
            if DELAY:
                fires = (margin > 0) & (at < N)
                s = fires.to(real)
                z += (own + cost) * s
                late |= tl.max((fires & (margin > own + cost)).to(tl.int32), 0)
                leaving += tl.sum(weights(decoder, at, N, M, ROWS) * s[None, :], 1)
                tl.debug_barrier()
                tl.store(ring + slot * N + at, s, at < N)
                if EVENTS:
                    place = fired + tl.cumsum(fires.to(tl.int32), 0) - 1
                    tl.store(log + place, t * N + at, fires & (place < room))
                fired += tl.sum(fires.to(tl.int32), 0)
            else:
                top, neuron = highest(margin, at, N, top, neuron)
            z, s = keep(z, zs + at, at < N, TILES), keep(s, spiking + at, at < N, TILES)

        if DELAY:
            tl.store(bounces + slot * M + k, leaving, k < M)
            tl.debug_barrier()
            y, behind, outcome = y + leaving, behind + late, (fired > budget).to(tl.int64)
        else:
            burst, lowest, earlier = tl.zeros_like(key), never, never
            while (top > 0) & (outcome == 0):
                if EVENTS:
                    tl.store(log + fired, t * N + neuron, fired < room)
                burst, lowest, earlier, stuck = watch_burst(top, burst, lowest, earlier, budget, window)
                fired += 1
                outcome = tl.where(stuck, 2, fired > budget).to(tl.int64)
                winner, column = neuron, tl.load(decoder + k * N + neuron, k < M, 0)
                y, top = y + column, -never
                for tile in range(TILES):
                    at = tile * BLOCK + lanes
                    z, drive = fetch(z, zs + at, at < N, TILES), fetch(drive, drives + at, at < N, TILES)
                    threshold = fetch(threshold, thresholds + at, at < N, TILES)
                    if MARGIN:
                        tl.store(margins + here * N + at, drive - z - threshold, at < N)
                    z += recurrent_row(winner, column, at, matrix, encoder, cost, N, M, ROWS, MATRIX)
                    s = fetch(s, spiking + at, at < N, TILES) + (at == winner).to(real)
                    z, s = keep(z, zs + at, at < N, TILES), keep(s, spiking + at, at < N, TILES)
                    top, neuron = highest(drive - z - threshold, at, N, top, neuron)

        for tile in range(TILES):
            at = tile * BLOCK + lanes
            s = fetch(s, spiking + at, at < N, TILES)
            count = fetch(count, counts + at, at < N, TILES) + tl.where(t >= start, s, 0)
            count = keep(count, counts + at, at < N, TILES)
            if SPIKES:
                tl.store(rasters + here * N + at, s, at < N)
            if VOLTAGE:
                voltage = fetch(drive, drives + at, at < N, TILES) - fetch(z, zs + at, at < N, TILES)
                tl.store(voltages + here * N + at, voltage, at < N)
        total += tl.where(t >= start, y, 0)
        if READOUT:
            tl.store(readouts + here * M + k, y, k < M)
        t += 1

    flush(z, zs + lanes, lanes < N, TILES)
    flush(count, counts + lanes, lanes < N, TILES)
    tl.store(ys + item * M + k, y, k < M)
    tl.store(mean + item * M + k, (total / tl.maximum(t - start, 1)).to(real), k < M)
    tl.store(fired_by + item, fired)
    tl.store(status + item, outcome)
    tl.store(saturated + item, behind)


def steps(inp: Input, net: Network, state: State, dyn: Dynamics, start: int, record: Record) -> Trace:
    (T, B, K), (N, M) = inp.x.shape, net.encoder.shape
    matrix = net.matrix(dyn.spike_cost)
    recorded = {name.upper(): wanted for name, wanted in record._asdict().items()}

    def launch(trace: Trace, log: Tensor, fired: Tensor) -> None:
        tiles.launch(
            _steps, B, inp.drive, inp.x, inp.weight.T, matrix, net.encoder.T, net.decoder, net.threshold,
            net.bias, net.encoder @ net.bias, net.self_inhibition(),
            tiles.scalars(matrix, *dyn.step_constants(), dyn.spike_cost),
            matrix.new_empty(B, 2, N), state.pending @ net.decoder.T,
            *trace.state, *trace[:6], log, fired, trace.status, trace.saturated,
            T, B, N, M, start, int(dyn.max_spikes), burst_window(N), log.shape[1], pool(log.device),
            K=K, DELAY=state.pending.shape[1], NOISY=dyn.noise > 0, MATRIX=len(matrix) > 0,
            **recorded, **tiles.layout(N, M),
        )  # fmt: skip

    return run_steps(launch, inp, state, record)
