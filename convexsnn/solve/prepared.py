"""Quadratic and linear programs, for one call or with matrices that are prepared once."""

import functools
import math
from typing import Any

import numpy as np
import torch

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.threads import threads_for
from convexsnn.solve import _implicit as implicit
from convexsnn.solve import _inputs as inputs
from convexsnn.solve._inputs import Intake, Options
from convexsnn.solve._transforms import is_transformed, on_host_if_narrow, transformable
from convexsnn.solve.core import pacing
from convexsnn.solve.core.batch import Batch, settings_of, usual_cost
from convexsnn.solve.core.problem import Settings
from convexsnn.solve.core.spikes import place_of_spikes
from convexsnn.solve.problems.frames import Matrices
from convexsnn.solve.problems.program import Data, Program, Vectors, with_gradients
from convexsnn.solve.solution import Solution

# Making a solver's arrays takes longer than solving a small program, so ``qp`` keeps those of its latest few sizes.
_KEPT_SIZES = 4
_MOST_KEPT = 1500  # variables and rows together. Such a solver has about 40 MB in use.


class _Workspace:
    """The solvers for programs of one size, and their records for a call. One call at a time has it.

    For a small program, making those records takes longer than solving it. So they are kept if there is one item.
    """

    def __init__(self, n: int, m: int, backend: str, device: torch.device) -> None:
        self.size = n, m
        self.where = place_of_spikes(backend, device)
        self.solvers: list[Program] = []
        self.batch: Batch | None = None

    def take_up(self, matrices: Matrices, shape: tuple[int, ...], settings: Settings) -> tuple[Batch, Vectors]:
        n, m = self.size
        if shape or self.batch is None or self.batch.settings is not settings:
            count = math.prod(shape)
            self.batch = Batch(count, n, m, settings)
            self.vectors = Vectors(n, m, inputs.matrix_of_each(matrices.stack, shape))
            self.items = np.arange(count)
            threads = threads_for(count, usual_cost(m, n) if self.where[0] == "numba" else 0)
            threads = min(threads, inputs.copies_that_fit(n + m, n))  # each has its own factors
            self.solvers += (Program(n, m, *self.where) for _ in range(threads - len(self.solvers)))
            self.busy = self.solvers[:threads]
            for solver in self.busy:
                solver.vectors = self.vectors
        for solver in self.busy:
            solver.frame.matrices = matrices
        return self.batch, self.vectors

    def let_go(self) -> None:
        for solver in self.busy:
            del solver.vectors, solver.frame.matrices, solver.results, solver.notes
        self.batch = None
        del self.vectors


@functools.lru_cache(maxsize=_KEPT_SIZES)
def _shared_workspaces(*arguments: Any) -> list[_Workspace]:
    return []


