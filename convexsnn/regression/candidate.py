"""Fits of one shape and size, for every group of rows at once."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from convexsnn.regression.problem import ALL_ROWS, Problem

_SIDES = {"convex": (1.0,), "concave": (-1.0,), "any": (1.0, -1.0)}  # the signs with which terms are added
_FIRST_SLOPE = 0.3  # small, so that a fit starts near the line and stopping early keeps it there
_FIRST_CAP = 2 * _FIRST_SLOPE  # which a term reaches two deviations from its kink


class Size(NamedTuple):
    terms: int  # on each side
    planes: int  # in each term, besides the one at 0
    sparsity: float  # the penalty on the slopes, beside the summed loss; it drops features that do not matter
    blur: float = 0.0  # noise on the inputs, as a share of the target's noise; it smooths the fit, and the line in it
    pace: float = 1.0  # how far a step moves the planes, as a multiple of the rate
    fits: int = 4  # that are averaged


class _Highest(torch.autograd.Function):
    """``max(0, planes @ x)`` over the first axis of the planes. With torch's own ``amax``, a step takes longer."""

    @staticmethod
    def forward(ctx: Any, planes: Tensor, x: Tensor) -> Tensor:
        ctx.heights = planes @ x.T
        highest = ctx.heights.amax(0).clamp_(min=0)
        ctx.save_for_backward(highest, x)
        return highest

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        highest, x = ctx.saved_tensors
        return ctx.heights.eq_(highest).mul_(grad) @ x, None


def _reflected(values: Tensor, signs: Tensor, bound: Tensor | float = 0.0) -> Tensor:
    """On the side of ``bound`` that ``signs`` name. Unlike a clamp, it leaves a gradient beyond the bound."""
    return torch.where(signs * (values - bound) < 0, 2 * bound - values, values)


class Weights(NamedTuple):
    """In ``Problem.unit``. Each fit adds ``trend·x + Σ side · min(cap, max(0, planes·x))`` to the line of all rows."""

    planes: Tensor  # (planes, groups, fits, terms, K + 1)
    caps: Tensor  # (groups, fits, terms); they count only if the candidate is ``capped``
    trend: Tensor  # (groups, fits, K + 1)

    def of_group(self, group: int) -> "Weights":
        return Weights(self.planes[:, group, None], self.caps[group, None], self.trend[group, None])


class Candidate(nn.Module):
    """A sum of maxima is convex. Monotone terms of both signs cannot form an S, so those get a cap."""

    sides: Tensor
    signs: Tensor
    flat_trend: Tensor  # the trend that cancels the line

    def __init__(self, problem: Problem, shape: str, size: Size, generator: torch.Generator) -> None:
        super().__init__()
        dtype, (rows, width) = torch.get_default_dtype(), problem.x.shape
        self.shape, self.size, self.monotone = shape, size, bool(problem.signs.any())
        self.capped = self.monotone and shape == "any"
        self.gain = size.pace / math.sqrt(size.terms)  # the root keeps a fresh fit's size, whatever its terms
        self.register_buffer("sides", torch.tensor(_SIDES[shape]).repeat_interleave(size.terms))
        self.register_buffer("signs", torch.tensor(problem.signs, dtype=dtype))
        self.register_buffer("flat_trend", torch.tensor(-problem.lines[ALL_ROWS] / problem.unit, dtype=dtype))

        each = (size.planes, len(problem.lines), size.fits, len(self.sides))
        planes = _FIRST_SLOPE / math.sqrt(width - 1) * torch.randn(*each, width, generator=generator)
        planes = _reflected(planes, self.sides[:, None] * self.signs)
        kinks = torch.from_numpy(problem.x)[torch.randint(rows, each, generator=generator)]
        planes[..., -1] = -(planes * kinks)[..., :-1].sum(-1)
        trend = torch.tensor((problem.lines - problem.lines[ALL_ROWS]) / problem.unit, dtype=dtype)
        self.planes = nn.Parameter(planes / size.pace)
        self.caps = nn.Parameter(torch.full(each[1:], _FIRST_CAP / size.pace), requires_grad=self.capped)
        self.trend = nn.Parameter(trend[:, None].repeat(1, size.fits, 1))

    def weights(self) -> Weights:
        planes, trend = self.gain * self.planes, self.trend
        if self.monotone:
            planes = _reflected(planes, self.sides[:, None] * self.signs)
            return Weights(planes, self.gain * self.caps.abs(), _reflected(trend, self.signs, self.flat_trend))
        return Weights(planes, self.caps, trend)

    def outputs(self, weights: Weights, x: Tensor) -> Tensor:
        """``(groups, fits, rows)``."""
        terms = _Highest.apply(weights.planes, x)
        if self.capped:
            terms = terms - (terms - weights.caps[..., None]).relu()
        return (self.sides[:, None] * terms).sum(2) + weights.trend @ x.T

    def blurred_outputs(self, weights: Weights, x: Tensor, noise: Tensor, generator: torch.Generator | None) -> Tensor:
        """As training sees them. ``noise`` is the target's, in its deviations."""
        if not self.size.blur:
            return self.outputs(weights, x)
        draws = torch.randn(len(x), x.shape[1] - 1, generator=generator, dtype=x.dtype, device=x.device)
        shift = nn.functional.pad(self.size.blur * noise * draws, (0, 1))
        return self.outputs(weights, x + shift) - shift @ self.flat_trend
