"""A quadratic program as a network: one neuron for each bound, whose rate is its multiplier.

Where P is singular or nearly so, the network solves a proximal step ``+ ½ Σ proximity (x - centre)²``. The steps grow
longer as they go on: by a weaker proximity, or for a linear objective by a greater weight on it.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.records import Flags, Integers, Matrix, Reals, Record, compiled, helper
from convexsnn.solve import _implicit as implicit
from convexsnn.solve import _inputs as inputs
from convexsnn.solve._implicit import live
from convexsnn.solve.core.algebra import add, add_mix, assign, clear, dot, largest, multiply, ratio, times
from convexsnn.solve.core.loop import Solver
from convexsnn.solve.core.problem import INFEASIBLE, OPTIMAL, UNBOUNDED, UNCONVERGED
from convexsnn.solve.core.slide import DenseNetwork, Precision
from convexsnn.solve.core.spikes import dense_network
from convexsnn.solve.problems import curvature, proofs
from convexsnn.solve.problems.frames import Frame, Matrices, read_multipliers
from convexsnn.solve.problems.proofs import EvenProgram
from convexsnn.solve.problems.residuals import EXACT, Conditions
from convexsnn.solve.solution import Solution, Status

_PRECISION = Precision(dependent=1e-11, margin=1e-13)  # above a lasso's, since the atoms carry the whitening's rounding
# The least share of the largest term that a term is held against. Times the default tol, it stays above rounding.
_FLOOR, _SINGLE_FLOOR = 1e-4, 1e-2

_NO_BOUND = 1e20  # as in OSQP and HiGHS
_SLACK = 1e-9  # of the equalities' levels, by which a row that they settle may miss its bounds through rounding
_SINGLE_SLACK = 1e-3  # the same for a dependent equality in float32 data
# A bound that is meant to be 0 often holds the rounding of a larger one. A clash below this share may be only that.
_BOUNDS_ROUNDING = 1e-13
_FAR = 100  # a bound that is this many times the next smaller one says "no limit", and not how large x is

_LAST_LEVEL = 15  # of the proximity. Beyond it, whitening would lose the digits that tol asks for.
_SLIDING_LEVELS = 3  # that a weakening skips, where slides keep the network from getting slower for it
_MOVES_A_WEAKENING = 2  # each weakening costs a new whitening, so it is large and rare
_FAST_ENOUGH = 0.1  # steps that shrink to this share of the last need no weaker proximity
_SOLVED = 0.01  # for spikes alone, a proximal step is over when the voltage error is this share of its length
_CRAWL = 1e-3  # steps this short, relative to x, would need most of the stages just to double up to its size
_ARRIVED = 1e-12  # steps this short are rounding, and a greater weight would only cost digits
_MOST_STILL_MOVES, _MOST_MOVES = 4, 300  # with slides, after which an item gives up
# A step may be a ray if it approaches no wall by more than this share of its length: for spikes alone, and for slides.
_ROUGHLY_ALONG, _EXACTLY_ALONG = 0.05, 1e-6
_WORTH_POLISHING = 1e-4  # the rough residual below which sliding steps have most likely found their face
_RETRY = 0.5  # after a polish has failed, the factor by which the rough residual must fall before the next
_BALANCED = 1e-9  # of q along P's flat directions, for what the multipliers leave of it; well below any tol
# Of the data's dtype: how far two unit rows, or their bounds, may differ. Scaling a row and its bound costs a few.
_ROUNDINGS = 16


class Vectors(Record):
    """Those of a batch, by item."""

    q: Matrix
    lower: Matrix
    upper: Matrix
    start_x: Matrix
    start_dual: Matrix
    has_x: bool  # to start from, as is the next
    has_dual: bool
    matrix_of: Integers
    fixed: Flags  # the rows that are equalities for all items

    def __init__(self, n: int, m: int, matrix_of: Array) -> None:
        super().__init__(
            **{name: np.empty((len(matrix_of), n)) for name in ("q", "start_x")},
            **{name: np.empty((len(matrix_of), m)) for name in ("lower", "upper", "start_dual")},
            matrix_of=matrix_of,
            fixed=np.zeros(m, bool),
        )

    def fill(self, given: dict[str, Array], shape: tuple[int, ...]) -> bool:
        """From arrays that broadcast to a batch of this shape. Returns whether they can be solved for."""
        for field, value in given.items():
            rows = getattr(self, field)
            (rows.reshape(*shape, rows.shape[1]) if shape else rows)[...] = value
        self.has_x = "start_x" in given
        self.has_dual = "start_dual" in given
        return self.survey()

    @compiled
    def survey(self) -> bool:
        """Find the equalities, and drop the huge bounds. Returns whether no bound is NaN, and all else is finite."""
        is_sound = True
        for row in range(len(self.fixed)):
            self.fixed[row] = True
        for item in range(len(self.q)):
            is_sound &= largest(self.q[item]) < np.inf
            if self.has_x:
                is_sound &= largest(self.start_x[item]) < np.inf
            if self.has_dual:
                is_sound &= largest(self.start_dual[item]) < np.inf
            lower = self.lower[item]
            upper = self.upper[item]
            for row in range(len(lower)):
                is_sound &= (lower[row] <= np.inf) & (upper[row] <= np.inf)
                lower[row] = -np.inf if lower[row] <= -_NO_BOUND else lower[row]
                upper[row] = np.inf if upper[row] >= _NO_BOUND else upper[row]
                self.fixed[row] &= (lower[row] == upper[row]) & (abs(lower[row]) < np.inf)
        return is_sound


class Program(Solver):
    dense: DenseNetwork  # which is ``net``
    frame: Frame
    kkt: Conditions
    vectors: Vectors
    clash: float  # by which the bounds contradict each other, in even units
    second_try: bool  # in P's own units
    face_owner: int  # the item whose factors the network still holds
    pull: Reals  # scratch

    # The rest is for proximal steps.
    centre: Reals
    weight: float  # on a linear objective
    moves: int
    last_step: float  # relative to x
    still_moves: int  # the latest ones that went nowhere
    on_ray: bool
    next_ray: int  # the first move at which it may try to prove that

    def __init__(self, n: int, m: int, backend: str, device: torch.device) -> None:
        frame = Frame(n, m)
        net = dense_network(frame.atoms, _PRECISION, backend, device)
        vectors = {name: np.zeros(n) for name in ("pull", "centre")}
        super().__init__(net, n, m, dense=net, frame=frame, kkt=None, vectors=None, may_be_infeasible=True, **vectors)
        self.kkt = Conditions(frame, self.latest)
        self.first_try: tuple[Any, Any, bool]
        self.own: tuple[tuple[int, int], Array, Array] | None = None

    @compiled
    def pose(self) -> None:
        vectors = self.vectors
        kkt = self.kkt
        item = self.item
        assign(kkt.q, vectors.q[item])
        assign(kkt.lower, vectors.lower[item])
        assign(kkt.upper, vectors.upper[item])
        kkt.tol = self.settings.tol
        kkt.single = self.settings.single
        kkt.floor = _SINGLE_FLOOR if kkt.single else _FLOOR
        is_new = _take_frame(self)
        self.proximal = self.frame.proximity[0] > 0
        self.needs_closing = self.frame.singular or self.second_try

        self.weight = 1.0
        self.moves = self.still_moves = self.next_ray = 0
        self.last_step = 0.0
        self.on_ray = self.second_try and self.has_ray()
        clear(self.centre)
        if vectors.has_x and not self.second_try:
            assign(self.centre, vectors.start_x[item])
        if not self.frame.curvature:
            self.weigh()
        self.aim()
        if vectors.has_dual and not self.second_try:
            assign(self.latest.dual, vectors.start_dual[item])
            self.warm = self.start_from_dual()
        self.net.fresh = is_new or not self.warm or self.face_owner != item
        self.face_owner = item

    @compiled
    def weigh(self) -> None:
        """A linear objective has no size of its own, so a first step goes as far as the usual bound.

        That is the geometric mean of those that are neither zero nor far beyond the others.
        """
        kkt = self.kkt
        limit = np.inf
        for row in range(len(kkt.lower)):
            for bound in (kkt.lower[row], kkt.upper[row]):
                limit = min(limit, abs(bound) / self.frame.scaled_lengths[row] or np.inf)
        count = earlier = 0
        logarithms = 0.0
        while limit < np.inf and (count == 0 or count > earlier):
            earlier = count
            count = 0
            logarithms = 0.0
            farthest = _FAR * limit
            for row in range(len(kkt.lower)):
                for bound in (kkt.lower[row], kkt.upper[row]):
                    size = abs(bound) / self.frame.scaled_lengths[row]
                    if 0 < size <= farthest and size < np.inf:
                        count += 1
                        logarithms += math.log(size)
                        limit = max(limit, size)
        for k in range(len(self.pull)):
            self.pull[k] = kkt.q[k] * self.frame.units[k]
        self.weight = math.exp(logarithms / max(count, 1)) / (largest(self.pull) or 1.0)

    @compiled
    def aim(self) -> None:
        """Set the costs, and the target, which is the whitened x while no neuron fires."""
        frame = self.frame
        kkt = self.kkt
        self.clash = _set_costs(self)
        if self.clash:
            self.weigh_clash()
        for k in range(len(self.pull)):
            self.pull[k] = frame.proximity[k] * self.centre[k] - self.weight * kkt.q[k]
        for row in range(len(frame.A) if frame.lone else 0):
            if frame.stiffness[row]:
                add(self.pull, frame.stiffness[row] * kkt.upper[row], frame.A[row])
        clear(self.net.target)
        add_mix(self.net.target, 1.0, self.pull, frame.basis)

    def weigh_clash(self) -> None:
        bounds = np.abs([self.kkt.lower, self.kkt.upper]) / self.frame.scaled_lengths
        if self.clash > _BOUNDS_ROUNDING * bounds[bounds < np.inf].max(initial=0):
            self.status = INFEASIBLE

    @compiled
    def start_from_dual(self) -> bool:
        """Take the rates from the latest point, if they do better than none at all by the network's objective."""
        frame = self.frame
        net = self.net
        y = self.latest.dual
        if frame.lone:
            clear(self.pull)
            add_mix(self.pull, self.weight, y, frame.A)
            clear(net.error)
            add_mix(net.error, 1.0, self.pull, frame.basis)
        cost = 0.0
        for entry in range(len(y)):
            given = self.weight * y[frame.rows[entry]] / frame.stretch[entry]
            rate = net.error[len(net.error) - 1 - entry] if entry < frame.lone else given
            price = net.positive_cost[entry] if rate > 0 else net.negative_cost[entry]
            net.rates[entry] = rate if price < np.inf else 0.0
            cost += abs(rate) * price if price < np.inf else 0.0
        net.measure_error()
        is_better = dot(net.error, net.error) / 2 + cost < dot(net.target, net.target) / 2
        if not is_better:
            clear(net.rates)
        return is_better

    @compiled
    def judge(self) -> None:
        point = self.latest
        kkt = self.kkt
        times(point.x, self.frame.basis, self.net.error)
        if self.only_x:
            times(kkt.slope, self.frame.P, point.x)
            point.objective = dot(point.x, kkt.slope) / 2 + dot(point.x, kkt.q)
            point.residual = point.rough = np.inf
            return
        read_multipliers(self.frame, self.net.rates, point.dual)
        multiply(point.dual, 1 / self.weight)
        kkt.assess()
        # At the exact minimum in P's own metric, no narrow valley is left for a line search to find.
        self.certain = kkt.worst <= EXACT or (self.settled and not self.proximal)

    @compiled
    def move_on(self) -> bool:
        frame = self.frame
        progress = self.progress
        x = self.latest.x
        step = self.pull
        length = size = 0.0  # in even units
        for k in range(len(x)):
            step[k] = x[k] - self.centre[k]
            length = max(length, abs(step[k]) / frame.units[k])
            size = max(size, abs(x[k]) / frame.units[k])
        whitened_length = length * frame.units[0] * math.sqrt(frame.proximity[0])
        if not progress.slid and self.net.worst > _SOLVED * whitened_length:
            return False
        slack = _EXACTLY_ALONG if progress.slid else _ROUGHLY_ALONG
        if self.on_ray or (self.moves >= self.next_ray and _may_be_ray(self, step, slack * length)):
            self.try_ray()  # the centre stays put
            return False

        assign(self.centre, x)
        self.moves += 1
        if progress.slid:
            progress.ended |= self.still_moves >= _MOST_STILL_MOVES or self.moves >= _MOST_MOVES
            worth = min(progress.worth_polishing, _WORTH_POLISHING) if frame.curvature else 0.0
            if self.latest.rough <= worth:
                self.review()
        if self.status != UNCONVERGED:
            return False
        is_weaker = _lengthen(self, ratio(length, size))
        self.aim()
        if is_weaker:
            self.start_from_dual()
        return True

    def _in_units(self, units: Array | None = None) -> tuple[EvenProgram, Array, Array]:
        """The program in these or else in the frame's units; those; and the units of its rows."""
        units = self.frame.units if units is None else units
        even, lengths = EvenProgram.of(self.kkt, units)
        return even, units, lengths

    def _look_closely(self) -> None:
        """Give the latest point a residual that neither units nor a narrow valley can make small."""
        self.kkt.assess()
        if self.latest.residual <= self.settings.tol and self.kkt.worst > EXACT:
            self.latest.residual = max(self.latest.residual, proofs.gain_of_search(self.kkt))

    def review(self) -> None:
        point = self.latest
        if self.proximal:
            self.progress.worth_polishing = min(self.progress.worth_polishing, _RETRY * point.rough)
        if self.on_ray:  # it has no lowest point
            return
        if self.settings.polish:
            unpolished = point.saved()
            even, units, lengths = self._in_units()
            x, y = even.polish(point.x / units, point.dual * lengths)
            point.x[:] = x * units
            point.dual[:] = y / lengths
            self._look_closely()
            self.offer()
            point.restore(unpolished)
        if self.status != OPTIMAL:
            self._look_closely()
            self.offer()

    @compiled
    def read_ray(self) -> None:
        read_multipliers(self.frame, self.net.ray, self.kkt.spare_rows)

    def refute(self) -> None:
        even, units, lengths = self._in_units()
        self.read_ray()
        if even.proves_infeasible(self.kkt.spare_rows * lengths, self.best.x / units):
            self.status = INFEASIBLE

    def try_ray(self) -> None:
        even, units, _ = self._in_units()
        x = self.latest.x / units
        self.on_ray = self.on_ray or even.proves_ray(x - self.centre / units, self.latest.dual)
        self.next_ray = self.moves + 1 + self.moves // 4
        if self.on_ray and even.can_start_ray(x):
            self.status = UNBOUNDED
        elif self.on_ray and self.progress.slid:  # x is as feasible as it will get
            self.progress.ended = True

    def _own_curvature(self) -> tuple[Array, Array]:
        """P's own units, and the directions in them along which it is flat."""
        frame = self.frame
        key = frame.serial, frame.at
        if self.own is None or self.own[0] != key:
            units = curvature.own_units(frame.size_of_P, frame.size_of_A.T, frame.matrices.costs)
            self.own = key, units, curvature.flat_directions(frame.P * units * units[:, None])
        return self.own[1:]

    def take_own_units(self) -> None:
        self.frame.units[:], _ = self._own_curvature()

    def has_ray(self) -> bool:
        units, flat = self._own_curvature()
        even, _, _ = self._in_units(units)
        return bool(flat.size) and even.has_ray_along(flat, max(self.settings.tol, proofs.DESCENT))

    def _is_false_optimum(self) -> bool:
        """Far out along a ray, P's terms are so large that any residual looks small.

        Along a flat direction they cancel, so there the multipliers alone must balance q.
        """
        units, flat = self._own_curvature()
        costs = self.kkt.q * units
        left = np.abs((costs + self.best.dual @ self.frame.A * units) @ flat)
        return bool((left > _BALANCED * np.abs(costs) @ np.abs(flat)).any()) and self.has_ray()

    def close(self) -> bool:
        """P may be singular only in even units. Without a verdict, it tries P's own with the spikes that are left."""
        has_spikes_left = self.progress.steps < self.settings.budget
        if self.status != OPTIMAL:
            self.latest.restore(self.best.saved())
            self._look_closely()
            self.best.restore(self.latest.saved())
        if self.status == UNCONVERGED and self.best.residual <= self.settings.tol:
            self.status = OPTIMAL
        if self.status == UNCONVERGED and self.clash and has_spikes_left:  # only x shows whether that was rounding
            is_real = self.clash > self.settings.tol * np.abs(self.best.x / self.frame.units).max()
            self.status = INFEASIBLE if is_real else UNCONVERGED
        if self.status == OPTIMAL and self.needs_closing and self._is_false_optimum():
            self.status = UNCONVERGED
            self.best.residual = np.inf

        if self.second_try:
            self.second_try = False
            self.frame.serial = 0  # so that the next item loads it anew
            if self.status == UNCONVERGED:
                best, raw, self.progress.slid = self.first_try
                self.best.restore(best)
                self.raw.restore(raw)
        elif self.status == UNCONVERGED and self.frame.singular and has_spikes_left:
            self.first_try = self.best.saved(), self.raw.saved(), self.progress.slid
            self.second_try = True
        return self.second_try


