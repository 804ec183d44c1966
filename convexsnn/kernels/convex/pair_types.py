"""What the kernel of a ``DaleSNN``'s trial takes and returns. ``reference.pairs`` has the equations."""

from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels.convex.types import NEVER

# An inhibitory spike, in units of (a_I - a_E) · jump. The output's error grows with it. But with a delay a neuron fires
# once a step at most, and at 1 that would be too little for inputs of unit scale.
_INHIBITORY_JUMP = 1.5
# y_E bounces 1/2 - 3/4 (p - q) / p jumps above the crossing, where p includes the offset's drive. Usually that is:
BIAS = -0.12
HEADROOM = 1.1  # an offset that must be raised becomes at least this many times what is needed
SILENT = -NEVER / 2  # a demand below this is that of a silenced neuron
# In a ramp, an output is scaled to a size between ½ and 1. This lifts a negative one into that range too.
RAMP_LIFT = 1.5
RAMP_THRESHOLD = 1e-3  # of both neurons, times a_I - a_E. At 0, rounding would decide ties between their jumps.


class Pair(NamedTuple):
    """The two populations that each output has. Tensors are made in the dtype and on the device of ``like``."""

    num_excitatory: int
    num_inhibitory: int
    excitatory_slope: float
    inhibitory_slope: float
    jump: float
    offset: float

    def counts(self) -> tuple[int, int]:
        return self.num_excitatory, self.num_inhibitory

    def steepness(self) -> float:
        return self.inhibitory_slope - self.excitatory_slope

    def inhibitory_jump(self) -> float:
        return _INHIBITORY_JUMP * self.steepness() * self.jump

    def excitatory(self, device: torch.device) -> Tensor:
        return torch.arange(sum(self.counts()), device=device) < self.num_excitatory

    def each(self, like: Tensor, of_excitatory: float, of_inhibitory: float) -> Tensor:
        """A value for each neuron of one output."""
        parts = (
            like.new_full((self.num_excitatory,), of_excitatory),
            like.new_full((self.num_inhibitory,), of_inhibitory),
        )
        return torch.cat(parts)

    def encoder(self, like: Tensor) -> Tensor:
        slopes = self.each(like, -self.excitatory_slope, -self.inhibitory_slope)
        return torch.stack([slopes, torch.ones_like(slopes)], dim=1)

    def decoder(self, like: Tensor) -> Tensor:
        return torch.stack([self.each(like, self.jump, 0.0), self.each(like, 0.0, self.inhibitory_jump())])

    def drives(self, like: Tensor) -> Tensor:
        """By how much each threshold is lowered, to make the mean of y_E the output plus the offset."""
        return self.each(like, self.steepness() * (self.offset - BIAS * self.jump), 0.0)

    def error_gains(self, like: Tensor) -> Tensor:
        """How far each plane must rise for the output to rise by 1, if the two populations share the work evenly."""
        return self.each(like, self.steepness() / 2, -self.steepness() / 2)


class PairTrial(NamedTuple):
    output: Tensor  # (batch, M); NaN where it failed
    rates: Tensor  # (batch, M, neurons), as is the next
    slopes: Tensor  # the output's derivative for each neuron's demand
