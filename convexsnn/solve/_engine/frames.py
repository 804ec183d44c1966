"""From the matrices of quadratic programs to networks with unit atoms, for a stack of matrices at once.

Small arrays go faster through NumPy. Products and factorisations go through torch, to keep to its number of threads.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from convexsnn._arrays import Array
from convexsnn.solve._compiled.program import Matrices
from convexsnn.solve._compiled.whitened import Frame
from convexsnn.solve._engine.curvature import flat_directions, own_units

_EQUILIBRATIONS = 10  # each halves the unevenness in decades, so these even out the whole range of float64
_EVEN = 3  # columns within this factor of 1 need no more of them
_RANK = 1e-13  # of the largest singular value, for equalities of unit length to count as independent
_EMPTY = 1e-11  # what is left of a unit row that lies in the equalities' span; above _RANK

# Each of these is a share of P's largest eigenvalue.
_REGULAR = 1e-7  # with a smallest eigenvalue above this, P can be whitened as it is
_FIRST_PROXIMITY = 0.03  # more makes the first steps short, and less makes their networks ill-conditioned
_WEAKENING = 4.0  # from one level of the proximity to the next


def _by_torch(function: Callable[..., Any], *arrays: Array, **options: Any) -> Any:
    result = function(*(torch.from_numpy(np.ascontiguousarray(array)) for array in arrays), **options)
    return [part.numpy() for part in result] if isinstance(result, tuple) else result.numpy()


def _product(left: Array, right: Array) -> Array:
    """``left @ right.mT``."""
    return _by_torch(lambda a, b: a @ b.mT, left, right)


def _largest(sizes: Array, axis: int | tuple[int, ...] = -1) -> Array:
    """Or 1, where all are 0."""
    top = _by_torch(torch.amax, sizes, dim=axis) if sizes.size else sizes.sum(axis)
    return np.where(top > 0, top, 1)


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("...k,...k", rows, rows))


def _column_scales(P: Array, A: Array, costs: Array) -> Array:
    """The units of x in which the entries of |P| and |A| are most even: Ruiz's equilibration."""
    A = A * (np.count_nonzero(A, axis=-1, keepdims=True) > 1)  # a bound on one variable says nothing of its unit
    scales = np.ones(P.shape[:-1])
    rows = A
    curvature = P
    for _ in range(_EQUILIBRATIONS):
        both = [rows / _largest(rows)[..., None], curvature / _largest(curvature, (1, 2))[:, None, None]]
        columns = _largest(np.concatenate(both, axis=1), 1)
        if (columns > 1 / _EVEN).all():
            break
        scales = scales / np.sqrt(columns)
        rows = A * scales[:, None]
        curvature = P * scales[:, None] * scales[..., None]
    # A variable that is in neither has only its cost to go by.
    alone = (P.sum(1) + A.sum(1) == 0) & (costs > 0)
    if alone.any():
        usual = _largest(costs * scales * ~alone)[:, None]
        np.divide(usual, costs, out=scales, where=alone)
    return scales


