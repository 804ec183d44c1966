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
from convexsnn.solve._engine import faces
from convexsnn.solve._engine.inputs import largest
from convexsnn.solve._engine.problem import Fired, Problem

_JUMPS = 6  # in the worst voltage error. More gains more in a stage, for more spikes.
_FINEST_JUMP = 1e-300  # for an item that is exact already, whose margins are divided by it
_THRESHOLD = 0.501  # in resets: a hair above a half, or the two neurons of an equality would trade spikes for ever
NEVER = -1e20  # the drive, in jumps, of a neuron that cannot fire; finite in float32, even times a weight

# How many jumps of a rate are left to spikes, and so how far it can fall in a stage.
_LEAST_SPIKING = 2 * _JUMPS  # enough to undo the worst error
_MOST_SPIKING = 8192  # beyond it, float32 margins would no longer resolve a jump well
_MOMENTUM = 3  # times the jumps by which the rate last changed, so that it can speed up along a valley

# A spike cost about the present rates keeps every stage feasible, and so finite. It halves with each stage, to let
# rates move along valleys; the least is what float32 can still add to Q's unit diagonal.
_FIRST_COST, _LEAST_COST = 0.01, 1e-5

# After a stage that ran out of spikes the jump is made coarser at once, and it comes back slowly.
_COARSER, _FINER = 2, 1.2

# The default budget is about this many operations, or tens of seconds. A spike costs one for each neuron that is
# simulated, of which there are seldom more than _MOST_SIMULATED, and a fixed overhead.
OPERATIONS, _MOST_SIMULATED, _SPIKE_OVERHEAD = 3e10, 2000, 300
_LEAST_STAGES = 10  # that share the default budget, so that Ctrl-C waits for a few seconds at most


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
        self.wiring, self.drive, self.stages = wiring, drive, 0
        items, sides, n = drive.shape
        super().__init__(items, drive.device)
        self.signs = drive.new_tensor([1.0, -1.0])[:sides, None]
        self.a, self.change = drive.new_zeros(2, items, n)
        self.jump = drive.new_zeros(items, 1, 1)
        self.boldness = drive.new_ones(items)  # raised when a stage is too long, to make its jump coarser
        # A slide leaves margins that are more exact than drive ∓ Qa, which cancels. They hold until the drive moves.
        self.exact_margins: dict[int, Tensor] = {}
        self.default_steps = int(OPERATIONS / (min(sides * n, _MOST_SIMULATED) + _SPIKE_OVERHEAD))
        self.stage_steps = self.default_steps // _LEAST_STAGES

    def landscape(self, item: int) -> faces.Landscape:
        """The item's objective as least squares, with ``drive = ±Bᵀ target - cost``."""
        raise NotImplementedError

    def move_drive(self, items: Tensor, drive: Tensor) -> None:
        self.drive[items] = drive
        for item in items[self.slid[items]].tolist():
            self.exact_margins.pop(item, None)

    def voltages(self, items: Tensor) -> Voltages:
        a, margin = self.a[items], self.drive[items]
        rates = (self.signs * a[:, None]).clamp_(min=0)
        if self.stages or a.any():
            margin -= self.signs * self.wiring.apply(a)[:, None]
        for place in self.slid[items].nonzero()[:, 0]:
            margin[place] = self.exact_margins.get(int(items[place]), margin[place])
        return Voltages(margin, rates, largest(torch.maximum(margin, -rates).flatten(1)))

    def spike(self, items: Tensor, left: Tensor, room: int, backend: str) -> Fired:
        margin, rates, error = self.voltages(items)
        cost = self._spike_cost(items)
        jump, reach = self._choose_jump(items, error)
        rates = rates.div_(jump)
        spiking = torch.minimum(rates, reach)
        margin = margin.div_(jump).clamp_(min=NEVER).float().sub_(_THRESHOLD * (1 + cost))
        budget = min(int(left.max()), self.stage_steps)
        firing = self.wiring.fire(margin, spiking.float(), cost, budget, room, backend)
        self.stages += 1
        by_side = (rates - spiking + firing.rates) * jump  # exactly 0 for a neuron that has fallen silent
        self._take_rates(items, self._signed(by_side), failed=firing.failed | (firing.fired > left))
        return Fired(torch.minimum(firing.fired, left), firing.events)

    def _signed(self, by_side: Tensor) -> Tensor:
        return by_side[:, 0] if len(self.signs) == 1 else by_side[:, 0] - by_side[:, 1]

    def _spike_cost(self, items: Tensor) -> float:
        if self.slid[items].all():  # slides follow the valleys, so spikes need not
            return _FIRST_COST
        return max(_FIRST_COST * 0.5**self.stages, _LEAST_COST)

    def _choose_jump(self, items: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        """The stage's jump, and how many jumps of each rate are left to spikes."""
        jump = (error * self.boldness[items] / _JUMPS).clamp(min=_FINEST_JUMP)[:, None, None]
        coarser = torch.maximum(jump, self.jump[items])
        self.jump[items] = jump
        return jump, (self.change[items, None].abs_() * (_MOMENTUM / coarser)).clamp_(_LEAST_SPIKING, _MOST_SPIKING)

    def _take_rates(self, items: Tensor, new: Tensor, failed: Tensor) -> None:
        new[failed] = self.a[items[failed]]
        self.change[items] = new - self.a[items]
        for place in self.stalled[items].nonzero()[:, 0]:
            new[place] = self._slide(int(items[place]), new[place])
        self.a[items] = new
        boldness = self.boldness[items]
        self.boldness[items] = torch.where(failed, _COARSER * boldness, (boldness / _FINER).clamp(min=1))

    def _slide(self, item: int, spiked: Tensor) -> Tensor:
        """The rates after a slide, or ``spiked`` if the face is too large.

        It starts where the stage did, so that the objective never rises, and adds the neurons that fired.
        """
        landscape, start = self.landscape(item), on_host(self.a[item])
        fired = np.sign(np.where(start != 0, start, on_host(spiked)))
        self.exact_margins.pop(item, None)
        if not landscape.fits(fired):
            return spiked
        result = faces.slide(landscape, start, fired)
        self.slid[item] = True
        self.exact_margins[item] = spiked.new_tensor(result.margins)
        self.change[item] = 0 if result.ray is None else spiked.new_tensor(result.ray)
        return spiked.new_tensor(result.rates)
