"""Bringing an item's voltages up to date after a stage: measured, or estimated where that picks the same neurons."""

from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.solve._compiled.algebra import assign, largest
from convexsnn.solve._compiled.face import Face
from convexsnn.solve._compiled.jit import allocating, helper
from convexsnn.solve._compiled.network import Network, measure_error, measure_margins, measure_overlaps
from convexsnn.solve._compiled.sliding import Slider, blank_slider, level_face, refine, slide
from convexsnn.solve._compiled.spikes import Simulator, Weights, blank_simulator, follow_rates
from convexsnn.solve._compiled.stage import Stage, blank_stage
from convexsnn.solve._compiled.state import CONTRADICTION, Record, Settings

_NEAR = 1e-9  # of the error's size, for a voltage error that may well be rounding
_NEAR_OF_TARGET = 1e-6  # the least that counts as the error's size, where the target is fitted exactly
_MOST_NEAR_STAGES = 20  # each removes the worst margin, so what is left after them is rounding that comes back
_TRUSTED = 30  # times their doubt, above which estimated margins pick the same neurons as measured ones


class Tools(NamedTuple):
    """One thread's scratch."""

    slider: Slider
    stage: Stage
    simulator: Simulator
    fired: Array  # the signed rates of the latest spikes
    earlier: Array  # the rates at which the overlaps hold
    spare: Array  # as long as the rates, and as the error
    may_estimate: bool


@allocating
def blank_tools(weights: Weights, settings: Settings, own_spikes: bool) -> Tools:
    entries, coordinates = weights.atoms.shape
    stage = blank_stage(entries)
    return Tools(
        slider=blank_slider(entries, settings.precision),
        stage=stage,
        simulator=blank_simulator(weights, stage),
        fired=np.zeros(entries),
        earlier=np.zeros(entries),
        spare=np.zeros(max(entries, coordinates)),
        may_estimate=own_spikes and len(weights.rows) == entries,
    )


@helper
def _estimate(net: Network, face: Face, simulator: Simulator, earlier: Array, record: Record) -> None:
    """Follow the overlaps in float32, which is far cheaper than measuring them."""
    record.doubt += follow_rates(simulator, net, earlier)
    if record.slid:
        level_face(net, face)
    record.worst = measure_margins(net)
    record.estimated = record.worst > _TRUSTED * record.doubt + _NEAR * largest(net.error)


@helper
def update(
    net: Network, face: Face, tools: Tools, record: Record, change: Array, at_minimum: bool, roughly: bool
) -> None:
    """Bring the voltages up to date, by a slide if the item slides."""
    tools.slider.laxness[0] = record.laxness
    if not record.slid:
        measure_error(net)
    elif (
        slide(net, face, tools.slider, tools.fired, at_minimum=at_minimum)
        and record.stages >= record.next_contradiction
    ):
        assign(change, tools.slider.ray)
        record.asks |= CONTRADICTION
    if roughly:
        _estimate(net, face, tools.simulator, tools.earlier, record)
    else:
        record.estimated, record.doubt = False, 0.0
    if not record.estimated:
        lowest_margin = -_TRUSTED * record.doubt - _NEAR * largest(net.error) if roughly else -np.inf
        if record.slid:
            refine(net, face, tools.slider, tools.fired, lowest_margin)
        else:
            measure_overlaps(net, lowest_margin)
        record.worst = measure_margins(net)
    assign(tools.earlier, net.rates)


@helper
def nearness(net: Network, record: Record) -> tuple[bool, bool]:
    """After a slide: whether the network is near its minimum, and whether it can come no nearer."""
    if record.estimated:
        return False, False
    near = record.worst <= _NEAR * max(largest(net.error), _NEAR_OF_TARGET * largest(net.target))
    record.near_stages += near
    return near, record.worst == 0 or record.near_stages >= _MOST_NEAR_STAGES
