"""Quadratic programs whose matrices are prepared once."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch

from convexsnn import _checks
from convexsnn._arrays import Array
from convexsnn.solve._compiled.program import Programs
from convexsnn.solve._compiled.whitened import Frame
from convexsnn.solve._engine import inputs, outcome
from convexsnn.solve._engine.compiled import Workspaces, settings_of
from convexsnn.solve._engine.compiled_programs import PRECISION, ProgramBatch
from convexsnn.solve._engine.curvature import checked_curvature
from convexsnn.solve._engine.frames import Scaled
from convexsnn.solve._engine.inputs import Options
from convexsnn.solve._engine.narrow import on_host_if_narrow
from convexsnn.solve._engine.program_inputs import Intake, by_item
from convexsnn.solve._gradients import attach, programs
from convexsnn.solve._gradients.transformable import is_transformed, transformable
from convexsnn.solve.solution import Solution

# The least share of the largest term that a term is held against. Times the default tol, it stays above rounding.
_FLOOR = {torch.float64: 1e-4, torch.float32: 1e-2}
_KEPT_FRAMES, _KEPT_ENTRIES = 32, 2**24  # beside the newest two: enough for every level, in about 500 MB


class PreparedQP:
    """``qp`` for given matrices, which keeps their scaling, whitening and factorisations from call to call.

    It copies P and A, so later changes to them have no effect. The options are those of ``qp``.

    Args:
        P: ``(*, n, n)``, or None for a linear program.
        A: ``(*, m, n)``.
    """

    _cost_name = "q"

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
        self._options = Options(tol, raw_tol, max_steps, polish, slide, differentiable, record, backend)
        self._checked = {dtype: self._options.checked(dtype) for dtype in _FLOOR}
        _check_size(getattr(P, "shape", ()), getattr(A, "shape", ()))  # before a sparse one is made dense
        self._intake = Intake()
        self._P = None if P is None else self._intake.finite("P", P).copy()
        self._A = None if A is None else self._intake.finite("A", A).copy()
        self._live = [attach.live_copy(value) if differentiable else None for value in (P, A)]
        self._scaled: Scaled | None = None
        self._frames: dict[tuple[Scaled, bytes, int], tuple[Frame, Workspaces]] = {}

    def solve(self, q: Any, lower: Any = None, upper: Any = None, *, warm_start: Any = None) -> Solution:
        """Minimise ``½xᵀPx + qᵀx`` subject to ``lower ≤ Ax ≤ upper``. The first call does the preparing."""
        P, A = self._live if self._options.differentiable else (self._P, self._A)
        return self._solve_for(P, A, q, lower, upper, warm_start=warm_start)

    @transformable(P=2, A=2, q=1, lower=1, upper=1)
    @on_host_if_narrow
    def _solve_for(self, P: Any, A: Any, q: Any, lower: Any, upper: Any, *, warm_start: Any) -> Solution:
        """P and A serve only to receive their gradients, and to tell ``vmap`` of their batch axes."""
        if self._A is None and not (lower is None and upper is None):
            raise ValueError("lower and upper bound Ax, so they need A; for bounds on x itself, give the identity")
        intake = Intake(self._intake.device, self._intake.wide)
        name = self._cost_name
        costs = intake.finite(name, q)
        if costs.ndim == 0 or costs.shape[-1] == 0:
            raise ValueError(f"{name} must have shape (*, n) with n ≥ 1, got {costs.shape}")
        m = 0 if self._A is None or self._A.ndim < 2 else self._A.shape[-2]
        vectors = {name: costs, "lower": intake.bound("lower", lower, -np.inf, m)}
        vectors["upper"] = intake.bound("upper", upper, np.inf, m)
        scaled = self._scaled or self._prepare(costs, intake.dtype)
        vectors.update(_starting_point(warm_start))
        n = scaled.units.shape[1]
        shapes = dict(self._leading)
        for key, value in vectors.items():
            inputs.check_length(key, value, n if key in (name, "warm_start") else m)
            shapes[key] = value.shape[:-1]
        batch = inputs.batch_shape(**shapes)
        rows = {key: by_item(value, batch) for key, value in vectors.items()}
        solution = self._solve(scaled, rows, batch, intake)
        if not self._options.differentiable:
            return solution
        return programs.attached(solution, programs.Data(P, q, A, lower, upper), scaled, self._stack, rows)

    def _prepare(self, costs: Array, dtype: torch.dtype) -> Scaled:
        n = costs.shape[-1]
        _check_size((n, n), () if self._A is None else self._A.shape)
        P = np.zeros((n, n)) if self._P is None else self._P
        A = np.zeros((0, n)) if self._A is None or self._A.shape == (0,) else self._A
        if P.shape[-2:] != (n, n):
            raise ValueError(f"P (to match {self._cost_name}) must have shape (*, {n}, {n}), got {P.shape}")
        if A.ndim < 2 or A.shape[-1] != n:
            raise ValueError(f"A (to match {self._cost_name}) must have shape (*, m, {n}), got {A.shape}")
        self._leading: dict[str, tuple[int, ...]] = {"P": P.shape[:-2], "A": A.shape[:-2]}
        self._stack = inputs.batch_shape(**self._leading)

        def stacked(matrix: Array) -> Array:
            whole = np.broadcast_to(matrix, self._stack + matrix.shape[-2:]) if self._stack else matrix
            return whole.reshape(math.prod(self._stack), *matrix.shape[-2:])

        curvature = checked_curvature(P.reshape(-1, n, n), dtype).reshape(P.shape)
        self._scaled = Scaled(stacked(curvature), stacked(A), np.abs(costs).reshape(-1, n).max(0, initial=0))
        return self._scaled

    def _frame(self, scaled: Scaled, fixed: Array, level: int) -> tuple[Frame, Workspaces]:
        key = scaled, fixed.tobytes(), level
        if (found := self._frames.get(key)) is None:
            frame = scaled.frame(fixed, level)
            found = frame, Workspaces(*frame.atoms.shape[1:])
            room = min(_KEPT_FRAMES, 1 + _KEPT_ENTRIES // max(frame.atoms.size + frame.basis.size, 1))
            self._frames = {**dict(list(self._frames.items())[-room:]), key: found}
        return found

    def _solve(self, scaled: Scaled, rows: dict[str, Array], batch: tuple[int, ...], intake: Intake) -> Solution:
        costs = rows[self._cost_name]
        lower = rows["lower"]
        upper = rows["upper"]
        dtype = intake.dtype
        centre = rows["warm_start"] if "warm_start" in rows else np.zeros(costs.shape)
        matrix_of = inputs.matrix_of_each(self._stack, batch)
        options = self._checked[dtype]
        given = Programs(scaled.matrices, matrix_of, costs, lower, upper, centre, _FLOOR[dtype], not intake.wide)
        equal = lower == upper
        fixed = (equal & np.isfinite(lower)).all(0) if np.count_nonzero(equal) else np.zeros(lower.shape[1], bool)
        settings = settings_of(options, 2 * lower.shape[1], PRECISION)
        device = intake.device or _checks.CPU
        solver = ProgramBatch(given, partial(self._frame, scaled, fixed), settings, options.backend, device)
        if scaled.any_linear:
            solver.weigh_linear_objectives(scaled.linear)
        if "warm_start.dual" in rows:
            solver.start_from(rows["warm_start.dual"])
        solver.run(np.arange(len(costs)))
        if scaled.any_singular:
            own = scaled.by_curvature
            solver.withdraw_false_optima(own)
            if len(unsolved := solver.worth_another_try(scaled.singular)):
                solver.try_again(unsolved, own, partial(self._frame, own, fixed))
        if scaled.any_linear:
            solver.withdraw_drifted_optima(scaled.linear)
        return outcome.solution(solver.outcome(), batch, dtype, device, options)


class _PreparedLP(PreparedQP):
    _cost_name = "c"


def _check_size(of_P: tuple[int, ...], of_A: tuple[int, ...]) -> None:
    """From their shapes, which are empty if they are not known."""
    n = max((shape[-1] for shape in (of_P, of_A) if shape), default=0)
    inputs.check_size("P with A below it", n + (of_A[-2] if len(of_A) > 1 else 0), n)


def _starting_point(warm_start: Any) -> dict[str, Array]:
    """x and the dual, each under the user's name for it."""
    if warm_start is None:
        return {}
    given = {"warm_start": warm_start}
    if isinstance(warm_start, Solution):
        given = {"warm_start": warm_start.x, "warm_start.dual": warm_start.dual}
    intake = Intake()  # its own, since a starting point sets neither the device nor the dtype
    return {name: intake.finite(name, value) for name, value in given.items()}
