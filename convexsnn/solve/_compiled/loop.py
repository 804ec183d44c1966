"""The loop of an item's stages: spike, slide if it may, judge the point, and go on until Python is needed.

A kind of problem supplies four helpers. Each takes first the problem's data with its scratch, and the item's number.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.solve._compiled.algebra import add, assign, clear, largest
from convexsnn.solve._compiled.face import OWNER, SIZE, Face
from convexsnn.solve._compiled.jit import helper, pasted, refer
from convexsnn.solve._compiled.network import Network, measure_margins
from convexsnn.solve._compiled.sliding import refine, slide
from convexsnn.solve._compiled.spikes import Weights, simulate, take_atoms
from convexsnn.solve._compiled.stage import export, plan, take_rates
from convexsnn.solve._compiled.state import (
    BEST,
    CONTRADICTION,
    LATEST,
    OPTIMAL,
    RAW,
    REVIEW,
    ROUGH,
    SPIKES,
    UNCONVERGED,
    Points,
    Record,
    Settings,
    State,
)
from convexsnn.solve._compiled.update import Tools, blank_tools, nearness, update
from convexsnn.solve._compiled.verdict import (
    conclude,
    count_stage,
    has_stalled,
    is_fighting,
    keep_if_better,
    raw_is_near,
    relax_if_cycling,
)
from convexsnn.solve._engine import pacing

_PAUSE = 1e9  # operations after which Python regains control, and so sees Ctrl-C
_JUDGED_EVERY = 16  # slides, so that the best point is never far behind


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


@helper
def _begin(record: Record, settings: Settings, points: Points, item: int) -> None:
    record.begun = True
    record.stalled = settings.slide and settings.polish
    record.status = UNCONVERGED
    record.boldness = record.laxness = 1.0
    record.halved_at = record.worth_reviewing = np.inf
    points.figures[BEST, item, ROUGH] = points.figures[RAW, item, ROUGH] = np.inf


def _after_spikes_for(kind: Kind) -> Callable[..., None]:
    """The function that does all that follows a stage's spikes."""
    _, judge, is_proximal, move_on = kind

    @pasted
    def judged(given: Any, item: int, net: Network, points: Points, settings: Settings, settled: bool) -> bool:
        certain = judge(given, item, net, points, settings, settled)
        keep_if_better(points, item, BEST)
        return certain

    @pasted
    def polish(
        given: Any, item: int, net: Network, face: Face, tools: Tools, points: Points, settings: Settings
    ) -> bool:
        """Judge the minimum over the neurons that have a rate, and leave the rates as they are."""
        assign(tools.spare[: len(net.rates)], net.rates)
        clear(tools.fired)
        slide(net, face, tools.slider, tools.fired, at_minimum=False)
        refine(net, face, tools.slider, tools.fired, -np.inf)
        certain = judged(given, item, net, points, settings, settled=measure_margins(net) == 0)
        assign(net.rates, tools.spare)
        return certain

    @pasted
    def judge_spikes_alone(
        given: Any, item: int, net: Network, face: Face, tools: Tools, state: State, settings: Settings, spent: bool
    ) -> None:
        """Polish once they are near, and let the item slide once they stall."""
        record = state.records[item]
        points = state.points
        change = state.change[item]
        certain = judged(given, item, net, points, settings, settled=False)
        keep_if_better(points, item, RAW)
        rough = points.figures[LATEST, item, ROUGH]
        if not settings.polish:
            conclude(record, points, item, settings, certain)
            if record.stages >= record.next_contradiction and is_fighting(net, change, tools.spare):
                record.asks |= CONTRADICTION
            return
        counts = spent or rough <= settings.raw_tol
        if is_proximal(given, item):
            record.asks |= REVIEW * (counts and not record.stalled and (spent or rough <= record.worth_reviewing))
        elif not record.stalled and (counts or rough <= settings.overstates * settings.raw_tol):
            certain = polish(given, item, net, face, tools, points, settings)
            if counts or raw_is_near(points, item, settings.raw_tol):
                conclude(record, points, item, settings, certain)
            if record.status == OPTIMAL:
                return
            update(net, face, tools, record, change, at_minimum=False, roughly=False)
        record.stalled = record.stalled or has_stalled(record, rough, settings)
        if record.stalled and not record.asks:
            record.slid = True
            record.halved_at = np.inf

    @pasted
    def after_spikes(
        given: Any, item: int, net: Network, face: Face, tools: Tools, state: State, settings: Settings
    ) -> None:
        record = state.records[item]
        points = state.points
        change = state.change[item]
        spent = count_stage(record, settings, net, face)
        due = spent or settings.stage_by_stage or record.stages % _JUDGED_EVERY == 0
        roughly = tools.may_estimate and record.stalled and not due
        had_slid = record.slid
        settled = False
        if record.failed:
            clear(tools.fired)

        if not had_slid:
            take_rates(net, change, record, tools.fired)
            update(net, face, tools, record, change, at_minimum=False, roughly=roughly)
            judge_spikes_alone(given, item, net, face, tools, state, settings, spent)
        if record.slid:
            update(net, face, tools, record, change, at_minimum=had_slid, roughly=roughly)
            relax_if_cycling(record, len(net.rates))
            near, settled = nearness(net, record)
            if near or settled or due:
                conclude(record, points, item, settings, judged(given, item, net, points, settings, settled))

        proximal = is_proximal(given, item)
        record.ended = spent or (settled and not proximal)
        if record.status != UNCONVERGED:
            return
        record.asks |= REVIEW * (record.ended and settings.polish)
        may_move = proximal and not record.asks & CONTRADICTION
        if may_move and move_on(given, item, net, record, points, settings, settled):
            record.idle_stages = record.near_stages = 0
            record.halved_at = np.inf if record.slid else record.halved_at
            clear(tools.fired)
            update(net, face, tools, record, change, at_minimum=False, roughly=False)

    return after_spikes


