"""The recurrent weights, as both forward kernels use them."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.simd import array, inline, like, padded
from convexsnn.kernels.types import Dynamics, Network


class Synapses(NamedTuple):
    """Each axis of neurons that a loop runs along is padded."""

    rows: Array  # the recurrent matrix; or for a large N one row, which ``row_of`` fills in O(NM)
    encoder: Array  # Gᵀ
    decoder: Array  # Dᵀ
    cost: float

    @staticmethod
    def of(net: Network, dyn: Dynamics, matrix: Tensor | None = None) -> "Synapses":
        rows = padded(net.matrix(dyn.spike_cost) if matrix is None else matrix)
        return Synapses(rows, padded(net.encoder.T), array(net.decoder.T), float(dyn.spike_cost))

    def for_one_thread(self) -> "Synapses":
        return self if len(self.rows) else self._replace(rows=np.zeros((1, self.rows.shape[1]), self.rows.dtype))


@inline
def row_of(neuron: int, synapses: Synapses) -> int:
    """The row of ``rows`` that holds what a spike of ``neuron`` takes from each voltage."""
    rows, encoder, decoder, cost = synapses
    if len(rows) == len(decoder):
        return neuron
    for i in range(rows.shape[1]):
        rows[0, i] = 0
    for k in range(len(encoder)):
        weight = decoder[neuron, k]
        if weight != 0:
            for i in range(rows.shape[1]):
                rows[0, i] += encoder[k, i] * weight
    rows[0, neuron] += like(rows[0, 0], cost)
    return 0