@helper
def _take_frame(program: Program) -> bool:
    """Fit the frame to the item. Returns whether that has changed the atoms."""
    frame = program.frame
    vectors = program.vectors
    matrix = vectors.matrix_of[program.item]
    is_other = frame.serial != frame.matrices.serial or frame.at != matrix
    if is_other:
        frame.at = matrix
        frame.load()
    if program.second_try:
        program.take_own_units()
    for row in range(len(frame.fixed)):
        is_other |= frame.fixed[row] != vectors.fixed[row]
        frame.fixed[row] = vectors.fixed[row]
    if is_other or program.second_try:
        frame.prepare()
    elif frame.level:
        frame.level = 0
        frame.whiten()
    else:
        return False
    _take_atoms(program)
    return True


@helper
def _take_atoms(program: Program) -> None:
    program.dense.lone = program.frame.lone
    program.dense.fresh = True
    program.dense.take_atoms()


@helper
def _set_costs(program: Program) -> float:
    """Returns by how much the bounds contradict each other, in even units."""
    frame = program.frame
    net = program.net
    lower = program.kkt.lower
    upper = program.kkt.upper
    free = len(net.error) - frame.lone
    levels = frame.by_coordinate[free:]  # at which the equalities hold the lone coordinates
    clear(levels)
    clash = 0.0
    for entry in range(len(net.rates)):
        row = frame.rows[entry]
        stretch = frame.stretch[entry]
        shift = dot(levels, frame.atoms[entry, free:]) if frame.lone else 0.0
        if (lower[row] > upper[row]) | (lower[row] == np.inf) | (upper[row] == -np.inf):
            clash = np.inf
        if stretch:
            net.positive_cost[entry] = upper[row] * stretch - shift
            net.negative_cost[entry] = shift - lower[row] * stretch
        else:
            net.positive_cost[entry] = net.negative_cost[entry] = np.inf
            slack = _SINGLE_SLACK if program.kkt.single and frame.fixed[row] else max(_SLACK, frame.blur)
            miss = max(lower[row] - shift, shift - upper[row])
            if miss > slack * largest(levels) * largest(frame.atoms[entry]):
                clash = max(clash, miss / frame.scaled_lengths[row])
        if entry < frame.lone:
            levels[frame.lone - 1 - entry] = net.positive_cost[entry]
    return clash


