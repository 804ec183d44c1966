"""Derivatives of a trial, from the KKT conditions ``λy + b = Gᵀν`` and ``Gy + Sν = Fx - T`` of the neurons that fired.

The multipliers are ν = jump · rate. S is diagonal, and its inverse is called the stiffness. Derivatives of every
order hold the stiffness fixed, and with it the set of neurons that fire.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.types import Network
from convexsnn.ops import exact, transforms

# A neuron that fires rarely may only graze its boundary, so its constraint gives way by this share of
# a jump for each e-fold change in its rate. That also keeps the system regular for any active set.
_GIVE = 0.05


class Outcome(NamedTuple):
    """A finished trial."""

    mean: Tensor  # y, (batch, M)
    rates: Tensor  # (batch, N)
    encoder: Tensor
    decoder: Tensor
    curvature: float  # λ
    softness: float  # μ / λ, so that S = softness / jump


class Gradients(NamedTuple):
    drive: Tensor
    encoder: Tensor
    threshold: Tensor
    bias: Tensor


def _checked_jumps(encoder: Tensor, decoder: Tensor) -> Tensor:
    if not exact.is_aligned(encoder, decoder):
        raise ValueError(
            "gradient='implicit' needs a decoder whose columns are positive multiples of the encoder's rows; "
            "use gradient='surrogate' with this decoder"
        )
    return exact.neuron_jumps(encoder, decoder)


# As an op too, since vmap allows no check of values outside one.
_aligned_jumps = torch.library.custom_op("convexsnn::aligned_jumps", _checked_jumps, mutates_args=())
_aligned_jumps.register_fake(lambda encoder, decoder: encoder.new_empty(encoder.shape[0]))
transforms.register_vmap(_aligned_jumps)


def _stiffness(rates: Tensor, rows: Tensor, jumps: Tensor, softness: float) -> Tensor:
    return (rates / (_GIVE * rows.square().sum(-1) + rates * softness / jumps)).detach()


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


def _solve_on_all(trial: Outcome, jumps: Tensor, force: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """``_solve`` in plain torch operations, which can be differentiated again and mapped."""
    rows = trial.encoder.to(_checks.widest_dtype(force.device))
    return _solve(rows, _stiffness(trial.rates, rows, jumps, trial.softness), trial.curvature, force, offset)


def pull_back(trial: Outcome, grad_mean: Tensor, grad_rates: Tensor, traceable: bool) -> Gradients:
    """The gradients of the drive and the network. ``traceable`` is for a call outside an op."""
    if traceable:
        jumps = _aligned_jumps(trial.encoder.detach(), trial.decoder.detach())
    else:
        jumps = _checked_jumps(trial.encoder, trial.decoder)
    p, w = (_solve_on_all if traceable else _solve_on_active)(trial, jumps, grad_mean, grad_rates / jumps)
    multipliers = trial.rates * jumps
    return Gradients(drive=w, encoder=multipliers.T @ p - w.T @ trial.mean, threshold=-w.sum(0), bias=-p.sum(0))


def attach(trial: Outcome, drive: Tensor, net: Network) -> tuple[Tensor, Tensor]:
    """The mean and the rates of a trial that ran on detached inputs, with their derivatives in any mode.

    They are moved by a Newton step on the KKT conditions. Its value is zero, and since the conditions are linear in
    (y, ν), its derivatives are exact.
    """

    def change(value: Tensor) -> Tensor:
        return value - value.detach()

    jumps = _aligned_jumps(net.encoder.detach(), net.decoder.detach())
    threshold = net.threshold.nan_to_num(posinf=0.0)  # of a silenced neuron, which takes no part
    force = (trial.rates * jumps) @ change(net.encoder) - change(net.bias)
    demand = change(drive) - change(threshold) - trial.mean @ change(net.encoder).T
    step, relief = _solve_on_all(trial, jumps, force, -demand)
    return trial.mean + step, trial.rates - relief / jumps
