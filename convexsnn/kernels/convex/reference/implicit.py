"""A trial's gradient, from the KKT conditions ``λy + b = Gᵀν`` and ``Gy + Sν = Fx - T`` of the neurons that fired.

The multipliers are ν = jump · rate. S is diagonal, and its inverse is called the stiffness. Derivatives of every
order hold the stiffness fixed, and with it the set of neurons that fire.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.convex.ramp_types import Solved
from convexsnn.kernels.convex.reference.network import (
    decoder_of,
    encoder_of,
    is_aligned,
    neuron_jumps,
    stored_gradients,
)
from convexsnn.kernels.convex.types import AveragesCotangent, ImplicitGradients, Layer, Network
from convexsnn.kernels.status import DONE, MISALIGNED

# A neuron that fires rarely may only graze its boundary, so its constraint gives way by this share of
# a jump for each e-fold change in its rate. That also keeps the system regular for any active set.
# It is measured by a neuron's firmness: its rate, or after a ramp, the rate that it had at its item's own jump.
GIVE = 0.05
# For an exact gradient. Each takes back all but about 1e-7 times the condition number of what gave way.
REFINEMENTS = 2


class Outcome(NamedTuple):
    """A finished trial."""

    mean: Tensor  # y, (batch, M)
    rates: Tensor  # (batch, N)
    firmness: Tensor
    encoder: Tensor
    decoder: Tensor
    curvature: float  # λ
    softness: float  # μ / λ, so that S = softness / jump
    exact: bool

    @staticmethod
    def of(trial: Solved, layer: Layer, curvature: float, exact: bool) -> "Outcome":
        weights, how, dyn = layer
        encoder = encoder_of(weights.raw_encoder, weights.encoder_floor, how.inhibitory)
        parts = trial.mean, trial.rates, trial.firmness_or_rates(), encoder, decoder_of(encoder, weights, how)
        return Outcome(*parts, curvature, dyn.spike_cost / curvature, exact)


# From a trial, the neurons' jumps, a force and an offset to (p, w), as in ``_solve``.
Solver = Callable[[Outcome, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def _solve(
    trial: Outcome, rows: Tensor, firmness: Tensor, jumps: Tensor, force: Tensor, offset: Tensor
) -> tuple[Tensor, Tensor]:
    """The (p, w) with ``λp + Gᵀw = force`` and ``Sw - Gp = offset``. G is ``rows``, shared or one for each item."""
    giving = GIVE * rows.detach().square().sum(-1)
    whole = giving + firmness.detach() * trial.softness / jumps
    stiffness = firmness.detach() / whole
    weighted = rows.mT * stiffness[:, None]
    identity = torch.eye(rows.shape[-1], dtype=rows.dtype, device=rows.device)
    # Not linalg.solve, whose second derivatives in forward mode are wrong.
    factor = torch.linalg.cholesky_ex(weighted @ rows + trial.curvature * identity).L
    p, w = torch.zeros_like(force, dtype=rows.dtype), torch.zeros_like(stiffness)
    for _ in range(1 + REFINEMENTS * trial.exact):  # each solves for what is left, with the last w's give taken back
        w = stiffness * (offset + (rows @ p[..., None])[..., 0]) + giving / whole * w
        left = force - trial.curvature * p - (w[:, None] @ rows)[:, 0]
        step = torch.cholesky_solve(left[..., None], factor)
        p, w = p + step[..., 0], w + stiffness * (rows @ step)[..., 0]
    return p.to(force.dtype), w.to(force.dtype)


def _solve_on_active(trial: Outcome, jumps: Tensor, force: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """``_solve`` on no more neurons than fired for any one item."""
    firmness = trial.firmness
    most = int((firmness > 0).sum(1).max()) if len(firmness) else 0
    active, index = firmness.topk(most, dim=1, sorted=False)
    rows = trial.encoder.to(_checks.widest_dtype(firmness.device))[index]
    p, w = _solve(trial, rows, active, jumps[index], force, offset.gather(1, index))
    return p, firmness.new_zeros(firmness.shape).scatter_(1, index, w)


def solve_on_all(trial: Outcome, jumps: Tensor, force: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """``_solve`` in plain torch operations, which can be differentiated again and mapped."""
    return _solve(trial, trial.encoder.to(_checks.widest_dtype(force.device)), trial.firmness, jumps, force, offset)


def pull_back(trial: Outcome, layer: Layer, jumps: Tensor, grad: AveragesCotangent, solve: Solver) -> ImplicitGradients:
    force = torch.zeros_like(trial.mean) if grad.mean is None else grad.mean
    offset = torch.zeros_like(trial.rates) if grad.rates is None else grad.rates / jumps
    p, w = solve(trial, jumps, force, offset)
    g_encoder = (trial.rates * jumps).T @ p - w.T @ trial.mean
    g_network = Network(g_encoder, torch.zeros_like(trial.decoder), threshold=-w.sum(0), bias=-p.sum(0))
    stored = stored_gradients(layer, trial.encoder, trial.decoder, g_network)
    return ImplicitGradients(w, stored.raw_encoder.contiguous(), stored.threshold, stored.bias)


def implicit(
    trial: Solved, grad: AveragesCotangent, layer: Layer, curvature: float, exact: bool
) -> tuple[ImplicitGradients, Tensor]:
    outcome = Outcome.of(trial, layer, curvature, exact)
    code = DONE if is_aligned(outcome.encoder, outcome.decoder) else MISALIGNED
    found = pull_back(outcome, layer, neuron_jumps(outcome.encoder, outcome.decoder), grad, _solve_on_active)
    return found, torch.full((len(trial.mean),), code, device=trial.mean.device)
