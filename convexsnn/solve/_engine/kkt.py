"""A quadratic program as the user stated it: its KKT residuals, its polish, and proofs that it has no solution."""

from dataclasses import dataclass

import torch
from torch import Tensor

from convexsnn.solve._engine.dense import BLOCK_ENTRIES
from convexsnn.solve._engine.inputs import largest, nonzero, ratio
from convexsnn.solve._engine.problem import Point

# The rough residual asks only whether the spikes are near. It holds small terms against these larger shares of the
# largest, and is multiplied so that raw_tol in it gives about raw_tol in the objective.
_ROUGH_FLOOR, _ROUGH_ROW_FLOOR, _ROUGH_FACTOR = 1e-2, 1.0, 5

_PRUNINGS = 3  # rounds of dropping wrong signs; if more are needed, the spikes are not near yet
_RIDGE = 1e-11  # keeps the KKT system regular on dependent rows and flat directions, and stays near the spikes' point
_REFINEMENTS = 4  # which remove the ridge's bias

# A proof is guessed from the rates with loose tolerances, cleaned by a projection, and checked with tight ones.
_PART_OF_GROWTH = 1e-3  # of the fastest-growing multiplier, for a row to be in the guess of a contradiction
_ALONG_A_WALL = 0.05  # a step whose approach to a wall is below this share of its length runs along it
_SURVIVING = 1e-3  # of a step that must be left after the projection, or the ray is made of rounding
_ZERO = 1e-10  # of its terms, for what must vanish in a proof
_CONTRADICTION, _DESCENT = 1e-9, 1e-7  # of their terms, for what must not: well above _ZERO
_RANK = 1e-12  # of the largest singular value, for the projection to remove a direction


