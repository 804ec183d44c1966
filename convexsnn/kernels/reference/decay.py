"""How the constants of a LIF are stored: as raw values that may hold anything, and a ``phase`` if λ is complex."""

import torch
from torch import Tensor


def folded(raw: Tensor) -> Tensor:
    """Reflected at 0 and 1. Unlike a clamp or a sigmoid, that leaves it a gradient everywhere."""
    size = raw.remainder(2)
    return torch.where(size > 1, 2 - size, size)


def parts(raw_decay: Tensor, phase: Tensor | None, dtype: torch.dtype) -> Tensor:
    """λ's real part, and its imaginary part if it has one: ``(parts, N)``."""
    size = folded(raw_decay.to(dtype))
    if phase is None:
        return size[None]
    return size * torch.stack([phase.to(dtype).cos(), phase.to(dtype).sin()])


def within(raw: Tensor, ranges: Tensor) -> Tensor:
    """Each row of ``raw``, folded and then stretched over its row (lowest, highest) of ``ranges``."""
    low, high = ranges.T.reshape(2, -1, *[1] * (raw.dim() - 1))
    return low + (high - low) * folded(raw)
