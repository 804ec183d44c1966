"""Basis pursuit: the dual v climbs bᵀv inside the walls |Aᵀv| ≤ 1, and x is the rate at which it hits them.

This is Chou, Chung and Lu's network with a leak towards the last v, which makes each climb a proximal step
that ends, and so lets the jump shrink.
"""

from typing import Any

import torch
from torch import Tensor

from convexsnn._arrays import on_host
from convexsnn.solve._engine import driver, faces, inputs, outcome
from convexsnn.solve._engine.dense import DenseWiring
from convexsnn.solve._engine.inputs import Options, largest, nonzero, ratio
from convexsnn.solve._engine.narrow import on_host_if_narrow
from convexsnn.solve._engine.problem import Point
from convexsnn.solve._engine.rates import RateProblem
from convexsnn.solve._gradients import fits
from convexsnn.solve._gradients.transformable import transformable
from convexsnn.solve.solution import Solution, Status

_WHITEN = 1e9  # m²n up to which the rows are made orthonormal, in under a second; beyond it they are only normalised
_RANK = 1e-13  # of the largest singular value, for rows to count as independent

_MISS_UNDERSTATES = 3  # a miss of b leaves x about so many times further off, which raw_tol is about
_NO_RATE = 1e-10  # of the largest, for a polished entry that is only rounding
_PRUNINGS = 2  # rounds of dropping wrong signs; if more are needed, the spikes are not near yet

_OUTSIDE = 1e-6  # of b beyond A's range that makes a problem infeasible: the default tol
_UNREACHED = 1e-9  # of the miss, for its overlap with every atom, if the range is not known
_NEAREST = 1e-3  # an infeasible item spikes on until it is this near the best fit, which it then returns

# A climb is over when the voltage error is small against the push that the miss gives, and moves v by no more than
# this share of the way to a wall.
_SMALL_AGAINST_PUSH, _SMALL_AGAINST_WALLS = 0.2, 0.1
# The reach is how many times the distance to the walls a climb would go if unhindered.
_FIRST_REACH = 4  # so that the first climb meets several walls
_CROWDED_REACH = 30  # above it, an x with too many entries sheds them too slowly; below it, v would crawl
_LARGEST_REACH = 1e6  # beyond it, the walls are lost in the rounding of the drive


