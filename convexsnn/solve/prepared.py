"""Quadratic and linear programs, for one call or with matrices that are prepared once."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from convexsnn._arrays import Array
from convexsnn.solve import _implicit as implicit
from convexsnn.solve import _inputs as inputs
from convexsnn.solve._inputs import Intake, Options
from convexsnn.solve._transforms import is_transformed, on_host_if_narrow, transformable
from convexsnn.solve.core import pacing
from convexsnn.solve.core.batch import Batch, settings_of, usual_cost
from convexsnn.solve.core.spikes import place_of_spikes
from convexsnn.solve.problems.frames import Matrices
from convexsnn.solve.problems.program import Data, Program, Vectors, with_gradients
from convexsnn.solve.solution import Solution

# Making a solver's arrays takes longer than solving a small program, so ``qp`` keeps those of its latest few shapes.
_KEPT_SHAPES = 4
_MOST_KEPT = 1500  # variables and rows together. Such a solver has about 40 MB in use.
_NOT_GIVEN = np.zeros((0, 0))

_Shape = tuple[int, int, str, torch.device]  # the arguments of a ``Program``


@functools.lru_cache(maxsize=_KEPT_SHAPES)
def _kept_solvers(shape: _Shape) -> list[Program]:
    return []


def _shared_solvers(shape: _Shape) -> list[Program]:
    n, m, _, _ = shape
    return _kept_solvers(shape) if n + m <= _MOST_KEPT else []


class _Programs:
    """Those with given matrices. ``idle_solvers`` says where the solvers of a shape wait between calls."""

    def __init__(
        self, P: Any, A: Any, options: Options, cost_name: str, idle_solvers: Callable[[_Shape], list[Program]]
    ) -> None:
        self.options = options.checked()
        self.cost_name = cost_name
        self.idle_solvers = idle_solvers
        _check_size(getattr(P, "shape", ()), getattr(A, "shape", ()))  # before a sparse one is made dense
        self.intake = Intake()
        self.P = None if P is None else self.intake.finite("P", P)
        self.A = None if A is None else self.intake.finite("A", A)
        self.matrices: Matrices | None = None

    def solve(self, data: Data, warm_start: Any) -> Solution:
        """Its P and A serve only to receive their gradients."""
        if self.A is None and not (data.lower is None and data.upper is None):
            raise ValueError("lower and upper bound Ax, so they need A; for bounds on x itself, give the identity")
        intake = Intake(self.intake.found_device, self.intake.wide)
        q = intake.finite(self.cost_name, data.q)
        if q.ndim == 0 or q.shape[-1] == 0:
            raise ValueError(f"{self.cost_name} must have shape (*, n) with n ≥ 1, got {q.shape}")
        m = 0 if self.A is None or self.A.ndim < 2 else self.A.shape[-2]
        lower = intake.bound("lower", data.lower, -np.inf, m)
        upper = intake.bound("upper", data.upper, np.inf, m)
        matrices = self.matrices or self._stack_matrices(q, single=not intake.wide)
        n = len(matrices.costs)
        given = {self.cost_name: (q, n), "lower": (lower, m), "upper": (upper, m), **_start(warm_start, n, m)}
        vectors, shape = _by_item(matrices, given)

        where = place_of_spikes(self.options.backend, intake.device)
        idle = self.idle_solvers((n, m, *where))

        def lend() -> Program:
            try:
                solver = idle.pop()
            except IndexError:
                solver = Program(n, m, *where)
            solver.vectors = vectors
            solver.frame.matrices = matrices
            return solver

        count = len(vectors.matrix_of)
        settings = settings_of(self.options, intake.dtype, pacing.default_steps(2 * m), pacing.LEAST_STAGES)
        batch = Batch(count, n, m, settings)
        for solver in batch.run(lend, np.arange(count), usual_cost(m, n) if where[0] == "numba" else 0):
            del solver.vectors, solver.frame.matrices
            idle.append(solver)
        solution = batch.solution(shape, intake.device)
        return with_gradients(solution, data, matrices, vectors) if self.options.differentiable else solution

    def _stack_matrices(self, q: Array, single: bool) -> Matrices:
        n = q.shape[-1]
        _check_size((n, n), () if self.A is None else self.A.shape)
        P = np.zeros((n, n)) if self.P is None else self.P
        A = np.zeros((0, n)) if self.A is None or self.A.shape == (0,) else self.A
        if P.shape[-2:] != (n, n):
            raise ValueError(f"P (to match {self.cost_name}) must have shape (*, {n}, {n}), got {P.shape}")
        if A.ndim < 2 or A.shape[-1] != n:
            raise ValueError(f"A (to match {self.cost_name}) must have shape (*, m, {n}), got {A.shape}")
        costs = np.abs(q) if q.ndim == 1 else np.abs(q).reshape(-1, n).max(0, initial=0)
        self.matrices = Matrices(P, A, costs, single)
        return self.matrices


def _check_size(of_P: tuple[int, ...], of_A: tuple[int, ...]) -> None:
    """From their shapes, which are empty if they are not known."""
    n = max(of_P[-1:] + of_A[-1:], default=0)
    inputs.check_size("P with A below it", n + (of_A[-2] if len(of_A) > 1 else 0), n)


def _start(warm_start: Any, n: int, m: int) -> dict[str, tuple[Array, int]]:
    """x and the dual, each under the user's name for it, and with the length that it must have."""
    if warm_start is None:
        return {}
    intake = Intake()  # its own, since a starting point sets neither the device nor the dtype
    if not isinstance(warm_start, Solution):
        return {"warm_start": (intake.finite("warm_start", warm_start), n)}
    dual = intake.finite("warm_start.dual", warm_start.dual)
    return {"warm_start": (intake.finite("warm_start", warm_start.x), n), "warm_start.dual": (dual, m)}


