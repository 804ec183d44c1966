"""The operations on vectors that the compiled solvers are written in.

The first argument sets the length, and ``times`` also goes by its vector's. The others may be larger, but are finite.
"""

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.records import HAS_NUMBA, helper

SPARE_ROOM = 16  # that a list of places needs beyond their number


class InNumPy:
    """The definitions of the basic operations, which also serve where there is no Numba."""

    larger = staticmethod(max)

    @staticmethod
    def assign(into: Array, row: Array) -> None:
        into[:] = row[: len(into)]

    @staticmethod
    def clear(values: Array) -> None:
        values[:] = 0

    @staticmethod
    def largest(values: Array) -> float:
        """The infinity norm."""
        return np.abs(values).max(initial=0)

    @staticmethod
    def dot(a: Array, b: Array) -> float:
        return np.float64(a @ b[: len(a)])

    @staticmethod
    def add(into: Array, scale: float, row: Array) -> None:
        into += scale * row[: len(into)]

    @staticmethod
    def times(out: Array, matrix: Array, vector: Array) -> None:
        out[:] = matrix[: len(out), : len(vector)] @ vector

    @staticmethod
    def add_mix(into: Array, scale: float, weights: Array, matrix: Array) -> None:
        into += scale * weights @ matrix[: len(weights), : len(into)]

    @staticmethod
    def add_listed(into: Array, scale: float, weights: Array, which: Array, matrix: Array) -> None:
        into += scale * weights[which] @ matrix[which, : len(into)]

    @staticmethod
    def above(into: Array, values: Array, level: float) -> int:
        """List the places of the values above ``level``, and return their number."""
        places = np.flatnonzero(values > level)
        into[: len(places)] = places
        return len(places)

    @staticmethod
    def nonzero(into: Array, values: Array) -> int:
        return InNumPy.above(into, np.abs(values), 0.0)


if HAS_NUMBA:
    from convexsnn.kernels.cpu import algebra as _basics
else:
    _basics = InNumPy  # type: ignore[assignment]

above = _basics.above
add = _basics.add
add_listed = _basics.add_listed
add_mix = _basics.add_mix
assign = _basics.assign
clear = _basics.clear
dot = _basics.dot
larger = _basics.larger
largest = _basics.largest
nonzero = _basics.nonzero
times = _basics.times


@helper
def lower_flags(flags: Array) -> None:
    for k in range(len(flags)):
        flags[k] = False


@helper
def multiply(values: Array, factor: float) -> None:
    for k in range(len(values)):
        values[k] *= factor


@helper
def smaller(a: float, b: float) -> float:
    """Like ``larger``, it is for numbers that cannot be NaN."""
    return -larger(-a, -b)


@helper
def clamp(value: float, least: float, most: float) -> float:
    return smaller(larger(value, least), most)


@helper
def ratio(error: float, scale: float) -> float:
    """No error is 0 at any scale."""
    return 0.0 if error == 0 else error / scale
