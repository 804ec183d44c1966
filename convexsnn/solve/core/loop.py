"""The loop of stages: spike, slide if the item may, judge the point, and go on until there is a verdict."""

from typing import TYPE_CHECKING, Any

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.records import compiled, helper
from convexsnn.solve.core import pacing
from convexsnn.solve.core.algebra import assign, clear, dot, larger, largest, smaller
from convexsnn.solve.core.network import Network, take_rates
from convexsnn.solve.core.problem import OPTIMAL, UNCONVERGED, Point, Problem, copy_point, is_better


class Solver(Problem):
    """A problem with the loop that solves it. This is what problems derive from."""

    @compiled
    def advance(self) -> None:
        """Solve the items up to ``stop``, or pause on the way."""
        progress = self.progress
        while self.turn < self.stop and self.unpaused < pacing.PAUSE:
            if not progress.begun:
                _begin(self)
            if self.status == UNCONVERGED and not progress.ended:
                _take_stage(self)
                if self.settings.recorded:
                    self.note_stage()
            else:
                _finish(self)

    @compiled
    def judge_spikes_alone(self) -> None:
        """Polish once they are near, and let the item slide once they stall."""
        progress = self.progress
        settings = self.settings
        _update(self.net, sliding=False, at_minimum=False, roughly=False)
        slides_now = progress.stalled and self.net.can_slide
        _judge(self, False)
        if is_better(self.latest, self.raw) and not progress.slid:
            copy_point(self.raw, self.latest)
        if not settings.polish:
            _conclude(self)
            if self.may_be_infeasible and self.net.is_fighting():
                _try_to_refute(self)
            return

        rough = self.latest.rough
        exhausted = progress.spent or progress.stalled
        if not slides_now and (exhausted or rough <= progress.worth_polishing):
            _polish(self, counts=exhausted or rough <= settings.raw_tol)
            if self.retry:
                progress.worth_polishing = smaller(progress.worth_polishing, self.retry * rough)
        progress.stalled = progress.stalled or _has_stalled(self, rough)
        if progress.stalled and self.net.can_slide and self.status == UNCONVERGED:
            _let_slide(self)

    def note_stage(self) -> None:
        stage = self.net.stage
        curve = self.progress.steps, self.raw.residual, self.raw.objective
        self.notes.setdefault(self.item, []).append((stage.log[: stage.logged].copy(), curve))

    if TYPE_CHECKING:
        notes: dict[int, list[tuple[Array, tuple[int, float, float]]]]  # the driver's, of each item's stages


class PlainSolver(Solver):
    """For a problem in Python, whose ``judge`` needs no second look."""

    def __init__(self, net: Network, variables: int, duals: int, **more: Any) -> None:
        super().__init__(net, variables, duals, certain=True, **more)

    def review(self) -> None:
        self.offer()

    def close(self) -> bool:
        if self.status == UNCONVERGED and self.best.residual <= self.settings.tol:
            self.status = OPTIMAL
        return False

    def as_returned(self, x: Array) -> Array:
        """With the rounding that the user will get."""
        return x.astype(np.float32).astype(np.float64) if self.settings.single else x


@helper
def _take_stage(solver: Solver) -> None:
    net = solver.net
    progress = solver.progress
    settings = solver.settings
    had_slid = net.sliding
    spent = progress.spent = _spike(solver)
    due = spent or settings.recorded or progress.stages % pacing.JUDGED_EVERY == 0
    roughly = progress.stalled and not due
    settled = False

    if not had_slid:
        take_rates(net)
        if net.stage.brief and not (settings.recorded or spent or progress.slid):
            _note_raw(solver)
        else:
            solver.judge_spikes_alone()
    if net.sliding:
        _update(net, sliding=True, at_minimum=had_slid, roughly=roughly)
        near, settled = _count_slide(solver)
        if near or due:
            _judge(solver, settled)
            _conclude(solver)
        if net.endless:
            _try_to_refute(solver)
        net.sliding = net.can_slide  # its face may have grown too large

    progress.ended = spent or (settled and not solver.proximal)
    if solver.status == UNCONVERGED and solver.proximal and (settled or not progress.slid):
        _move_on(solver)
    if solver.status == UNCONVERGED and progress.ended and settings.polish:
        solver.review()


