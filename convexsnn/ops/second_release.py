"""The second release's ops for a trial and for time steps, which programs that were exported with it call."""

from typing import Any

from torch import Tensor

from convexsnn.kernels.convex.ramp_types import Solved
from convexsnn.kernels.convex.steps_types import PLAIN, Conditions, Cotangent, First, StepsGradients, StepsResult
from convexsnn.kernels.convex.types import Averages, AveragesCotangent, Derivation, Dynamics, Weights, Window
from convexsnn.ops import define, schemas, steps, trial

_GROUPS = (trial.Batch, Weights, Derivation, Dynamics, Window, trial.Routing)
_BACKWARD_GROUPS = (Averages, trial.Saved, AveragesCotangent, Derivation, trial.Settings)
_BACKWARD_INPUTS = [("grad_" if group is AveragesCotangent else "", group) for group in _BACKWARD_GROUPS]


@define.composite("trial", schemas.schema([("", group) for group in _GROUPS], Averages))
def _trial(*flat: Any) -> tuple[Tensor, ...]:
    return tuple(trial.trial(trial.Arguments(*schemas.grouped(flat, *_GROUPS))))


@define.composite("trial_backward", schemas.schema(_BACKWARD_INPUTS, trial.Gradients))
def _trial_backward(mean: Tensor, rates: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    return tuple(trial.backward_op(*Solved(mean, rates, rates[:, :0]), *rest, False))


_ADDED = {"resting", "last_resting", *Conditions._fields}  # to the op ``steps`` and its gradient since


def _for_todays_steps(x: Tensor, *rest: Any) -> tuple[Any, ...]:
    """Items that were the outputs of a ``DaleSNN`` had their masks among the weights."""
    count, released = len(Weights._fields), len(First._fields) - 1
    weights, first, settings = Weights(*rest[:count]), First(*rest[count : count + released]), rest[count + released :]
    conditions = PLAIN
    if (mask := weights.silenced) is not None and mask.dim() == 2:
        weights, conditions = weights._replace(silenced=None), Conditions(silenced_when=mask[None])
    return x, *weights, *first, *conditions, *settings


def _released(result: StepsResult | StepsGradients) -> tuple[Tensor, ...]:
    return tuple(value for name, value in result._asdict().items() if name not in _ADDED)


@define.composite("steps", schemas.schema(steps.INPUTS, StepsResult, without=_ADDED))
def _steps(*flat: Any) -> tuple[Tensor, ...]:
    return _released(StepsResult(*steps.forward(*_for_todays_steps(*flat))))


@define.composite("steps_backward", schemas.schema([("grad_", Cotangent), *steps.INPUTS], StepsGradients, _ADDED))
def _steps_backward(*flat: Any) -> tuple[Tensor, ...]:
    grad, rest = flat[: len(Cotangent._fields)], flat[len(Cotangent._fields) :]
    return _released(StepsGradients(*steps.backward_op(*grad, *_for_todays_steps(*rest))))