def _orthonormal_rows(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """``matrix = triangleᵀ rows``. Taking the longest columns first keeps the digits of the short ones."""
    order = matrix.norm(dim=0).argsort(descending=True)
    basis, triangle = torch.linalg.qr(matrix.T[order])
    return basis[order.argsort()].T * matrix.any(0), triangle


class _Pursuit(RateProblem):
    def __init__(self, A: Tensor, b: Tensor) -> None:
        self.A, self.b = A, b
        atoms = self._precondition()
        self.scale = nonzero(atoms.norm(dim=0))
        self.dense = DenseWiring((atoms / self.scale).T.contiguous())
        self.goal = b / self.lengths if self.mixing is None else b / self.lengths @ self.mixing
        self.centre = torch.zeros_like(self.goal)
        self.pace = _FIRST_REACH / nonzero(largest(self.goal @ atoms))[:, None]
        super().__init__(self.dense, self._drive(torch.arange(len(b), device=b.device)))

    def _precondition(self) -> Tensor:
        """A with its rows divided by ``lengths``, and if it is small enough, made orthonormal by ``mixing``."""
        A = self.A
        # Rank and range are judged on unit columns, where a short one counts as much as a long one.
        units = nonzero((A / nonzero(A.norm(dim=1, keepdim=True))).norm(dim=0))
        self.lengths = nonzero((A / units).norm(dim=1))
        self.mixing = None
        atoms = A / self.lengths[:, None]
        b = self.b / self.lengths
        if len(A) * A.numel() > _WHITEN:
            return atoms
        U, S, Vh = torch.linalg.svd(atoms / units, full_matrices=False)
        rank = _RANK * S[0] < S
        U = U[:, rank]
        S = S[rank]
        Vh = Vh[rank]
        atoms, triangle = _orthonormal_rows(Vh * units * A.any(0))
        self.mixing = torch.linalg.solve_triangular(triangle, U / S, upper=True, left=False)
        self.outside = (b - b @ U @ U.T).norm(dim=1) > _OUTSIDE * b.norm(dim=1)
        return atoms

    def _drive(self, items: Tensor) -> Tensor:
        match = (self.goal[items] + self.centre[items] / self.pace[items]) @ self.dense.rows.T
        return torch.stack([match, -match], dim=1) - (1 / (self.scale * self.pace[items]))[:, None]

    def landscape(self, item: int) -> faces.Landscape:
        target = self.goal[item] + self.centre[item] / self.pace[item]
        cost = (1 / (self.scale * self.pace[item])).expand(2, -1)
        return faces.Landscape(self.dense, on_host(target), on_host(cost))

    def _miss(self, items: Tensor, a: Tensor) -> Tensor:
        return self.goal[items] - a @ self.dense.rows

    def _dual(self, v: Tensor) -> Tensor:
        return -(v if self.mixing is None else v @ self.mixing.T) / self.lengths

    def read(self, items: Tensor) -> tuple[Tensor, Tensor]:
        a = self.a[items]
        return a / self.scale, self._dual(self.centre[items] + self.pace[items] * self._miss(items, a))

    def measure(self, items: Tensor, x: Tensor, dual: Tensor) -> Point:
        b = self.b[items]
        size = x.abs().sum(1)
        dual = dual / largest(dual @ self.A).clamp(min=1)[:, None]
        miss = ratio(((x @ self.A.T - b) / self.lengths).norm(dim=1), (b / self.lengths).norm(dim=1))
        bound = -(b * dual).sum(1)
        residual = torch.maximum(miss, ratio((size - bound).abs(), torch.maximum(size, bound.abs())))
        return Point(x, dual, size, residual, torch.maximum(_MISS_UNDERSTATES * miss, residual))

    def review(self, items: Tensor, x: Tensor, point: Point, tol: float) -> Point:
        """Where rows are nearly parallel, an x far from every solution misses b by little. Orthonormal rows show it."""
        miss = ratio(self._miss(items, x * self.scale).norm(dim=1), self.goal[items].norm(dim=1))
        return point._replace(residual=point.residual.maximum(miss * (point.residual <= tol)))

    def polish(self, items: Tensor, x: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        a = self.a[items]
        rows = self.dense.rows
        v = self.centre[items] + self.pace[items] * self._miss(items, a)
        sign = a.sign()
        for _ in range(_PRUNINGS):
            a = a + self.dense.solve_on(a != 0, self._miss(items, a) @ rows.T)
            a = a * (a * sign > _NO_RATE * largest(a)[:, None])
        v = v + self.dense.solve_on(a != 0, sign / self.scale - v @ rows.T) @ rows
        return a / self.scale, self._dual(v)

    def advance(self, items: Tensor) -> Tensor:
        miss = self._miss(items, self.a[items])
        error = self.voltages(items).error
        push = largest(miss @ self.dense.rows.T)
        self.status[items[self._stranded(items, miss.norm(dim=1), push)]] = Status.INFEASIBLE
        small_for_x = error <= _SMALL_AGAINST_PUSH * push
        small_for_v = error * self.pace[items, 0] * self.scale.max() <= _SMALL_AGAINST_WALLS
        climbed = small_for_x & small_for_v
        items = items[climbed]
        self.centre[items] += self.pace[items] * miss[climbed]
        self._adjust_pace(items)
        self.move_drive(items, self._drive(items))
        return items

    def _stranded(self, items: Tensor, miss: Tensor, push: Tensor) -> Tensor:
        """Where what is left of b is beyond every atom's reach."""
        size = self.goal[items].norm(dim=1)
        if self.mixing is not None:
            return self.outside[items] & (miss <= _NEAREST * size)
        return (miss > _OUTSIDE * size) & (push <= _UNREACHED * miss)

    def _adjust_pace(self, items: Tensor) -> None:
        """With more neurons firing than a vertex has, x still has to move, and it moves as 1 / pace."""
        crowded = (self.a[items] != 0).sum(1) > self.goal.shape[1]
        reach = self.pace[items, 0] * self.goal[items].norm(dim=1) * self.scale.max()
        slow_down = crowded & (reach > _CROWDED_REACH)
        speed_up = ~crowded & (reach < _LARGEST_REACH)
        self.pace[items[slow_down]] /= 2
        self.pace[items[speed_up]] *= 2


@transformable(A=2, b=1)
@on_host_if_narrow
def basis_pursuit(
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
    """Minimise ``‖x‖₁`` subject to ``Ax = b``. A is ``(*, m, n)``, b ``(*, m)``.

    ``residual`` is the larger of the relative miss of b and the relative duality gap. ``dual`` has OSQP's
    sign: ``|Aᵀ dual| ≤ 1``, and ``-bᵀ dual`` is a lower bound on the objective.
    """
    systems = inputs.linear_systems(A, b)
    options = Options(tol, raw_tol, max_steps, polish, slide, differentiable, record, backend).checked(systems.dtype)
    solution = outcome.by_matrix(lambda A, b: driver.solve(_Pursuit(A, b), systems.dtype, options), systems, options)
    return fits.pursuit(solution, A, b, systems) if differentiable else solution
