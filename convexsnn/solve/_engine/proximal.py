"""A quadratic program as a network: one neuron for each bound, whose rate is its multiplier."""

import torch
from torch import Tensor

from convexsnn._arrays import on_host
from convexsnn.solve._engine import faces, second_look
from convexsnn.solve._engine.dense import DenseWiring
from convexsnn.solve._engine.inputs import largest, nonzero, ratio
from convexsnn.solve._engine.kkt import Program
from convexsnn.solve._engine.problem import Point
from convexsnn.solve._engine.rates import RateProblem
from convexsnn.solve._engine.whitening import Whitening, column_scales
from convexsnn.solve.solution import Status

# Each of these three is a share of P's largest eigenvalue.
_REGULAR = 1e-7  # with a smallest eigenvalue above this, P can be whitened as it is
_FIRST_PROXIMITY = 0.03  # more makes the first steps short, and less makes their networks ill-conditioned
_LEAST_PROXIMITY = 1e-10  # below it, whitening would lose the digits that tol asks for
_WEAKENING, _STEPS_A_WEAKENING = 4, 2  # each weakening costs a new whitening, so it is large and rare

_SOLVED = 0.01  # a proximal step is over when the voltage error is this share of its length
_FIGHTING = 0.05  # rates that move the readout by less than this share of their own change may prove infeasibility
_FEASIBLE = 1e-7  # relative to x, for the point from which a ray proves unboundedness; below the default tol
_RAY_SHARE = 1e-4  # x may have run far along the ray, so only this share of it counts as its size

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


