"""Fused forms of ``reference.solvers``."""

import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.noise import uniform
from convexsnn.kernels.gpu.tiles import Value, fetch, flush, highest, keep, times_matrix
from convexsnn.kernels.reference.solvers import ONE_SIDED, STOCHASTIC


@triton.jit
def _chou(
    us: Value, charges: Value, rows: Value, constants: Value, keys: Value, spikes: Value, counts: Value,
    fired: Value, raster: Value, N: Value, steps: Value,
    SIGNED: tl.constexpr, RANDOM: tl.constexpr, RECORD: tl.constexpr, CHUNKS: tl.constexpr,
    BLOCK: tl.constexpr, TILES: tl.constexpr, ROWS: tl.constexpr,
) -> None:  # fmt: skip
    item, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    us, charges, spikes, counts = us + item * N, charges + item * N, spikes + item * N, counts + item * N
    u, threshold, key = tl.load(us + lanes, lanes < N, 0), tl.load(constants), tl.load(keys + item)
    t, total = tl.zeros((), tl.int64), tl.zeros((), tl.int64)
    while t < steps:
        for tile in range(TILES):
            at = tile * BLOCK + lanes
            u, level = fetch(u, us + at, at < N, TILES), threshold
            if RANDOM:
                level = threshold * uniform(key + t, at)
            s = (u > level).to(u.dtype)
            if SIGNED:
                s -= (u < -level).to(u.dtype)
            tl.store(spikes + at, s, at < N)
            tl.atomic_add(counts + at, s, s != 0, sem="relaxed")
            total += tl.sum((s != 0).to(tl.int64), 0)
            if RECORD:
                tl.store(raster + (t * tl.num_programs(0) + item) * N + at, s.to(tl.int8), at < N)
        tl.debug_barrier()
        for tile in range(TILES):
            at = tile * BLOCK + lanes
            u = fetch(u, us + at, at < N, TILES) + tl.load(charges + at, at < N, 0)
            u = keep(u - times_matrix(spikes, rows, at, N, ROWS, CHUNKS), us + at, at < N, TILES)
        tl.debug_barrier()
        t += 1
    flush(u, us + lanes, lanes < N, TILES)
    tl.atomic_add(fired + item, total, sem="relaxed")


def chou(
    u: Tensor, charge: Tensor, rows: Tensor, threshold: float, rule: int, steps: int, key: Tensor,
    counts: Tensor, fired: Tensor, raster: Tensor,
) -> None:  # fmt: skip
    tiles.launch(
        _chou, len(u), u, charge, rows, tiles.scalars(u, threshold), key, u.new_empty(u.shape), counts, fired, raster,
        u.shape[1], steps, SIGNED=rule != ONE_SIDED, RANDOM=rule == STOCHASTIC, RECORD=len(raster) > 0,
        **tiles.product_layout(*rows.shape),
    )  # fmt: skip


@triton.jit
def _lca(
    currents: Value, potentials: Value, traces: Value, counts: Value, charges: Value, drives: Value, rows: Value,
    biases: Value, thresholds: Value, constants: Value, spikes: Value, raster: Value, N: Value, steps: Value,
    RECORD: tl.constexpr, CHUNKS: tl.constexpr, BLOCK: tl.constexpr, TILES: tl.constexpr, ROWS: tl.constexpr,
) -> None:  # fmt: skip
    real: tl.constexpr = currents.dtype.element_ty
    item, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    dt, fade, share = tl.load(constants).to(real), tl.load(constants + 1).to(real), tl.load(constants + 2).to(real)
    own, live = item * N + lanes, lanes < N
    current, potential = tl.load(currents + own, live, 0), tl.load(potentials + own, live, 0)
    trace, count, charge = (
        tl.load(traces + own, live, 0),
        tl.load(counts + own, live, 0),
        tl.load(charges + own, live, 0),
    )
    t = tl.zeros((), tl.int64)
    while t < steps:
        for tile in range(TILES):
            at = tile * BLOCK + lanes
            own, live = item * N + at, at < N
            current, threshold = fetch(current, currents + own, live, TILES), tl.load(thresholds + at, live, 1)
            potential = fetch(potential, potentials + own, live, TILES) + dt * (current - tl.load(biases + at, live, 0))
            s = tl.maximum(tl.floor(potential / threshold), 0)
            potential = keep(potential - s * threshold, potentials + own, live, TILES)
            trace = keep(fade * fetch(trace, traces + own, live, TILES) + s, traces + own, live, TILES)
            count = keep(fetch(count, counts + own, live, TILES) + share * s, counts + own, live, TILES)
            charge = keep(fetch(charge, charges + own, live, TILES) + share * current, charges + own, live, TILES)
            tl.store(spikes + own, s, live)
            if RECORD:
                tl.store(raster + t * tl.num_programs(0) * N + own, s, live)
        tl.debug_barrier()
        for tile in range(TILES):
            at = tile * BLOCK + lanes
            own, live = item * N + at, at < N
            current = fetch(current, currents + own, live, TILES)
            current += dt * (tl.load(drives + own, live, 0) - current)
            current = keep(
                current - times_matrix(spikes + item * N, rows, at, N, ROWS, CHUNKS), currents + own, live, TILES
            )
        tl.debug_barrier()
        t += 1
    flush(current, currents + own, live, TILES)
    flush(potential, potentials + own, live, TILES)
    flush(trace, traces + own, live, TILES)
    flush(count, counts + own, live, TILES)
    flush(charge, charges + own, live, TILES)


