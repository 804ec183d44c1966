"""Exact steps for one item, on the neurons that fired: sliding to their minimum, and bounding what is left to gain.

An item minimises ``½‖target - Ba‖² + Σ cost·|a|``, where B has a unit column for each entry of a. The vector
``target - Ba`` is called the error. A face is the set of points at which given entries have given signs and the
rest are zero. Everything here works on B's columns and never on BᵀB, whose condition number is the square.
"""

from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg
import torch

from convexsnn._arrays import Array
from convexsnn.solve._engine.span import Span

_MOST_ENTRIES = 2**24  # of a face's columns: 128 MB, and a factorisation of some seconds
_NOISE = 1e-11  # a share of its terms below which a slope or a pivot is taken for rounding
# Neurons that start at zero can push each other out, even one that is above threshold. A descent that takes back only
# such neurons must gain, so one is enough to rule out a cycle. A few more are cheaper than as many stages.
_SECOND_CHANCES = 4


class Atoms(Protocol):
    """The matrix B."""

    def columns(self, index: Array) -> Array:
        """Those of the entries ``index``. A ridge adds a row for each, below the target's."""

    def overlaps(self, error: Array) -> Array:
        """``Bᵀ error``, for an error as long as the target."""


class Landscape(NamedTuple):
    """One item's objective."""

    atoms: Atoms
    target: Array
    cost: Array  # (sides, n): of a positive and of a negative entry; infinite where that sign is barred
    dtype: torch.dtype = torch.float64  # of the user's data, if the columns are those data

    def fits(self, sign: Array) -> bool:
        """Whether a face is small enough to factorise."""
        entries = int(np.count_nonzero(sign))
        return entries * max(len(self.target), entries) <= _MOST_ENTRIES

    def margins(self, error: Array) -> Array:
        """How fast the objective falls as each neuron's rate rises from 0, ``(sides, n)``."""
        overlaps = self.atoms.overlaps(error[: len(self.target)])
        return np.stack([overlaps, -overlaps][: len(self.cost)]) - self.cost


class _Face:
    """The entries whose ``sign`` is not 0. On them the objective is ``½‖target - columns a‖² + price·a``."""

    def __init__(self, landscape: Landscape, sign: Array) -> None:
        self.index = np.flatnonzero(sign)
        self.columns = landscape.atoms.columns(self.index)
        self.target = np.pad(landscape.target, (0, len(self.columns) - len(landscape.target)))
        self.span = Span(self.columns, landscape.dtype)
        sign = sign[self.index]
        cost = landscape.cost[:, self.index]
        self.price = np.where(sign > 0, cost[0], -cost[-1])
        # An equality costs the same on both sides of zero, so its entry may cross. That is a sign of 0.
        crosses = (len(cost) == 2) & (cost[0] == -cost[-1])
        self.sign = np.where(crosses, 0, sign)


def _removable(basis: Array, triangle: Array, price: Array, error: Array) -> tuple[Array, Array]:
    """The part of ``error``, in ``basis``, that goes on the way to a face's minimum; and the part that stays."""
    held = scipy.linalg.solve_triangular(triangle, price, trans="T", check_finite=False)
    removed = np.zeros(len(held))
    for _ in range(2):  # the second pass removes the rounding of the first, which may be far larger than the rest
        part = basis.T @ error - held
        removed = removed + part
        error = error - basis @ part
    return removed, error


def _room(rates: Array, sign: Array, direction: Array) -> Array:
    """How far each rate can go along ``direction`` before it would change its sign."""
    falling = sign * direction < 0
    return np.divide(np.abs(rates), np.abs(direction), out=np.full(len(rates), np.inf), where=falling)


def _drop_dependent(face: _Face, rates: Array) -> tuple[Array, Array | None]:
    """Trade rates, in place and at the same error, until only independent columns have any.

    Returns those columns, and a trade that lowers the cost without end if there is one.
    """
    kept = face.span.kept.copy()
    spare = face.span.spare
    mixes = face.span.coefficients(face.columns[:, spare])
    for place, extra in enumerate(spare):
        mix = mixes[:, place]
        mix = mix * (np.abs(mix) > _NOISE * np.abs(mix).max(initial=0))
        members = np.r_[extra, kept]
        trade = np.r_[1, -mix]
        terms = face.price[members] * trade
        level = abs(terms.sum()) <= _NOISE * np.abs(terms).sum()
        trade *= -np.sign(rates[extra] if level else terms.sum())
        room = _room(rates[members], face.sign[members], trade)
        if level:
            room[0] = abs(rates[extra])
        first = room.argmin()
        if room[first] == np.inf:
            ray = np.zeros(len(rates))
            ray[members] = trade
            return kept, ray
        rates[members] += room[first] * trade
        rates[members[first]] = 0
        if members[first] != extra:  # it takes the place of the column that ran out, as in the simplex method
            row = first - 1
            share = mixes[row] / mix[row]
            mixes -= np.outer(mix, share)
            mixes[row], kept[row] = share, extra
    return kept, None


