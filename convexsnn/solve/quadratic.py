"""Quadratic and linear programs."""

from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.solve._engine import inputs
from convexsnn.solve._engine.driver import solve
from convexsnn.solve._engine.inputs import Options
from convexsnn.solve._engine.kkt import Program
from convexsnn.solve._engine.proximal import Quadratic
from convexsnn.solve.solution import Solution

_NO_BOUND = 1e20  # as in OSQP and HiGHS
# The share of P's size by which forming it, as AᵀA say, may leave it asymmetric or indefinite.
_ROUNDING = {torch.float64: 1e-10, torch.float32: 1e-5}
_EIGH_ROUNDING = 1e-13  # a negative eigenvalue below this share is the decomposition's own, and needs no repair
# The least share of the largest term that a term is held against. Times the default tol, it stays above rounding.
_FLOOR = {torch.float64: 1e-4, torch.float32: 1e-2}


def _checked_curvature(P: Tensor, dtype: torch.dtype) -> Tensor:
    rounding = _ROUNDING[dtype]
    if (P - P.T).abs().max() > rounding * P.abs().max():
        raise ValueError("P must be symmetric: give both triangles, or (P + Pᵀ) / 2")
    values, vectors = torch.linalg.eigh((P + P.T) / 2)
    if values[0] < -rounding * values.abs().max():
        raise ValueError(
            f"P must be positive semidefinite, but it is indefinite: it has the eigenvalue {values[0]:.3g}"
        )
    if values[0] < -_EIGH_ROUNDING * values.abs().max():  # rounding, most likely from float32
        return (vectors * values.clamp(min=0)) @ vectors.T
    return (P + P.T) / 2


def _starting_point(warm_start: Any, q: Tensor, rows: int) -> dict[str, tuple[Tensor, int]]:
    """x and the dual, each under the user's name for it and with the length that it must have."""
    if isinstance(warm_start, Solution):
        x, dual = warm_start.x, warm_start.dual
    else:
        x, dual = q.new_zeros(q.shape[-1]) if warm_start is None else warm_start, q.new_zeros(rows)
    start = {}
    for name, value, length in (("warm_start", x, q.shape[-1]), ("warm_start.dual", dual, rows)):
        (tensor,), _ = inputs.convert(unbounded=(), **{name: value})
        start[name] = (tensor.to(q.device), length)
    return start


def _solve(name: str, P: Any, q: Any, A: Any, lower: Any, upper: Any, warm_start: Any, options: Options) -> Solution:
    if A is None and not (lower is None and upper is None):
        raise ValueError("lower and upper bound Ax, so they need A; for bounds on x itself, give the identity")
    given = {"P": P, name: q, "A": A, "lower": lower, "upper": upper}
    given = {key: value for key, value in given.items() if value is not None or key == name}
    tensors, dtype = inputs.convert(unbounded=("lower", "upper"), **given)
    data = dict(zip(given, tensors, strict=True))
    q = data[name]
    if q.dim() == 0 or q.shape[-1] == 0:
        raise ValueError(f"{name} must have shape (*, n) with n ≥ 1, got {tuple(q.shape)}")
    n = q.shape[-1]
    P, A = data.get("P", q.new_zeros(n, n)), data.get("A", q.new_zeros(0))
    A = A.reshape(0, n) if A.shape == (0,) else A
    _checks.shape(f"P (to match {name})", P, n, n)
    _checks.shape(f"A (to match {name})", A, "m", n)
    vectors = {name: (q, n)}
    for side, missing in (("lower", -torch.inf), ("upper", torch.inf)):
        bound = data.get(side, q.new_tensor(missing))
        vectors[side] = (bound if bound.dim() else bound.expand(len(A)), len(A))
    vectors.update(_starting_point(warm_start, q, len(A)))
    (q, lower, upper, x, y), batch = inputs.batched(**vectors)
    lower, upper = lower.masked_fill(lower <= -_NO_BOUND, -torch.inf), upper.masked_fill(upper >= _NO_BOUND, torch.inf)
    program = Program(_checked_curvature(P, dtype), q, A, lower, upper, _FLOOR[dtype])
    return solve(Quadratic(program, x, y), batch, dtype, options)


def qp(
    P: Any,
    q: Any,
    A: Any = None,
    lower: Any = None,
    upper: Any = None,
    *,
    warm_start: Any = None,
    tol: float | None = None,
    raw_tol: float = 1e-2,
    max_steps: int | None = None,
    polish: bool = True,
    record: bool = False,
    backend: str = "auto",
) -> Solution:
    """Minimise ``½xᵀPx + qᵀx`` subject to ``lower ≤ Ax ≤ upper``.

    Args:
        P: ``(n, n)``, symmetric and positive semidefinite.
        q: ``(*, n)``.
        A: ``(m, n)``.
        lower: ``(*, m)`` or a number, as is ``upper``. None, or a size of 1e20 or more, is no bound.
        warm_start: the Solution of a similar problem. A bare x helps only where P is singular.

    Returns:
        ``dual`` has OSQP's sign: ``Px + q + Aᵀ dual = 0``, positive at an upper bound. ``residual`` is the
        largest of the constraints' violation, the error in that equation and the duality gap, each
        relative to its own terms. Once they meet ``tol``, it also covers each row and variable on its own,
        and what a line search from x gains.
    """
    return _solve("q", P, q, A, lower, upper, warm_start, Options(tol, raw_tol, max_steps, polish, record, backend))


def lp(
    c: Any,
    A: Any = None,
    lower: Any = None,
    upper: Any = None,
    *,
    warm_start: Any = None,
    tol: float | None = None,
    raw_tol: float = 1e-2,
    max_steps: int | None = None,
    polish: bool = True,
    record: bool = False,
    backend: str = "auto",
) -> Solution:
    """Minimise ``cᵀx`` subject to ``lower ≤ Ax ≤ upper``. See ``qp``."""
    return _solve("c", None, c, A, lower, upper, warm_start, Options(tol, raw_tol, max_steps, polish, record, backend))
