"""A LIF layer as both of its kernels take it."""

import math
from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.convex.types import NEVER
from convexsnn.kernels.cpu.products import ROWS
from convexsnn.kernels.cpu.simd import LANES, allocating, array, copy_row, inline, zero_row, zero_rows
from convexsnn.kernels.cpu.vectors import Vector, load, spread
from convexsnn.kernels.lif_types import ADAPTATION_ROWS, HARD, SOFT, LIFOptions, LIFProblem

# Up to this K the kernels take the input's product themselves, and the current never leaves the cache.
# Beyond it the product takes most of the time, and BLAS is better at that.
MOST_FEATURES = 128
_GROUP_ENTRIES = 4096  # neurons of the items that step together, so that a few such arrays fit the first-level cache


class Stored(NamedTuple):
    """``LIFProblem`` and its ``LIFOptions``. What is absent has length 0."""

    x: Array
    weight: Array
    bias: Array
    recurrent: Array
    raw_decay: Array
    phase: Array
    threshold: Array
    raw_synapse: Array
    raw_adaptation: Array
    adaptation_range: Array
    reset_voltage: Array
    state: Array
    s: Array
    reset: int
    detached: bool
    averaged: bool
    im: int  # the ``Parts``
    current: int
    adaptation: int
    parts: int

    @staticmethod
    def of(neurons: LIFProblem, options: LIFOptions) -> "Stored":
        threshold, parts = array(neurons.threshold), neurons.parts(options)
        no_row = threshold[:0]
        no_matrix = threshold[None][:0]

        return Stored(
            array(neurons.x),
            no_matrix if neurons.input_weight is None else array(neurons.input_weight),
            no_row if neurons.bias is None else array(neurons.bias),
            no_matrix if neurons.recurrent_weight is None else array(neurons.recurrent_weight),
            array(neurons.raw_decay),
            no_row if neurons.phase is None else array(neurons.phase),
            threshold,
            no_row if neurons.raw_synapse is None else array(neurons.raw_synapse),
            no_matrix if neurons.raw_adaptation is None else array(neurons.raw_adaptation),
            no_matrix if neurons.adaptation_range is None else array(neurons.adaptation_range),
            no_row if neurons.reset_voltage is None else array(neurons.reset_voltage),
            (no_row if neurons.state is None else array(neurons.state)).reshape(-1, parts.size, len(threshold)),
            no_matrix if neurons.s is None else array(neurons.s),
            *options,
            *parts,
        )


class Constants(NamedTuple):
    """Padded rows."""

    fade: Array  # the decay's real part
    turn: Array  # its imaginary part
    threshold: Array  # out of reach in the padding
    drop: Array  # what a spike takes from the voltage before the leak, once a hard reset has wiped it
    bias: Array  # zeros if the current is filtered, which takes the bias in


class Filters(NamedTuple):
    """Padded rows of the constants between the input and the voltage. They are empty unless the state has a current."""

    bias: Array
    synapse: Array
    gain: Array
    adaptation: Array  # a row for each of its constants


@inline
def folded(raw: float) -> tuple[float, float]:
    """As in ``reference.decay``, and its derivative."""
    size = np.float64(raw) - 2 * np.floor(np.float64(raw) / 2)
    return (2 - size, -1.0) if size > 1 else (size, 1.0)


@inline
def within(layer: Stored, row: int, i: int) -> tuple[float, float]:
    """A constant of adaptation, and its derivative."""
    size, slope = folded(layer.raw_adaptation[row, i])
    low = np.float64(layer.adaptation_range[row, 0])
    span = layer.adaptation_range[row, 1] - low
    return low + span * size, span * slope


@allocating
def constants_of(layer: Stored) -> Constants:
    rows = zero_rows(layer.threshold, 5, len(layer.threshold))
    constants = Constants(rows[0], rows[1], rows[2], rows[3], rows[4])
    constants.threshold[:] = NEVER
    copy_row(layer.threshold, constants.threshold)
    if not layer.current:
        copy_row(layer.bias, constants.bias)
    if layer.reset == SOFT:
        copy_row(layer.threshold, constants.drop)
    for i in range(len(layer.reset_voltage) if layer.reset == HARD else 0):
        constants.drop[i] = -layer.reset_voltage[i]
    for i in range(len(layer.threshold)):
        constants.fade[i], _ = folded(layer.raw_decay[i])
    for i in range(len(layer.phase)):
        size = constants.fade[i]
        constants.fade[i], constants.turn[i] = size * math.cos(layer.phase[i]), size * math.sin(layer.phase[i])
    return constants


@allocating
def filters_of(layer: Stored, constants: Constants) -> Filters:
    model = layer.threshold
    N = len(model) if layer.current else 0
    filters = Filters(zero_row(model, N), zero_row(model, N), zero_row(model, N), zero_rows(model, ADAPTATION_ROWS, N))
    copy_row(layer.bias, filters.bias)
    for i in range(N):
        filters.gain[i] = 1 - constants.fade[i] if layer.averaged else 1
    for i in range(len(layer.raw_synapse)):
        filters.synapse[i], _ = folded(layer.raw_synapse[i])
    for row in range(len(layer.raw_adaptation)):
        for i in range(N):
            filters.adaptation[row, i], _ = within(layer, row, i)
    return filters


@inline
def share_kept(layer: Stored, s: Vector) -> Vector:
    """Of the voltage, through the reset."""
    return spread(layer.threshold, 1) - spread(layer.threshold, layer.reset == HARD) * s


@inline
def after_reset(layer: Stored, constants: Constants, i: int, re: Vector, s: Vector) -> Vector:
    return share_kept(layer, s) * re - load(constants.drop, i) * s


@inline
def group_size(items: int, layer: Stored) -> int:
    """How many items step together. A product with weights is slow on fewer than two blocks of rows."""
    fitting = _GROUP_ENTRIES // len(layer.threshold)
    if len(layer.weight) or len(layer.recurrent):
        return min(items, max(fitting // ROWS, 2) * ROWS)
    return min(items, max(fitting, 1))


@allocating
def matrix_like(model: Array, rows: int, neurons: int) -> Array:
    """Zeros that ``multiply`` can take in any role. Its rows are not a power of two apart, which the cache dislikes."""
    return zero_rows(model, rows + -rows % ROWS, neurons + LANES * (neurons > LANES * 2))