class _Programs:
    """Those with given matrices."""

    def __init__(self, P: Any, A: Any, options: Options, cost_name: str = "q", is_kept: bool = False) -> None:
        """If it ``is_kept`` for many calls, it has its own copies and its own workspaces."""
        self.options = options.checked()
        self.cost_name = cost_name
        _check_size(getattr(P, "shape", ()), getattr(A, "shape", ()))  # before a sparse one is made dense
        self.intake = Intake()
        self.P = None if P is None else self.intake.finite("P", P, copy=is_kept)
        self.A = None if A is None else self.intake.finite("A", A, copy=is_kept)
        self.rows = 0 if self.A is None or self.A.ndim < 2 else self.A.shape[-2]
        self.matrices: Matrices | None = None
        self.own_workspaces: dict[torch.device, list[_Workspace]] | None = {} if is_kept else None

    def solve(self, data: Data, warm_start: Any) -> Solution:
        """Its P and A serve only to receive their gradients."""
        if self.A is None and not (data.lower is None and data.upper is None):
            raise ValueError("lower and upper bound Ax, so they need A; for bounds on x itself, give the identity")
        intake = Intake(self.intake.found_device, self.intake.wide)
        q = intake.array(self.cost_name, data.q)
        given = {
            "q": q,
            "lower": intake.bound("lower", data.lower, -np.inf, self.rows),
            "upper": intake.bound("upper", data.upper, np.inf, self.rows),
            **_start(warm_start),
        }
        matrices = self.matrices or self._stack_matrices(q, single=not intake.wide)
        shape = self._batch_shape(matrices, given)
        device = intake.device
        settings = settings_of(self.options, intake.dtype, pacing.default_steps(2 * self.rows), pacing.LEAST_STAGES)

        arguments = len(matrices.costs), self.rows, self.options.backend, device
        idle = self._idle_workspaces(*arguments)
        try:
            workspace = idle.pop()
        except IndexError:
            workspace = _Workspace(*arguments)
        batch, vectors = workspace.take_up(matrices, shape, settings)
        if not vectors.fill(given, shape):
            self._refuse(given)
        batch.run(workspace.busy, workspace.items)
        solution = batch.solution(shape, device)
        if self.options.differentiable:
            solution = with_gradients(solution, data, matrices, vectors)
        if shape or settings.recorded:
            workspace.let_go()
        idle.append(workspace)
        return solution

    def _idle_workspaces(self, n: int, m: int, backend: str, device: torch.device) -> list[_Workspace]:
        if self.own_workspaces is not None:
            return self.own_workspaces.setdefault(device, [])
        return _shared_workspaces(n, m, backend, device) if n + m <= _MOST_KEPT else []

    def _users_name(self, field: str) -> str:
        return {"q": self.cost_name, "start_x": "warm_start", "start_dual": "warm_start.dual"}.get(field, field)

    def _batch_shape(self, matrices: Matrices, given: dict[str, Array]) -> tuple[int, ...]:
        shapes = {}
        for field, value in given.items():
            length = len(matrices.costs) if field in ("q", "start_x") else self.rows
            if value.shape != (length,):
                inputs.check_length(self._users_name(field), value, length)
                shapes[self._users_name(field)] = value.shape[:-1]
        return inputs.batch_shape(**matrices.leading, **shapes) if shapes or matrices.stack else ()

    def _refuse(self, given: dict[str, Array]) -> None:
        for field, value in given.items():
            if field not in ("lower", "upper"):
                Intake().finite(self._users_name(field), value)
            elif np.isnan(value).any():
                raise ValueError(f"{field} holds NaN; use ±inf for a missing bound")

    def _stack_matrices(self, q: Array, single: bool) -> Matrices:
        if q.ndim == 0 or q.shape[-1] == 0:
            raise ValueError(f"{self.cost_name} must have shape (*, n) with n ≥ 1, got {q.shape}")
        n = q.shape[-1]
        _check_size((n, n), () if self.A is None else self.A.shape)
        P = np.zeros((n, n)) if self.P is None else self.P
        A = np.zeros((0, n)) if self.A is None or self.A.shape == (0,) else self.A
        if P.shape[-2:] != (n, n):
            raise ValueError(f"P (to match {self.cost_name}) must have shape (*, {n}, {n}), got {P.shape}")
        if A.ndim < 2 or A.shape[-1] != n:
            raise ValueError(f"A (to match {self.cost_name}) must have shape (*, m, {n}), got {A.shape}")
        costs = np.abs(Intake().finite(self.cost_name, q))
        self.matrices = Matrices(P, A, costs if q.ndim == 1 else costs.reshape(-1, n).max(0, initial=0), single)
        return self.matrices


def _check_size(of_P: tuple[int, ...], of_A: tuple[int, ...]) -> None:
    """From their shapes, which are empty if they are not known."""
    n = max([*of_P[-1:], *of_A[-1:]], default=0)
    inputs.check_size("P with A below it", n + (of_A[-2] if len(of_A) > 1 else 0), n)


def _start(warm_start: Any) -> dict[str, Array]:
    if warm_start is None:
        return {}
    intake = Intake()  # its own, since a starting point sets neither the device nor the dtype
    if not isinstance(warm_start, Solution):
        return {"start_x": intake.array("warm_start", warm_start)}
    dual = intake.array("warm_start.dual", warm_start.dual)
    return {"start_x": intake.array("warm_start", warm_start.x), "start_dual": dual}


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
    return _Programs(P, A, options).solve(Data(P, q, A, lower, upper), warm_start)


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
    return _Programs(None, A, options, cost_name="c").solve(Data(None, c, A, lower, upper), warm_start)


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
        options = Options(tol, raw_tol, max_steps, polish, slide, differentiable, record, backend)
        self._programs = _Programs(P, A, options, is_kept=True)
        self._live = [implicit.live_copy(value) if differentiable else None for value in (P, A)]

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
        self._programs = _Programs(state["_P"], state["_A"], Options(*state["_options"]), is_kept=True)
        self._programs.intake = Intake(found["device"], found["wide"])
        self._live = state["_live"]
