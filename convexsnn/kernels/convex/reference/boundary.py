"""The balanced ``BoundaryRule``. Neither kernel waits for the device, so the Triton back end has them too."""

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.convex.boundary_types import LEAST_SPREAD, MEMORY, TINY, Learner, Pace, Samples, Sums
from convexsnn.kernels.convex.reference.network import encoder_of
from convexsnn.kernels.convex.types import Layer
from convexsnn.kernels.status import NOT_FINITE


def boundary_sums(sums: Tensor, samples: Samples, layer: Layer) -> tuple[Tensor, Tensor]:
    weights, how, dyn = layer
    encoder = encoder_of(weights.raw_encoder, weights.encoder_floor, how.inhibitory)
    wide = _checks.widest_dtype(sums.device)
    F, T, G = (value.to(wide) for value in (weights.forward_weight, weights.threshold, encoder))
    known = samples.target.isfinite().all(1)
    used = known & samples.readout.isfinite().all(1)
    x, target, rates = (
        torch.where(used[:, None], value.to(wide), 0) for value in (samples.x, samples.target, samples.rates)
    )
    fired = (rates > 0).to(wide).T
    error = fired * (F @ x.T - T[:, None] - G @ target.T - dyn.spike_cost * samples.filter_time * rates.T)
    count = used.sum().to(wide).expand(len(T))
    added = Sums(fired.sum(1), error.sum(1), fired @ x.square().sum(1), fired @ x, error @ x, count)
    return sums + added.packed(), NOT_FINITE * ~known


def boundary_step(sums: Tensor, before: Learner, pace: Pace, free: Tensor | None) -> Learner:
    features = before.mean.shape[1]
    count = Sums.unpacked(sums, features).fired
    _, error, square, x, error_x, _ = Sums.unpacked(sums / count.clamp(min=1)[:, None], features)
    fired = count > 0
    weight = fired * (1 - (1 - MEMORY) * before.seen)
    mean = before.mean.lerp(x, weight[:, None])
    pivot = mean if free is None else mean * free[:, -1:]  # with T fixed, a boundary can turn only about 0
    spread = square - 2 * (pivot * x).sum(1) + pivot.square().sum(1)
    variance = before.variance.lerp(spread, weight)
    bound = torch.maximum(variance, spread) + LEAST_SPREAD * square + TINY
    turn = -pace.lr * (error_x - error[:, None] * pivot) / bound[:, None]
    if free is not None:
        turn *= free[:, :-1]
    idle = (before.idle + 1) * ~fired
    shift = pace.lr * error + (turn * pivot).sum(1) - pace.drift * (idle >= pace.patience).to(sums.dtype)
    F, T = before.forward_weight, before.threshold
    return Learner((F + turn).to(F.dtype), (T + shift).to(T.dtype), mean, variance, before.seen.maximum(fired), idle)
