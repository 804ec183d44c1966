"""``reference.network``: one launch derives a layer's network, and one carries gradients back to what it stores."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.convex import types
from convexsnn.kernels.convex.reference import network as reference
from convexsnn.kernels.convex.reference.steps import SELF_EXCITED
from convexsnn.kernels.convex.types import Layer, WeightGradients
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.status import DONE, GRADIENT_OVERFLOW
from convexsnn.kernels.gpu.tiles import Number, Tiling, Value, all_finite, is_finite, neurons_of, real_of, weights

_ASIDE = tl.constexpr(reference.ASIDE)
_SELF_EXCITED = tl.constexpr(SELF_EXCITED)
_VANISHED, _REVIVED = tl.constexpr(reference.VANISHED), tl.constexpr(reference.REVIVED)
_WEIGHTS_A_THREAD = 4  # so that the several tiles that these kernels hold fit the registers, even in float64


class Derived(NamedTuple):
    """Each has the neurons on its last axis."""

    encoder: Tensor  # Gᵀ
    decoder: Tensor
    weight: Tensor  # Fᵀ, if it was asked for
    thresholds: Tensor  # NaN for a neuron with a weight that is not finite
    pulls: Tensor  # G b
    owns: Tensor  # G_i · D_i
    units: Tensor  # see surrogate_scales, as for the next
    gains: Tensor
    jumps: Tensor  # NaN where the decoder is not aligned

    def matrix(self) -> Tensor:
        """``(GD)ᵀ``, whose row i is what a spike of neuron i takes from each voltage. Empty for a large N."""
        return self.decoder.T @ self.encoder if len(self.owns) <= types.MATRIX_LIMIT else self.owns[:0]


class NetworkGradients(NamedTuple):
    """Each has the neurons on its last axis, apart from the bias. None stands for zeros."""

    encoder: Tensor  # of Gᵀ
    decoder: Tensor | None
    threshold: Tensor
    pull: Tensor | None
    own: Tensor | None
    bias: Tensor


class _Rows(NamedTuple):
    """A tile of Gᵀ before it is stretched."""

    raw: Value
    rows: Value
    length: Value
    stretch: Value  # at least 1


@triton.jit
def _root(value: Value) -> Value:
    """To full precision in either dtype, by a step of Newton's method. ``tl.sqrt`` is approximate in float32."""
    ordinary = (value > 0) & is_finite(value)
    guess = tl.exp(0.5 * tl.log(tl.where(ordinary, value, 1)))
    return tl.where(ordinary, 0.5 * (guess + value / guess), value)


@triton.jit
def _rows(raw: Value, floors: Value, at: Value, N: Value, M: Value, S: tl.constexpr, INHIBITORY: tl.constexpr) -> _Rows:
    k = tl.arange(0, S.ROWS)[:, None]
    given, floor = tl.load(raw + at[None, :] * M + k, (k < M) & (at[None, :] < N), 0), tl.load(floors + at, at < N, 1)
    rows = tl.abs(given) if INHIBITORY else given
    vanished = _root(tl.sum(rows * rows, 0)) < floor * _VANISHED
    rows += tl.where(vanished[None, :] & (k < M), floor[None, :] * _REVIVED, 0)
    length = _root(tl.sum(rows * rows, 0))
    return _Rows(given, rows, length, tl.where(floor <= length, 1, floor / length))


@triton.jit
def _aligned_jumps(G: Value, D: Value) -> Value:
    jump = tl.sum(G * D, 0) / tl.sum(G * G, 0)
    aside = D - jump[None, :] * G
    aligned = (jump > 0) & (_root(tl.sum(aside * aside, 0)) <= _root(tl.sum(D * D, 0)) * _ASIDE)
    return tl.where(aligned, jump, float("nan"))


