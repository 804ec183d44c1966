"""The recurrent weights, as both forward kernels use them."""

from torch import Tensor

from convexsnn.kernels.cpu.simd import Array, array, inline, like, padded
from convexsnn.kernels.types import Dynamics, Network


def prepare(net: Network, dyn: Dynamics, matrix: Tensor | None = None) -> tuple[Array, Array, Array]:
    """The recurrent matrix, Gᵀ and Dᵀ, with the rows of neurons padded."""
    return padded(net.matrix(dyn.spike_cost) if matrix is None else matrix), padded(net.encoder.T), array(net.decoder.T)


@inline
def row_of(neuron: int, rows: Array, encoder: Array, decoder: Array, cost: float) -> int:
    """The row that holds what a spike of ``neuron`` takes from each voltage.

    ``rows`` is the whole matrix, or a single scratch row that this fills in O(NM).
    """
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


@inline
def stalled(earlier: float, lowest: float, budget: int, window: int) -> bool:
    """See ``burst_window``."""
    return not (earlier - lowest) * budget > lowest * window