class Quadratic(RateProblem):
    """Where P is singular or nearly so, each network solves a proximal step ``+ proximity/2 ‖(x - centre) / units‖²``.

    The steps grow longer as they go on: by a weaker proximity, or for a linear objective by a greater weight on it.
    """

    def __init__(self, program: Program, x: Tensor, y: Tensor) -> None:
        self.program, self.centre, self.steps_taken = program, x.clone(), 0
        self.everything = torch.arange(len(x), device=x.device)
        self.on_ray = torch.zeros_like(self.everything, dtype=torch.bool)
        self.units = column_scales(program.P, program.q, program.A)
        self.scaled = program.in_units(self.units)  # for the linear algebra, whose tolerances assume even sizes
        self._choose_first_step()
        super().__init__(*self._build())
        self.a = self.frame.rates(y * self.weight)
        crossed = (program.lower > program.upper) | (program.lower == torch.inf) | (program.upper == -torch.inf)
        self.status[crossed.any(1) | self.frame.contradictory] = Status.INFEASIBLE

    def _choose_first_step(self) -> None:
        spectrum = torch.linalg.eigvalsh(self.scaled.P)
        self.curvature = float(spectrum[-1])
        if self.curvature == 0:  # a linear objective has no size of its own: a first step goes as far as the bounds
            self.proximity = 1.0
            self.weight = (_typical_bound(self.scaled) / nonzero(largest(self.scaled.q)))[:, None]
        else:
            self.proximity = 0.0 if spectrum[0] > _REGULAR * self.curvature else _FIRST_PROXIMITY * self.curvature
            self.weight = torch.ones_like(self.program.natural)[:, None]

    def _build(self) -> tuple[DenseWiring, Tensor]:
        self.frame = Whitening(self.program, self.program.P + (self.proximity / self.units**2).diag())
        return DenseWiring(self.frame.rows), self._drive(self.everything)

    def _rest(self, items: Tensor) -> Tensor:
        """The whitened x while no neuron fires."""
        pull = self.proximity / self.units**2 * self.centre[items] - self.weight[items] * self.program.q[items]
        return pull @ self.frame.basis

    def _drive(self, items: Tensor) -> Tensor:
        value = self._rest(items) @ self.frame.rows.T
        return torch.stack([value - self.frame.upper[items], self.frame.lower[items] - value], dim=1)

    def landscape(self, item: int) -> faces.Landscape:
        cost = torch.stack([self.frame.upper[item], -self.frame.lower[item]])
        return faces.Landscape(self.wiring, on_host(self._rest(self.everything[item])), on_host(cost))

    def read(self, items: Tensor) -> tuple[Tensor, Tensor]:
        a, frame = self.a[items], self.frame
        return (self._rest(items) - a @ frame.rows) @ frame.basis.T, frame.multipliers(a) / self.weight[items]

    def measure(self, items: Tensor, x: Tensor, dual: Tensor) -> Point:
        return self.program.measure(items, x, dual)

    def review(self, items: Tensor, x: Tensor, point: Point, tol: float) -> Point:
        passed = point.residual <= tol
        if not passed.any():
            return point
        residual = point.residual.clone()
        shortfall = second_look.shortfall(self.program, items[passed], x[passed], point.dual[passed], tol)
        residual[passed] = residual[passed].maximum(shortfall)
        return point._replace(residual=residual)

    def polish(self, items: Tensor, x: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        x, dual = self.scaled.polish(items, x / self.units, dual)
        return x * self.units, dual

    def advance(self, items: Tensor) -> Tensor:
        self._look_for_infeasibility(items)
        if self.proximity == 0:
            return items[:0]
        x, y = self.read(items)
        step = (x - self.centre[items]) / self.units
        solved = self.voltages(items).error <= _SOLVED * (largest(step) * self.proximity**0.5)
        solved &= self.status[items] == Status.UNCONVERGED
        self._look_for_rays(items[solved], step[solved], y[solved])
        self._settle_rays(items, x / self.units)
        moving = solved & ~self.on_ray[items]  # along a ray the centre stays put
        if moving.any():
            self._take_step(items[moving], x[moving], step[moving])
        return items[moving]

    def _look_for_infeasibility(self, items: Tensor) -> None:
        """Rates that keep growing without moving the readout mean that neurons only fight each other."""
        change = self.change[items]
        for item in items[(change @ self.frame.rows).norm(dim=1) < _FIGHTING * change.norm(dim=1)]:
            if self.scaled.proves_infeasible(item, self.frame.multipliers(self.change[item, None])[0]):
                self.status[item] = Status.INFEASIBLE

    def _look_for_rays(self, items: Tensor, steps: Tensor, multipliers: Tensor) -> None:
        for item, step, y in zip(items, steps, multipliers, strict=True):
            self.on_ray[item] = self.on_ray[item] or self.scaled.proves_ray(item, step, y)

    def _settle_rays(self, items: Tensor, scaled_x: Tensor) -> None:
        """A ray proves that there is no lowest point only once the spikes have also found a feasible one."""
        if not self.on_ray[items].any():
            return
        size = torch.maximum(self.scaled.natural[items], _RAY_SHARE * largest(scaled_x))
        feasible = largest(self.scaled.violation(items, scaled_x) / self.scaled.lengths) <= _FEASIBLE * size
        self.status[items[self.on_ray[items] & feasible]] = Status.UNBOUNDED

    def _take_step(self, items: Tensor, x: Tensor, step: Tensor) -> None:
        self.centre[items] = x
        self.steps_taken += 1
        if self.curvature == 0:
            growth = _weight_growth(ratio(largest(step), largest(x / self.units)))[:, None]
            self.weight[items] *= growth
            self.a[items] *= growth
        elif self.steps_taken % _STEPS_A_WEAKENING == 0 and self.proximity > _LEAST_PROXIMITY * self.curvature:
            self._weaken_proximity()
        self.move_drive(items, self._drive(items))

    def _weaken_proximity(self) -> None:
        """For the whole batch, which shares the whitening."""
        y = self.frame.multipliers(self.a)
        self.proximity /= _WEAKENING
        self.wiring, self.drive = self._build()
        self.a = self.frame.rates(y)
        self.change = torch.zeros_like(self.a)
        self.exact_margins.clear()
