"""The checks of a DaleSNN's run in time steps. ``reference.pairs`` says where its populations' boundaries cross."""

from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.errors import InfeasibleError
from convexsnn.kernels.convex.pair_types import Pair
from convexsnn.kernels.convex.reference.pairs import needed_offset
from convexsnn.kernels.convex.reference.steps import named_inputs
from convexsnn.kernels.convex.steps_types import StepsProblem, StepsResult
from convexsnn.kernels.status import OUTRUN, SATURATED
from convexsnn.ops import deferred

# With a delay, the mean of y_E is held against the range that the crossing went through.
_ASTRAY = 0.05  # beyond this share of it, the populations oscillate or are saturated
_RUN_AWAY = 2.0  # and at this multiple, the output is mostly their oscillation
_RIPPLE = 5  # jumps that are allowed on top of either


class Reach(NamedTuple):
    """y_E at the crossing, for each item over all of its steps."""

    lowest: Tensor
    highest: Tensor


class Path(NamedTuple):
    """y_E as it was simulated, for each item."""

    first: Tensor
    mean: Tensor
    last: Tensor

    @staticmethod
    def of(first_readout: Tensor, result: StepsResult) -> "Path":
        return Path(first_readout[:, 0], result.mean[:, 0], result.last_readout[:, 0])


def status_after(reach: Reach, path: Path, jump: float | Tensor) -> Tensor:
    """For a paced run. The kernel's own warning would take each spike that excites its neuron for saturation."""
    first, mean, last = path
    ripple = _RIPPLE * jump
    low = torch.minimum(reach.lowest, first) - ripple
    high = torch.maximum(reach.highest, first) + ripple
    astray = (mean < (1 - _ASTRAY) * low) | (mean > (1 + _ASTRAY) * high)
    # A short run begins where the last one left off, however far astray. It shows only that y_E is moving further off.
    escaping = (last > first) & (first > (1 + _ASTRAY) * (reach.highest + ripple))
    return torch.where(mean > _RUN_AWAY * high, OUTRUN, SATURATED * (astray | escaping))


def _refuse_lacking(needed: Tensor) -> None:
    if (needed >= 0).any():
        raise InfeasibleError(
            "An input would drive an excitatory readout below zero. This program was exported with a release whose "
            "DaleSNN could not raise its offset: export it again."
        )


def check_exported(problem: StepsProblem) -> Reach | None:
    """For a program of the second release, which ran each output on its own, with the offset in its thresholds.

    Returns None for any other problem.
    """
    weights, _, dyn = problem.layer
    if not dyn.paired or problem.is_grouped() or weights.fixed_decoder is None or not problem.x.numel():
        return None
    _checks.finite(**named_inputs(problem))
    excitatory = weights.fixed_decoder[0] > 0
    demand = (problem.drive_of(problem.x) - weights.threshold).reshape(-1, problem.x.shape[-2], len(excitatory))
    if weights.silenced is not None:
        demand = demand.masked_fill(weights.silenced, -torch.inf)
    p, q = (demand.masked_fill(others, -torch.inf).amax(2) for others in (~excitatory, excitatory))
    a_E, a_I = (-float(weights.raw_encoder[neuron, 0]) for neuron in (0, -1))
    deferred.on_host(_refuse_lacking, needed_offset(p, q, Pair(1, 1, a_E, a_I, 0.0, 0.0)))
    return Reach(*((p - q) / (a_I - a_E)).aminmax(dim=0))