@helper
def _note_raw(solver: Solver) -> None:
    """After a brief stage from silence. A slide follows, so nobody asks how near the spikes have come."""
    solver.net.measure_error()
    solver.only_x = True
    _judge(solver, False)
    solver.only_x = False
    copy_point(solver.raw, solver.latest)
    _let_slide(solver)


@helper
def _let_slide(solver: Solver) -> None:
    solver.net.sliding = solver.progress.slid = True
    solver.progress.halved_at = np.inf


@helper
def _polish(solver: Solver, counts: bool) -> None:
    """Judge the minimum over the neurons that have a rate, and leave the rates as they are.

    Unless it ``counts`` in any case, it does so only if the spikes have come near it.
    """
    net = solver.net
    if solver.proximal:  # the network's own minimum is not the problem's
        solver.review()
        return
    assign(solver.kept_rates, net.rates)
    net.roughly = False
    net.polish()
    _judge(solver, net.sliding and net.worst == 0)
    if counts or _is_near(solver.raw, solver.latest, solver.settings.raw_tol):
        _conclude(solver)
    net.sliding = False
    if solver.status == UNCONVERGED:
        assign(net.rates, solver.kept_rates)
        _update(net, sliding=False, at_minimum=False, roughly=False)


@helper
def _begin(solver: Solver) -> None:
    net = solver.net
    progress = solver.progress
    settings = solver.settings
    progress.begun = True
    progress.ended = progress.slid = False
    progress.stalled = settings.slide
    progress.stages = progress.idle_stages = progress.idle_steps = progress.near_stages = progress.next_refutation = 0
    progress.work = net.stage.jump = 0.0
    net.stage.boldness = net.laxness = 1.0
    net.stage.spike_cost = pacing.FIRST_COST
    progress.halved_at = solver.best.rough = solver.raw.rough = np.inf
    progress.worth_polishing = solver.overstates * settings.raw_tol
    clear(net.rates)
    clear(net.change)
    net.fresh = True
    solver.warm = False
    solver.status = UNCONVERGED
    solver.item = solver.items[solver.turn]
    _forget(solver.best)
    _forget(solver.raw)

    solver.pose()
    _update(net, sliding=False, at_minimum=False, roughly=solver.primed)
    if solver.status != UNCONVERGED:
        _judge(solver, False)
        copy_point(solver.raw, solver.best)


@helper
def _forget(point: Point) -> None:
    """It stays so only if the item never has a finite point."""
    clear(point.x)
    clear(point.dual)
    point.objective = 0.0
    point.residual = np.inf


@helper
def _finish(solver: Solver) -> None:
    progress = solver.progress
    progress.begun = False
    if (solver.status != OPTIMAL or solver.needs_closing) and solver.close():
        return
    results = solver.results
    item = solver.item
    assign(results.x[item], solver.best.x)
    assign(results.dual[item], solver.best.dual)
    assign(results.raw[item], solver.raw.x)
    results.objective[item] = solver.best.objective
    results.residual[item] = solver.best.residual
    results.raw_objective[item] = solver.raw.objective
    results.status[item] = solver.status
    results.steps[item] = progress.steps
    results.slid[item] = progress.slid
    progress.steps = 0
    solver.turn += 1


@helper
def _spike(solver: Solver) -> bool:
    """Plan a stage, run it and count it. Returns whether the item has used up its spikes, its stages or its time."""
    net = solver.net
    stage = net.stage
    progress = solver.progress
    settings = solver.settings
    left = settings.budget - progress.steps
    clear(net.fired)
    if solver.warm:  # its rates may be the answer, or a slide away from it, so its first stage fires nothing
        solver.warm = stage.failed = False
        stage.spikes = stage.logged = stage.members = 0
        stage.brief = progress.stalled
    else:
        if progress.stalled:  # slides follow the valleys, so then spikes need not
            stage.spike_cost = pacing.FIRST_COST
        stage.budget = min(left, settings.stage_budget)
        stage.slide_follows = progress.stalled and net.can_slide
        net.plan()
        net.fire()

    stage.failed = stage.failed or stage.spikes > left
    if stage.failed:
        clear(net.fired)
        stage.boldness *= pacing.COARSER
    else:
        stage.boldness = larger(stage.boldness / pacing.FINER, 1.0)
    progress.steps += min(stage.spikes, left)
    progress.stages += 1
    stage.spike_cost = larger(stage.spike_cost / 2, pacing.LEAST_COST)
    progress.work += pacing.STAGE_OVERHEAD + net.work
    solver.unpaused += pacing.STAGE_OVERHEAD + net.work + stage.spikes * (stage.members + pacing.SPIKE_OVERHEAD)
    most_stages = pacing.MOST_STAGES + progress.slid * pacing.SLIDES_AN_ENTRY * len(net.rates)
    return progress.steps >= settings.budget or progress.stages >= most_stages or progress.work > pacing.MOST_WORK


