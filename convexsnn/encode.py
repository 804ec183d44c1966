"""From values between 0 and 1 to spikes, with a new first axis of time."""

from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks

__all__ = ["latency", "rate"]


def _shares(x: Any, steps: int) -> Tensor:
    _checks.count("steps", steps)
    values = _checks.as_tensor("x", x, torch.get_default_dtype())
    _checks.finite(x=values)
    if values.numel() and (values.min() < 0 or values.max() > 1):
        raise ValueError(f"x must lie between 0 and 1, but it spans {values.min():g} to {values.max():g}: rescale it")
    return values


def rate(x: Any, steps: int, *, dtype: torch.dtype | None = None, generator: torch.Generator | None = None) -> Tensor:
    """Each entry fires at each step with its value as the probability: ``(steps, *x.shape)``. It has no gradient.

    Args:
        dtype: of the spikes, by default that of x. With ``torch.bool`` they take a quarter of the memory.
        generator: by default torch's own.
    """
    values = _shares(x, steps)
    spikes = values.new_empty((steps, *values.shape), dtype=dtype)
    wide = _checks.working_dtype(values)  # half precision has too few random numbers for a small probability
    for step in spikes:
        step.copy_(torch.rand(values.shape, dtype=wide, device=values.device, generator=generator) < values)
    return spikes


def latency(x: Any, steps: int, *, threshold: float = 0.0, dtype: torch.dtype | None = None) -> Tensor:
    """Each entry fires once, at the step nearest to ``(1 - x)(steps - 1)``: ``(steps, *x.shape)``. It has no gradient.

    Args:
        threshold: entries up to this never fire.
        dtype: of the spikes, by default that of x.
    """
    values = _shares(x, steps)
    _checks.number("threshold", threshold)
    when = ((1 - values.to(_checks.working_dtype(values))) * (steps - 1)).round().long()
    spikes = values.new_zeros((steps, *values.shape), dtype=dtype)
    return spikes.scatter_(0, when[None], (values > threshold)[None].to(spikes.dtype))
