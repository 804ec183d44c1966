"""How a flat batch ended, on the host, and the ``Solution`` that tells the user."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn._arrays import Array
from convexsnn.solve._engine.inputs import Options, Systems
from convexsnn.solve.solution import Recording, Solution, Status

_ADVICE = {
    Status.INFEASIBLE: "infeasible: the constraints contradict each other, so loosen the bounds",
    Status.UNBOUNDED: "unbounded: the objective falls without end along a feasible ray, so add a bound",
}


class Items(NamedTuple):
    """Each has an axis of items."""

    x: Array
    objective: Array
    dual: Array
    residual: Array
    status: Array
    raw: Array
    raw_objective: Array
    steps: Array
    slid: Array


class History(NamedTuple):
    """As in ``Recording``."""

    events: Array
    steps: Array
    residual: Array
    objective: Array

    @staticmethod
    def of(events: list[Array], curves: list[Array], items: int) -> "History":
        """From each stage's events, and its steps, residuals and objectives as ``(3, items)``."""
        steps, residual, objective = np.stack(curves, 1) if curves else np.zeros((3, 0, items))
        return History(np.concatenate([np.zeros((0, 3)), *events]), steps.astype(np.int64), residual, objective)


class Outcome(NamedTuple):
    items: Items
    budget: int
    history: History | None


def _verdicts(outcome: Outcome, tol: float) -> str:
    status = outcome.items.status
    if len(status) == 1 and not status.item():  # as in a control loop, where each microsecond counts
        return f"optimal (residual {outcome.items.residual.item():.1e})"
    parts = []
    for kind in Status:
        (which,) = (status == int(kind)).nonzero()
        if not len(which):
            continue
        worst = f"residual {float(outcome.items.residual[which].max()):.1e}"
        if kind == Status.UNCONVERGED:
            spent = (outcome.items.steps[which] >= outcome.budget).any()
            limit = f"max_steps={outcome.budget:,}; raise it" if spent else "the last stage; loosen tol"
            text = f"unconverged ({worst} > tol {tol:.0e}) at {limit}, rescale the problem, or try OSQP or HiGHS"
        else:
            text = _ADVICE.get(kind, f"optimal ({worst})")
        first = "" if kind == Status.OPTIMAL else f" (first: item {which[0]})"
        parts.append(text if len(status) == 1 else f"{len(which)} of {len(status)}{first} {text}")
    return "; ".join(parts) or "the batch is empty"


def _sliding(slid: Array, asked: bool) -> str:
    if not (count := np.count_nonzero(slid)):
        return ""
    whose = "" if len(slid) == 1 else f"in {count} of {len(slid)} "
    cause = "" if asked else "the spikes alone stalled, so "
    return f"; {whose}{cause}the rates slid by linear algebra between stages"


def solution(
    outcome: Outcome, batch: tuple[int, ...], dtype: torch.dtype, device: torch.device, options: Options
) -> Solution:
    real = np.float32 if dtype == torch.float32 else np.float64
    on_cpu = device == _checks.CPU

    def shaped(value: Array, kind: type = real) -> Tensor:
        tensor = torch.from_numpy(np.array(value.reshape(batch + value.shape[1:]) if batch else value[0], kind))
        return tensor if on_cpu else tensor.to(device)

    items, history = outcome.items, outcome.history
    return Solution(
        x=shaped(items.x),
        objective=shaped(items.objective),
        dual=shaped(items.dual),
        residual=shaped(items.residual),
        status=shaped(items.status, np.int64),
        message=_verdicts(outcome, options.tol) + _sliding(items.slid, options.slide),
        raw=shaped(items.raw),
        raw_objective=shaped(items.raw_objective),
        steps=shaped(items.steps, np.int64),
        recording=None if history is None else Recording(*(torch.from_numpy(part).to(device) for part in history)),
    )


def _joined_history(histories: list[History], groups: list[Array], order: Array) -> History:
    stages = max(len(history.steps) for history in histories)
    for history, group in zip(histories, groups, strict=True):
        _, item, _ = history.events.T
        item[:] = group[item.astype(np.int64)]
    events, *curves = zip(*histories, strict=True)

    def to_the_end(curve: Array) -> Array:
        return np.pad(curve, ((0, stages - len(curve)), (0, 0)), mode="edge" if len(curve) else "constant")

    return History(np.concatenate(events), *(np.hstack(list(map(to_the_end, parts)))[:, order] for parts in curves))


def by_matrix(solve: Callable[[Tensor, Tensor], Outcome], systems: Systems, options: Options) -> Solution:
    """Call ``solve(A, b)`` for each matrix, with all the items that have it."""
    A, b, matrix_of, batch, dtype = systems
    if len(A) == 1 or not len(b):
        return solution(solve(A[0] if len(A) else A.new_zeros(A.shape[1:]), b), batch, dtype, b.device, options)
    groups = np.split(np.argsort(matrix_of, kind="stable"), len(A))
    outcomes = [solve(matrix, b[group]) for matrix, group in zip(A, groups, strict=True)]
    order = np.argsort(np.concatenate(groups))
    items = Items(*(np.concatenate(parts)[order] for parts in zip(*(each.items for each in outcomes), strict=True)))
    histories = [each.history for each in outcomes if each.history is not None]
    history = _joined_history(histories, groups, order) if histories else None
    return solution(Outcome(items, outcomes[0].budget, history), batch, dtype, b.device, options)
