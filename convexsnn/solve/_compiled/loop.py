"""The loop of an item's stages: spike, slide if it may, judge the point, and go on until Python is needed.

A kind of problem supplies four helpers. Each takes first the problem's data with its scratch, and the item's number.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.solve._compiled.algebra import add, add_mix, assign, clear, dot, largest
from convexsnn.solve._compiled.face import OWNER, SIZE, Face
from convexsnn.solve._compiled.jit import helper, pasted, refer
from convexsnn.solve._compiled.network import Network, measure_error, measure_margins, measure_overlaps
from convexsnn.solve._compiled.sliding import Slider, blank_slider, level_face, refine, slide
from convexsnn.solve._compiled.spikes import Simulator, Weights, blank_simulator, follow_rates, simulate, take_atoms
from convexsnn.solve._compiled.stage import Stage, blank_stage, plan, take_rates
from convexsnn.solve._compiled.state import (
    BEST,
    CONTRADICTION,
    LATEST,
    OPTIMAL,
    RAW,
    RESIDUAL,
    REVIEW,
    ROUGH,
    SPIKES,
    UNCONVERGED,
    Exchange,
    Points,
    Record,
    Settings,
    State,
)
from convexsnn.solve._compiled.verdict import has_stalled, keep, keep_if_better, raw_is_near, relax_if_cycling
from convexsnn.solve._engine import pacing

_PAUSE = 1e9  # operations after which Python regains control, and so sees Ctrl-C
_STAGE_OVERHEAD, _SPIKE_OVERHEAD = 1e5, 300  # operations. The first bounds the slides of a small item that is stuck.
_SLIDES_AN_ENTRY = 50  # stages beyond MOST_STAGES; the public test problems take up to a tenth of that
_NEAR = 1e-9  # of the error's size, for a voltage error that may well be rounding
_NEAR_OF_TARGET = 1e-6  # the least that counts as the error's size, where the target is fitted exactly
_MOST_NEAR_STAGES = 20  # each removes the worst margin, so what is left after them is rounding that comes back
_JUDGED_EVERY = 16  # slides, so that the best point is never far behind
_TRUSTED = 30  # times their doubt, above which estimated margins pick the same neurons as measured ones
_FIGHTING = 0.05  # rates that move the error by less than this share of their own change may prove infeasibility


class Kind(NamedTuple):
    # (..., record, state) -> (Network, the number of its matrix, whether the overlaps are the target's).
    # It may set the status.
    pose: Callable[..., Any]
    # (..., net, points, settings, settled) -> whether a residual within tol is proof. It writes the LATEST point.
    judge: Callable[..., bool]
    # (...) -> whether the network solves only a proximal step
    is_proximal: Callable[..., bool]
    # (..., net, record, points, settings, solved) -> whether it has moved the network's target or costs
    move_on: Callable[..., bool]


class _Tools(NamedTuple):
    slider: Slider
    stage: Stage
    fired: Array  # the signed rates of the latest spikes
    earlier: Array  # the rates at which the overlaps hold
    saved: Array
    simulator: Simulator
    may_estimate: bool


@helper
def _begin(record: Record, settings: Settings, points: Points, item: int) -> None:
    record.begun, record.stalled, record.status = True, settings.slide and settings.polish, UNCONVERGED
    record.boldness = record.laxness = 1.0
    record.halved_at = record.worth_reviewing = np.inf
    points.figures[BEST, item, ROUGH] = points.figures[RAW, item, ROUGH] = np.inf


@helper
def _export(stage: Stage, count: int, exchange: Exchange, item: int) -> None:
    margin, spiking = exchange.margin[item], exchange.spiking[item]
    for side in range(2):
        for entry in range(margin.shape[1]):
            margin[side, entry], spiking[side, entry] = pacing.NEVER, 0.0
    for member in range(count):
        place = int(stage.signs[member] < 0), stage.entries[member]
        margin[place], spiking[place] = stage.margin[member], stage.spiking[member]


@helper
def _count_stage(record: Record, settings: Settings, net: Network, face: Face) -> bool:
    """Returns whether the item has used up its spikes, its stages or its time."""
    left = settings.budget - record.steps
    record.failed = record.failed or record.fired > left
    record.steps += min(record.fired, left)
    record.stages += 1
    record.boldness = pacing.COARSER * record.boldness if record.failed else max(record.boldness / pacing.FINER, 1.0)
    record.work += _STAGE_OVERHEAD + (len(net.rates) + 20 * face.counts[SIZE]) * (len(net.error) - net.lone)
    most_stages = pacing.MOST_STAGES + record.slid * _SLIDES_AN_ENTRY * len(net.rates)
    return record.steps >= settings.budget or record.stages >= most_stages or record.work > 4 * pacing.OPERATIONS


@helper
def _estimate(net: Network, face: Face, simulator: Simulator, earlier: Array, record: Record) -> None:
    """Follow the overlaps in float32, which is far cheaper than measuring them."""
    record.doubt += follow_rates(simulator, net, earlier)
    if record.slid:
        level_face(net, face)
    record.worst = measure_margins(net)
    record.estimated = record.worst > _TRUSTED * record.doubt + _NEAR * largest(net.error)


@helper
def _update(
    net: Network, face: Face, tools: _Tools, record: Record, change: Array, at_minimum: bool, roughly: bool
) -> None:
    """Bring the voltages up to date, by a slide if the item slides."""
    tools.slider.laxness[0] = record.laxness
    if not record.slid:
        measure_error(net)
    elif slide(net, face, tools.slider, tools.fired, at_minimum) and record.stages >= record.next_contradiction:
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
def _nearness(net: Network, record: Record) -> tuple[bool, bool]:
    """After a slide: whether the network is near its minimum, and whether it can come no nearer."""
    if record.estimated:
        return False, False
    near = record.worst <= _NEAR * max(largest(net.error), _NEAR_OF_TARGET * largest(net.target))
    record.near_stages += near
    return near, record.worst == 0 or record.near_stages >= _MOST_NEAR_STAGES


@helper
def _is_fighting(net: Network, change: Array, spare: Array) -> bool:
    moved = spare[: len(net.error)]
    clear(moved)
    add_mix(moved, 1.0, change, net.atoms)
    return dot(moved, moved) < _FIGHTING * _FIGHTING * dot(change, change)


@helper
def _conclude(record: Record, points: Points, item: int, settings: Settings, certain: bool) -> None:
    """For a latest point that may count."""
    if not points.figures[LATEST, item, RESIDUAL] <= settings.tol:
        return
    if not certain:
        record.asks |= REVIEW
        return
    keep(points, item, BEST)
    if not settings.polish:
        keep(points, item, RAW)
    record.status = OPTIMAL


def loop_for(kind: Kind) -> Callable[..., None]:
    """The function that takes some items as far as they can go."""
    pose, judge, is_proximal, move_on = kind

    @pasted
    def judged(given: Any, item: int, net: Network, points: Points, settings: Settings, settled: bool) -> bool:
        certain = judge(given, item, net, points, settings, settled)
        keep_if_better(points, item, BEST)
        return certain

    @pasted
    def polish(
        given: Any, item: int, net: Network, face: Face, tools: _Tools, points: Points, settings: Settings
    ) -> bool:
        """Judge the minimum over the neurons that have a rate, and leave the rates as they are."""
        assign(tools.saved[: len(net.rates)], net.rates)
        clear(tools.fired)
        slide(net, face, tools.slider, tools.fired, False)
        refine(net, face, tools.slider, tools.fired, -np.inf)
        certain = judged(given, item, net, points, settings, measure_margins(net) == 0)
        assign(net.rates, tools.saved)
        return certain

    @pasted
    def after_spikes(
        given: Any, item: int, net: Network, face: Face, tools: _Tools, state: State, settings: Settings
    ) -> None:
        record, points, change = state.records[item], state.points, state.change[item]
        spent, proximal, at_minimum = _count_stage(record, settings, net, face), is_proximal(given, item), record.slid
        due = spent or settings.stage_by_stage or record.stages % _JUDGED_EVERY == 0
        settled, roughly = False, tools.may_estimate and record.stalled and not due
        if record.failed:
            clear(tools.fired)
        if not record.slid:
            take_rates(net, change, record, tools.fired)
            _update(net, face, tools, record, change, False, roughly)
            certain = judged(given, item, net, points, settings, False)
            keep_if_better(points, item, RAW)
            rough = points.figures[LATEST, item, ROUGH]
            counts = not settings.polish or spent or rough <= settings.raw_tol
            if not settings.polish:
                _conclude(record, points, item, settings, certain)
                if record.stages >= record.next_contradiction and _is_fighting(net, change, tools.saved):
                    record.asks |= CONTRADICTION
            elif proximal:
                record.asks |= REVIEW * (counts and not record.stalled and (spent or rough <= record.worth_reviewing))
            elif not record.stalled and (counts or rough <= settings.overstates * settings.raw_tol):
                certain = polish(given, item, net, face, tools, points, settings)
                if counts or raw_is_near(points, item, settings.raw_tol):
                    _conclude(record, points, item, settings, certain)
                if record.status == OPTIMAL:
                    return
                _update(net, face, tools, record, change, False, False)
            record.stalled = record.stalled or (settings.polish and has_stalled(record, rough, settings))
            if record.stalled and not record.asks:
                record.slid, record.halved_at = True, np.inf
        if record.slid:
            _update(net, face, tools, record, change, at_minimum, roughly)
            relax_if_cycling(record, len(net.rates))
            near, settled = _nearness(net, record)
            if near or settled or due:
                certain = judged(given, item, net, points, settings, settled)
                _conclude(record, points, item, settings, certain)
        record.ended = spent or (settled and not proximal)
        if record.status != UNCONVERGED:
            return
        record.asks |= REVIEW * (record.ended and settings.polish)
        if (
            proximal
            and not record.asks & CONTRADICTION
            and move_on(given, item, net, record, points, settings, settled)
        ):
            record.idle_stages = record.near_stages = 0
            record.halved_at = np.inf if record.slid else record.halved_at
            clear(tools.fired)
            _update(net, face, tools, record, change, False, False)

    @helper
    def run_items(
        items: Array, all_given: Any, of_batch: tuple[State, Settings], of_thread: tuple[Face, Weights, _Tools]
    ) -> None:
        (whole_state, all_settings), (whole_face, all_weights, all_tools) = of_batch, of_thread
        given, state, settings = refer(all_given), refer(whole_state), refer(all_settings)
        face, weights, tools = refer(whole_face), refer(all_weights), refer(all_tools)
        elsewhere, stage, all_work = len(state.exchange.rates) > 0, tools.stage, 0.0
        for item in items:
            record, change = state.records[item], state.change[item]
            if not record.begun:
                _begin(record, settings, state.points, item)
            posed, matrix, primed = pose(given, item, record, state)
            net = refer(posed)
            is_cold = not record.stages and not largest(net.rates)  # then no earlier call may leave its rounding
            if take_atoms(weights, net.atoms, matrix) or face.counts[OWNER] != item or is_cold:
                face.counts[OWNER], face.counts[SIZE] = item, 0
            clear(tools.fired)
            clear(tools.earlier)
            _update(net, face, tools, record, change, False, primed and tools.may_estimate and not record.stages)
            if record.status != UNCONVERGED:  # its data alone have settled it
                judged(given, item, net, state.points, settings, False)
                keep_if_better(state.points, item, RAW)
            work = 0.0
            while record.status == UNCONVERGED and not record.ended and not record.asks & ~SPIKES:
                clear(tools.fired)
                count, earlier_work = 0, record.work
                if record.asks:
                    record.asks = 0
                    add(tools.fired, record.jump, state.exchange.rates[item])
                elif elsewhere:
                    _export(stage, plan(net, change, record, stage), state.exchange, item)
                    record.asks = SPIKES
                    break
                else:
                    count = plan(net, change, record, stage)
                    budget = min(settings.budget - record.steps, settings.stage_budget)
                    simulate(tools.simulator, stage, count, record, budget, tools.fired, state.log[item])
                after_spikes(given, item, net, face, tools, state, settings)
                work += record.work - earlier_work + record.fired * (count + _SPIKE_OVERHEAD)
                if elsewhere or settings.stage_by_stage or work > _PAUSE:
                    break
            all_work += work
            if all_work > _PAUSE and not settings.stage_by_stage:
                return

    @pasted
    def run(items: Array, given: Any, state: State, settings: Settings, face: Face, weights: Weights) -> None:
        entries, coordinates = weights.atoms.shape
        slider, stage = blank_slider(entries, settings.precision), blank_stage(entries)
        fired, earlier, saved = np.zeros(entries), np.zeros(entries), np.zeros(max(entries, coordinates))
        may_estimate = len(weights.rows) == entries and not len(state.exchange.rates)
        tools = _Tools(slider, stage, fired, earlier, saved, blank_simulator(weights, stage), may_estimate)
        run_items(items, given, (state, settings), (face, weights, tools))

    return run
