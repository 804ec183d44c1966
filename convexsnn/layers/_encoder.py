"""How G is stored. Saved models depend on it.

The parameter ``raw_encoder`` may hold anything. G is its absolute value (itself, in a signed layer),
with each row stretched to at least ``encoder_floor``, half the length it was built with. So valid weights
are stored as they are, with their own gradient, and no optimizer can flip a sign or shrink a row to
nothing, which would take an unbounded number of spikes.
"""

import torch
from torch import Tensor

FLOOR = 0.5


def derive(raw: Tensor, floor: Tensor, inhibitory: bool) -> Tensor:
    if inhibitory:
        raw = torch.where(raw < 0, -raw, raw)  # abs() has no gradient at 0, which would freeze zeros
    vanished = raw.detach().norm(dim=1, keepdim=True) < 1e-6 * floor[:, None]
    raw = raw + vanished * (1e-5 * floor[:, None])
    return raw * (floor[:, None] / raw.norm(dim=1, keepdim=True)).clamp(min=1)


def random(like: Tensor, inhibitory: bool) -> Tensor:
    """Unit rows with a positive sum, so that every input is feasible."""
    if inhibitory:
        rows = torch.rand_like(like) + 1e-3
    else:
        rows = torch.nn.functional.normalize(torch.randn_like(like), dim=1)
        middle = rows.mean(1, keepdim=True)
        rows = rows - middle + middle.abs() + 0.3 / like.shape[1] ** 0.5
    return torch.nn.functional.normalize(rows, dim=1)
