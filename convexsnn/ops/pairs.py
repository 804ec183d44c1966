"""A ``DaleSNN``'s trial as a torch op. It has no gradient of its own, but gives the slopes that make one."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels import backends
from convexsnn.kernels.convex.pair_types import Pair, PairTrial
from convexsnn.kernels.convex.ramp_types import Accuracy
from convexsnn.kernels.convex.types import Dynamics, Window
from convexsnn.kernels.status import NOT_FINITE
from convexsnn.ops import deferred, define, schemas, transforms


class _Input(NamedTuple):
    demand: Tensor


class _Routing(NamedTuple):
    backend: str


_GROUPS = (_Input, Pair, Dynamics, Window, Accuracy, _Routing)


def _explain(demand: Tensor, code: int, item: int) -> None:
    if code == NOT_FINITE:
        _checks.finite(**{"x (or forward_weight, or threshold)": demand})


@define.op("pair_trial", schemas.schema([("", group) for group in _GROUPS], PairTrial))
def _trial_op(*flat: Any) -> tuple[Tensor, ...]:
    (demand,), pair, dyn, window, accuracy, (backend,) = schemas.grouped(flat, *_GROUPS)
    _checks.shape("Fx - T", demand, "batch", "out_features", sum(pair.counts()))
    result, status = backends.load(backend, demand.device).pair_trial(demand, pair, dyn, window, accuracy)
    deferred.report(status, partial(_explain, demand))
    return tuple(result)


@torch.library.register_fake(_trial_op)
def _(demand: Tensor, *_: Any) -> tuple[Tensor, ...]:
    return demand.new_empty(demand.shape[:2]), demand.new_empty(demand.shape), demand.new_empty(demand.shape)


transforms.register_vmap(_trial_op, transforms.Items(_Input._fields, inputs={"demand": 0}, outputs=(0, 0, 0)))


def pair_trial(
    demand: Tensor, pair: Pair, dyn: Dynamics, window: Window, accuracy: Accuracy, backend: str
) -> PairTrial:
    """For ``demand = Fx - T``, ``(batch, M, neurons)``."""
    return PairTrial(*define.call(_trial_op, demand.detach(), *pair, *dyn, *window, *accuracy, backend))


@define.op("report", "(Tensor status) -> Tensor")
def _report_op(status: Tensor) -> Tensor:
    deferred.report(status.flatten())
    return status.new_zeros(())


torch.library.register_fake(_report_op, lambda status: status.new_empty(()))
transforms.register_vmap(_report_op)


def reported(status: Tensor) -> Tensor:
    """Zero, once ``deferred.report`` has the status. Adding it to a result keeps a compiler from dropping the check."""
    return _report_op(status)
