"""One item's network, and the planning of its stages.

It minimises ``½‖target - Σ a_i atom_i‖² + Σ cost_i |a_i|``, where each atom has unit length or is zero. Each entry of a
has a neuron for each sign that it may take, and a is ``jump × rate``. What the atoms leave of the target is called the
error. A neuron's margin is how fast the objective falls as its rate rises from 0.

Rates alone converge as 1/t, so a stage sets the jump to a fraction of the worst voltage error, holds the bulk of each
rate as a constant current, and leaves only its top few jumps to spikes. So each stage gains about a digit at about the
same number of spikes. Once slides take care of the rates, those are held whole, and the silent neurons compete to fire.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.records import Matrix, Places, Reals, Record, Singles, compiled, helper
from convexsnn.solve.core import pacing
from convexsnn.solve.core.algebra import SPARE_ROOM, above, clamp, larger, largest


class Stage(Record):
    """One stage of spikes. The neurons that take part are called members. Their margins and rates are in jumps."""

    # The loop sets these.
    boldness: float  # raised when a stage was too long, to make the jump coarser
    slide_follows: bool
    spike_cost: float
    budget: int

    # The plan.
    members: int
    entries: Places  # of each member, as are the next three
    signs: Singles
    margin: Reals
    spiking: Reals  # the part of its rate that is left to spikes
    jump: float
    brief: bool  # whether it only has to find out who fires

    # How it went.
    spikes: int
    failed: bool  # it ran out of them
    log: Matrix  # (share of the stage gone by, neuron) of its first spikes. Negative neurons follow the positive ones.
    logged: int  # the rows that it has filled

    def __init__(self, entries: int) -> None:
        most = 2 * entries + 1  # one is written, but not counted
        super().__init__(
            entries=np.zeros(most, np.uint32),
            signs=np.zeros(most, np.float32),
            margin=np.zeros(most),
            spiking=np.zeros(most),
            log=np.zeros((0, 2)),
        )


class Network(Record):
    """A subclass holds the atoms in its own way, and supplies the first five methods."""

    target: Reals
    positive_cost: Reals  # infinite where that sign is barred, as is the next
    negative_cost: Reals
    # So many first atoms stand for the unit vectors of the last coordinates, backwards. All others count as 0 there.
    # They are equalities: each costs the same on both sides of zero.
    lone: int
    rates: Reals  # a
    error: Reals
    overlaps: Reals  # of each atom with the error
    margins: Reals  # the higher of each entry's two
    worst: float  # the voltage error, which is the worst in the KKT conditions

    stage: Stage
    fired: Reals  # the signed rates of the latest spikes, until they are added to the others
    change: Reals  # of the rates in the last stage

    # What the next ``update`` must know.
    fresh: bool  # nothing that is left from the last item may be used
    sliding: bool  # it moves the rates to the minimum over the neurons that have a rate, or have fired
    at_minimum: bool  # the rates, the target and the costs are as the last slide left them
    roughly: bool  # it may estimate the overlaps
    laxness: float  # a factor on what a slide takes for rounding

    # What the last one has found.
    can_slide: bool
    estimated: bool  # even the overlaps near threshold
    forgiven: float  # the most by which a slide has changed an overlap, to rid it of rounding
    endless: bool  # the objective falls without end as the rates move along ``ray``
    ray: Reals
    work: float  # a rough count of the operations that it took

    listed: Places  # scratch, for some of the entries

    def __init__(self, entries: int, coordinates: int, **more: Any) -> None:
        by_entry = "positive_cost", "negative_cost", "rates", "overlaps", "margins", "fired", "change", "ray"
        super().__init__(
            **{name: np.zeros(entries) for name in by_entry},
            target=np.zeros(coordinates),
            error=np.zeros(coordinates),
            stage=Stage(entries),
            listed=np.zeros(entries + SPARE_ROOM, np.uint32),
            laxness=1.0,
            **more,
        )

    def fire(self) -> None:
        """Run the stage that is planned. Fill in ``fired``, and how the stage went."""
        raise NotImplementedError

    def update(self) -> None:
        """Bring the error, the overlaps and the margins up to date."""
        raise NotImplementedError

    def polish(self) -> None:
        """Go to the minimum over the neurons that have a rate, or towards it, and update."""
        raise NotImplementedError

    def measure_error(self) -> None:
        raise NotImplementedError

    def measure_overlaps(self) -> None:
        raise NotImplementedError

    def is_fighting(self) -> bool:
        """Whether the last change of the rates has hardly moved the error. Then it becomes the ``ray``."""
        return False

    @compiled
    def plan(self) -> None:
        """Choose the jump and the members of the next stage."""
        _plan(self)

    @compiled
    def measure_margins(self) -> None:
        self.worst = _margins(self.margins, self.overlaps, self.rates, self.positive_cost, self.negative_cost)

    def set_rates(self, rates: Array, sliding: bool = False) -> None:
        self.rates[:] = rates
        self.fired[:] = 0
        self.sliding = sliding
        self.at_minimum = self.roughly = False
        self.update()

    @contextlib.contextmanager
    def for_a_trial(self) -> Iterator[None]:
        """Afterwards the network is as it was."""
        rates = self.rates.copy()
        sliding = self.sliding
        yield
        self.set_rates(rates, sliding)


@helper
def _margins(margins: Array, overlaps: Array, rates: Array, positive_cost: Array, negative_cost: Array) -> float:
    """Returns the voltage error: a margin above 0, or a rate that must fall."""
    worst = 0.0
    for entry in range(len(rates)):
        positive = overlaps[entry] - positive_cost[entry]
        negative = -overlaps[entry] - negative_cost[entry]
        margins[entry] = larger(positive, negative)
        positive = larger(positive, -larger(rates[entry], 0.0))
        negative = larger(negative, -larger(-rates[entry], 0.0))
        worst = larger(worst, larger(abs(positive), abs(negative)))
    return worst


@helper
def _release(net: Network, jump: float) -> float:
    """Take the top of each rate off it, and put minus that in ``change``. Returns the most jumps that one may fall."""
    farthest = pacing.LEAST_SPIKING
    momentum = pacing.MOMENTUM / larger(jump, net.stage.jump)
    for entry in range(len(net.rates)):
        reach = clamp(momentum * abs(net.change[entry]), pacing.LEAST_SPIKING, pacing.MOST_SPIKING)
        released = clamp(net.rates[entry], -reach * jump, reach * jump)
        net.rates[entry] -= released
        net.change[entry] = -released
        net.margins[entry] = np.inf if released else net.margins[entry]  # so that it is a member
        farthest = larger(farthest, reach)
    return farthest


@helper
def _rest_lone(net: Network) -> float:
    """A slide will settle them in any case, so they sit out if any other can fire. Returns the others' top margin."""
    top = 0.0
    for entry in range(net.lone, len(net.margins)):
        top = larger(top, net.margins[entry])
    for entry in range(net.lone if top else 0):
        net.margins[entry] = -np.inf
    return top


