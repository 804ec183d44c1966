"""Quadratic programs against DAQP, Moreau's active-set method and OSQP, and public test problems."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import daqp
import moreau
import moreau.torch
import numpy as np
import osqp
import scipy.optimize
import scipy.sparse
import torch
import with_daqp
from common import data_folder, duration, once, race, race_in_loops, relative, standings, start, table

from convexsnn import solve

ACCURACY = 1e-6  # of x, for the worst item
MODES: dict[str, dict[str, Any]] = {
    "spikes pick the neurons, linear algebra slides": {"slide": True},
    "spikes to 1%, linear algebra polishes": {},
}


class Batch(NamedTuple):
    """``min ½xᵀPx + qᵀx``, where the first rows of ``Ax ≤ b`` are equalities."""

    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    equalities: int

    def lower(self) -> np.ndarray:
        return np.where(np.arange(self.b.shape[1]) < self.equalities, self.b, -np.inf)


def dense(items: int, n: int, equalities: int, inequalities: int, matrices: tuple[int, ...] = ()) -> Batch:
    rng = np.random.default_rng(0)
    root = rng.normal(size=(*matrices, n, n)) / n**0.5
    A = rng.normal(size=(*matrices, equalities + inequalities, n))
    slack = rng.uniform(0.1, 1, (items, A.shape[-2])) * (np.arange(A.shape[-2]) >= equalities)
    b = (A @ rng.normal(size=(items, n, 1)))[..., 0] * (equalities > 0) + slack
    return Batch(root.mT @ root + 0.1 * np.eye(n), rng.normal(size=(items, n)), A, b, equalities)


def sudoku_like() -> Batch:
    """As in the first step of ``experiment=sudoku``."""
    rng = np.random.default_rng(0)
    A = rng.uniform(size=(40, 64))
    clues = rng.uniform(size=(150, 64)) < 0.08
    b = np.tile(np.r_[A.sum(1), np.zeros(64)], (150, 1))
    return Batch(0.1 * np.eye(64), -1.0 * clues, np.vstack([A, -np.eye(64)]), b, 40)


def _moreau_layout(batch: Batch) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """The constructor's arguments, and the values of P and A. Zeros are left out."""
    m, n = batch.A.shape[-2:]
    patterns = []
    values = []
    for matrix in (batch.P, batch.A):
        used = matrix.reshape(-1, *matrix.shape[-2:]).any(0)
        pattern = scipy.sparse.csr_array(used)
        patterns += [pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)]
        values.append(np.ascontiguousarray(matrix[..., used]))
    cones = moreau.Cones(num_zero_cones=batch.equalities, num_nonneg_cones=m - batch.equalities)
    settings = moreau.Settings(solver="active_set", device="cpu", batch_size=len(batch.q), max_iter=10_000)
    P, A = values
    return [n, m, *patterns, cones, settings], P, A


def _race(title: str, batch: Batch) -> None:
    """Each call of either solver starts from the matrices' values."""
    layout, P, A = _moreau_layout(batch)
    peer = moreau.CompiledSolver(*layout)
    ours = partial(solve.qp, batch.P, batch.q, batch.A, batch.lower(), batch.b)

    def by_moreau() -> Any:
        peer.setup(P, A)
        return peer.solve(batch.q, batch.b).x

    def by_spikes(**options: Any) -> torch.Tensor:
        return ours(**options).x

    runners: dict[str, Callable[[], Any]] = {name: partial(by_spikes, **options) for name, options in MODES.items()}
    runners |= with_daqp.both_ways(batch.P, batch.q, batch.A, batch.lower(), batch.b) | {"Moreau": by_moreau}
    exact = ours(tol=1e-10)
    assert (exact.status == solve.Status.OPTIMAL).all()
    gaps = {name: (torch.as_tensor(run()) - exact.x).norm(dim=1) for name, run in runners.items()}
    errors = {name: float((gap / exact.x.norm(dim=1)).max()) for name, gap in gaps.items()}
    spikes = {name: float(ours(**options).steps.double().mean()) for name, options in MODES.items()}
    assert max(errors[name] for name in MODES) <= ACCURACY
    standings(title, race(runners, 15, 5), worst_error=errors, spikes_an_item=spikes)


BATCHES: dict[str, Callable[[], Batch]] = {
    "256 QPs: 100 variables, 50 equalities, 50 inequalities": partial(dense, 256, 100, 50, 50),
    "150 QPs: 64 non-negative variables, 40 equalities": sudoku_like,
    "1,024 QPs: 10 variables, 30 inequalities": partial(dense, 1024, 10, 0, 30),
    "The same, with matrices for each item": partial(dense, 1024, 10, 0, 30, matrices=(1024,)),
    "64 QPs: 200 variables, 400 inequalities": partial(dense, 64, 200, 0, 400),
    "The same, with large matrices for each item": partial(dense, 64, 200, 0, 400, matrices=(64,)),
}


def batches() -> None:
    for title, batch in BATCHES.items():
        _race(title, batch())


def gradients() -> None:
    batch = sudoku_like()
    layout, P_values, A_values = _moreau_layout(batch)
    peer = moreau.torch.Solver(*(torch.from_numpy(v) if isinstance(v, np.ndarray) else v for v in layout))
    P, q, A, b, lower = map(torch.from_numpy, (batch.P, batch.q, batch.A, batch.b, batch.lower()))
    cotangent = torch.randn_like(q)
    used = A.requires_grad_() != 0
    models = {
        "convexsnn, sliding": lambda: solve.qp(P, q, A, lower, b, slide=True, differentiable=True).x,
        "Moreau": lambda: peer.solve(torch.from_numpy(P_values), A[used], q, b).x,
    }

    def gradient(model: Callable[[], torch.Tensor]) -> torch.Tensor:
        return torch.autograd.grad(model(), A, cotangent)[0][used]

    ours, theirs = map(gradient, models.values())
    times = race({name: partial(gradient, model) for name, model in models.items()}, 10, 5)
    standings(
        "Forward and backward, 150 Sudoku-like QPs", times, gradient_differs_by={"Moreau": relative(theirs, ours)}
    )


