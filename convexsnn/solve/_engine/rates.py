"""Problems of the form ``min ½aᵀQa - (drive)ᵀ|a|``, solved by the convex network with a shrinking jump.

Each entry of a has one neuron for each sign that it may take, with its own drive. The voltages are
``drive ∓ Qa``, and a is ``jump × rate``. Rates alone converge as 1/t, so the network runs in stages.
A stage sets the jump to a fraction of the worst voltage error, holds the bulk of each rate as a constant
current, and leaves only the top few jumps of it to spikes. So each stage gains about a digit at about
the same number of spikes.

Spikes soon find the neurons that matter, but are slow along a narrow valley between them. Once they stall, each
stage ends with a slide to the exact minimum over the neurons that have fired. Only a spike ever adds a neuron.
"""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import on_host
from convexsnn.solve import _faces
from convexsnn.solve._driver import Fired, Problem
from convexsnn.solve._inputs import largest

_JUMPS = 6  # in the worst voltage error
_LEAST_SPIKING, _MOST_SPIKING = 12, 8192  # how many jumps of a rate may be left to spikes
NEVER = -1e20  # the drive, in jumps, of a neuron that cannot fire


class Firing(NamedTuple):
    rates: Tensor  # in jumps, (items, sides, n)
    fired: Tensor
    failed: Tensor
    events: Tensor


class Wiring(_faces.Atoms, Protocol):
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
        self.wiring, self.drive, self.stages = wiring, drive, 0
        items, sides, n = drive.shape
        super().__init__(items, drive.device)
        self.signs = drive.new_tensor([1.0, -1.0])[:sides, None]
        self.a, self.change = drive.new_zeros(2, items, n)
        self.jump = drive.new_zeros(items, 1, 1)
        self.boldness = drive.new_ones(items)  # raised when a stage is too long, to make its jump coarser
        # A slide leaves margins that are more exact than drive ∓ Qa, which cancels. They hold until the drive moves.
        self.exact_margins: dict[int, Tensor] = {}
        self.default_steps = int(3e10 / (min(sides * n, 2000) + 300))
        self.stage_steps = self.default_steps // 10  # keeps Ctrl-C waiting for a few seconds at most

    def landscape(self, item: int) -> _faces.Landscape:
        """The item's objective as least squares, with ``drive = ±Bᵀ target - cost``."""
        raise NotImplementedError

    def move_drive(self, items: Tensor, drive: Tensor) -> None:
        self.drive[items] = drive
        for item in items[self.slid[items]].tolist():
            self.exact_margins.pop(item, None)

    def voltages(self, items: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The margins, the rates by side, and the worst error of each item's KKT conditions."""
        a, margin = self.a[items], self.drive[items]
        rates = (self.signs * a[:, None]).clamp_(min=0)
        if self.stages or a.any():
            margin -= self.signs * self.wiring.apply(a)[:, None]
        for place in self.slid[items].nonzero()[:, 0]:
            margin[place] = self.exact_margins.get(int(items[place]), margin[place])
        return margin, rates, largest(torch.maximum(margin, -rates).flatten(1))

    def spike(self, items: Tensor, left: Tensor, room: int, backend: str) -> Fired:
        margin, rates, error = self.voltages(items)
        # A small spike cost about the present rates keeps every stage feasible, and so finite.
        # It fades to let rates move along valleys, unless slides do that.
        cost = 0.01 if self.slid[items].all() else max(0.01 * 0.5**self.stages, 1e-5)
        self.stages += 1
        jump = (error * self.boldness[items] / _JUMPS).clamp(min=1e-300)[:, None, None]
        # A rate may fall by a few times as many jumps as it last changed by.
        coarse, self.jump[items] = torch.maximum(jump, self.jump[items]), jump
        reach = (self.change[items, None].abs_() * (3 / coarse)).clamp_(_LEAST_SPIKING, _MOST_SPIKING)
        spiking = torch.minimum(rates.div_(jump), reach)
        margin = margin.div_(jump).clamp_(min=NEVER).float().sub_(0.501 * (1 + cost))
        budget = min(int(left.max()), self.stage_steps)
        firing = self.wiring.fire(margin, spiking.float(), cost, budget, room, backend)
        failed = firing.failed | (firing.fired > left)
        new = (rates - spiking + firing.rates) * jump  # exactly 0 for a neuron that has fallen silent
        new = new[:, 0] if len(self.signs) == 1 else new[:, 0] - new[:, 1]
        new[failed] = self.a[items[failed]]
        self.change[items] = new - self.a[items]
        for place in self.stalled[items].nonzero()[:, 0]:
            new[place] = self._slide(int(items[place]), new[place])
        self.a[items] = new
        self.boldness[items] = torch.where(failed, 2 * self.boldness[items], (self.boldness[items] / 1.2).clamp(min=1))
        return Fired(torch.minimum(firing.fired, left), firing.events)

    def _slide(self, item: int, spiked: Tensor) -> Tensor:
        """The rates after a slide, or ``spiked`` if the face is too large.

        It starts where the stage did, so that the objective never rises, and adds the neurons that fired.
        """
        landscape, start = self.landscape(item), on_host(self.a[item])
        fired = np.sign(np.where(start != 0, start, on_host(spiked)))
        self.exact_margins.pop(item, None)
        if not landscape.fits(fired):
            return spiked
        result = _faces.slide(landscape, start, fired)
        self.slid[item] = True
        self.exact_margins[item] = spiked.new_tensor(result.margins)
        self.change[item] = 0 if result.ray is None else spiked.new_tensor(result.ray)
        return spiked.new_tensor(result.rates)