@helper
def _update(net: Network, sliding: bool, at_minimum: bool, roughly: bool) -> None:
    if not at_minimum:
        clear(net.fired)
    net.sliding = sliding
    net.at_minimum = at_minimum
    net.roughly = roughly
    net.update()


@helper
def _judge(solver: Solver, settled: bool) -> None:
    solver.settled = settled
    solver.judge()
    if is_better(solver.latest, solver.best):
        copy_point(solver.best, solver.latest)


@helper
def _conclude(solver: Solver) -> None:
    """For a latest point that may count."""
    if solver.latest.residual <= solver.settings.tol:
        if solver.certain:
            solver.offer()
        else:
            solver.review()


@helper
def _move_on(solver: Solver) -> None:
    progress = solver.progress
    if solver.move_on():
        progress.idle_stages = progress.near_stages = 0
        progress.halved_at = np.inf if progress.slid else progress.halved_at
        _update(solver.net, sliding=progress.slid, at_minimum=False, roughly=False)


@helper
def _try_to_refute(solver: Solver) -> None:
    progress = solver.progress
    if solver.may_be_infeasible and solver.status == UNCONVERGED and progress.stages >= progress.next_refutation:
        solver.refute()
        progress.next_refutation = progress.stages + 1 + progress.stages // 4  # each try costs two decompositions


@helper
def _is_near(raw: Point, answer: Point, raw_tol: float) -> bool:
    apart = 0.0
    for k in range(len(raw.x)):
        apart += (raw.x[k] - answer.x[k]) * (raw.x[k] - answer.x[k])
    allowed = pacing.X_TOLERANCE * raw_tol
    excess = abs(raw.objective - answer.objective)
    return apart <= allowed * allowed * dot(answer.x, answer.x) and excess <= raw_tol * abs(answer.objective)


@helper
def _has_stalled(solver: Solver, rough: float) -> bool:
    """Count a stage of spikes alone, which ended at this rough residual."""
    progress = solver.progress
    if rough < progress.halved_at / 2:
        progress.halved_at = rough
        progress.idle_stages = progress.idle_steps = 0
    else:
        progress.idle_stages += 1
        progress.idle_steps += solver.net.stage.spikes
    idle = progress.idle_stages >= pacing.STALLED_STAGES or progress.idle_steps > solver.settings.patience
    return idle or progress.stages >= pacing.MOST_STAGES_ALONE


@helper
def _count_slide(solver: Solver) -> tuple[bool, bool]:
    """Returns whether the network is near its minimum, and whether it can come no nearer.

    In exact arithmetic each slide gains, so a long run that gains nothing is chasing its own rounding.
    """
    net = solver.net
    progress = solver.progress
    progress.idle_stages += 1
    if net.worst < progress.halved_at / 2:
        progress.halved_at = net.worst
        progress.idle_stages = 0
    elif progress.idle_stages > pacing.IDLE_SLIDES + len(net.rates) // 4:
        net.laxness = smaller(pacing.RELAXATION * net.laxness, pacing.MOST_LAXNESS)
        progress.idle_stages = 0
    if net.estimated:
        return False, False
    near = net.worst <= pacing.NEAR * larger(largest(net.error), pacing.NEAR_OF_TARGET * largest(net.target))
    progress.near_stages += near
    return near, near and (net.worst == 0 or progress.near_stages >= pacing.MOST_NEAR_STAGES)