class Slide(NamedTuple):
    rates: Array  # a
    margins: Array  # as Landscape.margins gives them, but exactly 0 on the face
    ray: Array | None  # a change of a along which the objective falls without end


def slide(landscape: Landscape, start: Array, fired: Array) -> Slide:
    """Go downhill from ``start``, on the neurons whose signs are ``fired``. An entry with a sign of 0 gets no rate."""
    result = _descend(landscape, start, fired)
    for _ in range(_SECOND_CHANCES):
        own_margin = np.where(fired > 0, result.margins[0], result.margins[-1])
        dropped_too_soon = (fired != 0) & (own_margin > 0)
        if result.ray is not None or not dropped_too_soon.any():
            break
        result = _descend(landscape, result.rates, fired * (dropped_too_soon | (result.rates != 0)))
    return result


def _descend(landscape: Landscape, start: Array, sign: Array) -> Slide:
    """Lawson and Hanson's inner loop: head for the face's minimum, and drop each rate that reaches zero."""
    face = _Face(landscape, sign)
    rates = start[face.index]

    def spread(values: Array) -> Array:
        whole = np.zeros(len(start))
        whole[face.index] = values
        return whole

    kept, ray = _drop_dependent(face, rates)
    if ray is not None:
        return Slide(spread(rates), landscape.margins(face.target - face.columns @ rates), spread(ray))
    basis, triangle = face.span.basis, face.span.triangle
    if not np.array_equal(kept, face.span.kept):
        basis, triangle = scipy.linalg.qr(face.columns[:, kept], mode="economic", check_finite=False)
    while True:
        removed, error = _removable(basis, triangle, face.price[kept], face.target - face.columns @ rates)
        step = scipy.linalg.solve_triangular(triangle, removed, check_finite=False)
        room = _room(rates[kept], face.sign[kept], step)
        rates[kept] += room.min(initial=1) * step
        if room.min(initial=1) == 1:
            break
        first = int(room.argmin())
        rates[kept[first]] = 0
        kept = np.delete(kept, first)
        basis, triangle = scipy.linalg.qr_delete(basis, triangle, first, which="col", check_finite=False)
        basis = basis[:, : len(kept)]
        triangle = triangle[: len(kept)]
    rates = spread(rates * (rates * face.sign >= 0))
    margins = landscape.margins(error)
    firing = np.stack([rates > 0, rates < 0][: len(margins)])
    margins[:, rates != 0] = margins[:, rates != 0].clip(max=0)
    margins[firing] = 0
    return Slide(rates, margins, None)


class Certificate(NamedTuple):
    gap: float  # no point's objective is lower by more than this
    error: Array  # the dual point that proves it


def certify(landscape: Landscape, rates: Array) -> Certificate | None:
    """The duality gap at the minimum of a face that is widened until no neuron outside it is above threshold.

    That bounds the gap however ill-conditioned B is. None means that the face grew too large.
    """
    sign = np.sign(rates)
    while landscape.fits(sign):
        face = _Face(landscape, sign)
        span = face.span
        here = face.target - face.columns @ rates[face.index]
        removed, error = _removable(span.basis, span.triangle, face.price[span.kept], here)
        margins = landscape.margins(error)
        outside = (sign == 0) & (margins.max(0) > 0)
        if not outside.any():
            gap = removed @ removed / 2 + _gap_of_spare(face, rates[face.index], error)
            return Certificate(float(gap), error[: len(landscape.target)])
        sign[outside] = np.where(margins[0, outside] > 0, 1, -1)
    return None


def _gap_of_spare(face: _Face, rates: Array, error: Array) -> float:
    """What dependent columns add to the gap. With a cost, their prices may contradict those of the others."""
    spare = face.span.spare
    price = face.price[spare]
    overlaps = error @ face.columns[:, spare]
    if not price.any():
        return 0.0
    if (np.abs(overlaps) > np.abs(price) + _NOISE * np.linalg.norm(error)).any():
        return np.inf
    return float(np.abs(rates[spare] * (price - overlaps)).sum())