def loop_for(kind: Kind) -> Callable[..., None]:
    """The function that takes some items as far as they can go."""
    pose, judge, *_ = kind
    after_spikes = _after_spikes_for(kind)

    @pasted
    def take_stages(
        given: Any, item: int, net: Network, face: Face, tools: Tools, state: State, settings: Settings
    ) -> float:
        """Returns the operations spent."""
        record = state.records[item]
        elsewhere = len(state.exchange.rates) > 0
        work = 0.0
        while record.status == UNCONVERGED and not record.ended and not record.asks & ~SPIKES:
            clear(tools.fired)
            count = 0
            earlier_work = record.work
            if record.asks:  # another back end has run the stage
                record.asks = 0
                add(tools.fired, record.jump, state.exchange.rates[item])
            elif record.warm:  # its rates may be the answer, or a slide away from it, so its first stage fires nothing
                record.warm, record.brief = False, record.stalled
            else:
                count = plan(net, state.change[item], record, tools.stage)
                if elsewhere:
                    export(tools.stage, count, state.exchange, item)
                    record.asks = SPIKES
                    break
                budget = min(settings.budget - record.steps, settings.stage_budget)
                simulate(tools.simulator, tools.stage, count, record, budget, tools.fired, state.log[item])
            after_spikes(given, item, net, face, tools, state, settings)
            work += record.work - earlier_work + record.fired * (count + pacing.SPIKE_OVERHEAD)
            if elsewhere or settings.stage_by_stage or work > _PAUSE:
                break
        return work

    @helper
    def run_items(
        items: Array, all_given: Any, of_batch: tuple[State, Settings], of_thread: tuple[Face, Weights, Tools]
    ) -> None:
        whole_state, all_settings = of_batch
        whole_face, all_weights, all_tools = of_thread
        given = refer(all_given)
        state = refer(whole_state)
        settings = refer(all_settings)
        face = refer(whole_face)
        weights = refer(all_weights)
        tools = refer(all_tools)
        work = 0.0
        for item in items:
            record = state.records[item]
            if not record.begun:
                _begin(record, settings, state.points, item)
            posed, matrix, primed = pose(given, item, record, state)
            net = refer(posed)
            is_cold = not record.stages and not largest(net.rates)  # then no earlier call may leave its rounding
            if take_atoms(weights, net.atoms, matrix) or face.counts[OWNER] != item or is_cold:
                face.counts[OWNER] = item
                face.counts[SIZE] = 0
            clear(tools.fired)
            clear(tools.earlier)
            roughly = primed and tools.may_estimate and not record.stages
            update(net, face, tools, record, state.change[item], at_minimum=False, roughly=roughly)
            if record.status != UNCONVERGED:  # its data alone have settled it
                judge(given, item, net, state.points, settings, False)
                keep_if_better(state.points, item, BEST)
                keep_if_better(state.points, item, RAW)
            work += take_stages(given, item, net, face, tools, state, settings)
            if work > _PAUSE and not settings.stage_by_stage:
                return

    @pasted
    def run(items: Array, given: Any, state: State, settings: Settings, face: Face, weights: Weights) -> None:
        tools = blank_tools(weights, settings, own_spikes=not len(state.exchange.rates))
        run_items(items, given, (state, settings), (face, weights, tools))

    return run
