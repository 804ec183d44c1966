"""Terms to add to a loss."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks

__all__ = ["firing_rate"]


def firing_rate(spikes: Tensor | Sequence[Tensor], target: float | tuple[float, float] = (0.01, 0.2)) -> Tensor:
    """The squared distance of each neuron's rate from ``target``, averaged over the neurons.

    A rate is in spikes a step, over time and the batch. A lower bound above 0 wakes silent neurons.

    Args:
        spikes: ``(time, batch, *)``; or those of several layers, as in ``NetworkRun.spikes``, whose penalties add.
        target: one rate, or the ``(lowest, highest)`` that cost nothing.
    """
    ends = tuple(target) if isinstance(target, Sequence) else (target, target)
    for end in ends:
        _checks.number("target", end)
    if len(ends) != 2 or not ends[0] <= ends[1] <= 1:
        raise ValueError(f"target must be a rate from 0 to 1 spikes a step, or (lowest, highest); got {target}")
    layers: list[Any] = list(spikes) if isinstance(spikes, Sequence) else [spikes]
    penalties = []
    for layer in layers or [None]:
        if not isinstance(layer, Tensor) or layer.dim() < 2 or not layer.numel():
            found = tuple(layer.shape) if isinstance(layer, Tensor) else type(layer).__name__
            raise ValueError(f"spikes must be one or more tensors (time, batch, *) that are not empty, got {found}")
        rates = layer.mean((0, 1), dtype=_checks.working_dtype(layer))
        penalties.append((rates - rates.clamp(*ends)).square().mean())
    return torch.stack(penalties).sum()
