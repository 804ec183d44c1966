"""Taking a batch through the loop, on several threads, and the ``Solution`` that tells the user how it ended."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from convexsnn import _checks
from convexsnn._arrays import Array
from convexsnn.kernels.cpu.threads import over_batch
from convexsnn.solve._inputs import Options
from convexsnn.solve.core import pacing
from convexsnn.solve.core.loop import Solver
from convexsnn.solve.core.problem import Results, Settings
from convexsnn.solve.solution import Recording, Solution, Status

_PIECES = 8  # for each thread, which even out items of unequal cost
_ADVICE = {
    Status.INFEASIBLE: "infeasible: the constraints contradict each other, so loosen the bounds",
    Status.UNBOUNDED: "unbounded: the objective falls without end along a feasible ray, so add a bound",
}


@functools.lru_cache(maxsize=16)  # a control loop asks for the same at each call
def settings_of(options: Options, dtype: torch.dtype, default_steps: int, least_stages: int) -> Settings:
    budget = default_steps if options.max_steps is None else min(int(options.max_steps), 2**62)
    return Settings(
        tol=float(options.tolerance(dtype)),
        raw_tol=float(options.raw_tol),
        budget=budget,
        stage_budget=default_steps // least_stages,
        patience=pacing.STALLED_SHARE * min(budget, default_steps),
        polish=bool(options.polish),
        slide=bool(options.slide),
        recorded=bool(options.record),
        single=dtype == torch.float32,
    )


def usual_cost(entries: int, coordinates: int) -> int:
    """Of an item of a dense network, in operations: to judge whether threads are worth waking."""
    return pacing.PASSES_OVER_FACE * entries * coordinates + int(pacing.STAGE_OVERHEAD)


class Batch:
    """So many items, whose x and dual have these lengths."""

    def __init__(self, count: int, variables: int, duals: int, settings: Settings) -> None:
        self.count = count
        self.settings = settings
        self.notes: dict[int, list[Any]] = {}
        self.results = Results(
            x=np.empty((count, variables)),
            dual=np.empty((count, duals)),
            raw=np.empty((count, variables)),
            objective=np.empty(count),
            residual=np.empty(count),
            raw_objective=np.empty(count),
            status=np.empty(count, np.int64),
            steps=np.empty(count, np.int64),
            slid=np.empty(count, bool),
        )

    def run(self, solvers: Sequence[Solver], items: Array) -> None:
        """Solve those items, with a thread for each solver."""
        for solver in solvers:
            solver.turn = solver.stop = 0
            if getattr(solver, "notes", None) is not self.notes:  # it has not run for this batch before
                solver.notes = self.notes
                solver.settings = self.settings
                solver.results = self.results
                solver.items = items
                room = min(pacing.LOGGED // self.count, pacing.LOGGED_AN_ITEM) if self.settings.recorded else 0
                solver.net.stage.log = np.zeros((room, 2))
        if len(solvers) == 1:
            (solver,) = solvers
            solver.stop = len(items)
            while solver.turn < solver.stop:
                solver.unpaused = 0
                solver.advance()
        else:
            _share_out(solvers, len(items))

    def solution(self, shape: tuple[int, ...], device: torch.device) -> Solution:
        """For a batch of this shape. If that is empty, the batch can be run again."""
        results = self.results
        reals: Sequence[Array] = (
            results.x,
            results.objective,
            results.dual,
            results.residual,
            results.raw,
            results.raw_objective,
        )
        if self.settings.single:
            reals = [value.astype(np.float32) for value in reals]
        arrays = [*reals, results.status, results.steps]
        if shape:
            tensors = [torch.from_numpy(value.reshape(shape + value.shape[1:])) for value in arrays]
        else:
            tensors = [torch.from_numpy(value[0, ...].copy()) for value in arrays]
        if device != _checks.CPU:
            tensors = [tensor.to(device) for tensor in tensors]
        x, objective, dual, residual, raw, raw_objective, status, steps = tensors
        message = self._verdicts() + self._sliding()
        recording = self._recording(device) if self.settings.recorded else None
        return Solution(x, objective, dual, residual, status, message, raw, raw_objective, steps, recording)

    def _verdicts(self) -> str:
        results = self.results
        budget = self.settings.budget
        if self.count == 1 and not results.status[0]:  # as in a control loop, where each microsecond counts
            return f"optimal (residual {results.residual.item():.1e})"
        parts = []
        for kind in Status:
            (which,) = (results.status == int(kind)).nonzero()
            if not len(which):
                continue
            worst = f"residual {float(results.residual[which].max()):.1e}"
            text = _ADVICE.get(kind, f"optimal ({worst})")
            if kind == Status.UNCONVERGED:
                spent = (results.steps[which] >= budget).any()
                limit = f"max_steps={budget:,}; raise it" if spent else "the last stage; loosen tol"
                advice = f"at {limit}, rescale the problem, or try OSQP or HiGHS"
                text = f"unconverged ({worst} > tol {self.settings.tol:.0e}) {advice}"
            first = "" if kind == Status.OPTIMAL else f" (first: item {which[0]})"
            parts.append(text if self.count == 1 else f"{len(which)} of {self.count}{first} {text}")
        return "; ".join(parts) or "the batch is empty"

    def _sliding(self) -> str:
        slid = self.results.slid
        if not (count := slid.item() if self.count == 1 else np.count_nonzero(slid)):
            return ""
        whose = "" if self.count == 1 else f"in {count} of {self.count} "
        cause = "" if self.settings.slide else "the spikes alone stalled, so "
        return f"; {whose}{cause}the rates slid by linear algebra between stages"

    def _recording(self, device: torch.device) -> Recording:
        """An item that ends sooner than others keeps its last figures."""
        stages = max(map(len, self.notes.values()), default=0)
        steps, residual, objective = curves = np.zeros((3, stages, self.count))
        events = [np.zeros((0, 3))]
        for stage in range(stages):
            for item, notes in sorted(self.notes.items()):
                log, curves[:, stage, item] = notes[min(stage, len(notes) - 1)]
                if stage < len(notes):
                    time, neuron = log.T
                    events.append(np.c_[stage + time, np.full(len(log), item), neuron])
        parts = np.concatenate(events), steps.astype(np.int64), residual, objective
        return Recording(*(torch.from_numpy(part).to(device) for part in parts))


def _share_out(solvers: Sequence[Solver], count: int) -> None:
    """Each solver takes one piece of the items after another. All pause together, so that Ctrl-C is seen."""
    size = count // (_PIECES * len(solvers) or 1) + 1
    firsts = iter(range(0, count, size))

    def work(first: int, stop: int) -> None:
        for solver in solvers[first:stop]:
            solver.unpaused = 0
            while solver.unpaused < pacing.PAUSE:
                if solver.turn == solver.stop:
                    solver.turn = next(firsts, count)
                    solver.stop = min(solver.turn + size, count)
                if solver.turn == count:
                    break
                solver.advance()

    while any(solver.turn < count for solver in solvers):
        over_batch(work, len(solvers), pacing.PAUSE)
