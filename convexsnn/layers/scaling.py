"""The changes of units, and the linear trend, around a model that is fitted to a user's data."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from convexsnn import _checks

_THINNEST = 1e-3


class WideConstants(nn.Module):
    """Its buffers are in float64, and become float32 on their way to a device that has none."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(value: Tensor) -> Tensor:
            target = fn(value.new_empty(0, dtype=torch.float32)).device
            return fn(value if _checks.widest_dtype(target) == torch.float64 else value.float())

        return super()._apply(convert, recurse)


class Affine(WideConstants):
    """``(x - before) * scale + after`` on the last axis, with fixed constants.

    It computes in float64 and returns the input's floating dtype, so that a large offset costs no digits.
    """

    before: Tensor
    scale: Tensor
    after: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.features = features
        for name, value in (("before", 0.0), ("scale", 1.0), ("after", 0.0)):
            self.register_buffer(name, torch.full((features,), value, dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        _checks.real_input("x", x, self.features, self.scale.device)
        return ((x - self.before) * self.scale + self.after).to(x.dtype if x.is_floating_point() else self.scale.dtype)


class Compress(WideConstants):
    """``asinh((x - centre) / knee)`` on the last axis: linear near the centre, and logarithmic far from it.

    A feature whose knee is 0 passes unchanged. Its dtypes are as for ``Affine``.
    """

    centre: Tensor
    knee: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.features = features
        for name in ("centre", "knee"):
            self.register_buffer(name, torch.zeros(features, dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        _checks.real_input("x", x, self.features, self.knee.device)
        bent = self.knee > 0
        divisor = torch.where(bent, self.knee, 1)  # a 0 would make the gradient NaN, even where it is not chosen
        curved = ((x - self.centre) / divisor).asinh()
        compressed = torch.where(bent, curved, x)
        return compressed.to(x.dtype) if x.is_floating_point() else compressed


class Shortcut(nn.Module):
    """``body(x) + linear(x)``, in the dtype of x."""

    def __init__(self, body: nn.Module, linear: nn.Linear) -> None:
        super().__init__()
        self.body, self.linear = body, linear

    def forward(self, x: Tensor) -> Tensor:
        weight, bias = self.linear.weight.to(x.dtype), self.linear.bias
        return self.body(x).to(x.dtype) + nn.functional.linear(x, weight, None if bias is None else bias.to(x.dtype))


def moments(values: Tensor, correction: int = 1) -> tuple[Tensor, Tensor]:
    """Each column's deviation and mean, without overflow. One that is constant, up to rounding, has deviation 0."""
    size = values.abs().amax(0).clamp(min=1e-300)
    deviation, mean = torch.std_mean(values / size, dim=0, correction=correction)
    return torch.where(deviation > 1e-14, deviation * size, 0), mean * size


def standardiser(deviation: Tensor, mean: Tensor) -> Affine:
    """To mean 0 and deviation 1. A constant column becomes 0."""
    affine = Affine(len(mean))
    affine.before.copy_(mean)
    affine.scale.copy_(torch.where(deviation > 0, 1 / deviation, 0))
    return affine


def whitening(rows: Tensor) -> tuple[Tensor, Tensor]:
    """A matrix that makes the columns uncorrelated and of deviation 1, with the least turning; and its inverse.

    It ignores a constant column, and stretches no direction by more than a thousand times, which would show only
    rounding.
    """
    deviation, mean = moments(rows, correction=0)
    unit = torch.where(deviation > 0, 1 / deviation, 0)
    standard = (rows - mean) * unit
    variances, axes = torch.linalg.eigh(standard.T @ standard / len(rows))
    sizes = variances.clamp(min=_THINNEST**2).sqrt()
    return (axes / sizes) @ axes.T * unit, deviation[:, None] * (axes * sizes) @ axes.T
