"""The basic operations of ``algebra`` in NumPy, for where there is no Numba.

The first argument sets the length, and ``times`` also goes by its vector's. The others may be larger, but are finite.
"""

import numpy as np

from convexsnn._arrays import Array

larger = max


def dot(a: Array, b: Array) -> float:
    return np.float64(a @ b[: len(a)])


def add(into: Array, scale: float, row: Array) -> None:
    into += scale * row[: len(into)]


def times(out: Array, matrix: Array, vector: Array) -> None:
    out[:] = matrix[: len(out), : len(vector)] @ vector


def add_mix(into: Array, scale: float, weights: Array, matrix: Array) -> None:
    into += scale * weights @ matrix[: len(weights), : len(into)]


def add_listed(into: Array, weights: Array, which: Array, matrix: Array) -> None:
    into += weights[which] @ matrix[which, : len(into)]


def above(into: Array, values: Array, level: float) -> int:
    """List the places of the values above ``level``, and return their number."""
    places = np.flatnonzero(values > level)
    into[: len(places)] = places
    return len(places)


def nonzero(into: Array, values: Array) -> int:
    return above(into, np.abs(values), 0.0)
