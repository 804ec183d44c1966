"""The exact multipliers of the neurons that have fired, by conjugate gradients that stop at each bound.

It needs no factorisation, so neurons may depend on each other, and every back end can run the same method.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from convexsnn.kernels.convex.ramp_types import FLAT, LARGEST_MULTIPLIER, ROUNDS_A_NEURON


def slide(
    effect: Callable[[Tensor], Tensor], demand: Tensor, a: Tensor, free: Tensor, rounding: float
) -> tuple[Tensor, bool]:
    """Move one item's ``free`` multipliers a ≥ 0 towards ``effect(a) = demand``. One that reaches 0 stays there.

    Also tells whether they stayed bounded. If they did not, the constraints contradict each other.
    """
    residual = torch.where(free, demand - effect(a), 0)
    direction = residual
    for _ in range(ROUNDS_A_NEURON * (int(free.sum()) + 1)):
        square = residual @ residual
        if square <= (rounding / 2) ** 2:
            break
        moved = torch.where(free, effect(direction), 0)
        curvature = direction @ moved
        best = square / curvature if curvature > FLAT * (direction @ direction) else math.inf
        room, first = torch.where(direction < 0, -a / direction, math.inf).min(0)
        step = min(best, room)
        if not step * direction.abs().max() < LARGEST_MULTIPLIER:
            return a, False
        a, residual = (a + step * direction).clamp(min=0), residual - step * moved
        if room < best:
            free = free.index_fill(0, first, False)
            a, residual = a * free, residual * free
            direction = residual
        else:
            direction = residual + (residual @ residual) / square * direction
    return a, True
