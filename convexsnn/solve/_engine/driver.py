"""The loop that all solvers share: spike for a stage, measure, polish when near, and go on if that fails.

Once an item's spikes stall, each of its stages ends with a slide. See ``_rates``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn.solve._inputs import Options
from convexsnn.solve.solution import Recording, Solution, Status

_MOST_STAGES = 600
_LOGGED = 2_000_000  # spikes that a recorded stage keeps, shared by the batch
# A stage should gain a digit. Spikes have stalled when they do not halve the residual in so many stages, or in
# this share of the budget, which by default is about half a second.
_STALLED_STAGES, _STALLED_SHARE = 8, 0.02
_ADVICE = {
    Status.INFEASIBLE: "infeasible: the constraints contradict each other, so loosen the bounds",
    Status.UNBOUNDED: "unbounded: the objective falls without end along a feasible ray, so add a bound",
}


class Fired(NamedTuple):
    steps: Tensor  # spent by each item
    events: Tensor  # (share of the stage gone by, place among the items, neuron)


class Point(NamedTuple):
    x: Tensor
    dual: Tensor
    objective: Tensor
    residual: Tensor  # against tol
    rough: Tensor  # against raw_tol

    def rows(self, chosen: Tensor) -> "Point":
        return Point(*(value[chosen] for value in self))


class Problem:
    """A batch of problems with the state of their networks. ``items`` index the batch."""

    default_steps: int
    retry = torch.inf  # after a polish has failed, the factor by which ``rough`` must fall before the next
    overstates = 1.0  # how far ``rough`` may lie above raw_tol, and the spikes' true error still be below it

    def __init__(self, items: int, device: torch.device) -> None:
        self.status = torch.full((items,), int(Status.UNCONVERGED), device=device)  # until something is proved
        self.stalled = torch.zeros(items, dtype=torch.bool, device=device)  # which allows sliding
        self.slid = torch.zeros_like(self.stalled)  # the rates are no longer the spikes' alone

    def spike(self, items: Tensor, left: Tensor, room: int, backend: str) -> Fired:
        """Run one stage, within ``left`` steps, and log up to ``room`` spikes an item."""
        raise NotImplementedError

    def read(self, items: Tensor) -> tuple[Tensor, Tensor]:
        """x and the dual, from the rates alone."""
        raise NotImplementedError

    def measure(self, items: Tensor, x: Tensor, dual: Tensor) -> Point:
        """Judge a point on the user's own problem."""
        raise NotImplementedError

    def review(self, items: Tensor, x: Tensor, point: Point, tol: float) -> Point:
        """Correct ``point`` where scaling may have misled ``measure``. x is not yet rounded to the user's dtype."""
        return point

    def polish(self, items: Tensor, x: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """Solve the linear system on the neurons that fired."""
        raise NotImplementedError

    def advance(self, items: Tensor) -> Tensor:
        """Prepare the next stage, and set ``status`` where the rates prove that there is no solution.

        Returns the items that have finished a proximal step.
        """
        return items[:0]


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
    close = (raw.x - answer.x).norm(dim=1) <= 5 * raw_tol * answer.x.norm(dim=1)
    return close & ((raw.objective - answer.objective).abs() <= raw_tol * answer.objective.abs())


@torch.no_grad()
def solve(problem: Problem, batch: tuple[int, ...], dtype: torch.dtype, options: Options) -> Solution:
    tol, raw_tol, max_steps, polish, record, backend = options.checked(dtype)
    assert tol is not None
    budget, status = problem.default_steps if max_steps is None else max_steps, problem.status
    everything = torch.arange(len(status), device=status.device)

    def judge(items: Tensor, x: Tensor, dual: Tensor) -> Point:
        point = problem.measure(items, x.to(dtype).double(), dual)  # as the user will get it
        return problem.review(items, x, point, tol)

    raw = Point(*(value.clone() for value in judge(everything, *problem.read(everything))))
    best, steps = Point(*(value.clone() for value in raw)), torch.zeros_like(status)
    worth_polishing = torch.full_like(raw.rough, problem.overstates * raw_tol)
    progress = _Progress(raw.rough, min(budget, problem.default_steps))
    events, history = [raw.x.new_zeros(0, 3)], []
    items = everything[status == Status.UNCONVERGED]
    for stage in range(_MOST_STAGES):
        if not len(items):
            break
        room = min(_LOGGED // len(status), 20_000) if record else 0
        fired = problem.spike(items, budget - steps[items], room, backend)
        steps[items] += fired.steps
        point = judge(items, *problem.read(items))
        slid = problem.slid[items]
        _keep_better(raw, items[~slid], point.rows(~slid), tol)
        _keep_better(best, items, point, tol)
        spent = (steps[items] >= budget) | (stage == _MOST_STAGES - 1)
        if polish:
            problem.stalled[items] |= progress.stalled(items, point.rough, fired.steps)
        near = (point.rough <= raw_tol) | spent | slid if polish else torch.ones_like(spent)
        if polish and (tried := spent | slid | (point.rough <= worth_polishing[items])).any():
            chosen, start = items[tried], point.rows(tried)
            worth_polishing[chosen] = torch.fmin(problem.retry * start.rough, worth_polishing[chosen])
            polished = judge(chosen, *problem.polish(chosen, start.x, start.dual))
            near[tried] |= _within(start, polished, raw_tol)
            _keep_better(best, chosen[near[tried]], polished.rows(near[tried]), tol)
        status[items[(best.residual[items] <= tol) & near]] = Status.OPTIMAL
        if record:
            time, place, neuron = fired.events.T
            events.append(torch.stack([stage + time, items[place.long()], neuron], dim=1))
            history.append(torch.stack([steps.double(), raw.residual, raw.objective]))
        if len(open_items := items[status[items] == Status.UNCONVERGED]):
            progress.stages[problem.advance(open_items)] = 0  # that is progress, whatever the residual does
        items = items[(status[items] == Status.UNCONVERGED) & ~spent]
    status[(status == Status.UNCONVERGED) & (best.residual <= tol)] = Status.OPTIMAL

    def shaped(value: Tensor) -> Tensor:
        return value.reshape((*batch, *value.shape[1:])).to(dtype if value.is_floating_point() else value.dtype)

    curves = torch.stack(history, 1) if history else raw.x.new_zeros(3, 0, len(status))
    recording = Recording(torch.cat(events), curves[0].long(), curves[1], curves[2]) if record else None
    x, dual, objective, residual, _ = map(shaped, best)
    message = _message(status, best.residual, steps >= budget, tol, budget) + _sliding_note(problem.slid)
    return Solution(
        x,
        objective,
        dual,
        residual,
        shaped(status),
        message,
        shaped(raw.x),
        shaped(raw.objective),
        shaped(steps),
        recording,
    )


def _message(status: Tensor, residual: Tensor, spent: Tensor, tol: float, budget: int) -> str:
    parts = []
    for kind in Status:
        which = status == kind
        if not which.any():
            continue
        worst = f"residual {float(residual[which].max()):.1e}"
        if kind == Status.UNCONVERGED:
            limit = f"max_steps={budget:,}; raise it" if spent[which].any() else "the last stage; loosen tol"
            text = f"unconverged ({worst} > tol {tol:.0e}) at {limit}, rescale the problem, or try OSQP or HiGHS"
        else:
            text = _ADVICE.get(kind, f"optimal ({worst})")
        first = "" if kind == Status.OPTIMAL else f" (first: item {int(which.nonzero()[0])})"
        parts.append(text if len(status) == 1 else f"{int(which.sum())} of {len(status)}{first} {text}")
    return "; ".join(parts) or "the batch is empty"


def _sliding_note(slid: Tensor) -> str:
    if not slid.any():
        return ""
    whose = "" if len(slid) == 1 else f"in {int(slid.sum())} of {len(slid)} "
    return f"; {whose}the spikes alone stalled, so the rates slid by linear algebra between stages"
