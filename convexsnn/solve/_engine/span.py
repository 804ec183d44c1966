"""The space that a set of columns spans, found so that heavy rows and nearly equal columns lose nothing."""

import numpy as np
import scipy.linalg
import torch

from convexsnn._arrays import Array

# A unit column this near to the span of others depends on them. Rounding the data, and the factorisation
# in float64, leave up to a tenth of this between columns that are meant to be dependent.
DEPENDENT = {torch.float64: 1e-13, torch.float32: 1e-6}


def _pivoted_qr(columns: Array) -> tuple[Array, Array, Array]:
    """With the heaviest rows first, Householder's method keeps each row's error in proportion to that row."""
    order = np.argsort(-np.abs(columns).max(1, initial=0))
    basis, triangle, pivots = scipy.linalg.qr(columns[order], mode="economic", pivoting=True, check_finite=False)
    return basis[np.argsort(order)], triangle, pivots


def _rank(triangle: Array, dtype: torch.dtype) -> int:
    return int((np.abs(triangle.diagonal()) > DEPENDENT[dtype]).sum())


def _independent_in_float32(columns: Array) -> Array:
    """Rounding to float32 is relative to each entry, so a light row counts as much as a heavy one."""
    tiny = np.finfo(float).tiny
    even = columns / np.abs(columns).max(1, keepdims=True, initial=tiny)
    _, triangle, pivots = _pivoted_qr(even / np.linalg.norm(even, axis=0).clip(min=tiny))
    return pivots[: _rank(triangle, torch.float32)]


class Span:
    """``columns[:, kept] = basis @ triangle``, and the ``spare`` columns depend on those.

    Args:
        columns: each of unit length, or zero.
        dtype: that of the data from which they came.
    """

    def __init__(self, columns: Array, dtype: torch.dtype = torch.float64) -> None:
        everything = np.arange(columns.shape[1])
        candidates = _independent_in_float32(columns) if dtype == torch.float32 else everything
        basis, triangle, pivots = _pivoted_qr(columns[:, candidates])
        rank = _rank(triangle, torch.float64)
        self.basis = basis[:, :rank]
        self.triangle = triangle[:rank, :rank]
        self.kept = candidates[pivots[:rank]]
        self.spare = np.setdiff1d(everything, self.kept)

    def coefficients(self, vectors: Array) -> Array:
        """The mix of the kept columns that is nearest to each column of ``vectors``."""
        return scipy.linalg.solve_triangular(self.triangle, self.basis.T @ vectors, check_finite=False)
