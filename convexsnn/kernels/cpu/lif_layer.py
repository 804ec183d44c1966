"""A LIF layer as both of its kernels take it."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.products import ROWS
from convexsnn.kernels.cpu.simd import LANES, allocating, array, copy_row, inline, zero_row, zero_rows
from convexsnn.kernels.lif_types import LIFOptions, LIFProblem
from convexsnn.kernels.types import NEVER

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
    re: Array
    im: Array
    s: Array
    hard: bool
    detached: bool

    @staticmethod
    def of(neurons: LIFProblem, reset: LIFOptions) -> "Stored":
        threshold = array(neurons.threshold)
        no_row, no_matrix = threshold[:0], threshold[None][:0]

        def optional(value: Tensor | None, absent: Array) -> Array:
            return absent if value is None else array(value)

        return Stored(
            array(neurons.x),
            optional(neurons.input_weight, no_matrix),
            optional(neurons.bias, no_row),
            optional(neurons.recurrent_weight, no_matrix),
            array(neurons.raw_decay),
            optional(neurons.phase, no_row),
            threshold,
            optional(neurons.re, no_matrix),
            optional(neurons.im, no_matrix),
            optional(neurons.s, no_matrix),
            *reset,
        )


class Constants(NamedTuple):
    """Padded rows."""

    fade: Array  # the decay's real part
    turn: Array  # its imaginary part
    threshold: Array  # out of reach in the padding
    bias: Array


@inline
def decay_size(raw: float) -> tuple[float, float]:
    """``|λ|`` as in ``reference.decay``, and its derivative."""
    size = raw - 2 * np.floor(raw / 2)
    return (2 - size, -1.0) if size > 1 else (size, 1.0)


@allocating
def constants_of(layer: Stored) -> Constants:
    model, N = layer.threshold, len(layer.threshold)
    constants = Constants(zero_row(model, N), zero_row(model, N), zero_row(model, N), zero_row(model, N))
    constants.threshold[:] = NEVER
    copy_row(layer.threshold, constants.threshold)
    copy_row(layer.bias, constants.bias)
    for i in range(len(layer.threshold)):
        constants.fade[i], _ = decay_size(np.float64(layer.raw_decay[i]))
    for i in range(len(layer.phase)):
        size = constants.fade[i]
        constants.fade[i], constants.turn[i] = size * math.cos(layer.phase[i]), size * math.sin(layer.phase[i])
    return constants


@inline
def group_size(items: int, neurons: int) -> int:
    """How many items step together."""
    return min(items, max(_GROUP_ENTRIES // neurons // ROWS, 2) * ROWS)


@allocating
def matrix_like(model: Array, rows: int, neurons: int) -> Array:
    """Zeros that ``multiply`` can take in any role. Its rows are not a power of two apart, which the cache dislikes."""
    return zero_rows(model, rows + -rows % ROWS, neurons + LANES * (neurons > LANES * 2))
