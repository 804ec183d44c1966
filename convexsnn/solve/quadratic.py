"""Quadratic and linear programs."""

from typing import Any

from convexsnn.solve._engine.inputs import Options
from convexsnn.solve._engine.narrow import on_host_if_narrow
from convexsnn.solve._gradients.transformable import transformable
from convexsnn.solve.prepared import PreparedQP, _PreparedLP
from convexsnn.solve.solution import Solution


@transformable(P=2, q=1, A=2, lower=1, upper=1)
@on_host_if_narrow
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
    slide: bool = False,
    differentiable: bool = False,
    record: bool = False,
    backend: str = "auto",
) -> Solution:
    """Minimise ``½xᵀPx + qᵀx`` subject to ``lower ≤ Ax ≤ upper``.

    Args:
        P: ``(*, n, n)``, symmetric and positive semidefinite.
        q: ``(*, n)``.
        A: ``(*, m, n)``.
        lower: ``(*, m)`` or a number, as is ``upper``. None, or a size of 1e20 or more, is no bound.
        warm_start: the Solution of a similar problem. A bare x helps only where P is singular.

    Returns:
        ``dual`` has OSQP's sign: ``Px + q + Aᵀ dual = 0``, positive at an upper bound. ``residual`` is the
        largest of the constraints' violation, the error in that equation and the duality gap, each
        relative to its own terms. Once they meet ``tol``, it also covers each row and variable on its own,
        and what a line search from x gains.
    """
    options = Options(tol, raw_tol, max_steps, polish, slide, differentiable, record, backend)
    return PreparedQP(P, A, **options._asdict()).solve(q, lower, upper, warm_start=warm_start)


@transformable(c=1, A=2, lower=1, upper=1)
@on_host_if_narrow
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
    slide: bool = False,
    differentiable: bool = False,
    record: bool = False,
    backend: str = "auto",
) -> Solution:
    """Minimise ``cᵀx`` subject to ``lower ≤ Ax ≤ upper``. See ``qp``."""
    options = Options(tol, raw_tol, max_steps, polish, slide, differentiable, record, backend)
    return _PreparedLP(None, A, **options._asdict()).solve(c, lower, upper, warm_start=warm_start)
