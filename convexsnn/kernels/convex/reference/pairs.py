"""A ``DaleSNN``'s trial without noise or delay, for all of its outputs at once.

Each output is a network of its own. All neurons of a population get the same recurrent input, so only the one with the
highest demand can ever fire: p is that of the excitatory ones, and q of the inhibitory. The two are simulated.

Their boundaries cross at ``y_E = (p - q) / (a_I - a_E)``, once p includes the offset's drive. That is positive if
p > q. After each inhibitory spike, p is what brings the excitatory neuron back to threshold, and y_E leaks meanwhile.
If p > -q too, it stays within about a jump of the crossing. Where the offset is too small for that, it is raised.
"""

import math
from typing import Any

import torch
from torch import Tensor

from convexsnn.kernels.convex.pair_types import BIAS, HEADROOM, RAMP_LIFT, RAMP_THRESHOLD, SILENT, Pair, PairTrial
from convexsnn.kernels.convex.ramp_types import MEAN_LEVEL, Accuracy
from convexsnn.kernels.convex.reference.trial import run
from convexsnn.kernels.convex.types import Dynamics, TrialResult, TrialStart, Window
from convexsnn.kernels.status import NOT_FINITE, OVERFLOW, UNEXCITED, UNINHIBITED


def power_above(size: Tensor) -> Tensor:
    """The least power of two above it. Scales and offsets are this coarse so that they say little of the output."""
    return torch.exp2(size.log2().floor() + 1)


def offset_for(needed: Tensor, pair: Pair) -> Tensor:
    """The layer's own if that is more than is ``needed``, and else that doubled as often as it takes."""
    least = max(pair.offset, pair.jump)
    return torch.where(
        needed < pair.offset, pair.offset, least * power_above((HEADROOM * needed / least).clamp(min=0.5))
    )


def needed_offset(p: Any, q: Any, pair: Pair) -> Any:
    """For tensors or arrays."""
    return (abs(q) - p) / pair.steepness()


def status_of(p: Tensor, q: Tensor) -> Tensor:
    """Whether each population has a neuron that can fire. A demand that is not finite is for another check to name."""
    return torch.where(q < SILENT, UNINHIBITED, UNEXCITED * (p < SILENT)) * (p + q).isfinite()


def _fire(start: TrialStart, pair: Pair, dyn: Dynamics, window: Window) -> tuple[TrialResult, Tensor]:
    """For ``(batch, M, 2)`` neurons. Also returns the mean of y_E."""
    leaders = pair._replace(num_excitatory=1, num_inhibitory=1)
    effect = (leaders.encoder(start.margin) @ leaders.decoder(start.margin)).T
    flat = TrialStart(*(value.flatten(0, 1) for value in start))
    result, filtered = run(flat, lambda spikes: spikes @ effect, dyn, window, room=0, give_up=True)
    return result, pair.jump * filtered[:, 0].reshape(start.margin.shape[:2])


def _ramped(crossing: Tensor, pair: Pair, dyn: Dynamics, window: Window) -> tuple[TrialResult, Tensor]:
    """As in ``reference.ramp``. Both demands are lowered by q, which moves only y_I."""
    size = power_above(crossing.abs())
    lift = RAMP_LIFT * (crossing < 0).to(crossing.dtype)
    level = torch.where(size > 0, crossing / size + lift, 0)
    speed = torch.stack([pair.steepness() * level, torch.zeros_like(level)], dim=2)
    start = TrialStart(torch.full_like(speed, -RAMP_THRESHOLD * pair.steepness()), speed)
    result, mean = _fire(start, pair._replace(jump=1.0), dyn._replace(leak=0.0), window)
    return result, size * (mean / (MEAN_LEVEL * window.duration) - lift)


def _at_leaders(like: Tensor, leaders: Tensor, of_excitatory: Tensor, of_inhibitory: Tensor) -> Tensor:
    return torch.zeros_like(like).scatter_(2, leaders, torch.stack([of_excitatory, of_inhibitory], dim=2))


def pair_trial(
    demand: Tensor, pair: Pair, dyn: Dynamics, window: Window, accuracy: Accuracy
) -> tuple[PairTrial, Tensor]:
    (p, first), (q, second) = (part.max(2) for part in demand.split(pair.counts(), dim=2))
    status = torch.where(demand.isfinite().all(2), status_of(p, q), NOT_FINITE)
    if status.any():
        return PairTrial(
            torch.full_like(p, math.nan), torch.zeros_like(demand), torch.zeros_like(demand)
        ), status.flatten()
    steepness, offset = pair.steepness(), offset_for(needed_offset(p, q, pair), pair)
    output = (p - q) / steepness
    if accuracy.is_asked_for():
        if not accuracy.polish:
            result, output = _ramped(output, pair, dyn, accuracy.ramp(inhibitory=True))
            status = result.status
        y_E = (output + offset).clamp(min=0)
        y_I = (q + pair.inhibitory_slope * y_E).clamp(min=0)
        excitatory, inhibitory = dyn.leak * y_E / pair.jump, dyn.leak * y_I / pair.inhibitory_jump()
    else:
        margin = torch.stack([p + steepness * (offset - BIAS * pair.jump), q], dim=2)
        result, y_E = _fire(TrialStart(margin, dyn.leak * margin), pair, dyn, window)
        output, status = y_E - offset, result.status
        excitatory, inhibitory = (result.counts.reshape(margin.shape) / (window.duration - window.settle)).unbind(2)
    status = status.flatten().maximum(OVERFLOW * ~output.isfinite().flatten())
    leaders = torch.stack([first, second + pair.num_excitatory], dim=2)
    slope = torch.full_like(p, 1 / steepness)
    rates, slopes = _at_leaders(demand, leaders, excitatory, inhibitory), _at_leaders(demand, leaders, slope, -slope)
    return PairTrial(output.masked_fill(status.any(), math.nan), rates, slopes), status
