"""``reference.implicit``, one program an item.

Each solves ``(λI + GᵀS⁻¹G) p = force - GᵀS⁻¹ offset`` by conjugate gradients on the list of its active neurons. That
needs no matrix, whatever N and M are, and about as many rounds as there are active neurons.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.convex.gpu.network import NetworkGradients, derive, to_stored
from convexsnn.kernels.convex.ramp_types import Solved
from convexsnn.kernels.convex.reference.implicit import GIVE, REFINEMENTS
from convexsnn.kernels.convex.types import AveragesCotangent, ImplicitGradients, Layer
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.lists import append_nonzero
from convexsnn.kernels.gpu.status import DONE, MISALIGNED, UNSOLVED
from convexsnn.kernels.gpu.tiles import Number, Tiling, Value, all_finite, neurons_of, real_of

# Of the residual over the right side. That can be the stiffness times the answer, so this is stricter than the dtype.
_TOLERANCE = {torch.float32: 1e-11, torch.float64: 1e-15}
_ROUNDS_A_DIRECTION = tl.constexpr(50)  # one would do without rounding
_WEIGHTS_A_CHUNK = 512  # eight for each thread of two warps


class _Item(NamedTuple):
    """Pointers to an item's rows, and what they need."""

    rates: Value
    firmness: Value
    g_rates: Value  # or None
    w: Value  # of the last solve, in float64; or None if there is only one
    active: Value  # the list of its neurons
    size: Value  # of that list
    encoder: Value
    jumps: Value
    give: Value
    softness: Value
    N: Value
    M: Value


class _Chunk(NamedTuple):
    """Some of the active neurons, in float64. Beyond the end of the list, all is zero."""

    neuron: Value
    live: Value
    rows: Value  # Gᵀ
    stiffness: Value
    multiplier: Value
    offset: Value


@triton.jit
def _chunk(item: _Item, first: Value, ROWS: tl.constexpr, CHUNK: tl.constexpr) -> _Chunk:
    place, k = first + tl.arange(0, CHUNK), tl.arange(0, ROWS)[:, None]
    live = place < item.size
    neuron = tl.load(item.active + place, live, 0)
    rows = tl.load(item.encoder + k * item.N + neuron[None, :], (k < item.M) & live[None, :], 0).to(tl.float64)
    rate, jump = tl.load(item.rates + neuron, live, 0).to(tl.float64), tl.load(item.jumps + neuron, live, 1)
    firmness = tl.load(item.firmness + neuron, live, 1).to(tl.float64)
    giving = item.give * tl.sum(rows * rows, 0) / firmness
    compliance = tl.where(live, giving + item.softness / jump, 1)
    stiffness = tl.where(live, 1 / compliance, 0)
    offset = tl.zeros_like(rate)
    if item.g_rates is not None:
        offset = tl.load(item.g_rates + neuron, live, 0).to(tl.float64) / jump
    if item.w is not None:
        offset += giving * tl.load(item.w + neuron, live, 0)
    return _Chunk(neuron, live, rows, stiffness, rate * jump, offset)


@triton.jit
def _pushed(item: _Item, p: Value, with_offset: Value, ROWS: tl.constexpr, CHUNK: tl.constexpr) -> Value:
    """``GᵀS⁻¹ (Gp + with_offset · offset)``."""
    total, first = tl.zeros_like(p), tl.zeros((), tl.int32)
    while first < item.size:
        chunk = _chunk(item, first, ROWS, CHUNK)
        w = chunk.stiffness * (tl.sum(chunk.rows * p[:, None], 0) + with_offset * chunk.offset)
        total += tl.sum(chunk.rows * w[None, :], 1)
        first += CHUNK
    return total


@triton.jit
def _solve(
    item: _Item, force: Value, curvature: Value, tolerance: Value, ROWS: tl.constexpr, CHUNK: tl.constexpr
) -> tuple[Value, Value]:
    """Returns p, and whether the rounds ran out."""
    p = tl.zeros_like(force)
    residual = force - _pushed(item, p, 1.0, ROWS, CHUNK)
    direction, square = residual, tl.sum(residual * residual, 0)
    goal, rounds = tolerance * tolerance * square, (tl.minimum(item.size, item.M) + 1) * _ROUNDS_A_DIRECTION
    while (square > goal) & (rounds > 0):
        moved = curvature * direction + _pushed(item, direction, 0.0, ROWS, CHUNK)
        step = square / tl.sum(direction * moved, 0)
        p, residual = p + step * direction, residual - step * moved
        next_square = tl.sum(residual * residual, 0)
        direction, square, rounds = residual + next_square / square * direction, next_square, rounds - 1
    return p + 0 * square, square > goal  # a force that is not finite must not give a p that is


