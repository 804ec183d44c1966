"""The lasso and non-negative least squares: one neuron for each atom and sign."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.records import Matrix, Reals, compiled, helper
from convexsnn.kernels.cpu.threads import threads_for
from convexsnn.solve import _implicit as implicit
from convexsnn.solve import _inputs as inputs
from convexsnn.solve._implicit import live, times
from convexsnn.solve._inputs import Options, Systems
from convexsnn.solve._transforms import on_host_if_narrow, transformable
from convexsnn.solve.core import pacing
from convexsnn.solve.core.algebra import assign, clear, dot, larger, largest, nonzero, ratio
from convexsnn.solve.core.batch import Batch, settings_of, usual_cost
from convexsnn.solve.core.loop import Solver
from convexsnn.solve.core.network import Network
from convexsnn.solve.core.problem import OPTIMAL
from convexsnn.solve.core.slide import Precision
from convexsnn.solve.core.spikes import dense_network, fire_on, place_of_spikes
from convexsnn.solve.core.working_set import WorkingSet
from convexsnn.solve.problems.least_squares import DEPENDENT, GRADIENT_UNDERSTATES, LEAST_MATCH, unexplained_share
from convexsnn.solve.solution import Solution

_MOST_RIDGED = 2048  # atoms that are written out with a ridge, which makes each longer by their number
_GAP_OVERSTATES = 4.0  # the duality gap is first order in the error of x, and the objective's excess second order
_MARGIN_ROUNDING = 1e-14  # of its terms: a few dozen roundings of a dot product with a unit atom
_FORGIVABLE = 10  # times what counts as dependent: the share of the error by which a slide may have changed an overlap
_PROOF_ROUNDS = 50  # of adding all neurons that are above threshold. From a point that is near, a few are enough.


def precision_of(rows: Array, dtype: torch.dtype) -> Precision:
    """``rows`` has the largest entry of the unit atoms in each coordinate.

    Rounding to float32 is relative to each entry, so what a light row tells is not lost in a heavy row's.
    """
    dependent = DEPENDENT[torch.float64]
    if dtype == torch.float32 and rows.any():
        dependent = max(dependent, DEPENDENT[dtype] * rows[rows > 0].min() / rows.max())
    return Precision(float(dependent), _MARGIN_ROUNDING)


class Lasso(Solver):
    """The network's atoms are the columns of A over ``scale``. A ridge adds a coordinate for each, after those of b."""

    scale: Reals
    l1: float
    positive: bool
    b: Matrix  # for each of ``items``, as is the next
    matches: Matrix  # the atoms' overlaps with b
    gradient_scale: float  # what a gradient is held against: that at x = 0
    forgivable: float
    thorough: bool  # x is measured anew even where the network's own figures are beyond tol
    own_error: Reals  # the network's, while x is measured, as are the next two
    own_rates: Reals
    own_overlaps: Reals

    def __init__(self, net: Network, precision: Precision, **data: Any) -> None:
        n = len(net.rates)
        super().__init__(
            net,
            n,
            data["b"].shape[1] if data["l1"] else n,
            forgivable=_FORGIVABLE * precision.dependent,
            own_error=np.zeros_like(net.error),
            own_rates=np.zeros(n),
            own_overlaps=np.zeros(n),
            primed=True,
            overstates=_GAP_OVERSTATES,
            **data,
        )
        net.positive_cost[:] = self.l1 / self.scale
        net.negative_cost[:] = np.inf if self.positive else net.positive_cost

    @compiled
    def pose(self) -> None:
        b = self.b[self.turn]
        assign(self.net.target[: len(b)], b)
        assign(self.net.overlaps, self.matches[self.turn])
        self.gradient_scale = larger(largest(self.net.overlaps), LEAST_MATCH * math.sqrt(dot(b, b)))

    @compiled
    def judge(self) -> None:
        """First by the network's own error and overlaps. If those pass, by x as the user will get it."""
        net = self.net
        point = self.latest
        clear(point.x)
        for entry in net.listed[: nonzero(net.listed, net.rates)]:
            point.x[entry] = net.rates[entry] / self.scale[entry]
        self.certain = False
        _measure(self, net.error)
        if self.only_x:
            point.residual = point.rough = np.inf
        if not (point.residual <= self.settings.tol or self.thorough):
            return

        assign(self.own_error, net.error)
        assign(self.own_rates, net.rates)
        assign(self.own_overlaps, net.overlaps)
        for entry in net.listed[: nonzero(net.listed, net.rates)]:
            rounded = np.float32(point.x[entry]) if self.settings.single else point.x[entry]
            net.rates[entry] = rounded * self.scale[entry]
        net.measure_error()
        if not self.l1:
            net.measure_overlaps()
        shrink = _measure(self, self.own_error)
        for k in range(len(point.dual)):
            point.dual[k] = -shrink * self.own_error[k] if self.l1 else net.overlaps[k] * self.scale[k]
        assign(net.error, self.own_error)
        assign(net.rates, self.own_rates)
        assign(net.overlaps, self.own_overlaps)

        is_exact = net.sliding and net.forgiven <= self.forgivable * math.sqrt(dot(net.error, net.error))
        if self.l1:
            self.certain = not net.estimated and (is_exact or not net.sliding)
        else:  # a small gradient proves little, but the minimum of a face with no neuron above threshold does
            self.certain = not net.estimated and is_exact and net.worst == 0

    def review(self) -> None:
        latest = self.latest.saved()
        with self.net.for_a_trial():
            self._look_at(self.latest.x)
        self.offer()
        self.latest.restore(latest)

    def close(self) -> bool:
        self._look_at(self.best.x)
        for point in (self.best,) if self.settings.polish else (self.best, self.raw):
            point.restore(self.latest.saved())
        if self.best.residual <= self.settings.tol:
            self.status = OPTIMAL
        return False

    def _look_at(self, x: Array) -> None:
        """Make it the latest point, with figures that can be trusted. It spoils the network."""
        net = self.net
        point = self.latest
        rates = x * self.scale
        net.set_rates(rates)
        self.thorough = True
        self.judge()
        self.thorough = False
        passed = point.residual <= self.settings.tol
        if passed and not self.l1:
            error = float(np.linalg.norm(net.error))
            share = partial(unexplained_share, error=error, rates=rates, b=net.target)
            if share(error) > self.settings.tol:
                gap = self._exact_gap()
                removable = self._removable_by_newton(rates) if gap is None else math.sqrt(2 * gap)
                point.residual = max(point.residual, share(min(removable, error)))
        elif self.l1 and self.progress.slid and not passed:  # rounding in Aᵀ(b - Ax) can swamp a small l1
            rounding = abs(point.objective - net.error @ net.error / 2 - np.abs(rates) @ net.positive_cost)
            if (gap := self._exact_gap()) is not None and gap + rounding < point.residual * point.objective:
                point.residual = (gap + rounding) / point.objective
                point.dual[:] = -net.error[: len(point.dual)]

    def _exact_gap(self) -> float | None:
        """How far the network's objective is above its minimum, however ill-conditioned the atoms are.

        It slides there, with every neuron that is above threshold. None means that it could not.
        """
        net = self.net
        rates = net.rates.copy()
        error = net.error.copy()
        if not net.can_slide:
            return None
        net.set_rates(rates, sliding=True)
        for _ in range(_PROOF_ROUNDS):
            if not (net.worst and net.can_slide):
                break
            net.fired[:] = np.sign(net.overlaps) * net.margins.clip(min=0)
            net.at_minimum = True
            net.update()
        size = np.linalg.norm(net.error)
        if max(net.worst, net.forgiven) > self.forgivable * size:
            return None
        slack = np.abs(rates) * net.positive_cost - rates * net.overlaps
        return float(np.square(error - net.error).sum() / 2 + slack.clip(min=0).sum())

    def _removable_by_newton(self, rates: Array) -> float:
        """Where there is no proof, a working set looks for a better point instead."""
        net = self.net
        if not isinstance(net, WorkingSet):
            return math.inf
        net.set_rates(rates)
        slope = np.where((rates > 0) | (not self.positive), net.overlaps, net.overlaps.clip(min=0))
        return math.sqrt(abs(net.newton_step((rates != 0) | (slope != 0), slope) @ slope))


