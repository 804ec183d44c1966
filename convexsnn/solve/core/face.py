"""The QR factors of some atoms, updated as one joins or leaves.

They never form the atoms' Gram matrix, whose condition number is the square.
"""

import math

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.records import Matrix, Places, Reals, Record, helper
from convexsnn.solve.core import pacing
from convexsnn.solve.core.algebra import add, add_mix, assign, dot, times


class Face(Record):
    """``atoms[entries]ᵀ = basisᵀ triangle``, in the first ``size`` slots."""

    size: int
    coordinates: int  # in use
    entries: Places
    basis: Matrix  # orthonormal rows
    triangle: Matrix  # upper
    signs: Reals  # that each rate must keep, or 0 if it may cross zero
    prices: Reals  # the cost's slope, which at the face's minimum is the overlap
    inside: Reals  # the atom in hand, in the basis
    outside: Reals  # and what is left of it
    mix: Reals  # of the face's atoms
    held: Reals  # the prices, in the basis

    def __init__(self, entries: int, coordinates: int) -> None:
        slots = min(entries, coordinates)
        super().__init__(
            **{name: np.zeros(slots) for name in ("signs", "prices", "inside", "mix", "held")},
            coordinates=coordinates,
            entries=np.zeros(slots, np.uint32),
            basis=np.zeros((slots, coordinates)),
            triangle=np.zeros((slots, slots)),
            outside=np.zeros(coordinates),
        )


@helper
def unmix(face: Face) -> None:
    """Solve ``triangle @ mix = inside``."""
    size = np.uint64(face.size)
    for slot in range(face.size - 1, -1, -1):
        row = face.triangle[slot]
        left = face.inside[slot]
        for later in range(np.uint64(slot + 1), size):  # a vector's load would wait for the last store
            left -= row[later] * face.mix[later]
        face.mix[slot] = left * (1 / row[slot])  # so that the next row need not wait for a division


@helper
def hold_prices(face: Face) -> None:
    """Solve ``triangleᵀ @ held = prices``."""
    held = face.held[: face.size]
    assign(held, face.prices)
    for slot in range(len(held)):
        held[slot] /= face.triangle[slot, slot]
        add(held[slot + 1 :], -held[slot], face.triangle[slot, slot + 1 :])


@helper
def split(face: Face, atom: Array) -> float:
    """Take a unit atom in hand. Returns the squared length of what is outside. It spoils ``mix``."""
    inside = face.inside[: face.size]
    outside = face.outside[: face.coordinates]
    assign(outside, atom)
    times(inside, face.basis, outside)
    add_mix(outside, -1.0, inside, face.basis)
    square = dot(outside, outside)
    if square >= pacing.LITTLE_CANCELLED:
        return square
    again = face.mix[: face.size]
    times(again, face.basis, outside)
    add_mix(outside, -1.0, again, face.basis)
    add(inside, 1.0, again)
    return dot(outside, outside)


@helper
def append(face: Face, entry: int, sign: float, price: float, square: float) -> None:
    """Let the atom in hand join. ``square`` is the squared length of what is outside."""
    slot = face.size
    length = math.sqrt(square)
    shrink = 1 / length
    for k in range(face.coordinates):
        face.basis[slot, k] = shrink * face.outside[k]
    for earlier in range(slot):
        face.triangle[earlier, slot] = face.inside[earlier]
    face.triangle[slot, slot] = length
    face.entries[slot] = entry
    face.signs[slot] = sign
    face.prices[slot] = price
    face.size = slot + 1


@helper
def _rotate(upper: Array, lower: Array, cosine: float, sine: float) -> None:
    for k in range(len(upper)):
        upper[k], lower[k] = cosine * upper[k] + sine * lower[k], cosine * lower[k] - sine * upper[k]


@helper
def remove(face: Face, leaving: int) -> None:
    """Free a slot by Givens' rotations, and keep the atom in hand split."""
    last = face.size - 1
    triangle = face.triangle
    for slot in range(last + 1):
        row = triangle[slot, max(leaving, slot - 1) : last + 1]
        for k in range(len(row) - 1):
            row[k] = row[k + 1]
    for slot in range(leaving, last):
        upper = triangle[slot, slot]
        lower = triangle[slot + 1, slot]
        shrink = 1 / math.sqrt(upper * upper + lower * lower)
        cosine = upper * shrink
        sine = lower * shrink
        _rotate(triangle[slot, slot:last], triangle[slot + 1, slot:last], cosine, sine)
        _rotate(face.basis[slot, : face.coordinates], face.basis[slot + 1], cosine, sine)
        _rotate(face.inside[slot : slot + 1], face.inside[slot + 1 :], cosine, sine)
        face.entries[slot] = face.entries[slot + 1]
        face.signs[slot] = face.signs[slot + 1]
        face.prices[slot] = face.prices[slot + 1]
    add(face.outside[: face.coordinates], face.inside[last], face.basis[last])
    face.size = last
