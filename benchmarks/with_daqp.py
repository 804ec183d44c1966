"""DAQP, used well: one model, then ``update`` and ``solve`` for each item. It is exact, and has no gradient."""

from collections.abc import Callable
from functools import partial

import daqp
import numpy as np

_EQUALITY = 5  # DAQP's code for a row's sense
_NO_BOUND = 1e30


def _simple_bounds_first(A: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, ...]:
    """DAQP takes bounds on x itself apart from A, and is faster for it. Here they are the last rows, as ±I."""
    m, n = A.shape[-2:]
    if A.ndim > 2 or m < n or not np.array_equal(A[m - n :], A[-1, -1] * np.eye(n)) or abs(A[-1, -1]) != 1:
        return A, lower, upper
    general = slice(m - n)
    least, most = (lower[:, -n:], upper[:, -n:]) if A[-1, -1] > 0 else (-upper[:, -n:], -lower[:, -n:])
    return A[general], np.hstack([least, lower[:, general]]), np.hstack([most, upper[:, general]])


def arguments(P: np.ndarray, q: np.ndarray, A: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple:
    """Those of ``daqp.solve``, for one program."""
    A, (lower,), (upper,) = _simple_bounds_first(A, lower.clip(min=-_NO_BOUND)[None], upper.clip(max=_NO_BOUND)[None])
    return P, q, A, upper, lower, np.where(lower == upper, _EQUALITY, 0).astype(np.intc)


def solve(warm: bool, P: np.ndarray, q: np.ndarray, A: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """x for each row of q and of the bounds. If ``warm``, an item starts from the active set of the one before."""
    A, lower, upper = _simple_bounds_first(A, lower.clip(min=-_NO_BOUND), upper.clip(max=_NO_BOUND))
    sense = np.where(lower[0] == upper[0], _EQUALITY, 0).astype(np.intc)
    if P.ndim > 2:  # there is nothing to keep from item to item
        return np.array([daqp.solve(*item, sense)[0] for item in zip(P, q, A, upper, lower, strict=True)])
    model, found = daqp.Model(), []
    model.setup(P, q[0], A, upper[0], lower[0], sense.copy())
    changing = {"f": q, "bupper": upper, "blower": lower}
    changing = {name: rows for name, rows in changing.items() if (rows != rows[0]).any()}  # each argument costs time
    start = {} if warm else {"sense": sense}
    for rows in zip(*changing.values(), strict=True):
        model.update(**dict(zip(changing, rows, strict=True)), **start)
        found.append(model.solve()[0])
    return np.array(found)


def both_ways(*problem: np.ndarray) -> dict[str, Callable[[], np.ndarray]]:
    """Which is faster depends on how alike the items are."""
    return {"DAQP, cold": partial(solve, False, *problem), "DAQP, warm": partial(solve, True, *problem)}


def shortest(G: np.ndarray, demands: np.ndarray) -> np.ndarray:
    """A layer's program, ``min ½yᵀy`` with ``Gy ≥ demand``. Warm starts and upper bounds are the fastest way."""
    model, found, bounds = daqp.Model(), [], -demands
    model.setup(np.eye(G.shape[1]), np.zeros(G.shape[1]), -G, bounds[0])
    for bound in bounds:
        model.update(bupper=bound)
        found.append(model.solve()[0])
    return np.array(found)
