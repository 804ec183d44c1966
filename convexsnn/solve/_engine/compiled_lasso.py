"""A batch of dense lasso problems in the compiled loop. ``Lasso`` judges the points that the loop cannot."""

import numpy as np
import torch

from convexsnn._arrays import Array, on_host
from convexsnn.solve._compiled import sparse
from convexsnn.solve._compiled.sliding import Precision
from convexsnn.solve._compiled.state import BEST, LATEST, OBJECTIVE, OPTIMAL, RAW, RESIDUAL, REVIEW
from convexsnn.solve._engine.compiled import CompiledBatch, Workspaces, settings_of
from convexsnn.solve._engine.dense import DenseWiring
from convexsnn.solve._engine.fit import gradient_scale
from convexsnn.solve._engine.inputs import Options
from convexsnn.solve._engine.lasso import Lasso
from convexsnn.solve._engine.outcome import Outcome
from convexsnn.solve._engine.span import DEPENDENT

_MARGIN_ROUNDING = 1e-14  # of its terms: a few dozen roundings of a dot product with a unit atom


def _precision(atoms: Array, dtype: torch.dtype) -> Precision:
    """Rounding to float32 is relative to each entry, so what a light row tells is not lost in a heavy row's."""
    dependent = DEPENDENT[torch.float64]
    if dtype == torch.float32 and atoms.any():
        rows = np.abs(atoms).max(0)
        dependent = max(dependent, DEPENDENT[dtype] * rows[rows > 0].min() / rows.max())
    return Precision(float(dependent), _MARGIN_ROUNDING)


class _Batch(CompiledBatch):
    def __init__(self, problem: Lasso, wiring: DenseWiring, options: Options) -> None:
        self.problem = problem
        items, n = problem.overlaps.shape
        atoms = on_host(wiring.rows)
        neurons = n if problem.positive else 2 * n
        settings = settings_of(options, neurons, _precision(atoms, problem.dtype), problem.overstates)
        duals = problem.b.shape[1] if problem.l1 else n
        super().__init__(items, n, n, duals, settings, options.backend, problem.b.device)
        atoms = np.hstack([atoms, np.diag(on_host(wiring.ridge.sqrt()))]) if problem.l2 else atoms
        cost = on_host(problem.cost)
        self.lassos = sparse.Lassos(
            atoms=np.ascontiguousarray(atoms),
            scale=on_host(problem.dictionary.scale),
            positive_cost=cost,
            negative_cost=np.full(n, np.inf) if problem.positive else cost,
            b=np.ascontiguousarray(on_host(problem.b)),
            overlaps=np.ascontiguousarray(on_host(problem.overlaps)),
            gradient_scale=np.zeros(items) if problem.l1 else on_host(gradient_scale(problem.overlaps, problem.b)),
            l1=problem.l1,
            single=problem.dtype == torch.float32,
        )
        self.workspaces = Workspaces(*atoms.shape)

    def advance(self, items: Array) -> None:
        self.workspaces.run(sparse.run, items, self.lassos, self.state, self.settings)

    def network_of(self, item: int) -> tuple[object, Array]:
        return None, self.lassos.atoms

    def _judge(self, items: Array, kind: int, only_if_optimal: bool) -> None:
        """Make each item's point of this kind its best one, with its true figures."""
        problem = self.problem
        records = self.state.records
        x, dual, figures = self.state.points
        chosen = torch.from_numpy(items).to(self.device)
        problem.slid[chosen] = torch.from_numpy(records["slid"][items]).to(self.device)
        given = torch.from_numpy(x[kind, items]).to(self.device)
        point = problem.judge(chosen, given, given, problem.dtype, self.settings.tol)
        optimal = on_host(point.residual) <= self.settings.tol
        records["status"][items[optimal]] = OPTIMAL
        kept = slice(None) if optimal.all() or not only_if_optimal else optimal
        for place in (BEST,) if self.settings.polish else (BEST, RAW):
            x[place, items[kept]] = on_host(given)[kept]
            dual[place, items[kept]] = on_host(point.dual)[kept]
            figures[place, items[kept], OBJECTIVE] = on_host(point.objective)[kept]
            figures[place, items[kept], RESIDUAL] = on_host(point.residual)[kept]

    def answer(self, items: Array) -> None:
        records = self.state.records
        records["next_contradiction"][items] = np.iinfo(np.int64).max  # a lasso has no constraints to clash
        self._judge(items[records["asks"][items] & REVIEW > 0], LATEST, only_if_optimal=True)

    def close(self, items: Array) -> None:
        self._judge(items, BEST, only_if_optimal=False)


@torch.no_grad()
def solve(problem: Lasso, wiring: DenseWiring, options: Options) -> Outcome:
    return _Batch(problem, wiring, options).solve()
