"""The lasso and non-negative least squares, on the sparse-coding network."""

from typing import Any

import torch
from torch import Tensor

from convexsnn.solve._engine import compiled_lasso, driver, inputs, outcome
from convexsnn.solve._engine.dense import DenseWiring, rate_product
from convexsnn.solve._engine.inputs import Options, nonzero
from convexsnn.solve._engine.lasso import Lasso, SpikingLasso
from convexsnn.solve._engine.narrow import on_host_if_narrow
from convexsnn.solve._gradients import fits
from convexsnn.solve._gradients.transformable import transformable
from convexsnn.solve.solution import Solution

_MOST_RIDGED = 2048  # atoms in the compiled loop, where a ridge makes each longer by their number


class _Matrix:
    def __init__(self, A: Tensor, l2: float) -> None:
        self.A = A
        self.scale = nonzero((A.square().sum(0) + 2 * l2).sqrt())
        self.atoms = A.T.contiguous()
        self.wiring = DenseWiring(self.atoms / self.scale[:, None], 2 * l2 / self.scale**2)

    def synthesise(self, x: Tensor) -> Tensor:
        return rate_product(x, self.atoms)

    def analyse(self, signal: Tensor) -> Tensor:
        return signal @ self.A

    def least_curvature(self) -> float:
        gram = self.wiring.gram
        if gram is None or len(gram) > len(self.A):
            return float(self.wiring.ridge.min())
        rounding = len(gram) ** 2 * torch.finfo(gram.dtype).eps
        return max(float(torch.linalg.eigvalsh(gram)[0]) - rounding, 0.0)


@transformable(A=2, b=1)
@on_host_if_narrow
def lasso(
    A: Any,
    b: Any,
    l1: float,
    l2: float = 0.0,
    positive: bool = False,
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
    """Minimise ``½‖Ax - b‖² + l1‖x‖₁ + l2‖x‖²``, over x ≥ 0 if ``positive``. A is ``(*, m, n)``, b ``(*, m)``.

    ``residual`` is the duality gap over the objective, and ``dual`` is ``Ax - b``, shrunk to be feasible.
    With ``l1=0`` they are as for ``nnls``.
    """
    sparsity = inputs.weight("l1", l1)
    ridge = inputs.weight("l2", l2)
    systems = inputs.linear_systems(A, b)
    options = Options(tol, raw_tol, max_steps, polish, slide, differentiable, record, backend).checked(systems.dtype)

    def solve(A: Tensor, b: Tensor) -> outcome.Outcome:
        matrix = _Matrix(A, ridge)
        data = matrix, b, sparsity, ridge, bool(positive), systems.dtype
        if ridge and A.shape[1] > _MOST_RIDGED:
            return driver.solve(SpikingLasso(*data), systems.dtype, options)
        return compiled_lasso.solve(Lasso(*data), matrix.wiring, options)

    solution = outcome.by_matrix(solve, systems, options)
    return fits.lasso(solution, A, b, l1, l2, positive, systems) if differentiable else solution


def nnls(
    A: Any,
    b: Any,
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
    """Minimise ``½‖Ax - b‖²`` over x ≥ 0.

    ``residual`` is the projected gradient over that at 0. Once that meets ``tol``, it is also no less than the
    share of the objective that any other x could remove. ``dual`` is ``Aᵀ(b - Ax) ≤ 0``, for x ≥ 0.
    """
    return lasso(
        A,
        b,
        0.0,
        0.0,
        True,
        **Options(tol, raw_tol, max_steps, polish, slide, differentiable, record, backend)._asdict(),
    )
