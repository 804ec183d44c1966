"""What the loop of stages needs from a problem."""

from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn.solve.solution import Status


class Fired(NamedTuple):
    steps: Tensor  # spent by each item
    events: Tensor  # (share of the stage gone by, place among the items, neuron)


class Point(NamedTuple):
    x: Tensor
    dual: Tensor
    objective: Tensor
    residual: Tensor  # against tol
    rough: Tensor  # against raw_tol

    def rows(self, chosen: Tensor) -> "Point":
        return Point(*(value[chosen] for value in self))


class Problem:
    """A batch of problems with the state of their networks. ``items`` index the batch."""

    default_steps: int
    retry = torch.inf  # after a polish has failed, the factor by which ``rough`` must fall before the next
    overstates = 1.0  # how far ``rough`` may lie above raw_tol, and the spikes' true error still be below it

    def __init__(self, items: int, device: torch.device) -> None:
        self.status = torch.full((items,), int(Status.UNCONVERGED), device=device)  # until something is proved
        self.stalled = torch.zeros(items, dtype=torch.bool, device=device)  # which allows sliding
        self.slid = torch.zeros_like(self.stalled)  # the rates are no longer the spikes' alone

    def spike(self, items: Tensor, left: Tensor, room: int, backend: str) -> Fired:
        """Run one stage, within ``left`` steps, and log up to ``room`` spikes an item."""
        raise NotImplementedError

    def slide(self, items: Tensor) -> None:
        """After a stage, go to the exact minimum over the neurons that have fired, and set ``slid``; if it can."""

    def read(self, items: Tensor) -> tuple[Tensor, Tensor]:
        """x and the dual, from the rates alone."""
        raise NotImplementedError

    def measure(self, items: Tensor, x: Tensor, dual: Tensor) -> Point:
        """Judge a point on the user's own problem."""
        raise NotImplementedError

    def review(self, items: Tensor, x: Tensor, point: Point, tol: float) -> Point:
        """Correct ``point`` where scaling may have misled ``measure``. x is not yet rounded to the user's dtype."""
        return point

    def judge(self, items: Tensor, x: Tensor, dual: Tensor, dtype: torch.dtype, tol: float) -> Point:
        point = self.measure(items, x.to(dtype).double(), dual)  # as the user will get it
        return self.review(items, x, point, tol)

    def polish(self, items: Tensor, x: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """Solve the linear system on the neurons that fired."""
        raise NotImplementedError

    def advance(self, items: Tensor) -> Tensor:
        """Prepare the next stage, and set ``status`` where the rates prove that there is no solution.

        Returns the items that have finished a proximal step.
        """
        return items[:0]
