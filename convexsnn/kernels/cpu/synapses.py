"""The recurrent weights, as both forward kernels use them. A row is built when its neuron first fires."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.simd import inline, like, padded
from convexsnn.kernels.cpu.vectors import lanes_of, load, spread, store


class Synapses(NamedTuple):
    """Each axis of neurons that a loop runs along is padded."""

    rows: Array  # of ``(GD + μI)ᵀ``
    owners: Array  # the neuron whose row each holds, or -1
    mask: int  # a neuron's row has the place ``neuron & mask``
    encoder: Array  # Gᵀ
    decoder: Array  # Dᵀ
    cost: float

    @staticmethod
    def of_matrix(matrix: Tensor) -> "Synapses":
        """With every row in place, so that threads can share it, and with no readout."""
        rows = padded(matrix)
        return Synapses(rows, np.arange(len(rows)), -1, rows[:0], np.empty((len(rows), 0), rows.dtype), 0.0)


@inline
def _build(row: Array, neuron: int, synapses: Synapses) -> None:
    for i in range(0, len(row), lanes_of(row)):
        store(row, i, spread(row, 0))
    for k in range(len(synapses.encoder)):
        if synapses.decoder[neuron, k] != 0:
            weight = spread(row, synapses.decoder[neuron, k])
            for i in range(0, len(row), lanes_of(row)):
                store(row, i, load(row, i) + weight * load(synapses.encoder, (k, i)))
    row[neuron] += like(row[neuron], synapses.cost)


@inline
def row_of(neuron: int, synapses: Synapses) -> int:
    """The place in ``rows`` of what a spike of ``neuron`` takes from each voltage."""
    place = neuron & synapses.mask
    if synapses.owners[place] != neuron:
        synapses.owners[place] = neuron
        _build(synapses.rows[place], neuron, synapses)
    return place
