"""``reference.lca``, fused over time, with one program an item."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.lists import append_nonzero, times_matrix
from convexsnn.kernels.gpu.tiles import Number, Tiling, Value, fetch, flush, keep, neurons_of, real_of
from convexsnn.kernels.solvers.types import LCANetwork, LCAState


class _Readouts(NamedTuple):
    """Either pointers to an item's rows, or the tile of each that is in hand."""

    trace: Value
    counts: Value
    charge: Value


@triton.jit
def _read_out(
    held: _Readouts,
    rows: _Readouts,
    s: Value,
    mu: Value,
    fade: Value,
    share: Value,
    at: Value,
    N: Value,
    S: tl.constexpr,
) -> _Readouts:
    live = at < N
    return _Readouts(
        keep(fade * fetch(held.trace, rows.trace + at, live, S) + s, rows.trace + at, live, S),
        keep(fetch(held.counts, rows.counts + at, live, S) + share * s, rows.counts + at, live, S),
        keep(fetch(held.charge, rows.charge + at, live, S) + share * mu, rows.charge + at, live, S),
    )


@tiles.kernel
def _lca(
    current: Value,
    potential: Value,
    trace: Value,
    counts: Value,
    charge: Value,
    raster: Value,
    drive: Value,
    rows: Value,
    bias: Value,
    threshold: Value,
    dt: Number,
    fade: Number,
    share: Number,
    spikes: Value,
    lists: Value,
    N: Value,
    steps: Number,
    RECORD: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    S: tl.constexpr = Tiling(BLOCK, TILES, ROWS)
    real: tl.constexpr = current.dtype.element_ty
    own, lanes = tl.program_id(0).to(tl.int64) * N, tl.arange(0, BLOCK)
    dt, fade, share = real_of(dt, real), real_of(fade, real), real_of(share, real)
    current, potential, drive, spikes, first = current + own, potential + own, drive + own, spikes + own, lanes < N
    readouts = _Readouts(trace + own, counts + own, charge + own)
    mu, v = tl.load(current + lanes, first, 0), tl.load(potential + lanes, first, 0)
    held = _Readouts(
        tl.load(readouts.trace + lanes, first, 0),
        tl.load(readouts.counts + lanes, first, 0),
        tl.load(readouts.charge + lanes, first, 0),
    )
    t = tl.zeros((), tl.int64)
    listed = lists + tl.program_id(0).to(tl.int64) * N
    while t < steps:
        count = tl.zeros((), tl.int32)
        for tile in range(TILES):  # integrate and fire
            at = neurons_of(tile, S)
            mu, level = fetch(mu, current + at, at < N, S), tl.load(threshold + at, at < N, 1)
            v = fetch(v, potential + at, at < N, S) + dt * (mu - tl.load(bias + at, at < N, 0))
            s = tl.maximum(tl.floor(v / level), 0)
            v = keep(v - s * level, potential + at, at < N, S)
            held = _read_out(held, readouts, s, mu, fade, share, at, N, S)
            tl.store(spikes + at, s, at < N)
            count = append_nonzero(listed, count, s, at)
            if RECORD:
                tl.store(raster + t * tl.num_programs(0) * N + own + at, s, at < N)
        tl.debug_barrier()
        for tile in range(TILES):  # leak and inhibit
            at = neurons_of(tile, S)
            mu = fetch(mu, current + at, at < N, S)
            mu += dt * (tl.load(drive + at, at < N, 0) - mu)
            mu = keep(mu - times_matrix(spikes, listed, count, rows, at, N), current + at, at < N, S)
        tl.debug_barrier()
        t += 1
    flush(mu, current + lanes, first, S)
    flush(v, potential + lanes, first, S)
    flush(held.trace, readouts.trace + lanes, first, S)
    flush(held.counts, readouts.counts + lanes, first, S)
    flush(held.charge, readouts.charge + lanes, first, S)


def lca(state: LCAState, net: LCANetwork, steps: int) -> None:
    batch, n = net.drive.shape
    tiles.launch(
        _lca,
        batch,
        **state._asdict(),
        drive=net.drive,
        rows=net.rows,
        bias=net.bias,
        threshold=net.threshold,
        **tiles.scalars(dt=net.dt, fade=net.fade, share=net.counted),
        spikes=net.drive.new_empty(batch, n),
        lists=net.rows.new_empty(batch, n, dtype=torch.int32),
        N=n,
        steps=steps,
        RECORD=len(state.raster) > 0,
        **tiles.layout(n),
    )
