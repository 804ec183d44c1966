"""Quadratic and linear programs: one neuron for each bound, whose rate is its multiplier."""

from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn._arrays import on_host
from convexsnn.solve import _faces, _inputs, _second_look
from convexsnn.solve._dense import DenseWiring
from convexsnn.solve._driver import Point, solve
from convexsnn.solve._inputs import Options, largest, nonzero, ratio
from convexsnn.solve._kkt import Program
from convexsnn.solve._rates import RateProblem
from convexsnn.solve._whitening import Whitening, column_scales
from convexsnn.solve.solution import Solution, Status

_FAR = 100  # a bound that is this many times the next smaller one says "no limit", and not how large x is
_CRAWL = 1e-3  # steps this short, relative to x, would need most of the stages just to double up to its size
_ARRIVED = 1e-12  # steps this short are rounding, and a greater weight would only cost digits


def _typical_bound(program: Program) -> Tensor:
    """The median size of each item's bounds, without those that are zero or far beyond the others."""
    sizes = torch.cat([program.lower, program.upper], dim=1).abs() / program.lengths.repeat(2)
    sizes = torch.nn.functional.pad(sizes.masked_fill(sizes == 0, torch.inf), (0, 1), value=torch.inf).sort(1).values
    after_gap = sizes > _FAR * sizes.roll(1, dims=1)
    ignored = (after_gap.cumsum(1) > 0) | sizes.isinf()
    return sizes.masked_fill(ignored, torch.nan).nanmedian(1).values.nan_to_num(1)


def _weight_growth(step: Tensor) -> Tensor:
    """The factor on a linear objective's weight, after a proximal step of this length relative to x."""
    growth = torch.full_like(step, 2.0)
    growth[step < _CRAWL] = 4.0
    growth[step < _ARRIVED] = 1.0
    return growth


