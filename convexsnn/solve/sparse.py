"""The lasso and non-negative least squares, on the sparse-coding network."""

from typing import Any, Protocol

import torch
from torch import Tensor

from convexsnn.solve import _inputs
from convexsnn.solve._dense import DenseWiring, rate_product
from convexsnn.solve._driver import Point, solve
from convexsnn.solve._inputs import Options, largest, nonzero, ratio
from convexsnn.solve._rates import RateProblem, Wiring
from convexsnn.solve.solution import Solution

_PRUNINGS = 4  # how often polishing drops the neurons whose rate came out with the wrong sign, and solves again


class _SolvableWiring(Wiring, Protocol):
    def solve_on(self, support: Tensor, residual: Tensor) -> Tensor: ...


class _Dictionary(Protocol):
    """A on flat vectors, with the wiring of ``AᵀA + 2 l2 I`` after division by ``scale`` on both sides."""

    scale: Tensor

    @property
    def wiring(self) -> _SolvableWiring: ...

    def synthesise(self, x: Tensor) -> Tensor: ...

    def analyse(self, signal: Tensor) -> Tensor: ...


class _Matrix:
    def __init__(self, A: Tensor, l2: float) -> None:
        self.A, self.scale = A, nonzero((A.square().sum(0) + 2 * l2).sqrt())
        self.atoms = A.T.contiguous()
        self.wiring = DenseWiring(self.atoms / self.scale[:, None], 2 * l2 / self.scale**2)

    def synthesise(self, x: Tensor) -> Tensor:
        return rate_product(x, self.atoms)

    def analyse(self, signal: Tensor) -> Tensor:
        return signal @ self.A


class _Lasso(RateProblem):
    overstates = 4.0  # the duality gap is first order in the error of x, and the objective's excess second order

    def __init__(self, dictionary: _Dictionary, b: Tensor, l1: float, l2: float, positive: bool) -> None:
        self.dictionary, self.b, self.l1, self.l2, self.positive = dictionary, b, l1, l2, positive
        match = dictionary.analyse(b)[:, None]
        super().__init__(
            dictionary.wiring, ((match if positive else torch.cat([match, -match], 1)) - l1) / dictionary.scale
        )

    def read(self, items: Tensor) -> tuple[Tensor, Tensor]:
        return self.a[items] / self.dictionary.scale, self.b[items]  # measure derives the dual from x

    def measure(self, items: Tensor, x: Tensor, dual: Tensor) -> Point:
        error = self.b[items] - self.dictionary.synthesise(x)
        pull = self.dictionary.analyse(error).sub_(x, alpha=2 * self.l2)  # minus the smooth part's gradient
        smooth = error.square().sum(1) / 2 + (self.l2 * x.square().sum(1) if self.l2 else 0)
        sparsity = self.l1 * x.abs().sum(1)
        if self.l1 == 0:  # no gap to be had: the projected gradient, against that at 0
            slope = torch.where(x > 0, pull, pull.clamp(min=0)) if self.positive else pull
            residual = ratio(largest(slope / self.dictionary.scale), largest(self.drive[items, 0]))
            return Point(x, pull, smooth, residual, 10 * residual)
        # The dual point is the error, shrunk until it is feasible. This form of the gap does not cancel.
        shrink = self.l1 / (pull.amax(1) if self.positive else largest(pull)).clamp(min=self.l1)
        gap = (1 - shrink) ** 2 * smooth + sparsity - shrink * torch.linalg.vecdot(pull, x)
        residual = ratio(gap.clamp(min=0), smooth + sparsity)
        return Point(x, -shrink[:, None] * error, smooth + sparsity, residual, residual)

    def polish(self, items: Tensor, x: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        a, drive = self.a[items], self.drive[items]
        sign = a.sign()
        drive = drive[:, 0] if self.positive else torch.where(a < 0, -drive[:, 1], drive[:, 0])
        rows = torch.arange(len(a), device=a.device)
        for _ in range(_PRUNINGS):
            now = a[rows]
            now += self.dictionary.wiring.solve_on(now != 0, drive[rows] - self.wiring.apply(now))
            wrong = now * sign[rows] < 0
            a[rows], rows = now.masked_fill_(wrong, 0), rows[wrong.any(1)]
            if not len(rows):
                break
        return a / self.dictionary.scale, dual


def lasso(
    A: Any, b: Any, l1: float, l2: float = 0.0, positive: bool = False, *,
    tol: float | None = None, raw_tol: float = 1e-2, max_steps: int | None = None, polish: bool = True,
    record: bool = False, backend: str = "auto",
) -> Solution:  # fmt: skip
    """Minimise ``½‖Ax - b‖² + l1‖x‖₁ + l2‖x‖²``, over x ≥ 0 if ``positive``. A is ``(m, n)``, b ``(*, m)``.

    ``residual`` is the duality gap over the objective, and ``dual`` is ``Ax - b``, shrunk to be feasible.
    With ``l1=0`` they are as for ``nnls``.
    """
    l1, l2 = _inputs.weight("l1", l1), _inputs.weight("l2", l2)
    A, b, batch, dtype = _inputs.linear_system(A, b)
    problem = _Lasso(_Matrix(A, l2), b, l1, l2, positive)
    return solve(problem, batch, dtype, Options(tol, raw_tol, max_steps, polish, record, backend))


def nnls(
    A: Any, b: Any, *,
    tol: float | None = None, raw_tol: float = 1e-2, max_steps: int | None = None, polish: bool = True,
    record: bool = False, backend: str = "auto",
) -> Solution:  # fmt: skip
    """Minimise ``½‖Ax - b‖²`` over x ≥ 0.

    ``residual`` is the projected gradient over that at 0, and ``dual`` is ``Aᵀ(b - Ax) ≤ 0``, for x ≥ 0.
    """
    return lasso(A, b, 0.0, 0.0, True, **Options(tol, raw_tol, max_steps, polish, record, backend)._asdict())
