"""Noticing a burst that will not end. See ``types.burst_window``."""

import math

import torch
from torch import Tensor

from convexsnn.kernels.convex.types import Dynamics


class Burst:
    def __init__(self, margin: Tensor, dyn: Dynamics) -> None:
        self.window, self.budget = dyn.check_every(margin.shape[1]), dyn.max_spikes
        self.length = margin.new_zeros(len(margin), dtype=torch.int64)
        self.lowest = self.earlier = margin.new_full((len(margin),), math.inf)

    def stuck(self, top: Tensor) -> Tensor:
        """Count one more spike where the largest margin ``top`` is positive, and start afresh elsewhere."""
        above = top > 0
        self.length = (self.length + 1) * above
        self.lowest = torch.where(above, torch.minimum(self.lowest, top), math.inf)
        due = self.length % self.window == 0
        slow = ~((self.earlier - self.lowest) * self.budget > self.lowest * self.window)
        self.earlier = torch.where(due, self.lowest, self.earlier)
        return above & due & slow
