"""Basis pursuit: the dual v climbs bᵀv inside the walls |Aᵀv| ≤ 1, and x is the rate at which it hits them.

This is Chou, Chung and Lu's network with a leak towards the last v, which makes each climb a proximal step
that ends, and so lets the jump shrink.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.solve import _implicit as implicit
from convexsnn.solve import _inputs as inputs
from convexsnn.solve._implicit import live, times
from convexsnn.solve._inputs import Options, Systems, nonzero
from convexsnn.solve._transforms import on_host_if_narrow, transformable
from convexsnn.solve.core import pacing
from convexsnn.solve.core.batch import Batch, settings_of
from convexsnn.solve.core.loop import PlainSolver
from convexsnn.solve.core.problem import INFEASIBLE
from convexsnn.solve.core.slide import Precision
from convexsnn.solve.core.spikes import dense_network, place_of_spikes
from convexsnn.solve.solution import Solution

_PRECISION = Precision(dependent=1e-13, margin=1e-14)  # as for a lasso in float64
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
_MOST_CLIMBS = 600  # with slides, after which an item gives up. Each may take no spike, so the budget would not end it.


def _orthonormal_rows(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """``matrix = triangleᵀ rows``. Taking the longest columns first keeps the digits of the short ones."""
    order = matrix.norm(dim=0).argsort(descending=True)
    basis, triangle = torch.linalg.qr(matrix.T[order])
    return basis[order.argsort()].T * matrix.any(0), triangle


def _norm(values: Array) -> float:
    return float(np.linalg.norm(values))


def _largest(values: Array) -> float:
    return float(np.abs(values).max(initial=0))


def _ratio(error: float, scale: float) -> float:
    return error and (error / scale if scale else np.inf)


class _Walls:
    """A with its rows divided by ``lengths``, and if it is small enough, made orthonormal by ``mixing``."""

    def __init__(self, matrix: Array) -> None:
        self.A = matrix
        A = torch.from_numpy(matrix)
        # Rank and range are judged on unit columns, where a short one counts as much as a long one.
        units = nonzero((A / nonzero(A.norm(dim=1, keepdim=True))).norm(dim=0))
        lengths = nonzero((A / units).norm(dim=1))
        columns = A / lengths[:, None]
        self.lengths = lengths.numpy()
        self.mixing: Array | None = None
        if len(A) * A.numel() <= _WHITEN:
            U, S, Vh = torch.linalg.svd(columns / units, full_matrices=False)
            rank = _RANK * S[0] < S
            columns, triangle = _orthonormal_rows(Vh[rank] * units * A.any(0))
            self.mixing = torch.linalg.solve_triangular(triangle, U[:, rank] / S[rank], upper=True, left=False).numpy()
            self.range = U[:, rank].numpy()
        scale = nonzero(columns.norm(dim=0))
        self.scale = scale.numpy()
        self.atoms = (columns / scale).T.contiguous().numpy()


class _Pursuit(PlainSolver):
    """The network's error is v over ``pace``, and ``goal`` is b in the walls' coordinates."""

    def __init__(self, walls: _Walls, b: Array, where: tuple[str, torch.device]) -> None:
        net = dense_network(walls.atoms, _PRECISION, *where)
        net.take_atoms()
        super().__init__(net, len(walls.atoms), len(walls.A), proximal=True)
        self.walls = walls
        self.b = b

    def pose(self) -> None:
        walls = self.walls
        self.goal = b = self.b[self.item] / walls.lengths
        if walls.mixing is not None:
            self.goal = b @ walls.mixing
            self.outside = _norm(b - walls.range @ (b @ walls.range)) > _OUTSIDE * _norm(b)
        self.pace = _FIRST_REACH / (_largest(walls.atoms @ self.goal * walls.scale) or 1.0)
        self.climbs = 0
        self._aim_from(np.zeros_like(self.goal))

    def _aim_from(self, v: Array) -> None:
        self.net.target[:] = self.goal + v / self.pace
        self.net.positive_cost[:] = self.net.negative_cost[:] = 1 / (self.walls.scale * self.pace)

    def _miss(self, rates: Array) -> Array:
        (used,) = rates.nonzero()
        return self.goal - rates[used] @ self.walls.atoms[used]

    def judge(self) -> None:
        self._measure(self.net.rates, self.pace * self.net.error)

    def _measure(self, rates: Array, v: Array) -> None:
        walls = self.walls
        point = self.latest
        b = self.b[self.item]
        point.x[:] = rates / walls.scale
        x = self.as_returned(point.x)
        (used,) = x.nonzero()
        dual = -(v if walls.mixing is None else walls.mixing @ v) / walls.lengths
        point.dual[:] = dual / max(_largest(dual @ walls.A), 1)
        point.objective = np.abs(x).sum()
        miss = _ratio(_norm((walls.A[:, used] @ x[used] - b) / walls.lengths), _norm(b / walls.lengths))
        bound = -b @ point.dual
        point.residual = max(miss, _ratio(abs(point.objective - bound), max(point.objective, abs(bound))))
        point.rough = max(_MISS_UNDERSTATES * miss, point.residual)
        # Where rows are nearly parallel, an x far from every solution misses b by little. Orthonormal rows show it.
        if point.residual <= self.settings.tol:
            point.residual = max(point.residual, _ratio(_norm(self._miss(rates)), _norm(self.goal)))

    def _step_on(self, used: Array, overlaps: Array) -> Array:
        """The mix of those atoms that has these overlaps with them."""
        if not len(overlaps):
            return overlaps
        atoms, wanted = (torch.from_numpy(value)[None] for value in (self.walls.atoms[used], overlaps))
        return implicit.solve_on_atoms(atoms, 0.0, wanted, torch.ones_like(wanted))[0].numpy()

    def review(self) -> None:
        """Polish: the atoms in use meet the goal, and v lies on their walls."""
        atoms = self.walls.atoms
        rates = self.net.rates.copy()
        sign = np.sign(rates)
        v = self.pace * self.net.error
        for _ in range(_PRUNINGS):
            used = rates != 0
            rates[used] += self._step_on(used, atoms[used] @ self._miss(rates))
            rates *= rates * sign > _NO_RATE * _largest(rates)
        used = rates != 0
        v += self._step_on(used, (sign / self.walls.scale)[used] - atoms[used] @ v) @ atoms[used]
        latest = self.latest.saved()
        self._measure(rates, v)
        self.offer()
        self.latest.restore(latest)

    def move_on(self) -> bool:
        net = self.net
        miss = self._miss(net.rates)
        push = _largest(self.walls.atoms @ miss)
        if self._is_stranded(_norm(miss), push):
            self.status = INFEASIBLE
            return False
        small_for_x = net.worst <= _SMALL_AGAINST_PUSH * push
        small_for_v = net.worst * self.pace * self.walls.scale.max() <= _SMALL_AGAINST_WALLS
        if self.progress.slid:
            self.review()
            self.climbs += 1
            self.progress.ended |= self.climbs >= _MOST_CLIMBS
        elif not (small_for_x and small_for_v):
            return False
        v = self.pace * net.error
        self._adjust_pace()
        self._aim_from(v)
        return True

    def _is_stranded(self, miss: float, push: float) -> bool:
        """Whether what is left of b is beyond every atom's reach."""
        size = _norm(self.goal)
        if self.walls.mixing is not None:
            return self.outside and miss <= _NEAREST * size
        return miss > _OUTSIDE * size and push <= _UNREACHED * miss

    def _adjust_pace(self) -> None:
        """With more neurons firing than a vertex has, x still has to move, and it moves as 1 / pace."""
        crowded = np.count_nonzero(self.net.rates) > len(self.goal)
        reach = self.pace * _norm(self.goal) * self.walls.scale.max()
        if crowded and reach > _CROWDED_REACH:
            self.pace /= 2
        elif not crowded and reach < _LARGEST_REACH:
            self.pace *= 2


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
    options = Options(tol, raw_tol, max_steps, polish, slide, differentiable, record, backend).checked()
    m, n = systems.A.shape[1:]
    where = place_of_spikes(backend, systems.device)
    settings = settings_of(options, systems.dtype, pacing.default_steps(2 * n), pacing.LEAST_STAGES)
    batch = Batch(len(systems.b), n, m, settings)
    for matrix, items in systems.by_matrix():
        batch.run([_Pursuit(_Walls(matrix), systems.b, where)], items)
    solution = batch.solution(systems.batch, systems.device)
    return _with_gradients(solution, A, b, systems) if differentiable else solution