@helper
def _measure(lasso: Lasso, dual_error: Array) -> float:
    """Fill in the latest point's figures from the network's rates and error.

    With l1 the dual point is ``dual_error``, whose overlaps the network has, shrunk until it is feasible. Returns that
    factor. Without l1 there is no cheap gap to be had, so it takes the projected gradient.
    """
    net = lasso.net
    point = lasso.latest
    strongest = lasso.l1
    steepest = sparsity = 0.0
    for entry in range(len(net.rates)):
        rate = net.rates[entry]
        may_fall = (not lasso.positive) | ((lasso.l1 == 0) & (rate > 0))
        slope = larger(net.overlaps[entry], -net.overlaps[entry] * may_fall)
        steepest = larger(steepest, slope)
        strongest = larger(strongest, slope * lasso.scale[entry])
        sparsity += abs(rate) * net.positive_cost[entry]
    point.objective = dot(net.error, net.error) / 2 + sparsity
    if not lasso.l1:
        point.residual = ratio(steepest, lasso.gradient_scale)
        point.rough = GRADIENT_UNDERSTATES * point.residual
        return 1.0
    shrink = lasso.l1 / strongest
    apart = 0.0  # this form of the gap does not cancel
    for k in range(len(dual_error)):
        apart += (net.error[k] - shrink * dual_error[k]) * (net.error[k] - shrink * dual_error[k])
    gap = apart / 2 + larger(sparsity - shrink * dot(net.overlaps, net.rates), 0.0)
    point.residual = point.rough = ratio(gap, point.objective)
    return shrink


