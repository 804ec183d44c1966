"""A batch of quadratic programs in the compiled loop, and the rarer linear algebra that it asks Python for."""

from collections.abc import Callable

import numpy as np
import torch

from convexsnn._arrays import Array
from convexsnn.solve._compiled import program
from convexsnn.solve._compiled.program import EXACT, Matrices, Programs
from convexsnn.solve._compiled.sliding import Precision
from convexsnn.solve._compiled.state import (
    BEST,
    CONTRADICTION,
    FRAME,
    INFEASIBLE,
    LATEST,
    OPTIMAL,
    RAW,
    RAY,
    RESIDUAL,
    REVIEW,
    ROUGH,
    UNCONVERGED,
    Settings,
)
from convexsnn.solve._compiled.whitened import Frame
from convexsnn.solve._engine import kkt, second_look
from convexsnn.solve._engine.compiled import CompiledBatch, Workspaces
from convexsnn.solve._engine.frames import Scaled
from convexsnn.solve.solution import Status

PRECISION = Precision(dependent=1e-11, margin=1e-13)  # above a lasso's, since the atoms carry the whitening's rounding
_RETRY = 0.5  # after a polish has failed, the factor by which the rough residual must fall before the next
_BALANCED = 1e-9  # of q along P's flat directions, for what the multipliers leave of it; well below any tol
_DRIFTED = 1e4  # times the bounds that press on x. Nearer than that, a small residual bounds the duality gap too.
_FAR = 100  # a bound that is this many times the next smaller one says "no limit", and not how large x is