@tiles.kernel
def _derive(
    forward_weight: Value,
    raw_encoder: Value,
    encoder_floor: Value,
    threshold: Value,
    bias: Value,
    fixed_decoder: Value,
    silenced: Value,
    encoder: Value,
    decoder: Value,
    weight: Value,
    thresholds: Value,
    pulls: Value,
    owns: Value,
    units: Value,
    gains: Value,
    jumps: Value,
    jump: Number,
    cost: Number,
    centring: Number,
    delay: Number,
    N: Number,
    M: Number,
    K: Number,
    INHIBITORY: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """One program a tile. Without a ``threshold``, it leaves out all that comes from T, b and F."""
    S: tl.constexpr = Tiling(BLOCK, TILES, ROWS)
    real: tl.constexpr = encoder.dtype.element_ty
    at, k = neurons_of(tl.program_id(0).to(tl.int64), S), tl.arange(0, ROWS)[:, None]
    live, unstretched = at < N, _rows(raw_encoder, encoder_floor, at, N, M, S, INHIBITORY)
    G = unstretched.rows * unstretched.stretch[None, :]
    if fixed_decoder is None:
        D = real_of(jump, real) * G
        tl.store(jumps + at, real_of(jump, real), live)
    else:
        D = weights(fixed_decoder, at, N, M, S)
        tl.store(jumps + at, _aligned_jumps(G, D), live)
    own = tl.sum(G * D, 0)
    tl.store(encoder + k * N + at[None, :], G, (k < M) & live[None, :])
    tl.store(decoder + k * N + at[None, :], D, (k < M) & live[None, :])
    tl.store(owns + at, own, live)
    if threshold is not None:
        pull = tl.sum(G * tl.load(bias + k, k < M, 0), 0)
        reset = own + real_of(cost, real)
        level = tl.load(threshold + at, live, 0) + real_of(centring, real) * reset
        unit = 1 / tl.where(reset != 0, tl.abs(reset), 1)
        tl.store(units + at, unit, live)
        tl.store(gains + at, _root(tl.where(reset < 0, _SELF_EXCITED * unit, unit) / (1 + delay)), live)
        if silenced is not None:
            level = tl.where(tl.load(silenced + at, live, 0) != 0, float("inf"), level)
        finite, feature = is_finite(own) & is_finite(pull) & (level > -float("inf")), tl.zeros((), tl.int64)
        while feature < K:
            column = tl.load(forward_weight + at * K + feature, live, 0)
            tl.store(weight + feature * N + at, column, live)
            finite, feature = finite & is_finite(column), feature + 1
        tl.store(thresholds + at, tl.where(finite, level, float("nan")), live)
        tl.store(pulls + at, pull, live)


def _layout(neurons: int, outputs: int, warps: int) -> dict[str, int]:
    rows = triton.next_power_of_2(outputs)
    block = min(triton.next_power_of_2(neurons), tiles.MOST_NEURONS, max(32 * warps * _WEIGHTS_A_THREAD // rows, 1))
    return {"BLOCK": block, "TILES": triton.cdiv(neurons, block), "ROWS": rows, "num_warps": warps}


def derive(layer: Layer, thresholds: bool = True, features: bool = False, delay: int = 0) -> Derived:
    """Without ``thresholds`` it finds only G, D and the jumps. ``features`` asks for Fᵀ too."""
    stored, how, dyn = layer
    (N, M), empty = stored.raw_encoder.shape, stored.raw_encoder.new_empty
    K, layout = stored.forward_weight.shape[1] if features else 0, _layout(N, M, warps=4)
    rows = {name: empty(N) for name in ("thresholds", "pulls", "owns", "units", "gains", "jumps")}
    result = Derived(encoder=empty(M, N), decoder=empty(M, N), weight=empty(K, N), **rows)
    tiles.launch(
        _derive,
        layout["TILES"],
        **{**stored._asdict(), "threshold": stored.threshold if thresholds else None},
        **result._asdict(),
        **tiles.scalars(jump=how.jump, cost=dyn.spike_cost, centring=reference.CENTER * how.centered),
        delay=delay,
        N=N,
        M=M,
        K=K,
        INHIBITORY=how.inhibitory,
        **layout,
    )
    return result


@triton.jit
def _raw_gradient(unstretched: _Rows, grad: Value, INHIBITORY: tl.constexpr) -> Value:
    raw, rows, length, stretch = unstretched
    across = grad - rows * (tl.sum(rows * grad, 0) / (length * length))[None, :]
    grad = tl.where(stretch[None, :] > 1, stretch[None, :] * across, grad)  # a stretched row can only turn
    return tl.where(raw < 0, -grad, grad) if INHIBITORY else grad


@tiles.kernel
def _to_stored(
    raw: Value,
    floors: Value,
    silenced: Value,
    biases: Value,
    decoder: Value,
    g_encoder: Value,
    g_decoder: Value,
    g_threshold: Value,
    g_pull: Value,
    g_own: Value,
    g_bias: Value,
    incoming: Value,
    raw_encoder: Value,
    threshold: Value,
    bias: Value,
    fixed_decoder: Value,
    status: Value,
    jump: Number,
    centring: Number,
    N: Number,
    M: Number,
    INHIBITORY: tl.constexpr,
    TIED: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """One program in all, since the bias's gradient is a sum over the neurons."""
    S: tl.constexpr = Tiling(BLOCK, TILES, ROWS)
    real: tl.constexpr = raw.dtype.element_ty
    outputs = tl.arange(0, ROWS)
    k, d_bias, finite = outputs[:, None], tl.load(g_bias + outputs, outputs < M, 0), tl.full((), 1, tl.int1)
    for tile in range(TILES):
        at = neurons_of(tile, S).to(tl.int64)
        live, unstretched = at < N, _rows(raw, floors, at, N, M, S, INHIBITORY)
        G, d_threshold = unstretched.rows * unstretched.stretch[None, :], tl.load(g_threshold + at, live, 0)
        if silenced is not None:
            d_threshold = tl.where(tl.load(silenced + at, live, 0) != 0, 0, d_threshold)
        d_own, dG, dD = real_of(centring, real) * d_threshold, weights(g_encoder, at, N, M, S), tl.zeros_like(G)
        if g_decoder is not None:
            d_own += tl.load(g_own + at, live, 0)
            d_pull, dD = tl.load(g_pull + at, live, 0)[None, :], weights(g_decoder, at, N, M, S)
            dG += d_pull * tl.load(biases + k, k < M, 0)
            d_bias += tl.sum(d_pull * G, 1)
        dG, dD = dG + d_own[None, :] * weights(decoder, at, N, M, S), dD + d_own[None, :] * G
        if TIED:
            dG += real_of(jump, real) * dD
        else:
            tl.store(fixed_decoder + k * N + at[None, :], dD, (k < M) & live[None, :])
        finite &= all_finite(dG)
        tl.store(raw_encoder + at[None, :] * M + k, _raw_gradient(unstretched, dG, INHIBITORY), (k < M) & live[None, :])
        tl.store(threshold + at, d_threshold, live)
    tl.store(bias + outputs, d_bias, outputs < M)
    if incoming is not None:
        tl.store(status, tl.where(is_finite(tl.load(incoming)) & ~finite, GRADIENT_OVERFLOW, DONE))


def to_stored(
    layer: Layer, net: Derived, grad: NetworkGradients, incoming: Tensor | None = None
) -> tuple[WeightGradients, Tensor]:
    """``incoming`` is the sum of the loss's gradients. With it, the status is as from ``status.overflow_status``."""
    stored, how, _ = layer
    (N, M), empty, tied = stored.raw_encoder.shape, stored.raw_encoder.new_empty, stored.fixed_decoder is None
    result = WeightGradients(empty(N, M), empty(N), empty(M), empty(0) if tied else empty(M, N))
    status = empty(int(incoming is not None), dtype=torch.int64)
    tiles.launch(
        _to_stored,
        1,
        raw=stored.raw_encoder,
        floors=stored.encoder_floor,
        silenced=stored.silenced,
        biases=stored.bias,
        decoder=net.decoder,
        **{f"g_{name}": value for name, value in grad._asdict().items()},
        incoming=incoming,
        **result._asdict(),
        status=status,
        **tiles.scalars(jump=how.jump, centring=reference.CENTER * how.centered),
        N=N,
        M=M,
        INHIBITORY=how.inhibitory,
        TIED=tied,
        **_layout(N, M, warps=16),
    )
    return result, status
