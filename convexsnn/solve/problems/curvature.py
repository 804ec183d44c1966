"""What P says of a program in its own units, where its diagonal is 1. No choice of the user's units changes these.

Against P's largest entry, a real curvature along a variable with a small unit would pass for rounding.
"""

import numpy as np
import torch

from convexsnn._arrays import Array

# The share of P's size by which forming it, as AᵀA say, may leave it asymmetric or indefinite.
_ROUNDING, _SINGLE_ROUNDING = 1e-10, 1e-5
FLAT = 1e-13  # an eigenvalue below this share is the decomposition's own rounding
_CANCELLED = 8 * np.finfo(np.float64).eps  # of the largest entry: what a difference, as in I - QQᵀ, leaves of a zero


def _eigh(P: Array) -> tuple[Array, Array]:
    values, vectors = torch.linalg.eigh(torch.from_numpy(P))
    return values.numpy(), vectors.numpy()


def _clipped(values: Array, vectors: Array) -> Array:
    return (vectors * values.clip(min=0)) @ vectors.T


def checked(name: str, P: Array, single: bool) -> Array:
    """Made exactly symmetric and positive semidefinite. ``single`` says that it was given in float32."""
    rounding = _SINGLE_ROUNDING if single else _ROUNDING
    slack = rounding**0.5  # in P's own units, which magnify what rounding has left in a small entry
    size = np.abs(P).max()
    roots = np.sqrt(np.abs(P.diagonal()) + _CANCELLED / slack * size)  # so that the slack covers a cancelled entry
    sizes = np.outer(roots, roots)
    if (np.abs(P - P.T) > np.minimum(rounding * size, slack * sizes)).any():
        raise ValueError(f"{name} must be symmetric: give both triangles, or (P + Pᵀ) / 2")
    P = (P + P.T) / 2
    own_values, own_vectors = _eigh(P / sizes)
    own_least = own_values[0] / max(own_values[-1], 1)
    if own_least >= -FLAT:
        return P
    if own_least >= -rounding:  # most likely from float32
        return _clipped(own_values, own_vectors) * sizes
    values, vectors = _eigh(P)  # it is rounding only if that of the largest entries
    if own_least < -slack or values[0] < -rounding * np.abs(values).max():
        raise ValueError(
            f"{name} must be positive semidefinite, but it is indefinite: scaled to a unit diagonal, "
            f"it has the eigenvalue {own_values[0]:.3g}"
        )
    return _clipped(values, vectors)


def own_units(P: Array, A: Array, costs: Array) -> Array:
    """For |P| and |A|. A variable without curvature goes by the rows that it shares, or else by its cost."""
    diagonal = P.diagonal()
    units = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(P)), where=diagonal > 0)
    for rows in (A, costs[None]):
        known = (rows * units).max(1, keepdims=True)
        reach = np.divide(rows, known, out=np.zeros(rows.shape), where=known > 0).max(0, initial=0)
        np.divide(1, reach, out=units, where=(units == 0) & (reach > 0))
    return np.where(units > 0, units, 1)


def flat_directions(P: Array) -> Array:
    """Orthonormal columns along which a matrix, in its own units, has no curvature."""
    values, vectors = _eigh(P)
    return vectors[:, values <= FLAT * values[-1]]
