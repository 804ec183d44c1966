"""Least squares on Chou's two-sided or stochastic network, restarted on what each stage leaves unexplained."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn._arrays import Array, on_host
from convexsnn.solve import _implicit as implicit
from convexsnn.solve import _inputs as inputs
from convexsnn.solve._implicit import live, times
from convexsnn.solve._inputs import Options, Systems, nonzero
from convexsnn.solve._transforms import on_host_if_narrow, transformable
from convexsnn.solve.core.batch import Batch, settings_of
from convexsnn.solve.core.loop import PlainSolver
from convexsnn.solve.core.network import Network
from convexsnn.solve.core.spikes import place_of_spikes
from convexsnn.solve.papers import chou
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

# A unit column this near to the span of others depends on them. Rounding the data, and the factorisation
# in float64, leave up to a tenth of this between columns that are meant to be dependent.
DEPENDENT = {torch.float64: 1e-13, torch.float32: 1e-6}
_ROUNDING = 4 * np.finfo(np.float64).eps  # of the terms of b - Ax, in a backward-stable solution
LEAST_MATCH = 1e-6  # of ‖b‖. Where b is orthogonal to every column, the gradient at 0 is only rounding.
# A gradient understates the error in x by the condition number, so raw_tol is held against so many times it.
GRADIENT_UNDERSTATES = 10


def unexplained_share(removable: float, error: float, rates: Array, b: Array) -> float:
    """The share of the objective that a better fit could remove, beyond rounding.

    Where b can be fitted exactly that share is always 1, so an error of ``tol² ‖b‖`` counts as ``tol`` too.

    Args:
        removable: a bound on the length of the part of the error that a better fit removes.
        error: the length of the whole error.
        rates: the coefficients, for unit columns.
    """
    size = float(np.linalg.norm(b))
    removable -= _ROUNDING * (np.abs(rates).sum() + size)
    if removable <= 0:
        return 0.0
    return min((removable / error) ** 2, math.sqrt(removable / size) if size else math.inf)


def _pivoted_qr(columns: Array) -> tuple[Array, Array, Array]:
    """With the heaviest rows first, Householder's method keeps each row's error in proportion to that row."""
    order = np.argsort(-np.abs(columns).max(1, initial=0))
    basis, triangle, pivots = scipy.linalg.qr(columns[order], mode="economic", pivoting=True, check_finite=False)
    return basis[np.argsort(order)], triangle, pivots


def _rank(triangle: Array, dtype: torch.dtype) -> int:
    return int((np.abs(triangle.diagonal()) > DEPENDENT[dtype]).sum())


def _independent_in_float32(columns: Array) -> Array:
    """Rounding to float32 is relative to each entry, so a light row counts as much as a heavy one."""
    tiny = np.finfo(float).tiny
    even = columns / np.abs(columns).max(1, keepdims=True, initial=tiny)
    _, triangle, pivots = _pivoted_qr(even / np.linalg.norm(even, axis=0).clip(min=tiny))
    return pivots[: _rank(triangle, torch.float32)]


class _Span:
    """Found so that heavy rows and nearly equal columns lose nothing.

    ``columns[:, kept] = basis @ triangle``, and the ``spare`` columns depend on those.

    Args:
        columns: each of unit length, or zero.
        dtype: that of the data from which they came.
    """

    def __init__(self, columns: Array, dtype: torch.dtype) -> None:
        everything = np.arange(columns.shape[1])
        candidates = _independent_in_float32(columns) if dtype == torch.float32 else everything
        basis, triangle, pivots = _pivoted_qr(columns[:, candidates])
        rank = _rank(triangle, torch.float64)
        self.basis = basis[:, :rank]
        self.triangle = triangle[:rank, :rank]
        self.kept = candidates[pivots[:rank]]
        self.spare = np.setdiff1d(everything, self.kept)

    def coefficients(self, vectors: Array) -> Array:
        """The mix of the kept columns that is nearest to each column of ``vectors``."""
        return scipy.linalg.solve_triangular(self.triangle, self.basis.T @ vectors, check_finite=False)


class _ChouNetwork(Network):
    """Its atoms are the columns of A over ``scale``. Every neuron takes part in a polish, and it never slides."""

    def __init__(self, A: Array, rule: str, dtype: torch.dtype, where: tuple[str, torch.device], steps: int) -> None:
        """``steps`` is the default budget."""
        super().__init__(A.shape[1], len(A))
        self.A = A
        self.rule = rule
        self.backend, device = where
        self.least_steps = min(_STOCHASTIC_STEPS, steps // _LEAST_STAGES) if rule == "stochastic" else 1
        self.charge = _FIRST_CHARGE
        self.norms = nonzero(torch.from_numpy(A).norm(dim=0)).numpy()
        # Scaling columns apart would change which solution is the shortest, to which the stochastic rule tends.
        self.scale = self.norms if rule == "two_sided" else self.norms.max()
        atoms = torch.from_numpy(A / self.scale).to(device)
        self.gram = atoms.T @ atoms
        self.threshold = float(torch.linalg.eigvalsh(self.gram)[-1]) or 1.0
        self.span = _Span(A / self.norms, dtype)

    def fire(self) -> None:
        """Its spikes add to the rates, so it gives back what the plan has released."""
        stage = self.stage
        steps = min(max(int(_CROSSINGS * self.threshold / self.charge), self.least_steps), stage.budget)
        dt = self.charge / (np.abs(self.overlaps).max() or 1.0)
        self.charge = max(self.charge / 2, _LEAST_CHARGE)
        recorded = min(steps, _ENTRIES_A_SPIKE * len(stage.log) // len(self.rates))
        charges = self.gram.new_tensor(dt * self.overlaps[None])
        run = chou.simulate(self.gram, charges, self.threshold, self.rule, steps, recorded, self.backend)
        self.fired[:] = on_host(run.counts[0]) / (max(steps, 1) * dt) - self.change
        stage.spikes = steps
        stage.failed = False
        events = on_host(run.raster[:, 0].nonzero())[: len(stage.log)]
        stage.logged = len(events)
        stage.log[: len(events)] = events / [max(steps, 1), 1]

    def update(self) -> None:
        self.error[:] = self.target - self.A @ (self.rates / self.scale)
        self.overlaps[:] = self.error @ self.A / self.scale
        self.measure_margins()

    def polish(self) -> None:
        basis, triangle = self._row_space
        x = np.zeros(len(self.rates))
        for _ in range(2):  # the second pass restores the digits that shortening costs where columns differ in size
            on_kept = self.span.coefficients(self.target - self.A @ x) / self.norms[self.span.kept]
            x += basis @ scipy.linalg.solve_triangular(triangle, on_kept, trans="T", check_finite=False)
        self.set_rates(x * self.scale)

    @functools.cached_property
    def _row_space(self) -> tuple[Array, Array]:
        """QR of the matrix whose transpose takes an x to the one on the kept columns that has the same Ax."""
        span = self.span
        norms = self.norms
        mixes = span.coefficients((self.A / norms)[:, span.spare])
        mixes *= np.abs(mixes) > _NO_PART
        folding = np.zeros((len(norms), len(span.kept)))
        folding[span.kept] = np.eye(len(span.kept))
        folding[span.spare] = mixes.T * norms[span.spare, None] / norms[span.kept]
        return scipy.linalg.qr(folding, mode="economic")


class _LeastSquares(PlainSolver):
    def __init__(self, net: _ChouNetwork, b: Array) -> None:
        super().__init__(net, len(net.rates), len(net.target))
        self.chou = net
        self.b = b

    def pose(self) -> None:
        net = self.chou
        net.target[:] = b = self.b[self.item]
        net.charge = _FIRST_CHARGE
        self.gradient_scale = max(np.abs(b @ net.A / net.norms).max(), LEAST_MATCH * np.linalg.norm(b))

    def judge(self) -> None:
        net = self.chou
        point = self.latest
        point.x[:] = net.rates / net.scale
        point.dual[:] = net.A @ self.as_returned(point.x) - net.target
        steepest = np.abs(point.dual @ net.A / net.norms).max()
        point.objective = point.dual @ point.dual / 2
        point.residual = steepest and steepest / self.gradient_scale
        point.rough = GRADIENT_UNDERSTATES * point.residual
        if point.residual <= self.settings.tol:
            removable, error = (float(np.linalg.norm(part)) for part in (net.error @ net.span.basis, net.error))
            point.residual = max(point.residual, unexplained_share(removable, error, point.x * net.norms, net.target))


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
    options = Options(tol, raw_tol, max_steps, polish, slide, differentiable, record, backend).checked()
    m, n = systems.A.shape[1:]
    steps = max(int(_OPERATIONS / (n + _STEP_OVERHEAD) ** 2), _LEAST_STEPS)
    where = place_of_spikes(backend, systems.device)
    batch = Batch(len(systems.b), n, m, settings_of(options, systems.dtype, steps, least_stages=1))
    for matrix, items in systems.by_matrix():
        net = _ChouNetwork(matrix, _RULES[rule], systems.dtype, where, steps)
        batch.run([_LeastSquares(net, systems.b)], items)
    solution = batch.solution(systems.batch, systems.device)
    if not torch.equal(solution.x, solution.raw):
        note = "; x is the polish's, by linear algebra on all neurons, and the spikes' own result is raw"
        solution = dataclasses.replace(solution, message=solution.message + note)
    return _with_gradients(solution, A, b, systems) if differentiable else solution


def _inverse(A: Tensor, dtype: torch.dtype) -> Tensor:
    """The pseudo-inverse, at the rank that ``lstsq`` finds. Its derivative keeps that rank."""
    plain = A.detach()
    norms = nonzero(plain.norm(dim=0))
    rank = len(_Span(on_host(plain / norms), dtype).kept)
    if rank == A.shape[1]:  # the solution is unique, so the columns may be evened out
        return torch.linalg.pinv(A / norms, rtol=0.0) / norms[:, None]
    values = torch.linalg.svdvals(plain)
    kept = values[max(rank - 1, 0)]
    dropped = values[rank:].sum()
    return torch.linalg.pinv(A, atol=float(kept + dropped) / 2, rtol=0.0)


def _with_gradients(solution: Solution, A: Any, b: Any, systems: Systems) -> Solution:
    """The derivative of the shortest solution."""
    if not implicit.wanted(A, b) or not solution.x.numel():
        return solution
    x = solution.x.double().clone()
    A = live(A, x.device)
    b = live(b, x.device)
    inverses = torch.stack([_inverse(matrix, systems.dtype) for matrix in A.reshape(systems.A.shape)])
    shortest = times(inverses.reshape(A.mT.shape), b)
    solution = implicit.attached(solution, [shortest], implicit.unchanged, (times(A, x) - b).square().sum(-1) / 2)
    return implicit.with_dual(solution, [times(A, shortest) - b])
