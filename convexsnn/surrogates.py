"""Spike functions: a step going forward, and a smooth slope going backward.

Each takes the margin ``u``, the voltage minus the threshold, with neurons on the last axis.
Any other callable from margins to spikes also serves. Neurons in discrete time fuse it into their kernels, and the
convex layers run it on the reference back end.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from convexsnn import _checks

__all__ = ["ArcTan", "Competitive", "Exponential", "FastSigmoid", "Sigmoid", "Triangle"]

SpikeFunction = Callable[[Tensor], Tensor]


class _Surrogate:
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            _checks.number(name, value, positive=True)

    def __call__(self, margin: Tensor) -> Tensor:
        smooth = self._smooth(margin)
        return (margin > 0).to(margin.dtype) + (smooth - smooth.detach())

    def _smooth(self, u: Tensor) -> Tensor:
        """The function whose derivatives stand in for the step's."""
        raise NotImplementedError


@dataclass(frozen=True)
class FastSigmoid(_Surrogate):
    """``ds/du = 1 / (1 + slope |u|)²``."""

    slope: float = 25.0

    def _smooth(self, u: Tensor) -> Tensor:
        return u / (1 + self.slope * u.abs())


@dataclass(frozen=True)
class ArcTan(_Surrogate):
    """``ds/du = (alpha / 2) / (1 + (π alpha u / 2)²)``."""

    alpha: float = 2.0

    def _smooth(self, u: Tensor) -> Tensor:
        return torch.atan(math.pi / 2 * self.alpha * u) / math.pi


@dataclass(frozen=True)
class Sigmoid(_Surrogate):
    """``ds/du = slope p (1 - p)``, with ``p = sigmoid(slope u)``."""

    slope: float = 4.0

    def _smooth(self, u: Tensor) -> Tensor:
        return torch.sigmoid(self.slope * u)


@dataclass(frozen=True)
class Triangle(_Surrogate):
    """``ds/du = max(1 - |u| / width, 0) / width``."""

    width: float = 1.0

    def _smooth(self, u: Tensor) -> Tensor:
        inside = (u / self.width).clamp(-1, 1)
        return inside - inside * inside.abs() / 2


@dataclass(frozen=True)
class Exponential(_Surrogate):
    """``ds/du = exp(-slope |u|) / 2``. Its short tails suit recurrent layers on long sequences."""

    slope: float = 5.0

    def _smooth(self, u: Tensor) -> Tensor:
        side = torch.where(u > 0, 1, -1)  # not sign or abs, whose derivative at threshold would be 0
        return -side * torch.expm1(-self.slope * side * u) / (2 * self.slope)


@dataclass(frozen=True)
class Competitive(_Surrogate):
    """Neurons compete for one spike: ``ds/du = diag(p) - p pᵀ``.

    ``p`` is the softmax of ``sharpness * u`` and a "no spike" option at 0. The slopes stay below one
    in total, however many neurons sit at threshold, so the gradient of a ``ConvexSNN`` cannot explode.
    """

    sharpness: float = 8.0

    def _smooth(self, u: Tensor) -> Tensor:
        top = u.detach().amax(-1, keepdim=True).clamp(min=0)  # the softmax is written out, so that it can be traced
        odds = torch.exp(self.sharpness * (u - top))
        total = odds.sum(-1, keepdim=True) + torch.exp(-self.sharpness * top)
        return odds * total.reciprocal() / self.sharpness