@helper
def _plan(net: Network) -> None:
    stage = net.stage
    held_whole = net.sliding
    stage.brief = held_whole or (stage.slide_follows and not largest(net.rates))
    worst = net.worst
    if stage.brief and not held_whole:
        worst = _rest_lone(net) or worst
    jump = larger(worst * stage.boldness / (pacing.BRIEF_JUMPS if stage.brief else pacing.JUMPS), pacing.FINEST_JUMP)
    reach = 0.0 if held_whole else _release(net, jump)
    lowest = -jump * (pacing.BRIEF_DEPTH if stage.brief else pacing.WITHIN_REACH * reach)
    stage.jump = jump

    count = 0
    for entry in net.listed[: above(net.listed, net.margins, lowest)]:
        overlap = net.overlaps[entry]
        released = 0.0 if held_whole else -net.change[entry]
        takes_part = (not held_whole) | (net.rates[entry] == 0)
        stage.entries[count] = entry
        stage.signs[count] = 1  # each is written without a branch, which would often be mispredicted
        count += takes_part & ((overlap - net.positive_cost[entry] > lowest) | (released > 0))
        stage.entries[count] = entry
        stage.signs[count] = -1
        count += takes_part & ((-overlap - net.negative_cost[entry] > lowest) | (released < 0))
    stage.members = count

    per_jump = 1 / jump
    threshold = pacing.THRESHOLD * (1 + stage.spike_cost)
    for member in range(count):
        entry = stage.entries[member]
        sign = stage.signs[member]
        cost = net.positive_cost[entry] if sign > 0 else net.negative_cost[entry]
        stage.margin[member] = larger((sign * net.overlaps[entry] - cost) * per_jump, pacing.NEVER) - threshold
        stage.spiking[member] = 0.0 if held_whole else larger(-sign * net.change[entry] * per_jump, 0.0)


@helper
def take_rates(net: Network) -> None:
    """Add what the spikes gave to what was held. A stage that failed changes nothing."""
    failed = net.stage.failed
    for entry in range(len(net.rates)):
        given = -net.change[entry] if failed else net.fired[entry]
        net.rates[entry] += given
        net.change[entry] += given
        net.fired[entry] = 0.0
