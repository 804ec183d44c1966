"""What the kernels take and return that run a layer to a given accuracy. ``reference.ramp`` has the equations."""

from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels.convex.types import Derivation, Layer, Window

THRESHOLD = 0.501  # in resets, and centred as ``reference.network.CENTER`` is
# The mean readout over the second half of a ramp is this times the ramp's length times the answer.
MEAN_LEVEL = 0.75
# A ramp's length is the spikes of its most driven neuron alone, and this over the length is the relative error. It was
# 0.14 to 0.27 for inhibitory layers of 8 to 64 outputs, and 0.3 to 0.45 for signed ones.
_ERROR_OF_LENGTH = {True: 0.25, False: 0.4}
_SHORTEST = 4.0  # below it, the second half has too few spikes for any estimate
_BEFORE_POLISH = 6.0  # enough to find most of the neurons that matter; a longer ramp costs more than it spares
AFTER_POLISH = Window(settle=0.0, duration=2.0)  # on what a polish has left: those within a quarter of the worst fire

DEMAND_ROUNDING = 2  # roundings of Fx and T by which each demand is lowered, so that rounding cannot make it infeasible
# A polish is over when no neuron is off by more than the first of these times the dtype's rounding of the largest
# demand, plus the second times the sum of the multipliers, which is float64's rounding of the products.
POLISH_ROUNDING, SUM_ROUNDING = 16, 1e-14
FLAT = 1e-14  # the curvature, among unit rows, that counts as none
LARGEST_MULTIPLIER = 1e8  # in largest demands. Beyond it, the rows are dependent and the constraints contradict.
SPARE_STAGES = 50  # beside two for each neuron. A stage adds a neuron at least, and few ever leave twice.
ROUNDS_A_NEURON = 10  # of conjugate gradients in a stage; one would do without rounding, and without neurons that leave
# The firmness of a polished neuron, over λ: its constraint gives way by 1e-7, which the refinements then take back.
FIRM = 5e5


class Accuracy(NamedTuple):
    tolerance: float  # 0 if none was asked for
    polish: bool

    def is_asked_for(self) -> bool:
        return self.tolerance > 0 or self.polish

    def ramp(self, inhibitory: bool) -> Window:
        length = max(_ERROR_OF_LENGTH[inhibitory] / self.tolerance, _SHORTEST) if self.tolerance else _BEFORE_POLISH
        return Window(length / 2, length)


class Solved(NamedTuple):
    """``Averages``, with all that their gradient needs."""

    mean: Tensor
    rates: Tensor  # for a ramp, those that give its multipliers at the layer's own jump
    firmness: Tensor  # see ``reference.implicit``; (batch, 0) where it is the rates

    def firmness_or_rates(self) -> Tensor:
        return self.firmness if self.firmness.shape[-1] else self.rates


def at_unit_jump(layer: Layer) -> Layer:
    """The same program, with the decoder Gᵀ and thresholds that are not centred. A reset is ``|G_i|² + μ / jump``."""
    weights, how, dyn = layer
    return Layer(weights, Derivation(how.inhibitory, 1.0, False), dyn._replace(spike_cost=dyn.spike_cost / how.jump))


def rounding_of(like: Tensor) -> float:
    return torch.finfo(like.dtype).eps
