"""Layers of recurrent neurons and a readout, from the keys under ``model``."""

import math

import torch
from omegaconf import DictConfig, ListConfig
from torch import Tensor, nn

from convexsnn import _checks, surrogates
from convexsnn.kernels.cells.leaky import COUPLING, JUMP
from convexsnn.layers import LIF, Readout, Stack

_LEVELS = 2**16  # of a random int16
_SLOWEST_SCALED = 0.99  # synapse: one of 1 would leave no weights


class QuickDropout(nn.Dropout):
    """Four choices from each random number. On a CPU, torch's own dropout takes a third of a training step."""

    def forward(self, x: Tensor) -> Tensor:
        if not self.training or not self.p:
            return x
        words = torch.empty(math.ceil(x.numel() / 4), dtype=torch.int64, device=x.device).random_(-(2**63), None)
        draws = words.view(torch.int16)[: x.numel()].reshape(x.shape)
        dropped = int(self.p * _LEVELS)
        mask = torch.ge(draws, dropped - _LEVELS // 2).view(torch.uint8).to(x.dtype)
        return x * mask.mul_(_LEVELS / (_LEVELS - dropped))


def _check(model: DictConfig) -> None:
    _checks.count("model.num_neurons", model.num_neurons)
    _checks.count("model.layers", model.layers)
    _checks.number("model.readout_tau", model.readout_tau, positive=True)
    _checks.number("model.rate_penalty", model.rate_penalty)
    _checks.below_one("model.dropout", model.dropout)
    if not isinstance(model.tau, ListConfig) or len(model.tau) != 2:
        raise ValueError(f"model.tau must be [shortest,longest], got {model.tau!r}")
    for tau in model.tau:
        _checks.number("model.tau", tau, positive=True)
    for key in ("recurrent", "adaptation"):
        if not isinstance(model[key], bool):
            raise ValueError(f"model.{key} must be true or false, got {model[key]!r}")


@torch.no_grad()
def _start(layer: LIF, first: bool, adaptation_power: float) -> None:
    if layer.raw_adaptation is not None:
        layer.raw_adaptation[[COUPLING, JUMP]] **= adaptation_power
        if layer.recurrent_weight is not None:  # adaptation's 1 - λ keeps the loop's gain low
            nn.init.orthogonal_(layer.recurrent_weight)
    if layer.synapse is not None:  # which amplifies a slow input by 1 / (1 - κ)
        share = 1 - layer.synapse[:, None].clamp(max=_SLOWEST_SCALED)
        if first:
            layer.input_weight.mul_(share.sqrt())
        if layer.recurrent_weight is not None:
            layer.recurrent_weight.mul_(share)


def build(model: DictConfig, features: int, classes: int, adaptation_power: float) -> Stack:
    """With ``adaptation_power`` above 1, most neurons begin with little adaptation."""
    _check(model)
    N, layers = model.num_neurons, list[nn.Module]()
    for inputs in [features] + [N] * (model.layers - 1):
        layer = LIF(
            inputs,
            N,
            decay=torch.exp(-1 / torch.empty(N).uniform_(*sorted(model.tau))),
            learn_decay=True,
            synapse=model.synapse,
            learn_synapse=model.synapse is not None,
            adaptation=model.adaptation,
            recurrent=model.recurrent,
            bias=True,
            surrogate=surrogates.Exponential(),
            backend=model.backend,
        )
        _start(layer, not layers, adaptation_power)
        layers += [layer, QuickDropout(model.dropout)]
    return Stack(*layers, Readout(N, classes, math.exp(-1 / model.readout_tau), backend=model.backend))
