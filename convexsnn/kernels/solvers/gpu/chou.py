"""``reference.chou``, fused over time, with one program an item."""

import torch
import triton
import triton.language as tl

from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.lists import append_nonzero, times_matrix
from convexsnn.kernels.gpu.noise import uniform
from convexsnn.kernels.gpu.tiles import Number, Tiling, Value, fetch, flush, keep, neurons_of, real_of
from convexsnn.kernels.solvers.types import ONE_SIDED, STOCHASTIC, ChouNetwork, ChouState


@triton.jit
def _fire(u: Value, level: Value, key: Value, at: Value, SIGNED: tl.constexpr, RANDOM: tl.constexpr) -> Value:
    if RANDOM:
        level *= uniform(key, at)
    s = (u > level).to(u.dtype)
    if SIGNED:
        s -= (u < -level).to(u.dtype)
    return s


@tiles.kernel
def _chou(
    potential: Value,
    counts: Value,
    fired: Value,
    raster: Value,
    charge: Value,
    rows: Value,
    key: Value,
    threshold: Number,
    spikes: Value,
    lists: Value,
    N: Value,
    steps: Number,
    SIGNED: tl.constexpr,
    RANDOM: tl.constexpr,
    RECORD: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    S: tl.constexpr = Tiling(BLOCK, TILES, ROWS)
    item, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    potential, charge, spikes, counts = potential + item * N, charge + item * N, spikes + item * N, counts + item * N
    u = tl.load(potential + lanes, lanes < N, 0)
    threshold = real_of(threshold, potential.dtype.element_ty)
    key = tl.load(key + item)
    t, total = tl.zeros((), tl.int64), tl.zeros((), tl.int64)
    listed = lists + tl.program_id(0).to(tl.int64) * N
    while t < steps:
        count = tl.zeros((), tl.int32)
        for tile in range(TILES):
            at = neurons_of(tile, S)
            s = _fire(fetch(u, potential + at, at < N, S), threshold, key + t, at, SIGNED, RANDOM)
            tl.store(spikes + at, s, at < N)
            count = append_nonzero(listed, count, s, at)
            tl.atomic_add(counts + at, s, s != 0, sem="relaxed")
            if RECORD:
                tl.store(raster + (t * tl.num_programs(0) + item) * N + at, s.to(tl.int8), at < N)
        tl.debug_barrier()
        for tile in range(TILES):
            at = neurons_of(tile, S)
            u = fetch(u, potential + at, at < N, S) + tl.load(charge + at, at < N, 0)
            u = keep(u - times_matrix(spikes, listed, count, rows, at, N), potential + at, at < N, S)
        tl.debug_barrier()
        t, total = t + 1, total + count
    flush(u, potential + lanes, lanes < N, S)
    tl.atomic_add(fired + item, total, sem="relaxed")


def chou(state: ChouState, net: ChouNetwork, steps: int) -> None:
    batch, n = state.potential.shape
    tiles.launch(
        _chou,
        batch,
        **state._asdict(),
        charge=net.charge,
        rows=net.rows,
        key=net.key,
        **tiles.scalars(threshold=net.threshold),
        spikes=net.charge.new_empty(batch, n),
        lists=net.rows.new_empty(batch, n, dtype=torch.int32),
        N=n,
        steps=steps,
        SIGNED=net.rule != ONE_SIDED,
        RANDOM=net.rule == STOCHASTIC,
        RECORD=len(state.raster) > 0,
        **tiles.layout(n),
    )
