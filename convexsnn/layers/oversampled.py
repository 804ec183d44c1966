"""A network that takes several steps for each sample of a signal."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from convexsnn import _checks


def interpolated(x: Tensor, before: Tensor, steps: int) -> Tensor:
    """So many steps along a straight line to each sample of ``(time, batch, K)``, from the one ``before``."""
    shares = torch.arange(1, steps + 1, device=x.device, dtype=x.dtype)[:, None, None] / steps
    return torch.cat([before[None], x[:-1]])[:, None].lerp(x[:, None], shares).flatten(0, 1)


class OversampledState(NamedTuple):
    inner: Any
    last: Tensor


class Oversampled(nn.Module):
    """Runs a stateful ``layer`` on the interpolated signal, and gives its output at the samples."""

    stateful = True  # see Stack

    def __init__(self, layer: nn.Module, steps: int) -> None:
        super().__init__()
        self.layer, self.steps = layer, steps

    def forward(self, x: Tensor, state: OversampledState | None = None) -> tuple[Tensor, OversampledState]:
        _checks.shape("x", x, "time", "batch", "K")
        if not len(x):
            raise ValueError("x must have at least one step")
        inner, last = (None, x[0]) if state is None else state
        y, inner = self.layer(interpolated(x, last, self.steps), inner)
        return y[self.steps - 1 :: self.steps], OversampledState(inner, x[-1])