@helper
def _may_be_ray(program: Program, step: Array, allowed: float) -> bool:
    """Whether it goes downhill, and approaches no wall by more than is ``allowed`` in even units."""
    kkt = program.kkt
    approach = kkt.spare_rows
    if not dot(step, kkt.q) < 0:
        return False
    times(approach, program.frame.A, step)
    for row in range(len(approach)):
        wall = kkt.upper[row] if approach[row] > 0 else kkt.lower[row]
        if abs(wall) < np.inf and abs(approach[row]) > allowed * program.frame.scaled_lengths[row]:
            return False
    return True


@helper
def _lengthen(program: Program, relative_step: float) -> bool:
    """Make the next proximal step longer. Returns whether that took a weaker proximity."""
    frame = program.frame
    slid = program.progress.slid
    shrank = relative_step < _FAST_ENOUGH * program.last_step
    program.last_step = relative_step
    program.still_moves = program.still_moves + 1 if relative_step < _ARRIVED else 0
    if program.still_moves:
        return False
    if not frame.curvature:
        growth = 4.0 if relative_step < _CRAWL else 2.0
        program.weight *= growth
        multiply(program.net.rates, growth)
        return False
    if program.moves % _MOVES_A_WEAKENING or frame.level == _LAST_LEVEL or (shrank and slid):
        return False
    frame.level = min(frame.level + (_SLIDING_LEVELS if slid else 1), _LAST_LEVEL)
    frame.whiten()
    _take_atoms(program)
    clear(program.net.change)
    return True