class Scaled:
    """Matrices ``(count, ·, n)``, in the units in which linear algebra can assume even sizes."""

    def __init__(self, P: Array, A: Array, costs: Array, by_curvature: bool = False) -> None:
        """``costs`` has the size of each variable's linear term. ``by_curvature`` takes P's own units."""
        size_of_P = np.abs(P)
        size_of_A = np.abs(A)
        self.units = (own_units if by_curvature else _column_scales)(size_of_P, size_of_A, costs)
        self._costs = costs
        self._flat: dict[int, Array] = {}
        self.P = P * self.units[:, None] * self.units[..., None]
        self.A = A * self.units[:, None]
        curvature = size_of_P.max((1, 2))
        scaled_lengths = _largest(np.abs(self.A))
        parts = P, A, size_of_P, size_of_A.mT, _largest(size_of_A), curvature, self.units, scaled_lengths
        self.matrices = Matrices(*(np.require(part, requirements=["C", "W"]) for part in parts))
        self.linear = curvature == 0
        self.any_linear = bool(self.linear.any())
        spectrum = np.zeros(self.units.shape) if self.linear.all() else _by_torch(torch.linalg.eigvalsh, self.P)
        self.least = spectrum[:, 0]
        self.most = spectrum[:, -1]
        self.singular = (self.least <= _REGULAR * self.most) & ~self.linear  # or nearly so
        self.any_singular = bool(self.singular.any())

    @functools.cached_property
    def by_curvature(self) -> "Scaled":
        """The same matrices in P's own units, for where even entries have hidden a part of its curvature."""
        return Scaled(self.matrices.P, self.matrices.A, self._costs, by_curvature=True)

    def flat_directions(self, matrix: int) -> Array:
        if matrix not in self._flat:
            self._flat[matrix] = flat_directions(self.P[matrix])
        return self._flat[matrix]

    def _proximity(self, level: int) -> Array:
        weakened = _FIRST_PROXIMITY * self.most * _WEAKENING**-level * self.singular
        return np.where(self.linear, 1, weakened)  # a linear objective has no size of its own

    def frame(self, fixed: Array, level: int) -> Frame:
        """With the rows where ``fixed`` is true as equalities."""
        order = np.argsort(~fixed, kind="stable")
        equalities = int(fixed.sum())
        n = self.units.shape[1]
        proximity = self._proximity(level)[:, None]
        rows = self.A[:, order]
        norms = np.where(rows.any(-1), _lengths(rows), 1)
        rows /= norms[..., None]
        metric = self.P + proximity[..., None] * np.eye(n)
        whitened = _with_equalities(metric, rows, norms, equalities) if equalities else _free(metric, rows, norms)
        lone, basis, *rest = whitened
        parts = lone, basis * self.units[:, None], *rest, proximity / self.units**2
        return Frame(order, *map(np.ascontiguousarray, parts))


def _whiten(metric: Array, axes: Array) -> tuple[Array, Array]:
    """Cholesky's factor of a metric on these orthonormal axes, and the basis that makes it the identity."""
    factor = _by_torch(torch.linalg.cholesky, metric)
    return factor, _by_torch(torch.linalg.solve_triangular, factor, axes, upper=False)


def _unit_atoms(rows: Array, settled: Array, norms: Array) -> tuple[Array, Array]:
    """And their stretch."""
    shrink = np.divide(1, _lengths(rows), out=np.zeros(norms.shape), where=~settled)
    return rows * shrink[..., None], shrink / norms


def _free(metric: Array, rows: Array, norms: Array) -> tuple[Array, ...]:
    """The fields of a ``Frame`` from ``lone`` to ``stretch``, as does the next. ``rows`` are of unit length."""
    count, m, n = rows.shape
    _, basis = _whiten(metric, np.eye(n))
    atoms, stretch = _unit_atoms(_product(rows, basis), _lengths(rows) == 0, norms)
    nothing = np.zeros((count, 0, 0))
    return np.zeros(count, np.int64), basis, atoms, nothing, nothing, np.zeros((count, m, 0)), stretch


def _with_equalities(metric: Array, rows: Array, norms: Array, equalities: int) -> tuple[Array, ...]:
    """The axes are turned so that the equalities fix the last ones. Cholesky's method then keeps the others free."""
    n = rows.shape[-1]
    U, S, axes = _by_torch(torch.linalg.svd, rows[:, :equalities], full_matrices=equalities < n)
    independent = _RANK * S[:, :1] < S
    axes = axes[:, ::-1].copy()
    lone = independent.sum(1)
    most_lone = S.shape[1]
    factor, basis = _whiten(_product(axes, _product(axes, metric)), axes)
    whitened = _product(rows, basis)
    free = (np.arange(n) < n - lone[:, None])[:, None]

    settled = _lengths(_product(rows, axes) * free) < _EMPTY
    settled[:, :equalities] = True
    atoms, stretch = _unit_atoms(whitened * free, settled, norms)
    atoms[:, np.arange(most_lone), n - 1 - np.arange(most_lone)] = independent
    stretch[:, :equalities] = 1 / norms[:, :equalities]

    span = U.mT * independent[..., None]
    to_axes = span / np.where(independent, S, 1)[..., None] / norms[:, None, :equalities]
    corner = factor[:, ::-1, ::-1][:, :most_lone, :most_lone] * independent[:, None]
    shared = whitened[..., ::-1][..., :most_lone] * independent[:, None] * norms[..., None]
    return lone, basis, atoms, _product(corner.mT.copy(), to_axes.mT), span, shared, stretch
