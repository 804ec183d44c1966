"""The loop that all solvers share: spike for a stage, measure, polish when near, and go on if that fails.

Once an item's spikes stall, each of its stages ends with a slide. See ``rates``.
"""

import torch
from torch import Tensor

from convexsnn.solve._engine import messages
from convexsnn.solve._engine.inputs import Options
from convexsnn.solve._engine.problem import Fired, Point, Problem
from convexsnn.solve.solution import Recording, Solution, Status

_MOST_STAGES = 600  # a stage may fire no spike, so the budget alone would not end every solve
_LOGGED = 2_000_000  # spikes that a recorded stage keeps, shared by the batch: 32 MB
_LOGGED_AN_ITEM = 20_000  # as many as a raster can show
# A stage should gain a digit. Spikes have stalled when they do not halve the residual in so many stages, or in
# this share of the budget, which by default is about half a second.
_STALLED_STAGES, _STALLED_SHARE = 8, 0.02
_X_TOLERANCE = 5  # times raw_tol. The objective is flat at its minimum, so x is further off than the objective.


class _Progress:
    """When each item's spikes last halved its rough residual."""

    def __init__(self, rough: Tensor, budget: int) -> None:
        self.rough, self.patience = rough.clone(), _STALLED_SHARE * budget
        self.stages, self.steps = rough.new_zeros(2, len(rough), dtype=torch.int64)

    def stalled(self, items: Tensor, rough: Tensor, steps: Tensor) -> Tensor:
        """Count a stage of so many ``steps``, which ended at ``rough``."""
        halved = rough < self.rough[items] / 2
        self.rough[items[halved]] = rough[halved]
        self.stages[items] = torch.where(halved, 0, self.stages[items] + 1)
        self.steps[items] = torch.where(halved, 0, self.steps[items] + steps)
        return (self.stages[items] >= _STALLED_STAGES) | (self.steps[items] > self.patience)


def _keep_better(best: Point, items: Tensor, new: Point, tol: float) -> None:
    def score(residual: Tensor, rough: Tensor) -> Tensor:  # far from the optimum, the rough measure says more
        return torch.where(residual <= tol, -1 / residual, rough).nan_to_num(torch.inf, torch.inf)

    finite = new.x.sum(1).isfinite() & new.objective.isfinite()
    better = finite & (score(new.residual, new.rough) <= score(best.residual[items], best.rough[items]))
    places = better.nonzero()[:, 0]
    for old, value in zip(best, new if len(places) == len(items) else new.rows(places), strict=True):
        old.index_copy_(0, items[places], value)


def _within(raw: Point, answer: Point, raw_tol: float) -> Tensor:
    close = (raw.x - answer.x).norm(dim=1) <= _X_TOLERANCE * raw_tol * answer.x.norm(dim=1)
    return close & ((raw.objective - answer.objective).abs() <= raw_tol * answer.objective.abs())


class _Solver:
    """One solve in progress. ``items`` are always the indices of those that a step concerns."""

    def __init__(self, problem: Problem, dtype: torch.dtype, options: Options) -> None:
        assert options.tol is not None
        self.problem, self.dtype, self.options, self.tol = problem, dtype, options, options.tol
        self.budget = problem.default_steps if options.max_steps is None else options.max_steps
        self.steps = torch.zeros_like(problem.status)
        everything = torch.arange(len(self.steps), device=self.steps.device)
        start = self._judge(everything, *problem.read(everything))
        self.raw = Point(*(value.clone() for value in start))  # the best of the spikes alone
        self.best = Point(*(value.clone() for value in start))
        self.worth_polishing = torch.full_like(start.rough, problem.overstates * options.raw_tol)
        self.progress = _Progress(start.rough, min(self.budget, problem.default_steps))
        self.events = [start.x.new_zeros(0, 3)]
        self.curves: list[Tensor] = []

    def _judge(self, items: Tensor, x: Tensor, dual: Tensor) -> Point:
        point = self.problem.measure(items, x.to(self.dtype).double(), dual)  # as the user will get it
        return self.problem.review(items, x, point, self.tol)

    def _still_open(self, items: Tensor) -> Tensor:
        return self.problem.status[items] == Status.UNCONVERGED

    def run(self) -> None:
        items = (self.problem.status == Status.UNCONVERGED).nonzero()[:, 0]
        for stage in range(_MOST_STAGES):
            if not len(items):
                break
            fired, point = self._spike(items)
            spent = (self.steps[items] >= self.budget) | (stage == _MOST_STAGES - 1)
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
        room = min(_LOGGED // len(self.steps), _LOGGED_AN_ITEM) if self.options.record else 0
        fired = self.problem.spike(items, self.budget - self.steps[items], room, self.options.backend)
        self.steps[items] += fired.steps
        point, alone = self._judge(items, *self.problem.read(items)), ~self.problem.slid[items]
        _keep_better(self.raw, items[alone], point if alone.all() else point.rows(alone), self.tol)
        _keep_better(self.best, items, point, self.tol)
        return fired, point

    def _polish(self, items: Tensor, fired: Fired, point: Point, spent: Tensor) -> Tensor:
        """Polish where that is worth it. Returns where the spikes have done their part, so that an answer counts."""
        problem, raw_tol = self.problem, self.options.raw_tol
        problem.stalled[items] |= self.progress.stalled(items, point.rough, fired.steps)
        exhausted = spent | problem.slid[items]
        counts = exhausted | (point.rough <= raw_tol)
        tried = exhausted | (point.rough <= self.worth_polishing[items])
        if tried.any():
            chosen, start = items[tried], point.rows(tried)
            self.worth_polishing[chosen] = torch.fmin(problem.retry * start.rough, self.worth_polishing[chosen])
            polished = self._judge(chosen, *problem.polish(chosen, start.x, start.dual))
            counts[tried] |= _within(start, polished, raw_tol)
            _keep_better(self.best, chosen[counts[tried]], polished.rows(counts[tried]), self.tol)
        return counts

    def _record(self, stage: int, items: Tensor, fired: Fired) -> None:
        time, place, neuron = fired.events.T
        self.events.append(torch.stack([stage + time, items[place.long()], neuron], dim=1))
        self.curves.append(torch.stack([self.steps.double(), self.raw.residual, self.raw.objective]))

    def _recording(self) -> Recording:
        curves = torch.stack(self.curves, 1) if self.curves else self.raw.x.new_zeros(3, 0, len(self.steps))
        steps, residual, objective = curves
        return Recording(torch.cat(self.events), steps.long(), residual, objective)

    def solution(self, batch: tuple[int, ...]) -> Solution:
        def shaped(value: Tensor) -> Tensor:
            dtype = self.dtype if value.is_floating_point() else value.dtype
            return value.reshape((*batch, *value.shape[1:])).to(dtype)

        best, status = self.best, self.problem.status
        outcomes = messages.outcomes(status, best.residual, self.steps >= self.budget, self.tol, self.budget)
        return Solution(
            x=shaped(best.x),
            objective=shaped(best.objective),
            dual=shaped(best.dual),
            residual=shaped(best.residual),
            status=shaped(status),
            message=outcomes + messages.sliding(self.problem.slid),
            raw=shaped(self.raw.x),
            raw_objective=shaped(self.raw.objective),
            steps=shaped(self.steps),
            recording=self._recording() if self.options.record else None,
        )


@torch.no_grad()
def solve(problem: Problem, batch: tuple[int, ...], dtype: torch.dtype, options: Options) -> Solution:
    solver = _Solver(problem, dtype, options.checked(dtype))
    solver.run()
    return solver.solution(batch)
