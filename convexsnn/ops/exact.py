"""The layer's program solved without spikes, in float64: ``min λ/2 yᵀy + bᵀy`` with ``Gy ≥ c``."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn._arrays import Array, on_host
from convexsnn.errors import InfeasibleError, SimulationError, UnboundedError

# Roundings of the largest demand by which all are lowered, in turn, before a program is called infeasible.
_ROUNDINGS = (0, 2, 16, 128)
_NEGLIGIBLE = 1e-12  # a violation that rounding can explain, as a share of the largest demand
Answer = tuple[Array, Array] | None  # a point and its multipliers; None if there is no feasible one


def infeasible(item: int) -> InfeasibleError:
    return InfeasibleError(
        f"The network is infeasible for item {item}: no readout y meets Fx - Gy ≤ T for every neuron. "
        "Raise the thresholds, give it a spike_cost, or keep G ≥ 0."
    )


def check_bounded(encoder: Tensor, bias: Tensor) -> None:
    """A linear program is bounded just when b lies in the cone of G's rows, whatever the input."""
    from scipy.optimize import nnls

    if not (_checks.all_finite(encoder) and _checks.all_finite(bias)):
        return  # another check names them
    b = on_host(bias)
    if nnls(on_host(encoder).T, b)[1] > 1e3 * torch.finfo(bias.dtype).eps * np.linalg.norm(b):
        raise UnboundedError(
            "With leak=0 the linear program is unbounded: no neuron stops the readout as it drifts along -bias. "
            "Give it a leak, or a bias that is a non-negative mix of the encoder's rows."
        )


def with_one_row(rows: Array, demands: Array, give: Array) -> tuple[Array, Array, Array]:
    """For a whole batch, the answers of ``least_distance`` if only the most violated row counted.

    The third result lists the items for which other rows count too. With one output there are usually none.
    """
    items, worst = np.arange(len(demands)), demands.argmax(1)
    largest = demands[items, worst].clip(min=0)
    multipliers = np.zeros(demands.shape)
    multipliers[items, worst] = largest / (1 + give[worst])
    d = multipliers[items, worst, None] * rows[worst]
    violation = demands - d @ rows.T
    violation[items, worst] = 0
    return d, multipliers, np.flatnonzero(~(violation.max(1) <= _NEGLIGIBLE * largest))


def least_distance(rows: Array, demand: Array, give: Array) -> Answer:
    """The shortest d, with its multipliers a ≥ 0, such that ``rows @ d + give * a ≥ demand``.

    This is Lawson and Hanson's reduction to non-negative least squares, on a growing set of the most
    violated rows, which must have unit length. None means infeasible.
    """
    from scipy.optimize import nnls

    d, multipliers = np.zeros(rows.shape[1]), np.zeros(len(rows))
    scale, working = demand.max(), np.zeros(0, np.int64)
    while scale > 0:
        violation = demand - rows @ d
        violation[working] = 0
        violated = np.flatnonzero(violation > _NEGLIGIBLE * scale)
        if not len(violated):
            break
        working = np.append(working, violated[np.argsort(-violation[violated])[: 64 + len(working)]])
        soft = [np.diag(np.sqrt(give[working]))] if give.any() else []
        for _ in range(3):  # the reduction loses digits when the answer is far longer than `scale`
            matrix = np.vstack([rows[working].T, *soft, demand[working] / scale])
            unit = np.zeros(len(matrix))
            unit[-1] = 1
            weights, distance = nnls(matrix, unit, maxiter=30 * len(working) + 100)
            if distance < 1e-9:
                return None
            multipliers[working] = weights * (scale / distance**2)
            if distance > 0.03:
                break
            scale /= distance
        d = multipliers[working] @ rows[working]
    return d, multipliers


def linear_program(rows: Array, demand: Array, bias: Array) -> Answer:
    from scipy.optimize import linprog

    result = linprog(bias, A_ub=-rows, b_ub=-demand, bounds=(None, None), method="highs-ds")
    if result.status not in (0, 2):
        raise SimulationError(f"optimum could not solve the linear program: {result.message}")
    return (result.x, -result.ineqlin.marginals) if result.status == 0 else None


def within_rounding(solve: Callable[[Array], Answer], demand: Array, dtype: torch.dtype) -> Answer:
    """``solve(demand)``, for weights that were rounded to ``dtype``.

    Where opposed neurons leave a single point or a plane, as in spike coding, rounding alone may leave nothing.
    """
    rounding = torch.finfo(dtype).eps * np.abs(demand).max()
    answers = (solve(demand - times * rounding) for times in _ROUNDINGS)
    return next((answer for answer in answers if answer is not None), None)