@dataclass
class Program:
    """``min ½xᵀPx + qᵀx`` with ``lower ≤ Ax ≤ upper``. The vectors have one row an item."""

    P: Tensor
    q: Tensor
    A: Tensor
    lower: Tensor
    upper: Tensor
    floor: float  # a term is measured against its own size, but no less than this share of the largest

    def __post_init__(self) -> None:
        self.lengths, self.curvature = nonzero(largest(self.A)), self.P.abs().max()
        # The size of x where x itself is 0: the least that the data suggest, so that a huge bound sets nothing.
        bounds = torch.cat([self.lower, self.upper], dim=1).abs() / self.lengths.repeat(2)
        hints = torch.cat([bounds, (largest(self.q) / self.curvature)[:, None]], dim=1)
        least = torch.where(hints > 0, hints, torch.inf).amin(1)
        self.natural = torch.where(least.isfinite(), least, 1)

    def in_units(self, units: Tensor) -> "Program":
        """The same program for ``x / units``."""
        P = self.P * units * units[:, None]
        return Program(P, self.q * units, self.A * units, self.lower, self.upper, self.floor)

    def violation(self, items: Tensor, x: Tensor) -> Tensor:
        value = x @ self.A.T
        return torch.maximum(self.lower[items] - value, value - self.upper[items]).clamp(min=0)

    def bound(self, items: Tensor, y: Tensor) -> Tensor:
        """The bound that each multiplier presses on, and 0 where it is 0."""
        return torch.where(y > 0, self.upper[items], torch.where(y < 0, self.lower[items], 0))

    def measure(self, items: Tensor, x: Tensor, y: Tensor) -> Point:
        q, size = self.q[items], torch.maximum(largest(x), self.natural[items])
        y = torch.where(self.bound(items, y).isfinite(), y, 0)
        bound, slope, reaction, violation = self.bound(items, y), x @ self.P, y @ self.A, self.violation(items, x)
        force = torch.maximum(largest(slope), largest(q))
        imbalance = slope + q + reaction
        quadratic, linear = (x * slope).sum(1), (x * q).sum(1)
        gap = (y * (bound - x @ self.A.T)).abs().sum(1) + (x * imbalance).sum(1).abs()

        def residual(floor: float, row_floor: float) -> Tensor:
            strength = torch.maximum(force, floor * self.curvature * size)
            strength = torch.where(strength > 0, strength, torch.inf)  # with no objective, any feasible x is best
            terms = torch.maximum(torch.maximum(quadratic, linear.abs()), floor * strength * size)
            rows = torch.maximum(x.abs() @ self.A.abs().T, row_floor * self.lengths * size[:, None])
            parts = (largest(ratio(violation, rows)), ratio(largest(imbalance), strength), ratio(gap, terms))
            return torch.stack(parts).amax(0)

        rough = _ROUGH_FACTOR * residual(_ROUGH_FLOOR, _ROUGH_ROW_FLOOR)
        return Point(x, y, quadratic / 2 + linear, residual(self.floor, self.floor), rough)

    def polish(self, items: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The point nearest (x, y) that meets the KKT equations, with the rows where y ≠ 0 at their bounds."""
        fixed = (self.lower == self.upper)[items]
        sign, bound = y.sign(), torch.where(fixed, self.upper[items], self.bound(items, y))
        active, x, y = (y != 0) | fixed, x.clone(), y.clone()
        for part in torch.arange(len(x), device=x.device).split(max(1, BLOCK_ENTRIES // sum(self.A.shape) ** 2)):
            for _ in range(_PRUNINGS):  # a neuron whose multiplier comes out with the wrong sign only grazed its bound
                x[part], y[part] = self._on_face(
                    items[part], x[part], y[part] * active[part], active[part], bound[part]
                )
                wrong = (y * sign < 0) & ~fixed
                active, part = active & ~wrong, part[wrong[part].any(1)]
                if not len(part):
                    break
        return x, y * active

    def _on_face(self, items: Tensor, x: Tensor, y: Tensor, active: Tensor, bound: Tensor) -> tuple[Tensor, Tensor]:
        inside, index = active.to(x.dtype).topk(int(active.sum(1).max()), dim=1)
        size = torch.maximum(largest(x), self.natural[items])[:, None]
        force = nonzero(torch.maximum(self.curvature * size, largest(self.q[items])[:, None]))
        scale, n = inside / self.lengths[index], x.shape[1]
        rows = self.A[index] * scale[..., None]
        top = torch.cat([self.P * (size / force)[..., None], rows.mT], dim=2)
        system = torch.cat([top, torch.cat([rows, torch.diag_embed(inside - 1)], dim=2)], dim=1)
        wanted = torch.cat([-self.q[items] / force, bound.gather(1, index).nan_to_num(0, 0, 0) * scale / size], dim=1)
        z = torch.cat([x / size, y.gather(1, index) * self.lengths[index] * inside / force], dim=1)
        regulariser = torch.cat([torch.ones_like(x), -torch.ones_like(inside)], dim=1)
        factor, pivots, _ = torch.linalg.lu_factor_ex(system + torch.diag_embed(_RIDGE * regulariser))
        for _ in range(_REFINEMENTS):
            z = z + torch.linalg.lu_solve(factor, pivots, wanted[..., None] - system @ z[..., None])[..., 0]
        return z[:, :n] * size, torch.zeros_like(y).scatter_(1, index, z[:, n:] * scale * force)

    def proves_infeasible(self, item: Tensor, growth: Tensor) -> bool:
        """Whether the multipliers' ``growth``, cleared of its net force, is a Farkas certificate."""
        fixed = self.lower[item] == self.upper[item]
        y = growth * self.lengths
        rows = ((y.abs() > _PART_OF_GROWTH * largest(y)) & self.bound(item, y).isfinite()) | fixed
        basis, y = (self.A / self.lengths[:, None])[rows], y * rows
        y[rows] = _without_range(basis, y[rows])
        y = y * (y.abs() > _ZERO * largest(y)) / self.lengths
        terms = y * self.bound(item, y)
        return bool(
            (largest(y @ self.A) <= _ZERO * largest(y * self.lengths))
            & (terms.sum() < -_CONTRADICTION * terms.abs().sum())
        )

    def proves_ray(self, item: Tensor, step: Tensor, y: Tensor) -> bool:
        """Whether ``step``, kept on the walls that fired, goes downhill for ever without meeting another."""
        rows = self.A / self.lengths[:, None]
        approach = rows @ step
        walls = (y != 0) & (approach.abs() < _ALONG_A_WALL * largest(step)) | (self.lower[item] == self.upper[item])
        ray = _without_range(torch.cat([rows[walls], self.P / nonzero(self.curvature)]).T, step)
        approach, slack = rows @ ray, _ZERO * largest(ray)
        blocked = (approach > slack) & self.upper[item].isfinite() | (approach < -slack) & self.lower[item].isfinite()
        downhill = self.q[item] @ ray < -_DESCENT * largest(self.q[item]) * largest(ray)
        return bool((largest(ray) > _SURVIVING * largest(step)) & downhill & ~blocked.any())


def _without_range(matrix: Tensor, vector: Tensor) -> Tensor:
    U, S, _ = torch.linalg.svd(matrix, full_matrices=False)
    U = U[:, _RANK * largest(S) < S]
    return vector - U @ (U.T @ vector)
