"""Small linear algebra, where a call of BLAS would cost more than the work.

``plain`` defines the basic operations.
"""

from convexsnn._arrays import Array
from convexsnn.solve._compiled.jit import COMPILED, helper

SPARE_ROOM = 16  # that a list of places needs beyond their number

if COMPILED:
    from convexsnn.solve._compiled import vectorised as _basics
else:
    from convexsnn.solve._compiled import plain as _basics  # type: ignore[no-redef]

above = _basics.above
nonzero = _basics.nonzero
larger = _basics.larger
add = _basics.add
add_listed = _basics.add_listed
add_mix = _basics.add_mix
dot, times = _basics.dot, _basics.times


@helper
def assign(into: Array, row: Array) -> None:
    for k in range(len(into)):
        into[k] = row[k]


@helper
def clear(values: Array) -> None:
    for k in range(len(values)):
        values[k] = 0


@helper
def clamp(value: float, least: float, most: float) -> float:
    return -larger(-larger(value, least), -most)


@helper
def largest(values: Array) -> float:
    """The infinity norm."""
    top = 0.0
    for k in range(len(values)):
        top = larger(top, abs(values[k]))
    return top


@helper
def ratio(error: float, scale: float) -> float:
    """No error is 0 at any scale."""
    return 0.0 if error == 0 else error / scale
