"""Basis pursuit: the dual v climbs bᵀv inside the walls |Aᵀv| ≤ 1, and x is the rate at which it hits them.

This is Chou, Chung and Lu's network with a leak towards the last v, which makes each climb a proximal step
that ends, and so lets the jump shrink.
"""

from typing import Any

import torch
from torch import Tensor

from convexsnn._arrays import on_host
from convexsnn.solve import _faces, _inputs
from convexsnn.solve._dense import DenseWiring
from convexsnn.solve._driver import Point, solve
from convexsnn.solve._inputs import Options, largest, nonzero, ratio
from convexsnn.solve._rates import RateProblem
from convexsnn.solve.solution import Solution, Status

_WHITEN = 1e9  # m²n up to which the rows are made orthonormal; beyond it they are only normalised


def _orthonormal_rows(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """``matrix = triangleᵀ rows``. Taking the longest columns first keeps the digits of the short ones."""
    order = matrix.norm(dim=0).argsort(descending=True)
    basis, triangle = torch.linalg.qr(matrix.T[order])
    return basis[order.argsort()].T * matrix.any(0), triangle


class _Pursuit(RateProblem):
    def __init__(self, A: Tensor, b: Tensor) -> None:
        # Rank and range are judged on unit columns, where a short one counts as much as a long one.
        self.A, self.b, units = A, b, nonzero((A / nonzero(A.norm(dim=1, keepdim=True))).norm(dim=0))
        self.lengths = nonzero((A / units).norm(dim=1))
        self.mixing, atoms = None, A / self.lengths[:, None]
        if len(A) * A.numel() <= _WHITEN:
            U, S, Vh = torch.linalg.svd(atoms / units, full_matrices=False)
            rank = 1e-13 * S[0] < S
            atoms, triangle = _orthonormal_rows(Vh[rank] * units * A.any(0))
            self.mixing = torch.linalg.solve_triangular(triangle, U[:, rank] / S[rank], upper=True, left=False)
        self.scale = nonzero(atoms.norm(dim=0))
        self.dense = DenseWiring((atoms / self.scale).T.contiguous())
        self.goal = b / self.lengths if self.mixing is None else b / self.lengths @ self.mixing
        self.centre, self.pace = torch.zeros_like(self.goal), 4 / nonzero(largest(self.goal @ atoms))[:, None]
        super().__init__(self.dense, self._drive(torch.arange(len(b), device=b.device)))
        if self.mixing is not None:
            outside = b / self.lengths - b / self.lengths @ U[:, rank] @ U[:, rank].T
            self.outside = outside.norm(dim=1) > 1e-6 * (b / self.lengths).norm(dim=1)

    def _drive(self, items: Tensor) -> Tensor:
        match = (self.goal[items] + self.centre[items] / self.pace[items]) @ self.dense.rows.T
        return torch.stack([match, -match], dim=1) - (1 / (self.scale * self.pace[items]))[:, None]

    def landscape(self, item: int) -> _faces.Landscape:
        target = self.goal[item] + self.centre[item] / self.pace[item]
        cost = (1 / (self.scale * self.pace[item])).expand(2, -1)
        return _faces.Landscape(self.dense, on_host(target), on_host(cost))

    def _miss(self, items: Tensor, a: Tensor) -> Tensor:
        return self.goal[items] - a @ self.dense.rows

    def _dual(self, v: Tensor) -> Tensor:
        return -(v if self.mixing is None else v @ self.mixing.T) / self.lengths

    def read(self, items: Tensor) -> tuple[Tensor, Tensor]:
        a = self.a[items]
        return a / self.scale, self._dual(self.centre[items] + self.pace[items] * self._miss(items, a))

    def measure(self, items: Tensor, x: Tensor, dual: Tensor) -> Point:
        b, size = self.b[items], x.abs().sum(1)
        dual = dual / largest(dual @ self.A).clamp(min=1)[:, None]
        miss = ratio(((x @ self.A.T - b) / self.lengths).norm(dim=1), (b / self.lengths).norm(dim=1))
        bound = -(b * dual).sum(1)
        residual = torch.maximum(miss, ratio((size - bound).abs(), torch.maximum(size, bound.abs())))
        return Point(x, dual, size, residual, torch.maximum(3 * miss, residual))

    def review(self, items: Tensor, x: Tensor, point: Point, tol: float) -> Point:
        """Where rows are nearly parallel, an x far from every solution misses b by little. Orthonormal rows show it."""
        miss = ratio(self._miss(items, x * self.scale).norm(dim=1), self.goal[items].norm(dim=1))
        return point._replace(residual=point.residual.maximum(miss * (point.residual <= tol)))

    def polish(self, items: Tensor, x: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        a, rows = self.a[items], self.dense.rows
        v, sign = self.centre[items] + self.pace[items] * self._miss(items, a), a.sign()
        for _ in range(2):
            a = a + self.dense.solve_on(a != 0, self._miss(items, a) @ rows.T)
            a = a * (a * sign > 1e-10 * largest(a)[:, None])
        v = v + self.dense.solve_on(a != 0, sign / self.scale - v @ rows.T) @ rows
        return a / self.scale, self._dual(v)

    def advance(self, items: Tensor) -> Tensor:
        miss, error = self._miss(items, self.a[items]), self.voltages(items)[2]
        push, size = largest(miss @ self.dense.rows.T), self.goal[items].norm(dim=1)
        stranded = (miss.norm(dim=1) > 1e-6 * size) & (push <= 1e-9 * miss.norm(dim=1))  # no atom reaches it
        if self.mixing is not None:
            stranded = self.outside[items] & (miss.norm(dim=1) <= 1e-3 * size)
        self.status[items[stranded]] = Status.INFEASIBLE
        ready = (error <= 0.2 * push) & (error * self.pace[items, 0] * self.scale.max() <= 0.1)
        items = items[ready]
        self.centre[items] += self.pace[items] * miss[ready]
        # With more neurons firing than a vertex has, x still has to slide, and it slides as 1 / pace.
        crowded = (self.a[items] != 0).sum(1) > miss.shape[1]
        reach = self.pace[items, 0] * size[ready] * self.scale.max()
        self.pace[items, 0] *= torch.where(crowded, torch.where(reach > 30, 0.5, 1), torch.where(reach < 1e6, 2, 1))
        self.move_drive(items, self._drive(items))
        return items


def basis_pursuit(
    A: Any,
    b: Any,
    *,
    tol: float | None = None,
    raw_tol: float = 1e-2,
    max_steps: int | None = None,
    polish: bool = True,
    record: bool = False,
    backend: str = "auto",
) -> Solution:
    """Minimise ``‖x‖₁`` subject to ``Ax = b``. A is ``(m, n)``, b ``(*, m)``.

    ``residual`` is the larger of the relative miss of b and the relative duality gap. ``dual`` has OSQP's
    sign: ``|Aᵀ dual| ≤ 1``, and ``-bᵀ dual`` is a lower bound on the objective.
    """
    A, b, batch, dtype = _inputs.linear_system(A, b)
    return solve(_Pursuit(A, b), batch, dtype, Options(tol, raw_tol, max_steps, polish, record, backend))