def _adjoint(matrix_of: Array, atoms: Tensor, support: Tensor, grad: Tensor) -> tuple[Tensor]:
    found = grad.new_zeros(len(grad), atoms.shape[2])
    for items, index, inside, used in implicit.atoms_in_use(matrix_of, atoms, support):
        scale = inside / nonzero(used.norm(dim=2))
        # A square system has the same solution at any weight of its equations, so even ones lose no digit.
        square = (inside.sum(1) == used.shape[2])[:, None]
        weight = torch.where(square, 1 / nonzero((used * scale[..., None]).norm(dim=1)), 1)
        inverse = torch.linalg.pinv(used * scale[..., None] * weight[:, None], rtol=implicit.RANK)
        found[items[:, 0]] = weight * times(inverse, -grad[items, index] * scale)
    return (found,)


def _dual_adjoint(matrix_of: Array, atoms: Tensor, support: Tensor, grad: Tensor) -> tuple[Tensor]:
    found = grad.new_zeros(support.shape)
    for items, index, inside, used in implicit.atoms_in_use(matrix_of, atoms, support):
        found[items, index] = implicit.solve_on_atoms(used, 0.0, -times(used, grad[items[:, 0]]), inside)
    return (found,)


def _with_gradients(solution: Solution, A: Any, b: Any, systems: Systems) -> Solution:
    """The atoms in use go on meeting b, or as much of it as they can. The dual stays on their walls."""
    if not implicit.wanted(A, b):
        return solution
    x = solution.x.double().clone()
    A, dual = live(A, x.device), solution.dual.double().clone()
    miss = times(A, x) - live(b, x.device)
    in_use = systems.matrix_of, implicit.kept_atoms(systems), (x != 0).reshape(-1, x.shape[-1])
    solution = implicit.attached(solution, [miss], partial(_adjoint, *in_use), (dual * miss).sum(-1))
    walls = times(A.mT, dual) + 0 * miss.sum(-1, keepdim=True)  # b moves no wall, but asking for that must not fail
    return implicit.with_dual(solution, [walls], partial(_dual_adjoint, *in_use))
