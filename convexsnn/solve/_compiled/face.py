"""The QR factors of some atoms, updated as one joins or leaves. They never form the atoms' Gram matrix, whose
condition number is the square."""

import math
from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.solve._compiled.algebra import add, add_mix, assign, dot, times
from convexsnn.solve._compiled.jit import helper

SIZE, OWNER = range(2)
# One pass of Gram and Schmidt that leaves this share of the squared length, or more, loses no digit worth a second.
_LITTLE_CANCELLED = 0.03


class Face(NamedTuple):
    """``atoms[entries]ᵀ = basisᵀ triangle``, in the first ``counts[SIZE]`` slots."""

    counts: Array  # that, and the item whose atoms these are
    entries: Array
    basis: Array  # orthonormal rows
    triangle: Array  # upper
    signs: Array  # that each rate must keep, or 0 if it may cross zero
    prices: Array  # the cost's slope, which at the face's minimum is the overlap
    inside: Array  # the atom in hand, in the basis
    outside: Array  # and what is left of it
    mix: Array  # of the face's atoms

    @staticmethod
    def empty(entries: int, coordinates: int) -> "Face":
        slots = min(entries, coordinates)
        signs, prices, inside, mix = np.zeros((4, slots))
        basis = np.zeros((slots, coordinates))
        triangle = np.zeros((slots, slots))
        counts = np.zeros(2, np.int64)
        entry_of = np.zeros(slots, np.int64)
        return Face(counts, entry_of, basis, triangle, signs, prices, inside, np.zeros(coordinates), mix)


@helper
def unmix(triangle: Array, values: Array, mix: Array) -> None:
    """Solve ``triangle @ mix = values``."""
    size = len(values)
    for slot in range(size - 1, -1, -1):
        row = triangle[slot]
        left = values[slot]
        for later in range(np.uint64(slot + 1), np.uint64(size)):  # a vector's load would wait for the last store
            left -= row[later] * mix[later]
        mix[slot] = left * (1 / row[slot])  # so that the next row need not wait for a division


@helper
def solve_transposed(triangle: Array, values: Array) -> None:
    """In place."""
    for slot in range(len(values)):
        values[slot] /= triangle[slot, slot]
        add(values[slot + 1 :], -values[slot], triangle[slot, slot + 1 :])


@helper
def split(face: Face, atom: Array) -> None:
    """Take a unit atom in hand. It spoils ``mix``."""
    size = face.counts[SIZE]
    inside = face.inside[:size]
    outside = face.outside[: len(atom)]
    again = face.mix[:size]
    assign(outside, atom)
    times(inside, face.basis, outside)
    add_mix(outside, -1.0, inside, face.basis)
    if dot(outside, outside) < _LITTLE_CANCELLED:
        times(again, face.basis, outside)
        add_mix(outside, -1.0, again, face.basis)
        add(inside, 1.0, again)


@helper
def append(face: Face, entry: int, sign: float, price: float, coordinates: int) -> None:
    """Let the atom in hand join."""
    slot = face.counts[SIZE]
    outside = face.outside[:coordinates]
    length = math.sqrt(dot(outside, outside))
    row = face.basis[slot]
    shrink = 1 / length
    for k in range(len(outside)):
        row[k] = shrink * outside[k]
    for earlier in range(slot):
        face.triangle[earlier, slot] = face.inside[earlier]
    face.triangle[slot, slot] = length
    face.entries[slot] = entry
    face.signs[slot] = sign
    face.prices[slot] = price
    face.counts[SIZE] += 1


@helper
def _rotate(upper: Array, lower: Array, cosine: float, sine: float) -> None:
    for k in range(len(upper)):
        upper[k], lower[k] = cosine * upper[k] + sine * lower[k], cosine * lower[k] - sine * upper[k]


@helper
def remove(face: Face, leaving: int, coordinates: int) -> None:
    """Free a slot by Givens' rotations, and keep the atom in hand split."""
    last = face.counts[SIZE] - 1
    triangle = face.triangle
    basis = face.basis
    inside = face.inside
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
        _rotate(basis[slot, :coordinates], basis[slot + 1, :coordinates], cosine, sine)
        _rotate(inside[slot : slot + 1], inside[slot + 1 :], cosine, sine)
        face.entries[slot] = face.entries[slot + 1]
        face.signs[slot] = face.signs[slot + 1]
        face.prices[slot] = face.prices[slot + 1]
    add(face.outside[:coordinates], inside[last], basis[last])
    face.counts[SIZE] = last
