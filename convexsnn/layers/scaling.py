"""The change of units, and the linear trend, around a layer that is fitted to a table."""

import torch
from torch import Tensor, nn

from convexsnn import _checks


class Affine(nn.Module):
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


class Shortcut(nn.Module):
    """``body(x) + linear(x)``, in the dtype of x."""

    def __init__(self, body: nn.Module, linear: nn.Linear) -> None:
        super().__init__()
        self.body, self.linear = body, linear

    def forward(self, x: Tensor) -> Tensor:
        weight, bias = self.linear.weight.to(x.dtype), self.linear.bias
        return self.body(x) + nn.functional.linear(x, weight, None if bias is None else bias.to(x.dtype))
