"""The lasso on the sparse-coding network, for any dictionary."""

import functools
from typing import Protocol

import torch
from torch import Tensor

from convexsnn._arrays import on_host
from convexsnn.solve._engine import faces
from convexsnn.solve._engine.fit import GRADIENT_UNDERSTATES, gradient_scale, unexplained_share
from convexsnn.solve._engine.inputs import largest, ratio
from convexsnn.solve._engine.problem import Point, Problem
from convexsnn.solve._engine.rates import RateProblem, Wiring

_PRUNINGS = 4  # how often polishing drops the neurons whose rate came out with the wrong sign, and solves again


class _SolvableWiring(Wiring, Protocol):
    def solve_on(self, support: Tensor, residual: Tensor) -> Tensor: ...


class Dictionary(Protocol):
    """A on flat vectors, with the wiring of ``AᵀA + 2 l2 I`` after division by ``scale`` on both sides."""

    scale: Tensor

    @property
    def wiring(self) -> _SolvableWiring: ...

    def synthesise(self, x: Tensor) -> Tensor: ...

    def analyse(self, signal: Tensor) -> Tensor: ...

    def least_curvature(self) -> float:
        """A lower bound on the wiring's eigenvalues."""


class Lasso(Problem):
    """It judges points, and has no network of its own."""

    overstates = 4.0  # the duality gap is first order in the error of x, and the objective's excess second order

    def __init__(
        self, dictionary: Dictionary, b: Tensor, l1: float, l2: float, positive: bool, dtype: torch.dtype
    ) -> None:
        Problem.__init__(self, len(b), b.device)
        self.dictionary = dictionary
        self.b = b
        self.l1 = l1
        self.l2 = l2
        self.positive = positive
        self.dtype = dtype
        self.overlaps = dictionary.analyse(b).div_(dictionary.scale)  # of the unit atoms with b
        self.cost = l1 / dictionary.scale

    def landscape(self, item: int) -> faces.Landscape:
        cost = self.cost.expand(1 if self.positive else 2, -1)
        return faces.Landscape(self.dictionary.wiring, on_host(self.b[item]), on_host(cost), self.dtype)

    def _smooth_part(self, items: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``b - Ax``, and the value and minus the gradient of the objective without its l1 term."""
        error = self.b[items] - self.dictionary.synthesise(x)
        smooth = error.square().sum(1) / 2 + (self.l2 * x.square().sum(1) if self.l2 else 0)
        return error, smooth, self.dictionary.analyse(error).sub_(x, alpha=2 * self.l2)

    def _open_slope(self, x: Tensor, pull: Tensor) -> Tensor:
        """The part of ``pull`` that x is free to follow, for unit atoms."""
        return (torch.where(x > 0, pull, pull.clamp(min=0)) if self.positive else pull) / self.dictionary.scale

    def measure(self, items: Tensor, x: Tensor, dual: Tensor) -> Point:
        error, smooth, pull = self._smooth_part(items, x)
        sparsity = self.l1 * x.abs().sum(1)
        if self.l1 == 0:  # no cheap gap to be had: the projected gradient, against that at 0
            residual = ratio(largest(self._open_slope(x, pull)), gradient_scale(self.overlaps[items], self.b[items]))
            return Point(x, pull, smooth, residual, GRADIENT_UNDERSTATES * residual)
        # The dual point is the error, shrunk until it is feasible. This form of the gap does not cancel.
        shrink = self.l1 / (pull.amax(1) if self.positive else largest(pull)).clamp(min=self.l1)
        gap = (1 - shrink) ** 2 * smooth + sparsity - shrink * torch.linalg.vecdot(pull, x)
        residual = ratio(gap.clamp(min=0), smooth + sparsity)
        return Point(x, -shrink[:, None] * error, smooth + sparsity, residual, residual)

    def review(self, items: Tensor, x: Tensor, point: Point, tol: float) -> Point:
        residual = point.residual.clone()
        if self.l1 == 0 and (passed := residual <= tol).any():
            residual[passed] = residual[passed].maximum(self._shortfall(items[passed], x[passed], tol))
        if self.l1 > 0:  # rounding in Aᵀ(b - Ax) can swamp a small l1, and so hold up the gap of the right answer
            for place in (self.slid[items] & (residual > tol)).nonzero()[:, 0]:
                gap, dual = self._exact_gap(items[place, None], x[place, None], point.objective[place])
                if gap < residual[place]:
                    residual[place], point.dual[place] = gap, dual
        return point._replace(residual=residual)

    def _exact_gap(self, item: Tensor, x: Tensor, rounded_objective: Tensor) -> tuple[Tensor, Tensor]:
        """The relative gap at a face's own dual point, and that point."""
        proof = faces.certify(self.landscape(int(item)), on_host(x[0] * self.dictionary.scale))
        if proof is None:
            return x.new_tensor(torch.inf), self.b[item][0]
        objective = self._smooth_part(item, x)[1][0] + self.l1 * x.abs().sum()
        return ratio(proof.gap + (rounded_objective - objective).abs(), objective), -x.new_tensor(proof.error)

    @functools.cached_property
    def _least_curvature(self) -> float:
        return self.dictionary.least_curvature()

    def _shortfall(self, items: Tensor, x: Tensor, tol: float) -> Tensor:
        """Without l1, the share of the objective that a better x could remove. A small gradient does not bound it."""
        _, smooth, pull = self._smooth_part(items, x)
        a = x * self.dictionary.scale
        slope = self._open_slope(x, pull)
        error = (2 * smooth).sqrt()
        removable = torch.fmin(error, slope.norm(dim=1) / self._least_curvature**0.5)
        # That bound settles a well-conditioned batch at once. The others need a factorisation each.
        for place in (unexplained_share(removable, error, a, self.b[items]) > tol).nonzero()[:, 0]:
            proof = faces.certify(self.landscape(int(items[place])), on_host(a[place]))
            if proof is None:  # too large for a proof: look for a better point instead
                pulled = slope[place, None]
                step = self.dictionary.wiring.solve_on((a[place] != 0) | (pulled != 0), pulled)
                removable[place] = (step * pulled).sum().abs().sqrt()
            else:
                removable[place] = (2 * proof.gap) ** 0.5
        return unexplained_share(removable, error, a, self.b[items])


class SpikingLasso(Lasso, RateProblem):
    """With a network for the loop in torch."""

    def __init__(
        self, dictionary: Dictionary, b: Tensor, l1: float, l2: float, positive: bool, dtype: torch.dtype
    ) -> None:
        Lasso.__init__(self, dictionary, b, l1, l2, positive, dtype)
        sides = [self.overlaps] if positive else [self.overlaps, -self.overlaps]
        RateProblem.__init__(self, dictionary.wiring, torch.stack(sides, dim=1).sub_(self.cost))

    def read(self, items: Tensor) -> tuple[Tensor, Tensor]:
        return self.a[items] / self.dictionary.scale, self.b[items]  # measure derives the dual from x

    def polish(self, items: Tensor, x: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        a = self.a[items]
        drive = self.drive[items]
        sign = a.sign() * (self.l1 > 0 or self.positive)  # otherwise a rate may cross zero
        drive = drive[:, 0] if self.positive else torch.where(a < 0, -drive[:, 1], drive[:, 0])
        rows = torch.arange(len(a), device=a.device)
        for _ in range(_PRUNINGS):
            now = a[rows]
            now += self.dictionary.wiring.solve_on(now != 0, drive[rows] - self.wiring.apply(now))
            wrong = now * sign[rows] < 0
            a[rows] = now.masked_fill_(wrong, 0)
            rows = rows[wrong.any(1)]
            if not len(rows):
                break
        return a / self.dictionary.scale, dual
