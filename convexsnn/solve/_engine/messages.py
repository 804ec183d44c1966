"""``Solution.message``."""

from torch import Tensor

from convexsnn.solve.solution import Status

_ADVICE = {
    Status.INFEASIBLE: "infeasible: the constraints contradict each other, so loosen the bounds",
    Status.UNBOUNDED: "unbounded: the objective falls without end along a feasible ray, so add a bound",
}


def outcomes(status: Tensor, residual: Tensor, spent: Tensor, tol: float, budget: int) -> str:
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


def sliding(slid: Tensor) -> str:
    if not slid.any():
        return ""
    whose = "" if len(slid) == 1 else f"in {int(slid.sum())} of {len(slid)} "
    return f"; {whose}the spikes alone stalled, so the rates slid by linear algebra between stages"
