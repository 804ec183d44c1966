"""The checks of a DaleSNN's pair of populations: that their boundaries cross, and that the readout got there.

With p and q the largest ``Fx - T`` of each population, they cross at ``y_E = (p - q) / (a_I - a_E)``. That is
positive if p > q. After each inhibitory spike, p is what brings the excitatory neurons back to threshold, and y_E leaks
meanwhile. If p > -q too, it stays within about a jump of the crossing.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.errors import InfeasibleError
from convexsnn.kernels.reference.steps import named_inputs
from convexsnn.kernels.status import BELOW_ZERO, OUTRUN, SATURATED, UNINHIBITED
from convexsnn.kernels.steps_types import StepsProblem, StepsResult
from convexsnn.ops import deferred

_AT_ONCE = 2**20  # voltages that are held while a long input is looked through
# With a delay, the mean of y_E is held against the range that the crossing went through.
_ASTRAY = 0.05  # beyond this share of it, the populations oscillate or are saturated
_RUN_AWAY = 2.0  # and at this multiple, the output is mostly their oscillation
_RIPPLE = 5  # jumps that are allowed on top of either


class Reach(NamedTuple):
    """Of each item, over all of its steps."""

    lowest: Tensor  # y_E at the crossing, as is the next
    highest: Tensor
    spare: Tensor  # by how much the offset could be lowered, with p > |q|


def _reach(problem: StepsProblem, excitatory: Tensor, threshold: Tensor) -> Reach:
    weights = problem.layer.weights
    steepness = weights.raw_encoder[0, 0] - weights.raw_encoder[-1, 0]  # a_I - a_E
    x = problem.x[None] if problem.is_constant() else problem.x
    crossings, spares = [], []
    for piece in x.split(max(_AT_ONCE // (x.shape[1] * len(threshold)), 1)):
        demand = torch.nn.functional.linear(piece, weights.forward_weight, -threshold)
        p = demand.masked_fill(~excitatory, -torch.inf).amax(-1)
        q = demand.masked_fill_(excitatory, -torch.inf).amax(-1)
        crossings.append((p - q) / steepness)
        spares.append((p - q.abs()) / steepness)
    lowest, highest = torch.cat(crossings).aminmax(dim=0)
    return Reach(lowest, highest, torch.cat(spares).amin(0))


def _explain(problem: StepsProblem, spare: Tensor, code: int, item: int) -> None:
    _checks.finite(**named_inputs(problem))
    if code != BELOW_ZERO:
        return
    if spare[item] == -torch.inf:
        raise InfeasibleError("Every excitatory neuron of an output is silenced, so its readout stays at zero.")
    raise InfeasibleError(
        f"Item {item} would drive an excitatory readout below zero, or leave its neurons too little drive to hold it. "
        f"Raise the layer's offset by more than {-float(spare.min()):.3g}, or scale the input down."
    )


def check_before(problem: StepsProblem) -> Reach | None:
    """For use inside an op. Returns None unless there is a pair with some input to check."""
    weights, _, dyn = problem.layer
    if not dyn.paired or not problem.x.numel():
        return None
    assert weights.fixed_decoder is not None
    excitatory = weights.fixed_decoder[0] > 0
    threshold = weights.threshold
    if weights.silenced is not None:
        threshold = threshold.masked_fill(weights.silenced, torch.inf)
    reach = _reach(problem, excitatory, threshold)
    uninhibited = (excitatory | (threshold == torch.inf)).all()
    status = torch.where(uninhibited, UNINHIBITED, BELOW_ZERO * (reach.spare <= 0))
    deferred.report(status, partial(_explain, problem, reach.spare))
    return reach


def status_after(problem: StepsProblem, reach: Reach, result: StepsResult, status: Tensor) -> Tensor:
    """In place of the kernel's warning, which takes every spike of a neuron that excites itself for saturation."""
    if not problem.clock.delay:
        return status
    assert problem.first.readout is not None and problem.layer.weights.fixed_decoder is not None
    first = problem.first.readout[:, 0]
    mean = result.mean[:, 0]
    ripple = _RIPPLE * problem.layer.weights.fixed_decoder[0, 0]
    low = torch.minimum(reach.lowest, first) - ripple
    high = torch.maximum(reach.highest, first) + ripple
    astray = (mean < (1 - _ASTRAY) * low) | (mean > (1 + _ASTRAY) * high)
    # A short run begins where the last one left off, however far astray. It shows only that y_E is moving further off.
    last = result.last_readout[:, 0]
    escaping = (last > first) & (first > (1 + _ASTRAY) * (reach.highest + ripple))
    own = torch.where(mean > _RUN_AWAY * high, OUTRUN, SATURATED * (astray | escaping))
    return torch.where(status > SATURATED, status, own)
