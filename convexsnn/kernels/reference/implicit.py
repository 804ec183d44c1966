"""A trial's gradient, from the KKT conditions ``λy + b = Gᵀν`` and ``Gy + Sν = Fx - T`` of the neurons that fired.

The multipliers are ν = jump · rate. S is diagonal, and its inverse is called the stiffness. Derivatives of every
order hold the stiffness fixed, and with it the set of neurons that fire.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.reference.network import decoder_of, encoder_of, is_aligned, neuron_jumps, stored_gradients
from convexsnn.kernels.status import DONE, MISALIGNED
from convexsnn.kernels.types import Averages, AveragesCotangent, ImplicitGradients, Layer, Network

# A neuron that fires rarely may only graze its boundary, so its constraint gives way by this share of
# a jump for each e-fold change in its rate. That also keeps the system regular for any active set.
GIVE = 0.05


class Outcome(NamedTuple):
    """A finished trial."""

    mean: Tensor  # y, (batch, M)
    rates: Tensor  # (batch, N)
    encoder: Tensor
    decoder: Tensor
    curvature: float  # λ
    softness: float  # μ / λ, so that S = softness / jump

    @staticmethod
    def of(trial: Averages, layer: Layer, curvature: float) -> "Outcome":
        weights, how, dyn = layer
        encoder = encoder_of(weights.raw_encoder, weights.encoder_floor, how.inhibitory)
        return Outcome(*trial, encoder, decoder_of(encoder, weights, how), curvature, dyn.spike_cost / curvature)


# From a trial, the neurons' jumps, a force and an offset to (p, w), as in ``_solve``.
Solver = Callable[[Outcome, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def _stiffness(rates: Tensor, rows: Tensor, jumps: Tensor, softness: float) -> Tensor:
    return (rates / (GIVE * rows.square().sum(-1) + rates * softness / jumps)).detach()


def _solve(rows: Tensor, stiffness: Tensor, curvature: float, force: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """The (p, w) with ``λp + Gᵀw = force`` and ``Sw - Gp = offset``. G is ``rows``, shared or one for each item."""
    weighted = rows.mT * stiffness[:, None]
    identity = torch.eye(rows.shape[-1], dtype=rows.dtype, device=rows.device)
    pushed = force.to(rows.dtype)[..., None] - weighted @ offset.to(rows.dtype)[..., None]
    # Not linalg.solve, whose second derivatives in forward mode are wrong.
    p = torch.cholesky_solve(pushed, torch.linalg.cholesky_ex(weighted @ rows + curvature * identity).L)
    return p[..., 0].to(force.dtype), (stiffness * (offset + (rows @ p)[..., 0])).to(force.dtype)


def _solve_on_active(trial: Outcome, jumps: Tensor, force: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """``_solve`` on no more neurons than fired for any one item."""
    rates = trial.rates
    most = int((rates > 0).sum(1).max()) if len(rates) else 0
    active, index = rates.topk(most, dim=1, sorted=False)
    rows = trial.encoder.to(_checks.widest_dtype(rates.device))[index]
    stiffness = _stiffness(active, rows, jumps[index], trial.softness)
    p, w = _solve(rows, stiffness, trial.curvature, force, offset.gather(1, index))
    return p, rates.new_zeros(rates.shape).scatter_(1, index, w)


def solve_on_all(trial: Outcome, jumps: Tensor, force: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """``_solve`` in plain torch operations, which can be differentiated again and mapped."""
    rows = trial.encoder.to(_checks.widest_dtype(force.device))
    return _solve(rows, _stiffness(trial.rates, rows, jumps, trial.softness), trial.curvature, force, offset)


def pull_back(trial: Outcome, layer: Layer, jumps: Tensor, grad: AveragesCotangent, solve: Solver) -> ImplicitGradients:
    force = torch.zeros_like(trial.mean) if grad.mean is None else grad.mean
    offset = torch.zeros_like(trial.rates) if grad.rates is None else grad.rates / jumps
    p, w = solve(trial, jumps, force, offset)
    g_encoder = (trial.rates * jumps).T @ p - w.T @ trial.mean
    g_network = Network(g_encoder, torch.zeros_like(trial.decoder), threshold=-w.sum(0), bias=-p.sum(0))
    stored = stored_gradients(layer, trial.encoder, trial.decoder, g_network)
    return ImplicitGradients(w, stored.raw_encoder.contiguous(), stored.threshold, stored.bias)


def implicit(
    trial: Averages, grad: AveragesCotangent, layer: Layer, curvature: float
) -> tuple[ImplicitGradients, Tensor]:
    outcome = Outcome.of(trial, layer, curvature)
    code = DONE if is_aligned(outcome.encoder, outcome.decoder) else MISALIGNED
    found = pull_back(outcome, layer, neuron_jumps(outcome.encoder, outcome.decoder), grad, _solve_on_active)
    return found, torch.full((len(trial.mean),), code, device=trial.mean.device)
