"""Seeded problems that are badly scaled or nearly collinear, each with SciPy's answer."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

SYSTEMS = ("heavy rows", "units", "offset", "collinear", "polynomial", "repeated", "everything")
PROGRAMS = ("units", "costs", "sizes", "far bounds", "wedge", "degenerate")


def decades(rng, span, *shape):
    return 10.0 ** rng.uniform(-span, span, shape)


def system(kind, seed, wide=False):
    """A and b."""
    rng = np.random.default_rng([seed, SYSTEMS.index(kind)])
    m, n = sorted(rng.integers(3, 20, 2) + [0, 1], reverse=not wide)
    A = rng.uniform(size=(m, n)) if seed % 2 else rng.normal(size=(m, n))
    if kind == "offset":
        A += 10.0 ** rng.uniform(2, 6, n)
        A[:, 0] = 1
    if kind in ("collinear", "everything"):
        A[:, 1:] = A[:, :1] + 10.0 ** rng.uniform(-6, -2) * A[:, 1:]
    if kind == "polynomial":
        A = np.vander(np.linspace(1, 3, m), min(n, 8))
    if kind == "repeated":
        A[:, -1], A[:, 0] = A[:, 1], 1e5 * A[:, 0]
    b = A @ (rng.normal(size=A.shape[1]) + 0.5) + (seed % 3) * 0.1 * rng.normal(size=m)
    if kind in ("heavy rows", "everything"):
        weights = np.where(np.arange(m) <= seed % 2, 10.0 ** rng.uniform(2, 7 if kind == "heavy rows" else 4), 1)
        A, b = A * weights[:, None], b * weights
    if kind in ("units", "everything"):
        A, b = A * decades(rng, 8, A.shape[1]), b * decades(rng, 8)
    return A, b


def lasso_objective(A, b, x, l1=0.0):
    error = A.astype(np.longdouble) @ x - b
    return float(error @ error / 2 + l1 * np.abs(x).sum())


def least_squares(A, b, positive=False):
    norms = np.linalg.norm(A, axis=0)
    if positive:
        return scipy.optimize.nnls(A / norms, b, maxiter=10_000)[0] / norms
    return scipy.linalg.lstsq(A / norms, b, cond=1e-14)[0] / norms


def lasso(A, b, l1):
    """The dual is the projection of b on |Aᵀθ| ≤ l1, which Lawson and Hanson reduce to NNLS. x is its multiplier."""
    norms, size = np.linalg.norm(A, axis=0), np.linalg.norm(b)
    walls = np.hstack([A / norms, -A / norms])
    demand = (b @ walls - l1 / np.tile(norms, 2)) / size
    weights, distance = scipy.optimize.nnls(np.vstack([-walls, demand]), np.eye(len(b) + 1)[-1], maxiter=10_000)
    plus, minus = np.split(weights * size / distance**2, 2)
    return (plus - minus) / norms


class Program(NamedTuple):
    problem: tuple  # (P, q, A, lower, upper), as the solver gets it
    x: np.ndarray  # SciPy's answer
    units: np.ndarray  # of x, in which the problem is well scaled


def _by_scipy(root, q, A, lower, upper):
    """HiGHS for an LP, and the reduction to NNLS for a positive definite ``P = rootᵀ root``."""
    rows, bounds = np.vstack([A, -A]), np.r_[upper, -lower]
    rows, bounds = rows[np.isfinite(bounds)], bounds[np.isfinite(bounds)]
    if not root.any():
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        return scipy.optimize.linprog(q, rows, bounds, bounds=(None, None), options=tight).x
    basis = np.linalg.inv(root)
    rest = -basis @ (basis.T @ q)
    walls, demand = -rows @ basis, rows @ rest - bounds
    size = np.linalg.norm(root @ rest)
    lengths = np.linalg.norm(walls, axis=1)
    stacked = np.vstack([walls.T, demand / size]) / lengths
    weights = scipy.optimize.nnls(stacked, np.eye(len(stacked))[-1], maxiter=10_000)[0]
    tight, P = rows[weights > 0], root.T @ root
    kkt = np.block([[P, tight.T], [tight, np.zeros((len(tight), len(tight)))]])
    wanted, found = np.r_[-q, bounds[weights > 0]], np.zeros(len(kkt))
    for _ in range(3):
        found += np.linalg.solve(kkt, wanted - kkt @ found)
    return found[: len(q)]


def program(kind, seed, linear):
    """A feasible program in a box."""
    rng = np.random.default_rng([seed, PROGRAMS.index(kind), linear])
    n, m = rng.integers(2, 12, 2)
    root = np.zeros((n, n)) if linear else np.linalg.qr(rng.normal(size=(n, n)))[0] * decades(rng, 1, n)[:, None]
    q, A, inside = 3 * rng.normal(size=n), rng.normal(size=(m, n)), rng.uniform(size=n)
    if kind == "wedge":
        A[1:] = A[:1] + 10.0 ** rng.uniform(-6, -2) * A[1:]
        q = -A[0] + 10.0 ** rng.uniform(-6, -2) * q
    if kind == "costs":
        q[0] = 10.0 ** rng.uniform(4, 8)
    slack = rng.uniform(size=m) * {"wedge": 1e-4, "degenerate": rng.uniform(size=m) < 0.3}.get(kind, 1)
    if kind in ("costs", "degenerate"):
        inside[0] = 0
    lower, upper = np.r_[np.full(m, -np.inf), np.zeros(n)], np.r_[A @ inside + slack, np.full(n, 5.0)]
    A = np.vstack([A, np.eye(n)])
    x = _by_scipy(root, q, A, lower, upper)
    P, units = root.T @ root, np.ones(n)
    if kind == "far bounds":
        far = 10.0 ** rng.uniform(6, 18)
        lower[:m], upper[m:] = -far, np.where(x < 4.9, far, 5)
    if kind == "sizes":  # one more variable, on its own and huge
        huge = 10.0 ** rng.uniform(4, 8)
        P, A = scipy.linalg.block_diag(P, 0 if linear else huge**-2), scipy.linalg.block_diag(A, 1)
        q, x, units = np.r_[q, -2 / huge], np.r_[x, huge], np.r_[units, huge]
        lower, upper = np.r_[lower, 0], np.r_[upper, huge]
    if kind in ("units", "degenerate"):
        units, rows, price = decades(rng, 4, n), decades(rng, 4, len(A)), decades(rng, 6)
        P, q, x = price * P / units / units[:, None], price * q / units, x * units
        A, lower, upper = A / units * rows[:, None], lower * rows, upper * rows
    return Program((P, q, A, lower, upper), x, units)


def random_program(seed, n=8, m=14, rank=8, equalities=2):
    """A plain, feasible ``(P, q, A, lower, upper)``."""
    rng = np.random.default_rng(seed)
    root, A, inside = rng.normal(size=(rank, n)), rng.normal(size=(m, n)), rng.normal(size=n)
    lower, upper = A @ inside - rng.uniform(0.1, 1, m), A @ inside + rng.uniform(0.1, 1, m)
    lower[:equalities] = upper[:equalities] = (A @ inside)[:equalities]
    lower[-2:] = -np.inf
    return root.T @ root + (rank == n) * np.eye(n), 3 * rng.normal(size=n), A, lower, upper


def singular_program(seed, span, bounded):
    """``(P, q, A, None, upper)`` in units that are spread over ± ``span`` decades, and its lowest value.

    It is built round a point that meets the KKT conditions, or round a ray.
    """
    rng = np.random.default_rng([seed, span, bounded])
    n, m = rng.integers(2, 9), rng.integers(1, 8)
    root, inside = rng.normal(size=(rng.integers(1, n + bounded), n)), rng.normal(size=n)
    root[:, 1:] *= rng.uniform(size=n - 1) < rng.choice([0.7, 1])
    A = rng.normal(size=(m, n)) * (rng.uniform(size=(m, n)) < rng.choice([0.3, 1]))
    slack = rng.uniform(0.1, 1, m)
    if bounded:
        pressed = rng.uniform(size=m) < 0.5
        q = -root.T @ root @ inside - (pressed * rng.uniform(0.1, 1, m)) @ A
        slack, lowest = slack * ~pressed, np.square(root @ inside).sum() / 2 + q @ inside
    else:
        ray = scipy.linalg.null_space(root) @ rng.normal(size=n - np.linalg.matrix_rank(root))
        A *= np.where(A @ ray > 0, -1, 1)[:, None]
        q = rng.normal(size=n)
        q, lowest = q - (q @ ray / (ray @ ray) + rng.uniform(0.1, 1)) * ray, -np.inf
    units = decades(rng, span, n)
    return (root.T @ root * units * units[:, None], q * units, A * units, None, A @ inside + slack), lowest
