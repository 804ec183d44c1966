"""The second release's ops for a trial, which programs that were exported with it call. They lead to today's."""

from typing import Any

from torch import Tensor

from convexsnn.kernels.convex.ramp_types import Solved
from convexsnn.kernels.convex.types import Averages, AveragesCotangent, Derivation, Dynamics, Weights, Window
from convexsnn.ops import define, schemas, trial

_GROUPS = (trial.Batch, Weights, Derivation, Dynamics, Window, trial.Routing)
_BACKWARD_GROUPS = (Averages, trial.Saved, AveragesCotangent, Derivation, trial.Settings)
_BACKWARD_INPUTS = [("grad_" if group is AveragesCotangent else "", group) for group in _BACKWARD_GROUPS]


@define.composite("trial", schemas.schema([("", group) for group in _GROUPS], Averages))
def _trial(*flat: Any) -> tuple[Tensor, ...]:
    return tuple(trial.trial(trial.Arguments(*schemas.grouped(flat, *_GROUPS))))


@define.composite("trial_backward", schemas.schema(_BACKWARD_INPUTS, trial.Gradients))
def _trial_backward(mean: Tensor, rates: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    return tuple(trial.backward_op(*Solved(mean, rates, rates[:, :0]), *rest, False))