@tiles.kernel
def _implicit(
    mean: Value,
    rates: Value,
    firmness: Value,
    g_mean: Value,
    g_rates: Value,
    encoder: Value,
    jumps: Value,
    active: Value,
    earlier: Value,
    for_neurons: Value,
    for_outputs: Value,
    status: Value,
    curvature: Number,
    softness: Number,
    give: Number,
    tolerance: Number,
    B: Number,
    N: Number,
    M: Number,
    SOLVES: tl.constexpr,
    CHUNK: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """``for_neurons`` gets w, then ν, for all items. ``for_outputs`` gets -y, then p."""
    S: tl.constexpr = Tiling(BLOCK, TILES, ROWS)
    index, k = tl.program_id(0).to(tl.int64), tl.arange(0, ROWS)
    w_row, multiplier_row = for_neurons + index * N, for_neurons + (B + index) * N
    size, aligned = tl.zeros((), tl.int32), tl.full((), 1, tl.int1)
    for tile in range(TILES):
        at = neurons_of(tile, S)
        size = append_nonzero(active + index * N, size, tl.load(firmness + index * N + at, at < N, 0) > 0, at)
        aligned &= all_finite(tl.load(jumps + at, at < N, 0))
        tl.store(w_row + at, 0, at < N)
        tl.store(multiplier_row + at, 0, at < N)
        if earlier is not None:
            tl.store(earlier + index * N + at, 0, at < N)
    tl.debug_barrier()

    force = tl.zeros((ROWS,), tl.float64)
    if g_mean is not None:
        force = tl.load(g_mean + index * M + k, k < M, 0).to(tl.float64)
    if g_rates is not None:
        g_rates += index * N
    if earlier is not None:
        earlier += index * N
    own, soft, giving = index * N, real_of(softness, tl.float64), real_of(give, tl.float64)
    item = _Item(rates + own, firmness + own, g_rates, earlier, active + own, size, encoder, jumps, giving, soft, N, M)
    p, unsolved = tl.zeros_like(force), tl.full((), 0, tl.int1)
    for _ in range(SOLVES):
        p, unsolved = _solve(item, force, real_of(curvature, tl.float64), real_of(tolerance, tl.float64), ROWS, CHUNK)
        first = tl.zeros((), tl.int32)
        while first < size:
            chunk = _chunk(item, first, ROWS, CHUNK)
            w = chunk.stiffness * (chunk.offset + tl.sum(chunk.rows * p[:, None], 0))
            tl.store(w_row + chunk.neuron, w, chunk.live)
            tl.store(multiplier_row + chunk.neuron, chunk.multiplier, chunk.live)
            if earlier is not None:
                tl.debug_barrier()  # as in tiles.keep
                tl.store(earlier + chunk.neuron, w, chunk.live)
                tl.debug_barrier()
            first += CHUNK
    tl.store(for_outputs + index * M + k, -tl.load(mean + index * M + k, k < M, 0), k < M)
    tl.store(for_outputs + (B + index) * M + k, p, k < M)
    solved = tl.where(unsolved, UNSOLVED, DONE)
    tl.store(status + index, tl.where(aligned, solved, MISALIGNED))


def implicit(
    trial: Solved, grad: AveragesCotangent, layer: Layer, curvature: float, exact: bool
) -> tuple[ImplicitGradients, Tensor]:
    (B, N), M, empty = trial.rates.shape, trial.mean.shape[1], trial.mean.new_empty
    net, for_neurons, for_outputs = derive(layer, thresholds=False), empty(2 * B, N), empty(2 * B, M)
    status, rows = empty(B, dtype=torch.int64), triton.next_power_of_2(M)
    softness, tolerance = layer.dyn.spike_cost / curvature, _TOLERANCE[torch.float64 if exact else trial.mean.dtype]
    block = min(triton.next_power_of_2(N), tiles.MOST_NEURONS, _WEIGHTS_A_CHUNK)
    tiles.launch(
        _implicit,
        B,
        mean=trial.mean,
        rates=trial.rates,
        firmness=trial.firmness_or_rates(),
        g_mean=grad.mean,
        g_rates=grad.rates,
        encoder=net.encoder,
        jumps=net.jumps,
        active=empty(B, N, dtype=torch.int32),
        earlier=empty(B, N, dtype=torch.float64) if exact else None,
        for_neurons=for_neurons,
        for_outputs=for_outputs,
        status=status,
        **tiles.scalars(curvature=curvature, softness=softness, give=GIVE, tolerance=tolerance),
        B=B,
        N=N,
        M=M,
        SOLVES=1 + REFINEMENTS * exact,
        CHUNK=max(min(_WEIGHTS_A_CHUNK // rows, block, 32), 1),
        BLOCK=block,
        TILES=triton.cdiv(N, block),
        ROWS=rows,
        num_warps=2,
    )
    w, p = for_neurons[:B], for_outputs[B:]
    minus_ones = w.new_full((B,), -1)
    g_network = NetworkGradients(for_outputs.T @ for_neurons, None, minus_ones @ w, None, None, minus_ones @ p)
    stored, _ = to_stored(layer, net, g_network)
    return ImplicitGradients(w, stored.raw_encoder, stored.threshold, stored.bias), status