class Data(NamedTuple):
    """As the user gave them. All but q may be None."""

    P: Any
    q: Any
    A: Any
    lower: Any
    upper: Any


class _Even(NamedTuple):
    """Stacks, in even units."""

    P: Array
    A: Array
    units: Array


def _adjoint(
    even: _Even, matrix_of: Tensor, active: Tensor, grad: Tensor, of_dual: bool = False
) -> tuple[Tensor, Tensor]:
    """``grad`` is the cotangent of x, or else ``of_dual``."""
    P, A, units = (torch.from_numpy(value).to(grad.device) for value in even)
    strength = inputs.nonzero(inputs.largest(P.flatten(1)))
    lengths = inputs.nonzero(inputs.largest(A))
    index, inside = implicit.chosen(active)
    n = units.shape[1]
    by_variable = grad.new_zeros(len(grad), n)
    by_row = grad.new_zeros(active.shape)
    for items in implicit.blocks(len(grad), (n + index.shape[1]) ** 2, grad.device):
        matrix = matrix_of[items]
        rows = index[items]
        scale = inside[items] / lengths[matrix[:, None], rows]
        walls = A[matrix[:, None], rows] * scale[..., None]
        top = torch.cat([P[matrix] / strength[matrix, None, None], walls.mT], dim=2)
        system = torch.cat([top, torch.cat([walls, torch.diag_embed(inside[items] - 1)], dim=2)], dim=1)
        wanted = grad.new_zeros(system.shape[:2])
        if of_dual:
            wanted[:, n:] = -grad[items[:, None], rows] * scale * strength[matrix, None]
        else:
            wanted[:, :n] = -grad[items] * units[matrix]
        found = implicit.solve_symmetric(system, wanted, n)
        by_variable[items] = found[:, :n] * units[matrix] / strength[matrix, None]
        by_row[items[:, None], rows] = found[:, n:] * scale
    return by_variable, by_row


