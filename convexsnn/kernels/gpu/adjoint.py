"""Backpropagation through ``steps``, fused over time. See ``cpu.adjoint``."""

import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.buffers import empty_adjoint
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.surrogates import compete, pull_back
from convexsnn.kernels.gpu.tiles import Value, fetch, flush, keep, weights
from convexsnn.kernels.types import Adjoint, Cotangent, Dynamics, Network, surrogate_scales


@triton.jit
def _add_outer(matrix: Value, left: Value, right: Value, at: Value, N: Value, M: Value, ROWS: tl.constexpr) -> None:
    k = tl.arange(0, ROWS)[:, None]
    mask = (k < M) & (at[None, :] < N) & (left[:, None] != 0) & (right[None, :] != 0)  # most steps have no spike
    tl.atomic_add(matrix + k * N + at[None, :], left[:, None] * right[None, :], mask, sem="relaxed")


@triton.jit
def _add(held: Value, value: Value, pointers: Value, mask: Value, TILES: tl.constexpr) -> Value:
    return keep(fetch(held, pointers, mask, TILES) + value, pointers, mask, TILES)


@triton.jit
def _adjoint(
    margins: Value, rasters: Value, queue: Value, encoder: Value, decoder: Value, owns: Value, units: Value,
    gains: Value, constants: Value, scratch: Value,
    g_mean: Value, g_counts: Value, g_readouts: Value, g_rasters: Value, g_voltages: Value,
    d_drive: Value, d_threshold: Value, d_pull: Value, d_own: Value, d_encoder: Value, d_decoder: Value,
    d_bias: Value, d_y: Value, d_z: Value, ring: Value, T: Value, B: Value, N: Value, M: Value, start: Value,
    DELAY: tl.constexpr, KIND: tl.constexpr, KEEP: tl.constexpr,
    READOUT: tl.constexpr, SPIKES: tl.constexpr, VOLTAGE: tl.constexpr,
    BLOCK: tl.constexpr, TILES: tl.constexpr, ROWS: tl.constexpr,
) -> None:  # fmt: skip
    real: tl.constexpr = margins.dtype.element_ty
    item = tl.program_id(0).to(tl.int64)
    d_drive, d_threshold, d_pull = d_drive + item * N, d_threshold + item * N, d_pull + item * N
    d_own, d_z, scratch, g_counts = d_own + item * N, d_z + item * N, scratch + item * N, g_counts + item * N
    d_encoder, d_decoder = d_encoder + item * M * N, d_decoder + item * M * N
    decay, span, cost = tl.load(constants).to(real), tl.load(constants + 1).to(real), tl.load(constants + 2).to(real)
    a, share = tl.load(constants + 3).to(real), tl.load(constants + 4).to(real)
    lanes, k = tl.arange(0, BLOCK), tl.arange(0, ROWS)
    gz, gy = tl.load(d_z + lanes, lanes < N, 0), tl.load(d_y + item * M + k, k < M, 0)
    each, sum_bias = share * tl.load(g_mean + item * M + k, k < M, 0), tl.zeros_like(gy)
    gs, sum_drive, sum_threshold = tl.zeros_like(gz), tl.zeros_like(gz), tl.zeros_like(gz)
    sum_pull, sum_own = tl.zeros_like(gz), tl.zeros_like(gz)
    t = tl.zeros((), tl.int64) + T - 1

    while t >= 0:
        here = (t * B + item) * N
        gy += tl.where(t >= start, each, 0)
        if READOUT:
            gy += tl.load(g_readouts + (t * B + item) * M + k, k < M, 0)
        if DELAY:
            slot = (item * DELAY + t % DELAY) * N
        through, bounce = gy, tl.zeros_like(gy)
        for tile in range(TILES):
            at = tile * BLOCK + lanes
            gz = fetch(gz, d_z + at, at < N, TILES)
            if VOLTAGE:
                gz = keep(gz - tl.load(g_voltages + here + at, at < N, 0), d_z + at, at < N, TILES)
            if DELAY == 0:
                through += tl.sum(weights(encoder, at, N, M, ROWS) * gz[None, :], 1)
                bounce += tl.sum(weights(decoder, at, N, M, ROWS) * tl.load(rasters + here + at, at < N, 0)[None, :], 1)

        top, total, average = tl.zeros((), real), tl.full((), 1, real), tl.zeros((), real)
        for tile in range(TILES):  # the gradient of this step's spikes
            at = tile * BLOCK + lanes
            gz, s = fetch(gz, d_z + at, at < N, TILES), tl.load(rasters + here + at, at < N, 0)
            gs = tl.sum(weights(decoder, at, N, M, ROWS) * through[:, None], 0) + cost * gz
            gs += tl.load(g_counts + at, (at < N) & (t >= start), 0)
            if SPIKES:
                gs += tl.load(g_rasters + here + at, at < N, 0)
            _add_outer(d_decoder, through, s, at, N, M, ROWS)
            if DELAY:
                gs += tl.load(owns + at, at < N, 0) * gz + tl.load(ring + slot + at, at < N, 0)
                sum_own = _add(sum_own, gz * s, d_own + at, at < N, TILES)
            else:
                _add_outer(d_encoder, bounce, gz, at, N, M, ROWS)
            gs = keep(gs * tl.load(gains + at, at < N, 0), scratch + at, at < N, TILES)
            if KIND == 4:
                u = tl.load(units + at, at < N, 1) * tl.load(margins + here + at, at < N, -float("inf"))
                top, total, average = compete(u, gs, a, top, total, average)

        through, bounce = tl.zeros_like(gy), tl.zeros_like(gy)
        if DELAY:
            arrived = tl.where(t >= DELAY, rasters + here - DELAY * B * N, queue + slot)
        for tile in range(TILES):  # through the surrogate
            at = tile * BLOCK + lanes
            u = tl.load(units + at, at < N, 1) * tl.load(margins + here + at, at < N, -float("inf"))
            gm = pull_back(u, fetch(gs, scratch + at, at < N, TILES), a, top, total, average, KIND)
            gm *= tl.load(gains + at, at < N, 0)
            gz, gd = fetch(gz, d_z + at, at < N, TILES) - gm, gm
            if VOLTAGE:
                gd = gm + tl.load(g_voltages + here + at, at < N, 0)
            if KEEP:
                tl.debug_barrier()
                tl.store(margins + here + at, gd, at < N)
            sum_drive = _add(sum_drive, gd, d_drive + at, at < N, TILES)
            sum_threshold = _add(sum_threshold, -gm, d_threshold + at, at < N, TILES)
            sum_pull = _add(sum_pull, -span * gz, d_pull + at, at < N, TILES)
            if DELAY:
                through += tl.sum(weights(encoder, at, N, M, ROWS) * gz[None, :], 1)
                bounce += tl.sum(weights(decoder, at, N, M, ROWS) * tl.load(arrived + at, at < N, 0)[None, :], 1)
            else:
                gz *= decay
            gz = keep(gz, d_z + at, at < N, TILES)

        if DELAY:
            for tile in range(TILES):  # the spikes that arrived in this step
                at = tile * BLOCK + lanes
                gz, s = fetch(gz, d_z + at, at < N, TILES), tl.load(arrived + at, at < N, 0)
                back = tl.sum(weights(decoder, at, N, M, ROWS) * through[:, None], 0)
                tl.debug_barrier()
                tl.store(ring + slot + at, back - tl.load(owns + at, at < N, 0) * gz, at < N)
                _add_outer(d_decoder, through, s, at, N, M, ROWS)
                _add_outer(d_encoder, bounce, gz, at, N, M, ROWS)
                sum_own = _add(sum_own, -gz * s, d_own + at, at < N, TILES)
                gz = keep(gz * decay, d_z + at, at < N, TILES)
            tl.debug_barrier()
        sum_bias -= span * gy
        gy *= decay
        t -= 1

    flush(gz, d_z + lanes, lanes < N, TILES)
    flush(sum_drive, d_drive + lanes, lanes < N, TILES)
    flush(sum_threshold, d_threshold + lanes, lanes < N, TILES)
    flush(sum_pull, d_pull + lanes, lanes < N, TILES)
    flush(sum_own, d_own + lanes, lanes < N, TILES)
    tl.store(d_y + item * M + k, gy, k < M)
    tl.store(d_bias + item * M + k, sum_bias, k < M)


def adjoint(
    margins: Tensor, spikes: Tensor, pending: Tensor, net: Network, dyn: Dynamics, start: int,
    surrogate: tuple[int, float], grad: Cotangent, keep_steps: bool,
) -> Adjoint:  # fmt: skip
    (T, B, N), M, delay = margins.shape, len(net.bias), pending.shape[1]
    result = empty_adjoint(grad, T)
    constants = tiles.scalars(margins, *dyn.step_constants()[:2], dyn.spike_cost, surrogate[1], 1 / max(T - start, 1))
    tiles.launch(
        _adjoint, B, margins, spikes, pending, net.encoder.T, net.decoder, net.self_inhibition(),
        *surrogate_scales(net, dyn, delay), constants, margins.new_empty(B, N), *grad[:5], *result, T, B, N, M, start,
        DELAY=delay, KIND=surrogate[0], KEEP=keep_steps,
        READOUT=len(grad.readout) > 0, SPIKES=len(grad.spikes) > 0, VOLTAGE=len(grad.voltage) > 0,
        **tiles.layout(N, M),
    )  # fmt: skip
    return result