def _by_item(matrices: Matrices, given: dict[str, tuple[Array, int]]) -> tuple[Vectors, tuple[int, ...]]:
    """The costs, the bounds and any start, each with the length that it must have. Also returns the batch's shape."""
    shapes = dict(matrices.leading)
    for name, (value, length) in given.items():
        inputs.check_length(name, value, length)
        shapes[name] = value.shape[:-1]
    batch = inputs.batch_shape(**shapes)
    rows = [value[None] if value.ndim == 1 else inputs.by_item(value, batch) for value, _ in given.values()]
    q, lower, upper, start_x, start_dual, *_ = *rows, _NOT_GIVEN, _NOT_GIVEN
    equal = lower == upper
    fixed = (equal & np.isfinite(lower)).all(0) if np.count_nonzero(equal) else np.zeros(lower.shape[1], bool)
    matrix_of = inputs.matrix_of_each(matrices.stack, batch)
    starts = {"start_x": start_x, "start_dual": start_dual}
    return Vectors(q=q, lower=lower, upper=upper, matrix_of=matrix_of, fixed=fixed, **starts), batch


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
    return _Programs(P, A, options, "q", _shared_solvers).solve(Data(P, q, A, lower, upper), warm_start)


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
    return _Programs(None, A, options, "c", _shared_solvers).solve(Data(None, c, A, lower, upper), warm_start)


class PreparedQP:
    """``qp`` for given matrices, which keeps their scaling, whitening and factorisations from call to call.

    It copies P and A, so later changes to them have no effect. The options are those of ``qp``.

    Args:
        P: ``(*, n, n)``, or None for a linear program.
        A: ``(*, m, n)``.
    """

    @on_host_if_narrow
    def __init__(
        self,
        P: Any,
        A: Any = None,
        *,
        tol: float | None = None,
        raw_tol: float = 1e-2,
        max_steps: int | None = None,
        polish: bool = True,
        slide: bool = False,
        differentiable: bool = False,
        record: bool = False,
        backend: str = "auto",
    ) -> None:
        if is_transformed(P, A):
            raise ValueError("A PreparedQP cannot be made inside a transform of torch.func: make it before, or call qp")
        self._prepare(P, A, Options(tol, raw_tol, max_steps, polish, slide, differentiable, record, backend))
        self._live = [implicit.live_copy(value) if differentiable else None for value in (P, A)]

    def _prepare(self, P: Any, A: Any, options: Options) -> None:
        own_solvers: Callable[[_Shape], list[Program]] = functools.cache(lambda _: [])
        self._programs = programs = _Programs(P, A, options, "q", own_solvers)
        programs.P, programs.A = (None if matrix is None else matrix.copy() for matrix in (programs.P, programs.A))

    def solve(self, q: Any, lower: Any = None, upper: Any = None, *, warm_start: Any = None) -> Solution:
        """Minimise ``½xᵀPx + qᵀx`` subject to ``lower ≤ Ax ≤ upper``. The first call does the preparing."""
        programs = self._programs
        P, A = self._live if programs.options.differentiable else (programs.P, programs.A)
        return self._solve_for(P, A, q, lower, upper, warm_start=warm_start)

    @transformable(P=2, A=2, q=1, lower=1, upper=1)
    @on_host_if_narrow
    def _solve_for(self, P: Any, A: Any, q: Any, lower: Any, upper: Any, *, warm_start: Any) -> Solution:
        """P and A serve only to receive their gradients, and to tell ``vmap`` of their batch axes."""
        return self._programs.solve(Data(P, q, A, lower, upper), warm_start)

    def __getstate__(self) -> dict[str, Any]:
        """The data alone. What has been prepared is made again."""
        programs = self._programs
        found = {"device": programs.intake.found_device, "wide": programs.intake.wide}
        return {"_options": tuple(programs.options), "_P": programs.P, "_A": programs.A, "_live": self._live, **found}

    def __setstate__(self, state: dict[str, Any]) -> None:
        found = vars(state["_intake"]) if "_intake" in state else state  # as release d35c778 stored it
        self._prepare(state["_P"], state["_A"], Options(*state["_options"]))
        self._programs.intake = Intake(found["device"], found["wide"])
        self._live = state["_live"]
