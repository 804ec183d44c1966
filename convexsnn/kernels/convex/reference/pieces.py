"""What the affine pieces add, and its derivative. See ``piece_types``."""

from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels.convex.piece_types import CENTRE, FLOOR, POWER, SLOPES, UNIT, VALUE


class Blend(NamedTuple):
    shares: Tensor  # φ, (*, H)
    offsets: Tensor  # δ, (*, H, M)
    closeness: Tensor  # 1 / (1 + |δ|² / 2p), (*, H)

    @staticmethod
    def at(pieces: Tensor, y: Tensor) -> "Blend":
        offsets = (y[..., None, :] - pieces[..., CENTRE]) * pieces[..., UNIT]
        closeness = 1 / (1 + offsets.square().sum(-1) / (2 * POWER))
        shares = closeness**POWER + FLOOR
        return Blend(shares / shares.sum(-1, keepdim=True), offsets, closeness)

    def features(self, x: Tensor) -> Tensor:
        """What each piece's weights multiply, ``(*, H, 1 + M + K)``."""
        inputs = x[..., None, :].expand(*self.shares.shape, -1)
        return torch.cat([torch.ones_like(self.shares)[..., None], self.offsets, inputs], dim=-1)

    def push(self, pieces: Tensor, x: Tensor) -> Tensor:
        """``(*, M)``."""
        return torch.einsum("...hf,hmf->...m", self.shares[..., None] * self.features(x), pieces[..., VALUE:])

    def jacobian(self, pieces: Tensor, x: Tensor) -> Tensor:
        """Of ``push``, for y: ``(*, M, M)``."""
        own = torch.einsum("...hf,hmf->...hm", self.features(x), pieces[..., VALUE:])
        apart = own - (self.shares[..., None] * own).sum(-2, keepdim=True)
        falling = (self.shares * self.closeness)[..., None] * self.offsets * pieces[..., UNIT]
        slopes = pieces[..., SLOPES : SLOPES + pieces.shape[1]] * pieces[:, None, :, UNIT]
        return torch.einsum("...h,hmj->...mj", self.shares, slopes) - apart.transpose(-1, -2) @ falling
