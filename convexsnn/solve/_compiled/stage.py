"""One stage of spikes: its jump, the neurons that take part, and what their spikes make of the rates.

Rates alone converge as 1/t, so a stage sets the jump to a fraction of the worst voltage error, holds the bulk of each
rate as a constant current, and leaves only its top few jumps to spikes. So each stage gains about a digit at about the
same number of spikes. Once slides take care of the rates, those are held whole, and the silent neurons compete to fire.
"""

from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.solve._compiled.algebra import above, clamp, larger, nonzero
from convexsnn.solve._compiled.jit import allocating, helper
from convexsnn.solve._compiled.network import Network
from convexsnn.solve._compiled.state import Exchange, Record
from convexsnn.solve._engine import pacing

# Where a slide follows, a neuron more jumps below threshold than this is left out. Fewer would take more stages.
_BRIEF_DEPTH = 1.5
_WITHIN_REACH = 2.0  # a silent neuron further below threshold than so many times the largest spiking rate is left out

spike_cost = helper(pacing.spike_cost)


class Stage(NamedTuple):
    """The neurons that take part, which are called members. Margins and rates are in jumps."""

    entries: Array
    signs: Array
    margin: Array
    spiking: Array  # the part of its rate that is left to spikes


@allocating
def blank_stage(entries: int) -> Stage:
    most = 2 * entries + 1  # one that is written, but not counted
    return Stage(np.zeros(most, np.uint32), np.zeros(most, np.float32), np.zeros(most), np.zeros(most))


@helper
def _release(net: Network, change: Array, jump: float, earlier_jump: float) -> float:
    """Take the top of each rate off it, and put minus that in ``change``. Returns the most jumps that one may fall."""
    farthest = float(pacing.LEAST_SPIKING)
    momentum = pacing.MOMENTUM / max(jump, earlier_jump)
    for entry in range(len(change)):
        reach = clamp(momentum * abs(change[entry]), pacing.LEAST_SPIKING, pacing.MOST_SPIKING)
        released = clamp(net.rates[entry], -reach * jump, reach * jump)
        net.rates[entry] -= released
        change[entry] = -released
        farthest = larger(farthest, reach)
    return farthest


@helper
def plan(net: Network, change: Array, record: Record, stage: Stage) -> int:
    """Choose the jump and the members, and return their number."""
    jump = max(record.worst * record.boldness / pacing.JUMPS, pacing.FINEST_JUMP)
    depth = _BRIEF_DEPTH
    record.brief = record.slid or (record.stalled and not nonzero(net.listed, net.rates))
    if not record.slid:
        reach = _release(net, change, jump, record.jump)
        depth = depth if record.brief else _WITHIN_REACH * reach
        for entry in net.listed[: nonzero(net.listed, change)]:
            net.margins[entry] = np.inf
    record.jump = jump
    per_jump = 1 / jump
    lowest = -depth * jump
    count = 0
    slid = record.slid
    for entry in net.listed[: above(net.listed, net.margins, lowest)]:
        overlap = net.overlaps[entry]
        released = 0.0 if slid else -change[entry]
        takes_part = not slid or net.rates[entry] == 0
        stage.entries[count], stage.signs[count] = entry, 1  # without a branch, which would often be mispredicted
        count += takes_part & ((overlap - net.positive_cost[entry] > lowest) | (released > 0))
        stage.entries[count] = entry
        stage.signs[count] = -1
        count += takes_part & ((-overlap - net.negative_cost[entry] > lowest) | (released < 0))
    threshold = pacing.THRESHOLD * (1 + spike_cost(record.stages, record.stalled))
    for member in range(count):
        entry = stage.entries[member]
        sign = stage.signs[member]
        cost = net.positive_cost[entry] if sign > 0 else net.negative_cost[entry]
        stage.margin[member] = larger((sign * net.overlaps[entry] - cost) * per_jump, pacing.NEVER) - threshold
        stage.spiking[member] = 0.0 if slid else larger(-sign * change[entry] * per_jump, 0.0)
    return count


@helper
def take_rates(net: Network, change: Array, record: Record, fired: Array) -> None:
    """Add what the spikes gave to what was held. A stage that failed changes nothing."""
    for entry in range(len(change)):
        given = -change[entry] if record.failed else fired[entry]
        net.rates[entry] += given
        change[entry] += given


@helper
def export(stage: Stage, count: int, exchange: Exchange, item: int) -> None:
    """Hand a planned stage to another back end."""
    margin = exchange.margin[item]
    spiking = exchange.spiking[item]
    for side in range(2):
        for entry in range(margin.shape[1]):
            margin[side, entry] = pacing.NEVER
            spiking[side, entry] = 0.0
    for member in range(count):
        place = int(stage.signs[member] < 0), stage.entries[member]
        margin[place] = stage.margin[member]
        spiking[place] = stage.spiking[member]
