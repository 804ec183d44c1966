"""How a LIF's λ is stored: as ``raw_decay``, which may hold anything, and a ``phase`` if it is complex."""

import torch
from torch import Tensor


def parts(raw_decay: Tensor, phase: Tensor | None, dtype: torch.dtype) -> Tensor:
    """λ's real part, and its imaginary part if it has one: ``(parts, N)``.

    ``raw_decay`` is reflected at 0 and 1. Unlike a clamp or a sigmoid, that leaves it a gradient everywhere.
    """
    size = raw_decay.to(dtype).remainder(2)
    size = torch.where(size > 1, 2 - size, size)
    if phase is None:
        return size[None]
    return size * torch.stack([phase.to(dtype).cos(), phase.to(dtype).sin()])
