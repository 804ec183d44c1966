"""The recurrent weights, as both forward kernels use them. A row is built when its neuron first fires."""

from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.compiling import helper, inline
from convexsnn.kernels.cpu.simd import like
from convexsnn.kernels.cpu.vectors import lanes_of, load, spread, store


class Synapses(NamedTuple):
    """Each axis of neurons that a loop runs along is padded."""

    rows: Array  # of ``(GD + μI)ᵀ``
    owners: Array  # the neuron whose row each holds, or -1
    mask: int  # a neuron's row has the place ``neuron & mask``
    encoder: Array  # Gᵀ
    decoder: Array  # Dᵀ
    cost: float
    unit: bool  # whether each neuron has a cost of its own in place of that, which makes its reset 1

    @staticmethod
    def of_rows(rows: Array) -> "Synapses":
        """With every padded row in place, so that threads can share it, and with no readout."""
        return Synapses(rows, np.arange(len(rows)), -1, rows[:0], np.empty((len(rows), 0), rows.dtype), 0.0, False)


@helper
def _build(row: Array, neuron: int, synapses: Synapses) -> None:
    encoder = synapses.encoder
    column = synapses.decoder[neuron]
    lanes = lanes_of(row)
    for i in range(0, len(row), 4 * lanes):  # four sums in registers hide each other's latency
        a = i
        b = i + lanes
        c, d = min(i + 2 * lanes, len(row) - 2 * lanes), min(i + 3 * lanes, len(row) - lanes)  # a row may end after two
        of_a = of_b = of_c = of_d = spread(row, 0)
        for k in range(len(encoder)):
            weight = spread(row, column[k])
            of_a += weight * load(encoder, (k, a))
            of_b += weight * load(encoder, (k, b))
            of_c += weight * load(encoder, (k, c))
            of_d += weight * load(encoder, (k, d))
        store(row, a, of_a)
        store(row, b, of_b)
        store(row, c, of_c)
        store(row, d, of_d)
    row[neuron] = like(row[neuron], 1) if synapses.unit else row[neuron] + like(row[neuron], synapses.cost)


@inline
def row_of(neuron: int, synapses: Synapses) -> int:
    """The place in ``rows`` of what a spike of ``neuron`` takes from each voltage."""
    place = neuron & synapses.mask
    if synapses.owners[place] != neuron:
        synapses.owners[place] = neuron
        _build(synapses.rows[place], neuron, synapses)
    return place
