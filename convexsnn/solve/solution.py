"""What a solver returns."""

import enum
from dataclasses import dataclass, field

from torch import Tensor


class Status(enum.IntEnum):
    """How an item's solve ended."""

    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    UNCONVERGED = 3


@dataclass(frozen=True)
class Recording:
    """How a solve went, stage by stage. Items are counted along the flattened batch."""

    events: Tensor  # float64 (time in stages, item, neuron) rows, one a spike, for the first spikes of each stage
    steps: Tensor  # used so far, (stages, items)
    residual: Tensor  # of the spikes alone, (stages, items)
    objective: Tensor  # of the spikes alone, (stages, items)


@dataclass(frozen=True)
class Solution:
    """Each tensor has the batch's leading axes. Unless the status is OPTIMAL, x is the best finite point seen."""

    x: Tensor
    objective: Tensor
    dual: Tensor
    residual: Tensor  # what was compared with ``tol``, recomputed from x
    status: Tensor  # integers, of ``Status``
    message: str
    raw: Tensor  # x from the spikes alone
    raw_objective: Tensor
    steps: Tensor  # how much of ``max_steps`` was used
    recording: Recording | None = field(default=None, repr=False)
