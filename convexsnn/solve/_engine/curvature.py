"""What P says of a program in its own units, where its diagonal is 1. No choice of the user's units changes these.

Against P's largest entry, a real curvature along a variable with a small unit would pass for rounding.
"""

import numpy as np
import torch

from convexsnn._arrays import Array

# The share of P's size by which forming it, as AᵀA say, may leave it asymmetric or indefinite.
_ROUNDING = {torch.float64: 1e-10, torch.float32: 1e-5}
FLAT = 1e-13  # an eigenvalue below this share is the decomposition's own rounding
_CANCELLED = 8 * np.finfo(np.float64).eps  # of the largest entry: what a difference, as in I - QQᵀ, leaves of a zero


def _which(faulty: Array) -> str:
    return f" (matrix {faulty.argmax()})" if len(faulty) > 1 else ""


def _eigh(P: Array) -> tuple[Array, Array]:
    values, vectors = torch.linalg.eigh(torch.from_numpy(P))
    return values.numpy(), vectors.numpy()


def _clipped(values: Array, vectors: Array) -> Array:
    return (vectors * values.clip(min=0)[:, None]) @ vectors.mT


def _sizes(P: Array, size: Array, slack: float) -> Array:
    """``√(P_ii P_jj)``, but no less than lets ``slack`` times it cover a cancelled entry."""
    diagonal = np.abs(P.diagonal(axis1=1, axis2=2)) + _CANCELLED / slack * size[:, None]
    roots = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    return roots[:, None] * roots[..., None]


def checked_curvature(P: Array, dtype: torch.dtype) -> Array:
    """A stack of matrices, made exactly symmetric and positive semidefinite."""
    rounding = _ROUNDING[dtype]
    slack = rounding**0.5  # in P's own units, which magnify what rounding has left in a small entry
    size = np.abs(P).max((1, 2))
    if (uneven := np.abs(P - P.mT)).any():
        allowed = np.minimum(rounding * size[:, None, None], slack * _sizes(P, size, slack))
        if (asymmetric := (uneven > allowed).any((1, 2))).any():
            raise ValueError(f"P{_which(asymmetric)} must be symmetric: give both triangles, or (P + Pᵀ) / 2")
    P = (P + P.mT) / 2
    if not size.any() or not torch.linalg.cholesky_ex(torch.from_numpy(P)).info.any():
        return P
    sizes = _sizes(P, size, slack)
    own_values, own_vectors = _eigh(P / sizes)
    own_least = own_values[:, 0] / np.maximum(own_values[:, -1], 1)
    indefinite = own_least < -slack
    slight = (own_least < -FLAT) & (own_least >= -rounding)  # most likely from float32
    P[slight] = _clipped(own_values[slight], own_vectors[slight]) * sizes[slight]
    if (doubtful := own_least < -rounding).any():  # it is rounding only if that of the largest entries
        values, vectors = _eigh(P[doubtful])
        indefinite[doubtful] |= values[:, 0] < -rounding * np.abs(values).max(1)
        P[doubtful] = _clipped(values, vectors)
    if indefinite.any():
        raise ValueError(
            f"P{_which(indefinite)} must be positive semidefinite, but it is indefinite: scaled to a unit diagonal, "
            f"it has the eigenvalue {own_values[indefinite][0, 0]:.3g}"
        )
    return P


def own_units(P: Array, A: Array, costs: Array) -> Array:
    """For stacks of |P| and |A|. A variable without curvature goes by the rows that it shares, or else by its cost."""
    diagonal = P.diagonal(axis1=1, axis2=2)
    units = np.divide(1, np.sqrt(diagonal), out=np.zeros(diagonal.shape), where=diagonal > 0)
    for rows in (A, costs[None, None]):
        known = (rows * units[:, None]).max(2, initial=0, keepdims=True)
        shares = np.divide(rows, known, out=np.zeros((*known.shape[:2], units.shape[1])), where=known > 0)
        reach = shares.max(1, initial=0)
        np.divide(1, reach, out=units, where=(units == 0) & (reach > 0))
    return np.where(units > 0, units, 1)


def flat_directions(P: Array) -> Array:
    """Orthonormal columns along which one matrix, in its own units, has no curvature."""
    values, vectors = _eigh(P)
    return vectors[:, values <= FLAT * values[-1]]
