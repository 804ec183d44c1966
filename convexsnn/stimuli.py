"""Inputs for ``ConvexSNN.simulate``. Times are in seconds, and the noise follows torch's seed."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks

__all__ = ["Sequence", "ornstein_uhlenbeck", "sequence"]


class Sequence(NamedTuple):
    """Stimuli one after another."""

    x: Tensor  # (time, *batch, K)
    onsets: Tensor  # the first step of each stimulus
    length: int  # steps in each

    def means(self, values: Tensor, skip: float = 0.5) -> Tensor:
        """The mean of ``values`` ``(time, ...)`` over each stimulus, without its first share ``skip``."""
        if not 0 <= skip < 1:
            raise ValueError(f"skip must be at least 0 and below 1, got {skip}")
        if len(values) != len(self.x):
            raise ValueError(f"values must have the sequence's {len(self.x)} steps, got {len(values)}")
        first = int(skip * self.length)
        return torch.stack([values[onset + first : onset + self.length].mean(0) for onset in self.onsets.tolist()])


def sequence(
    patterns: Any, *, dt: float, duration: float = 1.0, gap: float = 0.5, edge: float = 0.05, offset_noise: float = 0.0
) -> Sequence:
    """Show each pattern for ``duration``, with a blank ``gap`` before each and after the last.

    Args:
        patterns: ``(stimuli, *batch, K)``.
        edge: the time over which a stimulus rises and falls, as half a cosine, within its duration.
        offset_noise: the standard deviation of an offset drawn for each stimulus and feature.
    """
    patterns = _checks.as_tensor("patterns", patterns, torch.get_default_dtype())
    if patterns.dim() < 2 or not len(patterns):
        raise ValueError(f"patterns must have shape (stimuli, *batch, K), got {tuple(patterns.shape)}")
    _checks.finite(patterns=patterns)
    _checks.number("dt", dt, positive=True)
    for name, value in (("duration", duration), ("gap", gap), ("edge", edge), ("offset_noise", offset_noise)):
        _checks.number(name, value)
    if duration < max(2 * edge, dt):
        raise ValueError(f"duration ({duration}) must be at least dt and twice edge ({edge})")
    length, pause = _checks.steps("duration", duration, dt), _checks.steps("gap", gap, dt)
    if offset_noise:
        patterns = patterns + offset_noise * torch.randn_like(patterns)
    middle = torch.arange(length, device=patterns.device) + 0.5
    ramp = (torch.minimum(middle, length - middle) * dt / edge).clamp(max=1) if edge else torch.ones_like(middle)
    envelope = ((1 - torch.cos(math.pi * ramp)) / 2).to(patterns).reshape(-1, *[1] * (patterns.dim() - 1))
    onsets = pause + (length + pause) * torch.arange(len(patterns))
    x = patterns.new_zeros(pause + (length + pause) * len(patterns), *patterns.shape[1:])
    for onset, pattern in zip(onsets.tolist(), patterns, strict=True):
        x[onset : onset + length] = envelope * pattern
    return Sequence(x, onsets, length)


def ornstein_uhlenbeck(
    shape: tuple[int, ...], *, dt: float, sigma: float, rate: float, dtype: torch.dtype | None = None
) -> Tensor:
    """Stationary noise of shape ``(time, ...)``, with standard deviation ``sigma``.

    Its autocorrelation is ``exp(-rate · lag)``, exactly, at any ``dt``.
    """
    from scipy.signal import lfilter

    _checks.number("dt", dt, positive=True)
    _checks.number("sigma", sigma)
    _checks.number("rate", rate)
    kicks = torch.randn(tuple(shape), dtype=torch.float64)
    kicks[1:] *= math.sqrt(-math.expm1(-2 * rate * dt))
    path = lfilter([sigma], [1, -math.exp(-rate * dt)], kicks.numpy(), axis=0)
    return torch.from_numpy(path).to(dtype or torch.get_default_dtype())