def with_gradients(solution: Solution, data: Data, matrices: Matrices, vectors: Vectors) -> Solution:
    """They keep ``Px + q + Aᵀy = 0``, with the equalities and the rows that fired at their bounds."""
    if not implicit.wanted(*data):
        return solution
    x = solution.x.double().clone()
    y = solution.dual.double().clone()
    device = solution.x.device
    matrix_of = vectors.matrix_of
    units = matrices.units[:, None].copy()
    even = _Even((matrices.P + matrices.P.mT) / 2 * units * units.mT, matrices.A * units, units[:, 0])
    sides = _held_sides(even.A, matrix_of, vectors.lower, vectors.upper, torch.finfo(solution.x.dtype).eps)
    sides[vectors.lower == vectors.upper] = -1
    held = torch.from_numpy(sides).to(device).reshape(y.shape) * (solution.status == Status.OPTIMAL)[..., None]
    side = torch.where(y != 0, y, held)
    active = side != 0
    q = live(data.q, device)
    slope = torch.zeros_like(x)
    if data.P is not None:
        P = live(data.P, device)
        slope = implicit.times((P + P.mT) / 2, x)
    A = live(data.A, device) if y.shape[-1] else x.new_zeros(0, x.shape[-1])
    lower, upper = (x.new_zeros(()) if bound is None else live(bound, device) for bound in (data.lower, data.upper))
    bound = torch.where(side > 0, upper, lower)
    beyond = torch.where(active, implicit.times(A, x) - bound, 0)
    lagrangian = (x * (slope / 2 + q)).sum(-1) + (y * beyond).sum(-1)
    flat = active.reshape(len(matrix_of), y.shape[-1])
    adjoint = partial(_adjoint, even, torch.from_numpy(matrix_of).to(device), flat)
    conditions = slope + q + implicit.times(A.mT, y), beyond
    solution = implicit.attached(solution, conditions, adjoint, lagrangian)
    return implicit.with_dual(solution, conditions, partial(adjoint, of_dual=True))


