"""A trial in which the layer chooses each item's jump, so that its error and its cost are the same at any scale.

Measured from rest, the program is ``min ½|δ|²`` with ``Uδ + Ca ≥ e`` and ``δ = Uᵀa``, where the rows U and the spike
cost C are scaled so that each neuron's reset is 1. It is homogeneous: a demand t·e has the answer t·δ. So the demand,
divided by its largest entry, is ramped up from 0 with the leak turned off, and spikes of size 1 follow the answer as it
grows. There is no first burst to forget, and it takes half the spikes of a trial at rest for the same error.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.convex.ramp_types import (
    AFTER_POLISH,
    DEMAND_ROUNDING,
    FIRM,
    MEAN_LEVEL,
    POLISH_ROUNDING,
    SPARE_STAGES,
    SUM_ROUNDING,
    THRESHOLD,
    Accuracy,
    Solved,
    at_unit_jump,
    rounding_of,
)
from convexsnn.kernels.convex.reference.network import named_weights, network_of
from convexsnn.kernels.convex.reference.polish import slide
from convexsnn.kernels.convex.reference.trial import run
from convexsnn.kernels.convex.types import NEVER, Dynamics, Layer, TrialStart, Window
from convexsnn.kernels.status import DONE, NOT_FINITE, OVERFLOW, STUCK, UNPOLISHED


class _Unit(NamedTuple):
    rows: Tensor  # U
    cost: Tensor  # the diagonal of C
    dyn: Dynamics  # without a leak

    def effect(self, spikes: Tensor) -> Tensor:
        rows = self.rows.to(spikes.dtype)
        return spikes @ rows @ rows.T + self.cost * spikes

    def fire(self, demand: Tensor, window: Window) -> tuple[Tensor, Tensor]:
        """Each neuron's mean count of spikes over the window, for demands of at most 1, and a status."""
        speed = demand.clamp(min=-NEVER).to(self.rows.dtype)
        start = TrialStart(torch.full_like(speed, -THRESHOLD), speed)
        result, counts = run(start, self.effect, self.dyn, window, room=0, give_up=True)
        return counts, result.status


def _polished(unit: _Unit, demand: Tensor, a: Tensor) -> tuple[Tensor, int]:
    """One item's exact multipliers. A neuron takes part once it has fired, and leaves when its multiplier reaches 0."""
    free, rounding = a > 0, POLISH_ROUNDING * rounding_of(unit.rows)
    for _ in range(SPARE_STAGES + 2 * len(a)):
        a, bounded = slide(unit.effect, demand, a, free, rounding)
        if not bounded:
            return a, STUCK
        left, allowed = demand - unit.effect(a), rounding + SUM_ROUNDING * a.sum()
        if (torch.where(a > 0, left.abs(), left) <= allowed).all():
            return a, DONE
        free, excess = a > 0, left - allowed
        if excess.max() > 0:
            counts, status = unit.fire(excess[None] / excess.max(), AFTER_POLISH)
            if status.any():
                return a, int(status)
            free |= counts[0] > 0
    return a, UNPOLISHED


def ramp(drive: Tensor, layer: Layer, accuracy: Accuracy) -> tuple[Solved, Tensor]:
    (_, how, dyn), scaled = layer, at_unit_jump(layer)
    net, window = network_of(scaled), accuracy.ramp(how.inhibitory)
    if not all(map(_checks.all_finite, (drive, *named_weights(net).values()))):
        mean = drive.new_full((len(drive), len(net.bias)), math.nan)
        status = torch.full((len(drive),), NOT_FINITE, device=drive.device)
        return Solved(mean, torch.zeros_like(drive), torch.zeros_like(drive)), status
    shrink = (net.self_inhibition() + scaled.dyn.spike_cost).rsqrt()
    unit = _Unit(net.encoder * shrink[:, None], scaled.dyn.spike_cost * shrink**2, dyn._replace(leak=0.0))

    level = net.threshold - net.encoder @ net.bias / dyn.leak
    rounding = DEMAND_ROUNDING * rounding_of(drive) * (drive.abs() + level.abs())
    demand = (drive - level - rounding) * shrink
    size = demand.amax(1, keepdim=True).clamp(min=0)
    demand = (demand / torch.where(size > 0, size, 1)).clamp(min=-NEVER)
    counts, status = unit.fire(demand, window)
    spikes = counts / MEAN_LEVEL
    a, firmness = spikes / window.duration, dyn.leak * spikes

    if accuracy.polish and not status.any():
        wide = _checks.widest_dtype(drive.device)
        a = a.to(wide)
        for item in range(len(a)):
            a[item], status[item] = _polished(unit, demand[item].to(wide), a[item])
        firmness = (a > 0).to(drive.dtype) * (FIRM * dyn.leak)
    a = (a * size).to(drive.dtype)
    mean = a @ unit.rows - net.bias / dyn.leak
    status = status.maximum(OVERFLOW * ~mean.isfinite().all(1))
    return Solved(mean.masked_fill(status.any(), math.nan), a * shrink * (dyn.leak / how.jump), firmness), status