def lca(
    state: Tensor, drive: Tensor, rows: Tensor, bias: Tensor, threshold: Tensor, dt: float, fade: float,
    counted: bool, steps: int, raster: Tensor,
) -> None:  # fmt: skip
    tiles.launch(
        _lca, len(drive), *state, drive, rows, bias, threshold, tiles.scalars(drive, dt, fade, counted),
        drive.new_empty(drive.shape), raster, drive.shape[1], steps,
        RECORD=len(raster) > 0, **tiles.product_layout(*rows.shape),
    )  # fmt: skip


@triton.jit
def _sites(
    margins: Value, table: Value, live: Value, counts: Value, fired: Value, log: Value, N: Value, height: Value,
    width: Value, first_y: Value, first_x: Value, down: Value, across: Value, t: Value, settle: Value, room: Value,
    TALL: tl.constexpr, WIDE: tl.constexpr, BLOCK: tl.constexpr, TILES: tl.constexpr, ROWS: tl.constexpr,
) -> None:  # fmt: skip
    """One program for each of ``down × across`` sites an item, whose neighbourhoods are disjoint."""
    program, lanes, bordered = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK), width + WIDE - 1
    item, y, x = (
        program // (down * across),
        first_y + program // across % down * TALL,
        first_x + program % across * WIDE,
    )
    margins += ((item * (height + TALL - 1) + y) * bordered + x) * N
    top, neuron = tl.zeros((), margins.dtype.element_ty), tl.zeros((), tl.int32)
    for tile in range(TILES):
        at = tile * BLOCK + lanes
        top, neuron = highest(
            tl.load(margins + (TALL // 2 * bordered + WIDE // 2) * N + at, at < N, 0), at, N, top, neuron
        )
    if (top > 0) & (tl.load(live + item) != 0):
        for offset in range(TALL * WIDE):
            for tile in range(TILES):
                at = tile * BLOCK + lanes
                site = margins + (offset // WIDE * bordered + offset % WIDE) * N + at
                row = tl.load(table + (offset * N + neuron.to(tl.int64)) * N + at, at < N, 0)
                tl.store(site, tl.load(site, at < N, 0) - row, at < N)
        index, place = (y * width + x) * N + neuron, tl.atomic_add(fired + item, 1, sem="relaxed")
        tl.atomic_add(counts + item * height * width * N + index, 1.0, t >= settle, sem="relaxed")
        tl.store(log + (item * room + place) * 2, t + tl.zeros((), tl.float64), place < room)
        tl.store(log + (item * room + place) * 2 + 1, index.to(tl.float64), place < room)


def local(
    margin: Tensor, rest: Tensor, table: Tensor, decay: float, settle: int, steps: int, budget: int,
    counts: Tensor, fired: Tensor, log: Tensor,
) -> None:  # fmt: skip
    """A launch for each phase of a sweep, since one image's sites must spread over the whole device."""
    (items, height, width, n), (tall, wide) = rest.shape, table.shape[:2]
    inner, table = margin[:, tall // 2 :, wide // 2 :][:, :height, :width], table.contiguous()
    for t in range(steps):
        inner.mul_(decay).add_(rest, alpha=1 - decay)
        while (live := (fired <= budget) & (inner.amax((1, 2, 3)) > 0)).any():
            for y in range(min(tall, height)):
                for x in range(min(wide, width)):
                    down, across = triton.cdiv(height - y, tall), triton.cdiv(width - x, wide)
                    tiles.launch(
                        _sites, items * down * across, margin, table, live, counts, fired, log, n, height, width,
                        y, x, down, across, t, settle, log.shape[1], TALL=tall, WIDE=wide, **tiles.layout(n),
                    )  # fmt: skip