class _RidgedAtoms:
    """A ``working_set.Atoms``."""

    def __init__(self, atoms: Array, ridge: Array, where: tuple[str, torch.device]) -> None:
        self.atoms = atoms
        self.length = atoms.shape[1]
        self.ridge = ridge
        self.where = where

    def synthesise(self, rates: Array) -> Array:
        (used,) = rates.nonzero()
        return rates[used] @ self.atoms[used]

    def analyse(self, error: Array) -> Array:
        return torch.mv(torch.from_numpy(self.atoms), torch.from_numpy(error)).numpy()

    def written_out(self, entries: Array) -> Array:
        return self.atoms[entries]

    def fire(self, net: Network) -> None:
        fire_on(*self.where, net, self.written_out)


def _solve(systems: Systems, l1: float, l2: float, positive: bool, options: Options) -> Solution:
    m, n = systems.A.shape[1:]
    default_steps = pacing.default_steps(n if positive else 2 * n)
    settings = settings_of(options, systems.dtype, default_steps, pacing.LEAST_STAGES)
    batch = Batch(len(systems.b), n, m if l1 else n, settings)
    where = place_of_spikes(options.backend, systems.device)

    def solve_with(A: Array, items: Array) -> None:
        scale = np.sqrt(np.einsum("ij,ij->j", A, A) + 2 * l2)
        scale[scale == 0] = 1
        atoms = np.divide(A.T, scale[:, None], order="C")
        ridge = math.sqrt(2 * l2) / scale
        b = systems.b[items]
        matches = (torch.from_numpy(b) @ torch.from_numpy(atoms).T).numpy()
        too_many = l2 > 0 and n > _MOST_RIDGED
        written = np.hstack([atoms, np.diag(ridge)]) if l2 and not too_many else atoms
        precision = precision_of(np.abs(written).max(0) if settings.single else written[0], systems.dtype)

        def solver() -> Lasso:
            net: Network
            if too_many:
                net = WorkingSet(_RidgedAtoms(atoms, ridge, where), n, precision)
            else:
                net = dense_network(written, precision, *where)
                net.take_atoms()
            return Lasso(net, precision, scale=scale, l1=l1, positive=positive, b=b, matches=matches)

        threads = threads_for(len(items), usual_cost(n, m) if where[0] == "numba" else 0)
        batch.run([solver() for _ in range(threads)], items)

    for A, items in systems.by_matrix():
        solve_with(A, items)
    return batch.solution(systems.batch, systems.device)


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
    options = Options(tol, raw_tol, max_steps, polish, slide, differentiable, record, backend).checked()
    solution = _solve(systems, sparsity, ridge, bool(positive), options)
    return _with_gradients(solution, A, b, l1, l2, positive, systems) if differentiable else solution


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
    options = Options(tol, raw_tol, max_steps, polish, slide, differentiable, record, backend)
    return lasso(A, b, 0.0, positive=True, **options._asdict())


def _adjoint(matrix_of: Array, atoms: Tensor, support: Tensor, l2: float, grad: Tensor) -> tuple[Tensor]:
    found = torch.zeros_like(grad)
    for items, index, inside, used in implicit.atoms_in_use(matrix_of, atoms, support):
        found[items, index] = implicit.solve_on_atoms(used, 2 * l2, -grad[items, index], inside)
    return (found,)


def free_entries(x: Tensor, l1: Tensor, positive: bool) -> Tensor:
    """Those that no kink holds at zero."""
    return (x != 0) | (not positive and not l1)


def _with_gradients(solution: Solution, A: Any, b: Any, l1: Any, l2: Any, positive: bool, systems: Systems) -> Solution:
    """The objective's slope is zero along each free entry."""
    if not implicit.wanted(A, b, l1, l2):
        return solution
    x = solution.x.double().clone()
    A, b, l1, l2 = (live(value, x.device) for value in (A, b, l1, l2))
    l1 = l1.reshape(())
    l2 = l2.reshape(())
    error = times(A, x) - b
    objective = error.square().sum(-1) / 2 + l1 * x.abs().sum(-1) + l2 * x.square().sum(-1)
    support = free_entries(x, l1, positive).reshape(-1, x.shape[-1])
    adjoint = partial(_adjoint, systems.matrix_of, implicit.kept_atoms(systems), support, float(l2.detach()))
    solution = implicit.attached(solution, [times(A.mT, error) + l1 * x.sign() + 2 * l2 * x], adjoint, objective)
    x = solution.x.double().clone()
    error = times(A, x) - b
    return implicit.with_dual(solution, [error if l1 else -times(A.mT, error) - 2 * l2 * x])