def _typical_bound(lower: Array, upper: Array, lengths: Array) -> Array:
    """The median size of each item's bounds, without those that are zero or far beyond the others."""
    sizes = np.abs(np.hstack([lower / lengths, upper / lengths, np.zeros((len(lower), 1))]))
    sizes = np.sort(np.where(sizes == 0, np.inf, sizes))
    after_gap = sizes > _FAR * np.roll(sizes, 1, axis=1)
    counted = ((after_gap.cumsum(1) == 0) & np.isfinite(sizes)).sum(1)
    return np.where(counted > 0, sizes[np.arange(len(sizes)), (counted - 1) // 2], 1)


class ProgramBatch(CompiledBatch):
    def __init__(
        self,
        programs: Programs,
        frame_at: Callable[[int], tuple[Frame, Workspaces]],
        settings: Settings,
        backend: str,
        device: torch.device,
    ) -> None:
        """``frame_at`` takes a level of the proximity."""
        items, n = programs.q.shape
        m = programs.lower.shape[1]
        super().__init__(items, m, n, m, settings, backend, device)
        self.programs = programs
        self.frame_at = frame_at
        self.weakened = False

    def weigh_linear_objectives(self, linear: Array) -> None:
        """They have no size of their own, so a first step goes as far as the bounds. ``linear`` is by matrix."""
        programs = self.programs
        items = np.flatnonzero(linear[self.programs.matrix_of])
        matrices = programs.matrix_of[items]
        reach = _typical_bound(programs.lower[items], programs.upper[items], programs.matrices.scaled_lengths[matrices])
        slope = np.abs(programs.q[items] * programs.matrices.units[matrices]).max(1)
        self.state.records["weight"][items] = reach / np.where(slope > 0, slope, 1)

    def start_from(self, dual: Array) -> None:
        self.state.points.dual[LATEST] = dual
        self.state.records["warm"] = True

    def withdraw_false_optima(self, own: Scaled) -> None:
        """Far out along a ray, P's terms are so large that any residual looks small. ``own`` is in P's own units.

        Along a flat direction they cancel, so there the multipliers alone must balance q. Where they do not, and a ray
        is found, the item is unconverged.
        """
        programs = self.programs
        points = self.state.points
        status = self.state.records["status"]
        for matrix in np.flatnonzero(own.singular).tolist():
            flat = own.flat_directions(matrix)
            items = np.flatnonzero((programs.matrix_of == matrix) & (status == OPTIMAL))
            costs = programs.q[items] * own.units[matrix]
            left = np.abs((costs + points.dual[BEST, items] @ own.A[matrix]) @ flat)
            for item in items[(left > _BALANCED * np.abs(costs) @ np.abs(flat)).any(1)].tolist():
                if self._has_ray(item, own):
                    status[item] = UNCONVERGED
                    self.state.records[item].ended = True
                    points.figures[BEST, item, RESIDUAL] = np.inf

    def withdraw_drifted_optima(self, linear: Array) -> None:
        """A linear program's x can drift along an endless optimal face, until rounding hides its residual.

        The duality gap still shows it, or a row that the drift has no part in. ``linear`` is by matrix.
        """
        programs = self.programs
        points = self.state.points
        records = self.state.records
        items = np.flatnonzero(linear[programs.matrix_of] & (records["status"] == OPTIMAL))
        x, dual, matrices = points.x[BEST, items], points.dual[BEST, items], programs.matrix_of[items]
        bounds = np.nan_to_num(np.where(dual > 0, programs.upper[items], programs.lower[items]), posinf=0, neginf=0)
        reach = np.abs(bounds * (dual != 0) / programs.matrices.scaled_lengths[matrices]).max(1, initial=0)
        far = (reach > 0) & (np.abs(x / programs.matrices.units[matrices]).max(1) > _DRIFTED * reach)
        for item, pressing in zip(items[far].tolist(), (dual * bounds)[far], strict=True):
            if self._is_off(item, pressing, self.settings.tol**0.5):
                records[item].status = UNCONVERGED
                records[item].ended = True
                points.figures[BEST, item, RESIDUAL] = np.inf

    def _is_off(self, item: int, pressing: Array, share: float) -> bool:
        """By that share of the terms. ``pressing`` is each multiplier times its bound."""
        programs = self.programs
        x = self.state.points.x[BEST, item]
        A = programs.matrices.A[programs.matrix_of[item]]
        beyond = np.maximum(A @ x - programs.upper[item], programs.lower[item] - A @ x)
        gap = abs(programs.q[item] @ x + pressing.sum())
        return bool(gap > share * np.abs(pressing).sum() or (beyond > share * (np.abs(A) @ np.abs(x))).any())

    def _has_ray(self, item: int, own: Scaled) -> bool:
        even, _, _ = self._in_even_units(item, own.matrices)
        flat = own.flat_directions(self.programs.matrix_of[item])
        return bool(flat.size) and even.has_ray_along(flat, max(self.settings.tol, kkt.DESCENT))

    def worth_another_try(self, singular: Array) -> Array:
        """The unconverged items that have spikes left, and whose P may be singular only in these units."""
        records = self.state.records
        unsolved = (records["status"] == UNCONVERGED) & (records["steps"] < self.settings.budget)
        return np.flatnonzero(unsolved & singular[self.programs.matrix_of])

    def try_again(self, items: Array, own: Scaled, frame_at: Callable[[int], tuple[Frame, Workspaces]]) -> None:
        """From rest in P's own units, with the spikes that are left. Without a verdict, the first points stand."""
        state = self.state
        first_points = [part[:, items] for part in state.points]
        first = state.records[items]
        state.records[items] = np.zeros_like(first)
        state.records["steps"][items] = first["steps"]
        state.records["on_ray"][items] = [self._has_ray(item, own) for item in items.tolist()]
        state.rates[items] = state.change[items] = self.programs.centre[items] = 0
        self.programs = self.programs._replace(matrices=own.matrices)
        self.frame_at = frame_at
        self.run(items)
        self.withdraw_false_optima(own)
        in_vain = state.records["status"][items] == UNCONVERGED
        for part, earlier in zip(state.points, first_points, strict=True):
            part[:, items[in_vain]] = earlier[:, in_vain]
        state.records["slid"][items[in_vain]] = first["slid"][in_vain]

    def advance(self, items: Array) -> None:
        groups = {0: items}
        if self.weakened:
            levels = self.state.records["level"][items]
            groups = {level: items[levels == level] for level in np.unique(levels).tolist()}
        for level, group in groups.items():
            frame, workspaces = self.frame_at(level)
            workspaces.run(program.run, group, self.programs, frame, self.state, self.settings)

    def network_of(self, item: int) -> tuple[object, Array]:
        level = int(self.state.records[item].level)
        matrix = self.programs.matrix_of[item]
        frame, _ = self.frame_at(level)
        return (level, matrix), frame.atoms[matrix]

    def answer(self, items: Array) -> None:
        for item in items.tolist():
            record = self.state.records[item]
            for asked, see_to in ((REVIEW, self._review), (CONTRADICTION, self._try_proof), (RAY, self._try_ray)):
                if record.asks & asked and record.status == UNCONVERGED:
                    see_to(item)
            if record.asks & FRAME:
                self.weakened = record.warm = True
                record.idle_stages = record.near_stages = 0
                record.halved_at = np.inf if record.slid else record.halved_at
                self.state.change[item] = 0

    def close(self, items: Array) -> None:
        x, dual, figures = self.state.points
        for item in items.tolist():
            record = self.state.records[item]
            figures[BEST, item] = self._look_at(item, x[BEST, item], dual[BEST, item])
            if record.status != UNCONVERGED:
                continue
            if figures[BEST, item, RESIDUAL] <= self.settings.tol:
                record.status = OPTIMAL
            elif record.clash and record.steps < self.settings.budget:  # only x shows whether that was rounding
                size = np.abs(x[BEST, item] / self.programs.matrices.units[self.programs.matrix_of[item]]).max()
                record.status = INFEASIBLE if record.clash > self.settings.tol * size else UNCONVERGED

    def _in_even_units(self, item: int, matrices: Matrices | None = None) -> tuple[kkt.Program, Array, Array]:
        """Also the units of x, and those of the rows. By default they are the ones that it is being solved in."""
        programs = self.programs
        matrices = matrices or programs.matrices
        matrix = self.programs.matrix_of[item]
        units = matrices.units[matrix]
        lengths = matrices.scaled_lengths[matrix]
        P = matrices.P[matrix] * units * units[:, None]
        A = matrices.A[matrix] * units / lengths[:, None]
        bounds = programs.lower[item] / lengths, programs.upper[item] / lengths
        return kkt.Program(P, programs.q[item] * units, A, *bounds), units, lengths

    def _look_at(self, item: int, x: Array, y: Array) -> Array:
        """A point's figures, with a residual that neither units nor a narrow valley can make small."""
        figures = np.zeros_like(self.state.points.figures[BEST, item])
        tol = self.settings.tol
        terms, worst, objective = program.assess(self.programs, item, x, y, tol, figures)
        if figures[RESIDUAL] <= tol and worst > EXACT:
            figures[RESIDUAL] = max(figures[RESIDUAL], second_look.gain(self.programs, item, terms, objective, tol))
        return figures

    def _review(self, item: int) -> None:
        record = self.state.records[item]
        points = self.state.points
        x = points.x[LATEST, item]
        y = points.dual[LATEST, item]
        record.worth_reviewing = min(record.worth_reviewing, _RETRY * points.figures[LATEST, item, ROUGH])
        if record.on_ray:  # it has no lowest point
            return
        if self.settings.polish:
            even, units, lengths = self._in_even_units(item)
            polished_x, polished_y = even.polish(x / units, y * lengths)
            self._offer(item, polished_x * units, polished_y / lengths)
        if record.status != OPTIMAL:
            self._offer(item, x, y)

    def _offer(self, item: int, x: Array, y: Array) -> None:
        points = self.state.points
        figures = self._look_at(item, x, y)
        if optimal := figures[RESIDUAL] <= self.settings.tol:
            self.state.records[item].status = OPTIMAL
        if optimal or figures[ROUGH] < points.figures[BEST, item, ROUGH]:
            for kind in (BEST,) if self.settings.polish else (BEST, RAW):
                points.x[kind, item] = x
                points.dual[kind, item] = y
                points.figures[kind, item] = figures

    def _try_proof(self, item: int) -> None:
        record = self.state.records[item]
        matrix = self.programs.matrix_of[item]
        frame, _ = self.frame_at(int(record.level))
        even, units, lengths = self._in_even_units(item)
        growth = program.multipliers_of(frame, matrix, self.state.change[item]) * lengths
        if even.proves_infeasible(growth, self.state.points.x[BEST, item] / units):
            record.status = INFEASIBLE
        record.next_contradiction = record.stages + 1 + record.stages // 4  # each try costs two decompositions

    def _try_ray(self, item: int) -> None:
        record = self.state.records[item]
        points = self.state.points
        even, units, _ = self._in_even_units(item)
        x = points.x[LATEST, item] / units
        centre = self.programs.centre[item] / units
        record.on_ray = record.on_ray or even.proves_ray(x - centre, points.dual[LATEST, item])
        record.next_ray = record.moves + 1 + record.moves // 4
        if record.on_ray and even.can_start_ray(x):
            record.status = Status.UNBOUNDED
        elif record.on_ray and record.slid:  # x is as feasible as it will get
            record.ended = True