class _Quadratic(RateProblem):
    """Where P is singular or nearly so, each network solves a proximal step ``+ ½‖x - centre‖²_proximity``.

    The proximity weakens as the steps go on. Scaled x has the units ``columns``.
    """

    def __init__(self, program: Program, x: Tensor, y: Tensor) -> None:
        self.program, self.centre = program, x.clone()
        self.columns = column_scales(program.P, program.q, program.A)
        self.scaled = program.in_units(self.columns)  # for the linear algebra, whose tolerances assume even sizes
        spectrum = torch.linalg.eigvalsh(self.scaled.P)
        self.top, self.weight = float(spectrum[-1]), torch.ones_like(program.natural)[:, None]
        self.proximity = 0.0 if spectrum[0] > 1e-7 * self.top else 0.03 * self.top or 1.0
        if self.top == 0:  # a linear objective has no size of its own: a first step goes about as far as the bounds
            self.weight = (_typical_bound(self.scaled) / nonzero(largest(self.scaled.q)))[:, None]
        self.everything, self.moves = torch.arange(len(x), device=x.device), 0
        self.on_ray = torch.zeros_like(self.everything, dtype=torch.bool)
        super().__init__(*self._build())
        self.a = self.frame.rates(y * self.weight)
        crossed = (program.lower > program.upper) | (program.lower == torch.inf) | (program.upper == -torch.inf)
        self.status[crossed.any(1) | self.frame.contradictory] = Status.INFEASIBLE

    def _build(self) -> tuple[DenseWiring, Tensor]:
        self.frame = Whitening(self.program, self.program.P + (self.proximity / self.columns**2).diag())
        return DenseWiring(self.frame.rows), self._drive(self.everything)

    def _rest(self, items: Tensor) -> Tensor:
        """The whitened x while no neuron fires."""
        pull = self.proximity / self.columns**2 * self.centre[items] - self.weight[items] * self.program.q[items]
        return pull @ self.frame.basis

    def _drive(self, items: Tensor) -> Tensor:
        value = self._rest(items) @ self.frame.rows.T
        return torch.stack([value - self.frame.upper[items], self.frame.lower[items] - value], dim=1)

    def landscape(self, item: int) -> _faces.Landscape:
        cost = torch.stack([self.frame.upper[item], -self.frame.lower[item]])
        return _faces.Landscape(self.wiring, on_host(self._rest(self.everything[item])), on_host(cost))

    def read(self, items: Tensor) -> tuple[Tensor, Tensor]:
        a, frame = self.a[items], self.frame
        return (self._rest(items) - a @ frame.rows) @ frame.basis.T, frame.multipliers(a) / self.weight[items]

    def measure(self, items: Tensor, x: Tensor, dual: Tensor) -> Point:
        return self.program.measure(items, x, dual)

    def review(self, items: Tensor, x: Tensor, point: Point, tol: float) -> Point:
        residual = point.residual.clone()
        if (passed := residual <= tol).any():
            shortfall = _second_look.shortfall(self.program, items[passed], x[passed], point.dual[passed], tol)
            residual[passed] = residual[passed].maximum(shortfall)
        return point._replace(residual=residual)

    def polish(self, items: Tensor, x: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        x, dual = self.scaled.polish(items, x / self.columns, dual)
        return x * self.columns, dual

    def advance(self, items: Tensor) -> Tensor:
        program, change = self.scaled, self.change[items]
        # Rates that keep growing without moving the readout mean that neurons only fight each other.
        for item in items[(change @ self.frame.rows).norm(dim=1) < 0.05 * change.norm(dim=1)]:
            if program.proves_infeasible(item, self.frame.multipliers(self.change[item, None])[0]):
                self.status[item] = Status.INFEASIBLE
        if self.proximity == 0:
            return items[:0]
        (x, y), error = self.read(items), self.voltages(items)[2]
        step, scaled_x = (x - self.centre[items]) / self.columns, x / self.columns
        length = largest(step) * self.proximity**0.5
        ready = (error <= 0.01 * length) & (self.status[items] == Status.UNCONVERGED)
        for place in (ready & ~self.on_ray[items]).nonzero()[:, 0]:
            self.on_ray[items[place]] = program.proves_ray(items[place], step[place], y[place])
        # Along a ray the centre stays put, until the spikes have also found a feasible point.
        size = torch.maximum(program.natural[items], 1e-4 * largest(scaled_x))
        feasible = largest(program.violation(items, scaled_x) / program.lengths) <= 1e-7 * size
        self.status[items[self.on_ray[items] & feasible]] = Status.UNBOUNDED
        ready &= ~self.on_ray[items]
        if not ready.any():
            return items[:0]
        self.centre[items[ready]], self.moves = x[ready], self.moves + 1
        if self.top == 0:
            growth = _weight_growth(ratio(largest(step[ready]), largest(scaled_x[ready])))[:, None]
            self.weight[items[ready]] *= growth
            self.a[items[ready]] *= growth
        elif self.moves % 2 == 0 and self.proximity > 1e-10 * self.top:
            y, self.proximity = self.frame.multipliers(self.a), self.proximity / 4
            self.wiring, self.drive = self._build()
            self.a, self.change = self.frame.rates(y), self.drive.new_zeros(len(y), self.drive.shape[2])
            self.exact_margins.clear()
        self.move_drive(items[ready], self._drive(items[ready]))
        return items[ready]


def _checked_curvature(P: Tensor, dtype: torch.dtype) -> Tensor:
    rounding = 1e-10 if dtype == torch.float64 else 1e-5
    if (P - P.T).abs().max() > rounding * P.abs().max():
        raise ValueError("P must be symmetric: give both triangles, or (P + Pᵀ) / 2")
    values, vectors = torch.linalg.eigh((P + P.T) / 2)
    if values[0] < -rounding * values.abs().max():
        raise ValueError(
            f"P must be positive semidefinite, but it is indefinite: it has the eigenvalue {values[0]:.3g}"
        )
    if values[0] < -1e-13 * values.abs().max():  # rounding, most likely from float32
        return (vectors * values.clamp(min=0)) @ vectors.T
    return (P + P.T) / 2


def _solve(name: str, P: Any, q: Any, A: Any, lower: Any, upper: Any, warm_start: Any, options: Options) -> Solution:
    if A is None and not (lower is None and upper is None):
        raise ValueError("lower and upper bound Ax, so they need A; for bounds on x itself, give the identity")
    given = {"P": P, name: q, "A": A, "lower": lower, "upper": upper}
    given = {key: value for key, value in given.items() if value is not None or key == name}
    tensors, dtype = _inputs.convert(unbounded=("lower", "upper"), **given)
    data = dict(zip(given, tensors, strict=True))
    q = data[name]
    if q.dim() == 0 or q.shape[-1] == 0:
        raise ValueError(f"{name} must have shape (*, n) with n ≥ 1, got {tuple(q.shape)}")
    n = q.shape[-1]
    P, A = data.get("P", q.new_zeros(n, n)), data.get("A", q.new_zeros(0))
    A = A.reshape(0, n) if A.shape == (0,) else A
    _checks.shape(f"P (to match {name})", P, n, n)
    _checks.shape(f"A (to match {name})", A, "m", n)
    vectors = {name: (q, n)}
    for side, missing in (("lower", -torch.inf), ("upper", torch.inf)):
        bound = data.get(side, q.new_tensor(missing))
        vectors[side] = (bound if bound.dim() else bound.expand(len(A)), len(A))
    if isinstance(warm_start, Solution):
        start = (warm_start.x, warm_start.dual)
    else:
        start = (q.new_zeros(n) if warm_start is None else warm_start, q.new_zeros(len(A)))
    for key, value, length in zip(("warm_start", "warm_start.dual"), start, (n, len(A)), strict=True):
        vectors[key] = (_inputs.convert(unbounded=(), **{key: value})[0][0].to(q.device), length)
    (q, lower, upper, x, y), batch = _inputs.batched(**vectors)
    lower, upper = lower.masked_fill(lower <= -1e20, -torch.inf), upper.masked_fill(upper >= 1e20, torch.inf)
    program = Program(_checked_curvature(P, dtype), q, A, lower, upper, 1e-4 if dtype == torch.float64 else 1e-2)
    return solve(_Quadratic(program, x, y), batch, dtype, options)


def qp(
    P: Any,
    q: Any,
    A: Any = None,
    lower: Any = None,
    upper: Any = None,
    *,
    warm_start: Any = None,
    tol: float | None = None,
    raw_tol: float = 1e-2,
    max_steps: int | None = None,
    polish: bool = True,
    record: bool = False,
    backend: str = "auto",
) -> Solution:
    """Minimise ``½xᵀPx + qᵀx`` subject to ``lower ≤ Ax ≤ upper``.

    Args:
        P: ``(n, n)``, symmetric and positive semidefinite.
        q: ``(*, n)``.
        A: ``(m, n)``.
        lower: ``(*, m)`` or a number, as is ``upper``. None, or a size of 1e20 or more, is no bound.
        warm_start: the Solution of a similar problem. A bare x helps only where P is singular.

    Returns:
        ``dual`` has OSQP's sign: ``Px + q + Aᵀ dual = 0``, positive at an upper bound. ``residual`` is the
        largest of the constraints' violation, the error in that equation and the duality gap, each
        relative to its own terms. Once they meet ``tol``, it also covers each row and variable on its own,
        and what a line search from x gains.
    """
    return _solve("q", P, q, A, lower, upper, warm_start, Options(tol, raw_tol, max_steps, polish, record, backend))


def lp(
    c: Any,
    A: Any = None,
    lower: Any = None,
    upper: Any = None,
    *,
    warm_start: Any = None,
    tol: float | None = None,
    raw_tol: float = 1e-2,
    max_steps: int | None = None,
    polish: bool = True,
    record: bool = False,
    backend: str = "auto",
) -> Solution:
    """Minimise ``cᵀx`` subject to ``lower ≤ Ax ≤ upper``. See ``qp``."""
    return _solve("c", None, c, A, lower, upper, warm_start, Options(tol, raw_tol, max_steps, polish, record, backend))
