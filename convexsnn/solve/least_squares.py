"""Least squares on Chou's two-sided or stochastic network, restarted on what each stage leaves unexplained."""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn._arrays import Array, on_host
from convexsnn.solve._engine import chou_steps, driver, inputs, outcome
from convexsnn.solve._engine.fit import GRADIENT_UNDERSTATES, gradient_scale, unexplained_share
from convexsnn.solve._engine.inputs import Options, largest, nonzero, ratio
from convexsnn.solve._engine.narrow import on_host_if_narrow
from convexsnn.solve._engine.problem import Fired, Point, Problem
from convexsnn.solve._engine.span import Span
from convexsnn.solve._gradients import fits
from convexsnn.solve._gradients.transformable import transformable
from convexsnn.solve.solution import Solution

_RULES = {"threshold": "two_sided", "stochastic": "stochastic"}

# The charge a step, for the most driven neuron. A rate can be the current over the least eigenvalue, and no neuron can
# fire more than once a step, so the charge halves with each stage. The least keeps a stage's length in bounds.
_FIRST_CHARGE, _LEAST_CHARGE = 0.25, 1e-4
_CROSSINGS = 32  # of the threshold by that charge in a stage, which resolves the rates to a few percent
# The stochastic rule's noise in the null space is never undone, so its stages are long from the start; but the
# default budget must hold so many.
_STOCHASTIC_STEPS, _LEAST_STAGES = 50_000, 20
# The default budget is about this many operations, at (n + overhead)² a step, and no less than so many steps.
_OPERATIONS = 1e10
_STEP_OVERHEAD = 30
_LEAST_STEPS = 10_000
_ENTRIES_A_SPIKE = 4  # of the raster that is recorded, for each spike that there is room for
_NO_PART = 1e-14  # a unit column's share in another that is only rounding, which unequal lengths would magnify


class _LeastSquares(Problem):
    def __init__(self, A: Tensor, b: Tensor, rule: str, dtype: torch.dtype) -> None:
        super().__init__(len(b), b.device)
        self.dtype = dtype
        self.A = A
        self.b = b
        self.rule = rule
        self.norms = nonzero(A.norm(dim=0))
        # Scaling columns apart would change which solution is the shortest, to which the stochastic rule tends.
        self.scale = self.norms if rule == "two_sided" else self.norms.max()
        self.gram = (A / self.scale).T @ (A / self.scale)
        self.threshold = float(torch.linalg.eigvalsh(self.gram)[-1]) or 1.0
        self.x = b.new_zeros(len(b), A.shape[1])
        self.stages = 0
        self.default_steps = max(int(_OPERATIONS / (A.shape[1] + _STEP_OVERHEAD) ** 2), _LEAST_STEPS)

    def spike(self, items: Tensor, left: Tensor, room: int, backend: str) -> Fired:
        current = (self.b[items] - self.x[items] @ self.A.T) @ self.A / self.scale
        charge = max(_FIRST_CHARGE * 0.5**self.stages, _LEAST_CHARGE)
        self.stages += 1
        least = min(_STOCHASTIC_STEPS, self.default_steps // _LEAST_STAGES) if self.rule == "stochastic" else 1
        steps = min(max(int(_CROSSINGS * self.threshold / charge), least), int(left.min()))
        dt = charge / nonzero(largest(current))[:, None]
        recorded = min(steps, _ENTRIES_A_SPIKE * room // current.shape[1])
        run = chou_steps.simulate(self.gram, dt * current, self.threshold, self.rule, steps, recorded, backend)
        self.x[items] += run.counts / (max(steps, 1) * dt * self.scale)
        events = run.raster.nonzero().double()
        events[:, 0] /= max(steps, 1)
        return Fired(torch.full_like(left, steps), events)

    def read(self, items: Tensor) -> tuple[Tensor, Tensor]:
        return self.x[items], self.b[items]  # measure derives the dual from x

    def measure(self, items: Tensor, x: Tensor, dual: Tensor) -> Point:
        b = self.b[items]
        error = x @ self.A.T - b
        residual = ratio(largest(error @ self.A / self.norms), gradient_scale(b @ self.A / self.norms, b))
        return Point(x, error, error.square().sum(1) / 2, residual, GRADIENT_UNDERSTATES * residual)

    @functools.cached_property
    def span(self) -> Span:
        return Span(on_host(self.A / self.norms), self.dtype)

    def review(self, items: Tensor, x: Tensor, point: Point, tol: float) -> Point:
        passed = point.residual <= tol
        if not passed.any():
            return point
        error = x @ self.A.T - self.b[items]
        removable = (error @ x.new_tensor(self.span.basis)).norm(dim=1)
        share = unexplained_share(removable, error.norm(dim=1), x * self.norms, self.b[items])
        return point._replace(residual=point.residual.maximum(share * passed))

    def polish(self, items: Tensor, x: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        A = on_host(self.A)
        b = on_host(self.b[items]).T
        norms = on_host(self.norms)
        kept = self.span.kept
        found = np.zeros((A.shape[1], len(items)))
        for _ in range(2):  # the second pass restores the digits that shortening costs where columns differ in size
            found += self._shortest(self.span.coefficients(b - A @ found) / norms[kept, None])
        return x.new_tensor(found.T), dual

    @functools.cached_property
    def _row_space(self) -> tuple[Array, Array]:
        """QR of the matrix whose transpose takes an x to the one on the kept columns that has the same Ax."""
        span = self.span
        norms = on_host(self.norms)
        mixes = span.coefficients(on_host(self.A / self.norms)[:, span.spare])
        mixes *= np.abs(mixes) > _NO_PART
        folding = np.zeros((len(norms), len(span.kept)))
        folding[span.kept] = np.eye(len(span.kept))
        folding[span.spare] = mixes.T * norms[span.spare, None] / norms[span.kept]
        return scipy.linalg.qr(folding, mode="economic")

    def _shortest(self, on_kept: Array) -> Array:
        basis, triangle = self._row_space
        return basis @ scipy.linalg.solve_triangular(triangle, on_kept, trans="T")


@transformable(A=2, b=1)
@on_host_if_narrow
def lstsq(
    A: Any,
    b: Any,
    rule: str = "threshold",
    *,
    tol: float | None = None,
    raw_tol: float = 1e-2,
    max_steps: int | None = None,
    polish: bool = True,
    slide: bool = False,
    differentiable: bool = False,
    record: bool = False,
    backend: str = "auto",
) -> Solution:
    """Minimise ``½‖Ax - b‖²`` with the "threshold" or the "stochastic" spike rule.

    Every neuron takes part, so polishing gives the shortest solution outright, and ``raw`` is the spikes'
    result. ``residual`` is as for ``nnls``, and ``dual`` is ``Ax - b``.
    """
    _checks.choice("rule", rule, _RULES)
    systems = inputs.linear_systems(A, b)
    inputs.check_size("AᵀA", systems.A.shape[-1], systems.A.shape[-1])
    options = Options(tol, raw_tol, max_steps, polish, slide, differentiable, record, backend).checked(systems.dtype)

    def solve(A: Tensor, b: Tensor) -> outcome.Outcome:
        return driver.solve(_LeastSquares(A, b, _RULES[rule], systems.dtype), systems.dtype, options)

    solution = outcome.by_matrix(solve, systems, options)
    if not torch.equal(solution.x, solution.raw):
        note = "; x is the polish's, by linear algebra on all neurons, and the spikes' own result is raw"
        solution = dataclasses.replace(solution, message=solution.message + note)
    return fits.least_squares(solution, A, b, systems) if differentiable else solution
