"""Problems of the form ``min ½aᵀQa - (drive)ᵀ|a|``, solved by the convex network with a shrinking jump.

Each entry of a has one neuron for each sign that it may take, with its own drive. The voltages are
``drive ∓ Qa``, and a is ``jump × rate``. The stages and slides are those
of ``_compiled.stage`` and ``_compiled.sliding``, here for the loop in torch.
"""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array, on_host
from convexsnn.solve._engine import faces, pacing
from convexsnn.solve._engine.inputs import largest
from convexsnn.solve._engine.problem import Fired, Problem


class Voltages(NamedTuple):
    margin: Tensor  # (items, sides, n)
    rates: Tensor  # by side
    error: Tensor  # the worst in each item's KKT conditions


class Firing(NamedTuple):
    rates: Tensor  # in jumps, (items, sides, n)
    fired: Tensor
    failed: Tensor
    events: Tensor


class Wiring(faces.Atoms, Protocol):
    """``Q = BᵀB``, which must have a unit diagonal, and the kernel that runs it."""

    def apply(self, a: Tensor) -> Tensor:
        """Qa."""

    def fire(self, margin: Tensor, spiking: Tensor, cost: float, budget: int, room: int, backend: str) -> Firing:
        """Run with a unit leak, from ``margin`` and the rates ``spiking``: both ``(items, sides, n)``, in jumps."""


def logged(log: Tensor, fired: Tensor) -> Tensor:
    """A kernel's ``(items, room, 2)`` log as (time, item, neuron) rows."""
    item, place = (torch.arange(log.shape[1], device=log.device) < fired[:, None]).nonzero().T
    return torch.stack([log[item, place, 0], item, log[item, place, 1]], dim=1)


class RateProblem(Problem):
    def __init__(self, wiring: Wiring, drive: Tensor) -> None:
        """``drive`` is ``(items, sides, n)``, with one side if a ≥ 0, and -inf where a sign is barred."""
        self.wiring = wiring
        self.drive = drive
        self.stages = 0
        items, sides, n = drive.shape
        super().__init__(items, drive.device)
        self.signs = drive.new_tensor([1.0, -1.0])[:sides, None]
        self.a, self.change = drive.new_zeros(2, items, n)
        self.jump = drive.new_zeros(items, 1, 1)
        self.boldness = drive.new_ones(items)  # raised when a stage is too long, to make its jump coarser
        # A slide leaves margins that are more exact than drive ∓ Qa, which cancels. They hold until the drive moves.
        self.exact_margins: dict[int, Tensor] = {}
        self.starts: dict[int, Array] = {}  # the rates of the stalled items before their last stage
        self.default_steps = pacing.default_steps(sides * n)
        self.stage_steps = self.default_steps // pacing.LEAST_STAGES

    def landscape(self, item: int) -> faces.Landscape:
        """The item's objective as least squares, with ``drive = ±Bᵀ target - cost``."""
        raise NotImplementedError

    def move_drive(self, items: Tensor, drive: Tensor) -> None:
        self.drive[items] = drive
        for item in items[self.slid[items]].tolist():
            self.exact_margins.pop(item, None)

    def voltages(self, items: Tensor) -> Voltages:
        a = self.a[items]
        margin = self.drive[items]
        rates = (self.signs * a[:, None]).clamp_(min=0)
        if self.stages or a.any():
            margin -= self.signs * self.wiring.apply(a)[:, None]
        for place in self.slid[items].nonzero()[:, 0]:
            margin[place] = self.exact_margins.get(int(items[place]), margin[place])
        return Voltages(margin, rates, largest(torch.maximum(margin, -rates).flatten(1)))

    def spike(self, items: Tensor, left: Tensor, room: int, backend: str) -> Fired:
        margin, rates, error = self.voltages(items)
        cost = pacing.spike_cost(self.stages, bool(self.slid[items].all()))
        jump, reach = self._choose_jump(items, error)
        rates = rates.div_(jump)
        spiking = torch.minimum(rates, reach)
        margin = margin.div_(jump).clamp_(min=pacing.NEVER).float().sub_(pacing.THRESHOLD * (1 + cost))
        budget = min(int(left.max()), self.stage_steps)
        firing = self.wiring.fire(margin, spiking.float(), cost, budget, room, backend)
        self.stages += 1
        by_side = (rates - spiking + firing.rates) * jump  # exactly 0 for a neuron that has fallen silent
        self._take_rates(items, self._signed(by_side), failed=firing.failed | (firing.fired > left))
        return Fired(torch.minimum(firing.fired, left), firing.events)

    def _signed(self, by_side: Tensor) -> Tensor:
        return by_side[:, 0] if len(self.signs) == 1 else by_side[:, 0] - by_side[:, 1]

    def _choose_jump(self, items: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        """The stage's jump, and how many jumps of each rate are left to spikes."""
        jump = (error * self.boldness[items] / pacing.JUMPS).clamp(min=pacing.FINEST_JUMP)[:, None, None]
        coarser = torch.maximum(jump, self.jump[items])
        self.jump[items] = jump
        return jump, (self.change[items, None].abs_() * (pacing.MOMENTUM / coarser)).clamp_(
            pacing.LEAST_SPIKING, pacing.MOST_SPIKING
        )

    def _take_rates(self, items: Tensor, new: Tensor, failed: Tensor) -> None:
        new[failed] = self.a[items[failed]]
        self.change[items] = new - self.a[items]
        self.starts = {item: on_host(self.a[item].clone()) for item in items[self.stalled[items]].tolist()}
        self.a[items] = new
        boldness = self.boldness[items]
        self.boldness[items] = torch.where(failed, pacing.COARSER * boldness, (boldness / pacing.FINER).clamp(min=1))

    def slide(self, items: Tensor) -> None:
        """Each starts where its stage did, so that the objective never rises, and adds the neurons that fired."""
        for item in items.tolist():
            landscape = self.landscape(item)
            start = self.starts[item]
            fired = np.sign(np.where(start != 0, start, on_host(self.a[item])))
            self.exact_margins.pop(item, None)
            if landscape.fits(fired):
                result = faces.slide(landscape, start, fired)
                self.a[item] = self.a.new_tensor(result.rates)
                self.change[item] = 0
                self.slid[item] = True
                self.exact_margins[item] = self.a.new_tensor(result.margins)