def _held_sides(A: Array, matrix_of: Array, lower: Array, upper: Array, rounding: float) -> Array:
    """1 where another row holds a row at its upper bound, -1 at its lower one, and else 0. Each is (items, rows).

    Such an equality, written as two inequalities, may have no multiplier to show that it is active. Parallel rows have
    the same size along any direction, so sorting by that makes them neighbours.
    """
    allowed, sides = _ROUNDINGS * rounding, np.zeros(lower.shape)
    lengths = np.linalg.norm(A, axis=2)
    lengths[lengths == 0] = np.nan  # such a row is parallel to none
    direction = np.sin(np.arange(1, A.shape[2] + 1) ** 2)
    along = np.abs(A @ direction) / lengths
    order = np.argsort(along, axis=1)
    along = np.take_along_axis(along, order, axis=1)
    for apart in range(1, A.shape[1]):
        matrix, place = np.nonzero(along[:, apart:] - along[:, :-apart] <= allowed * np.abs(direction).sum())
        if not len(matrix):
            break
        first, second = order[matrix, place], order[matrix, place + apart]
        one, other = (A[matrix, row] / lengths[matrix, row, None] for row in (first, second))
        sign = np.sign((one * other).sum(1))
        parallel = np.abs(one - sign[:, None] * other).max(1) <= allowed
        # The second row times this is the first, and 0 marks a row that has no partner at this distance.
        factor, partner = np.zeros(lengths.shape), np.zeros(lengths.shape, np.int64)
        factor[matrix, first] = parallel * sign * lengths[matrix, first] / lengths[matrix, second]
        partner[matrix, first] = second
        item, row = np.nonzero(factor[matrix_of])
        scale, its = factor[matrix_of[item], row], partner[matrix_of[item], row]
        for side, bound in ((1, upper[item, row]), (-1, lower[item, row])):
            facing = -side * np.sign(scale)
            opposite = scale * np.where(facing > 0, upper[item, its], lower[item, its])
            meet = np.isfinite(bound) & np.isclose(opposite, bound, rtol=allowed, atol=0)
            sides[item[meet], row[meet]], sides[item[meet], its[meet]] = side, facing[meet]
    return sides