def prepared() -> None:
    """A control loop: q drifts, and each solve starts from the last. Neither solver's set-up is timed."""
    batch = dense(1, 10, 0, 30)
    calls = 200
    (b,) = batch.b
    lower = batch.lower()[0]
    costs = batch.q + 0.05 * np.random.default_rng(1).normal(size=(calls, 10)).cumsum(0)
    exact = solve.qp(batch.P, costs, batch.A, lower, b, tol=1e-10).x
    ours = solve.PreparedQP(batch.P, batch.A, slide=True)

    def by_spikes() -> list[Any]:
        solution, found = None, []
        for q in costs:
            solution = ours.solve(q, lower, b, warm_start=solution)
            found.append(solution.x)
        return found

    def osqp_at(eps: float, polishing: bool) -> Callable[[], list[Any]]:
        peer = osqp.OSQP()
        P = scipy.sparse.csc_matrix(batch.P)
        A = scipy.sparse.csc_matrix(batch.A)
        peer.setup(P, costs[0], A, lower, b, eps_abs=eps, eps_rel=eps, polishing=polishing, verbose=False)

        def run() -> list[Any]:
            found = []
            for q in costs:
                peer.update(q=q)
                found.append(peer.solve(raise_error=True).x)
            return found

        return run

    model = daqp.Model()
    model.setup(batch.P, costs[0], batch.A, b)

    def by_daqp() -> list[Any]:
        found = []
        for q in costs:
            model.update(f=q)
            found.append(model.solve()[0])
        return found

    def error(run: Callable[[], list[Any]]) -> float:
        return float(((torch.from_numpy(np.stack(run())) - exact).norm(dim=1) / exact.norm(dim=1)).max())

    runners = {"convexsnn, sliding": by_spikes, "DAQP": by_daqp}
    for name, polishing in (("OSQP", False), ("OSQP, polishing", True)):
        runners[name] = next(run for k in range(3, 12) if error(run := osqp_at(10.0**-k, polishing)) <= ACCURACY)
    times = {name: time / calls for name, time in race_in_loops(runners, 1, 20).items()}
    standings("One prepared QP: 10 variables, 30 inequalities", times, error={n: error(r) for n, r in runners.items()})


def public() -> None:
    """``--data`` is a folder of ``.npz`` files with q, A, l, u, a constant r, the ``optimum``, and P unless it is 0."""

    def rows() -> Iterator[tuple[object, ...]]:
        for path in sorted(data_folder().glob("*.npz")):
            data = np.load(path)
            cells = []
            run = partial(solve.PreparedQP, data.get("P"), data["A"])
            for options in MODES.values():
                seconds, found = once(partial(run(**options).solve, data["q"], data["l"], data["u"]))
                error = abs(float(found.objective) + data["r"] - data["optimum"]) / max(abs(data["optimum"]), 1)
                cells += [solve.Status(int(found.status)).name, duration(seconds), float(error)]
            yield path.stem, "{} × {}".format(*data["A"].shape), *cells

    solve.lp([1], [[1]], [0])  # compiles
    header = ["problem", "A", "sliding", "time", "objective's error", "by default", "time", "objective's error"]
    table("Public problems", header, rows())


def awkward() -> None:
    """Random LPs in which half of the rows meet at one point, with units and rows spread over several decades."""

    def outcome(seed: int, decades: int) -> str:
        rng = np.random.default_rng([seed, decades])
        n, m = rng.integers(5, 60, 2)
        A = rng.normal(size=(m, n)) * (rng.uniform(size=(m, n)) < rng.uniform(0.15, 1))
        inside = rng.uniform(size=n) * (rng.uniform(size=n) < 0.5)
        c = rng.normal(size=n)
        upper = A @ inside + rng.uniform(size=m) * (rng.uniform(size=m) < 0.5)
        fixed = (upper == A @ inside) & (rng.uniform(size=m) < 0.3)
        best = scipy.optimize.linprog(c, A[~fixed], upper[~fixed], A[fixed], upper[fixed], bounds=(0, 10)).fun
        lower = np.r_[np.where(fixed, upper, -np.inf), np.zeros(n)]
        upper = np.r_[upper, np.full(n, 10.0)]
        units, rows = (10.0 ** rng.uniform(-decades, decades, size) for size in (n, m + n))
        found = solve.lp(c / units, np.vstack([A, np.eye(n)]) / units * rows[:, None], lower * rows, upper * rows)
        if found.status == solve.Status.UNCONVERGED:
            return "unconverged"
        right = found.status == solve.Status.OPTIMAL and abs(found.objective - best) <= 1e-5 * max(abs(best), 1)
        return "solved" if right else "false claim"

    kinds = ("solved", "unconverged", "false claim")
    results = {decades: [outcome(seed, decades) for seed in range(100)] for decades in (0, 2, 4)}
    table("Degenerate LPs", ["± decades", *kinds], ((k, *map(found.count, kinds)) for k, found in results.items()))


if __name__ == "__main__":
    start(__doc__, batches, gradients, prepared, public, awkward)
