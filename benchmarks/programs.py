"""Batches of quadratic programs, which share their matrices, against Moreau's active-set method."""

import moreau
import numpy as np
import torch
from common import race, standings, start

from convexsnn import solve


def _batch(batch: int, n: int, m: int) -> None:
    """``min ½xᵀPx + qᵀx`` with ``Ax ≤ b``. Each call of either solver starts from the matrices' values."""
    rng = np.random.default_rng(0)
    root, A = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(m, n))
    P, q, b = root.T @ root + 0.1 * np.eye(n), rng.normal(size=(batch, n)), rng.uniform(0.1, 1, (batch, m))

    def dense(rows: int) -> tuple[np.ndarray, np.ndarray]:
        return n * np.arange(rows + 1), np.tile(np.arange(n), rows)

    settings = moreau.Settings(solver="active_set", device="cpu", batch_size=batch, max_iter=10_000)
    peer = moreau.CompiledSolver(n, m, *dense(n), *dense(m), moreau.Cones(num_nonneg_cones=m), settings)

    def by_moreau() -> np.ndarray:
        peer.setup(P.ravel(), A.ravel())
        return np.asarray(peer.solve(q, b).x)

    runners = {"spikes, polished": lambda: solve.qp(P, q, A, upper=b).x.numpy(), "Moreau": by_moreau}
    exact = solve.qp(P, q, A, upper=b, tol=1e-10)
    assert (exact.status == solve.Status.OPTIMAL).all()
    errors = {
        name: float(((torch.tensor(run()) - exact.x).norm(dim=1) / exact.x.norm(dim=1)).max())
        for name, run in runners.items()
    }
    title = f"(batch, variables, constraints) = {batch, n, m}: {solve.qp(P, q, A, upper=b).message}"
    standings(title, race(runners), worst_error=errors)


def batches() -> None:
    for size in ((1024, 10, 20), (256, 50, 100), (64, 200, 400)):
        _batch(*size)


if __name__ == "__main__":
    start(__doc__, batches)
