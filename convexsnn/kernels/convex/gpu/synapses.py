"""The recurrent weights, as the kernels of the convex network use them."""

from typing import NamedTuple

import triton
import triton.language as tl

from convexsnn.kernels.gpu.tiles import Value, weights


class Synapses(NamedTuple):
    matrix: Value  # (GD)ᵀ, if the kernel has MATRIX
    encoder: Value  # Gᵀ, (M, N)
    decoder: Value  # D, (M, N)
    cost: Value  # or None, if each neuron has the one that makes its reset 1
    N: Value
    M: Value


@triton.jit
def column_of(neuron: Value, net: Synapses, S: tl.constexpr) -> Value:
    """How a spike of ``neuron`` moves the readout."""
    k = tl.arange(0, S.ROWS)
    return tl.load(net.decoder + k * net.N + neuron, k < net.M, 0)


@triton.jit
def encode(y: Value, at: Value, net: Synapses, S: tl.constexpr) -> Value:
    """``Gy`` for the neurons ``at``."""
    return tl.sum(weights(net.encoder, at, net.N, net.M, S) * y[:, None], 0)


@triton.jit
def decode(s: Value, at: Value, net: Synapses, S: tl.constexpr) -> Value:
    """The part of ``Ds`` that comes from the neurons ``at``."""
    return tl.sum(weights(net.decoder, at, net.N, net.M, S) * s[None, :], 1)


@triton.jit
def row_of(neuron: Value, column: Value, at: Value, net: Synapses, S: tl.constexpr, MATRIX: tl.constexpr) -> Value:
    """What a spike of ``neuron``, with that ``column``, takes from the voltages ``at``."""
    row = tl.load(net.matrix + neuron * net.N + at, at < net.N, 0) if MATRIX else encode(column, at, net, S)
    if net.cost is None:
        row = tl.where(at == neuron, 1, row)
    else:
        row += tl.where(at == neuron, net.cost, 0)
    return row
