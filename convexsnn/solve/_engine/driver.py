"""The loop of stages in torch: spike for a stage, measure, polish when near, and go on if that fails.

It serves the problems whose stages are long enough to hide it. ``_compiled.loop`` serves the others.

Once an item's spikes stall, each of its stages ends with a slide. See ``rates``.
"""

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array, on_host
from convexsnn.solve._engine import pacing
from convexsnn.solve._engine.inputs import Options
from convexsnn.solve._engine.outcome import History, Items, Outcome
from convexsnn.solve._engine.problem import Fired, Point, Problem
from convexsnn.solve.solution import Status


class _Progress:
    """When each item's spikes last halved its rough residual."""

    def __init__(self, rough: Tensor, budget: int) -> None:
        self.rough = rough.clone()
        self.patience = pacing.STALLED_SHARE * budget
        self.stages, self.steps = rough.new_zeros(2, len(rough), dtype=torch.int64)

    def stalled(self, items: Tensor, rough: Tensor, steps: Tensor) -> Tensor:
        """Count a stage of so many ``steps``, which ended at ``rough``."""
        halved = rough < self.rough[items] / 2
        self.rough[items[halved]] = rough[halved]
        self.stages[items] = torch.where(halved, 0, self.stages[items] + 1)
        self.steps[items] = torch.where(halved, 0, self.steps[items] + steps)
        return (self.stages[items] >= pacing.STALLED_STAGES) | (self.steps[items] > self.patience)


def _keep_better(best: Point, items: Tensor, new: Point, tol: float) -> None:
    def score(residual: Tensor, rough: Tensor) -> Tensor:  # far from the optimum, the rough measure says more
        return torch.where(residual <= tol, -1 / residual, rough).nan_to_num(torch.inf, torch.inf)

    finite = new.x.sum(1).isfinite() & new.objective.isfinite()
    better = finite & (score(new.residual, new.rough) <= score(best.residual[items], best.rough[items]))
    places = better.nonzero()[:, 0]
    for old, value in zip(best, new if len(places) == len(items) else new.rows(places), strict=True):
        old.index_copy_(0, items[places], value)


def _within(raw: Point, answer: Point, raw_tol: float) -> Tensor:
    close = (raw.x - answer.x).norm(dim=1) <= pacing.X_TOLERANCE * raw_tol * answer.x.norm(dim=1)
    return close & ((raw.objective - answer.objective).abs() <= raw_tol * answer.objective.abs())


class _Solver:
    """One solve in progress. ``items`` are always the indices of those that a step concerns."""

    def __init__(self, problem: Problem, dtype: torch.dtype, options: Options) -> None:
        self.problem = problem
        self.dtype = dtype
        self.options = options
        self.tol = options.tol
        self.budget = problem.default_steps if options.max_steps is None else options.max_steps
        self.steps = torch.zeros_like(problem.status)
        everything = torch.arange(len(self.steps), device=self.steps.device)
        start = self._judge(everything, *problem.read(everything))
        self.raw = Point(*(value.clone() for value in start))  # the best of the spikes alone
        self.best = Point(*(value.clone() for value in start))
        self.worth_polishing = torch.full_like(start.rough, problem.overstates * options.raw_tol)
        self.progress = _Progress(start.rough, min(self.budget, problem.default_steps))
        self.events: list[Array] = []
        self.curves: list[Array] = []
        problem.stalled[:] = options.slide

    def _judge(self, items: Tensor, x: Tensor, dual: Tensor) -> Point:
        return self.problem.judge(items, x, dual, self.dtype, self.tol)

    def _still_open(self, items: Tensor) -> Tensor:
        return self.problem.status[items] == Status.UNCONVERGED

    def run(self) -> None:
        items = (self.problem.status == Status.UNCONVERGED).nonzero()[:, 0]
        for stage in range(pacing.MOST_STAGES):
            if not len(items):
                break
            fired, point = self._spike(items)
            spent = (self.steps[items] >= self.budget) | (stage == pacing.MOST_STAGES - 1)
            may_finish = self._polish(items, fired, point, spent) if self.options.polish else torch.ones_like(spent)
            self.problem.status[items[(self.best.residual[items] <= self.tol) & may_finish]] = Status.OPTIMAL
            if self.options.record:
                self._record(stage, items, fired)
            if len(unfinished := items[self._still_open(items)]):
                self.progress.stages[self.problem.advance(unfinished)] = 0  # progress, whatever the residual does
            items = items[self._still_open(items) & ~spent]
        status = self.problem.status
        status[(status == Status.UNCONVERGED) & (self.best.residual <= self.tol)] = Status.OPTIMAL

    def _spike(self, items: Tensor) -> tuple[Fired, Point]:
        problem = self.problem
        room = pacing.log_room(len(self.steps)) if self.options.record else 0
        fired = problem.spike(items, self.budget - self.steps[items], room, self.options.backend)
        self.steps[items] += fired.steps
        if len(alone := items[~problem.slid[items]]):
            point = self._judge(alone, *problem.read(alone))
            _keep_better(self.raw, alone, point, self.tol)
        problem.slide(items[problem.stalled[items]])
        if problem.slid[items].any():
            point = self._judge(items, *problem.read(items))
        _keep_better(self.best, items, point, self.tol)
        return fired, point

    def _polish(self, items: Tensor, fired: Fired, point: Point, spent: Tensor) -> Tensor:
        """Polish where that is worth it. Returns where the spikes have done their part, so that an answer counts."""
        problem, raw_tol = self.problem, self.options.raw_tol
        problem.stalled[items] |= self.progress.stalled(items, point.rough, fired.steps)
        exhausted = spent | problem.slid[items] | self.options.slide
        counts = exhausted | (point.rough <= raw_tol)
        tried = exhausted | (point.rough <= self.worth_polishing[items])
        if tried.any():
            chosen = items[tried]
            start = point.rows(tried)
            self.worth_polishing[chosen] = torch.fmin(problem.retry * start.rough, self.worth_polishing[chosen])
            polished = self._judge(chosen, *problem.polish(chosen, start.x, start.dual))
            counts[tried] |= _within(start, polished, raw_tol)
            _keep_better(self.best, chosen[counts[tried]], polished.rows(counts[tried]), self.tol)
        return counts

    def _record(self, stage: int, items: Tensor, fired: Fired) -> None:
        time, place, neuron = fired.events.T
        self.events.append(on_host(torch.stack([stage + time, items[place.long()], neuron], dim=1)))
        self.curves.append(on_host(torch.stack([self.steps.double(), self.raw.residual, self.raw.objective])))

    def outcome(self) -> Outcome:
        best = self.best
        raw = self.raw
        problem = self.problem
        results = best.x, best.objective, best.dual, best.residual, problem.status, raw.x, raw.objective
        items = Items(*(np.asarray(value.cpu()) for value in (*results, self.steps, problem.slid)))
        history = History.of(self.events, self.curves, len(self.steps)) if self.options.record else None
        return Outcome(items, self.budget, history)


@torch.no_grad()
def solve(problem: Problem, dtype: torch.dtype, options: Options) -> Outcome:
    solver = _Solver(problem, dtype, options)
    solver.run()
    return solver.outcome()
