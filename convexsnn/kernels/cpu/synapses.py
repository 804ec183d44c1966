"""The recurrent weights, as both forward kernels use them."""

import numpy as np

from convexsnn.kernels.cpu.simd import Array, array, inline, kernel, like, padded
from convexsnn.kernels.types import MATRIX_LIMIT, Dynamics, Network


@inline
def _fill_row(rows: Array, place: int, neuron: int, encoder: Array, decoder: Array, cost: float) -> None:
    for i in range(rows.shape[1]):
        rows[place, i] = encoder[0, i] * decoder[neuron, 0]
    for k in range(1, len(encoder)):
        weight = decoder[neuron, k]
        if weight != 0:
            for i in range(rows.shape[1]):
                rows[place, i] += encoder[k, i] * weight
    rows[place, neuron] += like(rows[0, 0], cost)


@kernel
def _matrix(encoder: Array, decoder: Array, cost: float) -> Array:
    rows = np.empty((len(decoder), encoder.shape[1]), encoder.dtype)
    for neuron in range(len(decoder)):
        _fill_row(rows, neuron, neuron, encoder, decoder, cost)
    return rows


def prepare(net: Network, dyn: Dynamics) -> tuple[Array, Array, Array]:
    """``(GD + μI)ᵀ``, or no rows of it for a large N; then Gᵀ and Dᵀ. Neurons' rows are padded."""
    encoder, decoder = padded(net.encoder.T), array(net.decoder.T)
    return _matrix(encoder, decoder if len(decoder) <= MATRIX_LIMIT else decoder[:0], dyn.spike_cost), encoder, decoder


@inline
def row_of(neuron: int, rows: Array, encoder: Array, decoder: Array, cost: float) -> int:
    """The row that holds what a spike of ``neuron`` takes from each voltage.

    ``rows`` is the whole matrix, or a single scratch row that this fills in O(NM).
    """
    if len(rows) > 1:
        return neuron
    _fill_row(rows, 0, neuron, encoder, decoder, cost)
    return 0


@inline
def stalled(earlier: float, lowest: float, budget: int, window: int) -> bool:
    """See ``burst_window``."""
    return not (earlier - lowest) * budget > lowest * window
