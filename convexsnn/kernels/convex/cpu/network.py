"""``reference.network``, for use inside a kernel."""

import math
from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.convex import types
from convexsnn.kernels.convex.cpu.synapses import Synapses
from convexsnn.kernels.convex.reference.network import CENTER, REVIVED, VANISHED
from convexsnn.kernels.convex.types import Layer
from convexsnn.kernels.cpu.compiling import allocating, helper
from convexsnn.kernels.cpu.simd import LANES, all_finite, array, dot, empty, empty_rows, fill, like, zero_row, zero_rows

_NONE_SILENCED = np.zeros(0, np.bool_)
_USUAL_ROWS = 100  # neurons that fire for some item of a batch


class Stored(NamedTuple):
    """A ``Layer``, without F. What it lacks has length 0."""

    raw: Array
    floor: Array
    threshold: Array
    bias: Array
    decoder: Array
    silenced: Array
    inhibitory: bool
    jump: float
    centered: bool
    leak: float
    cost: float
    kept_rows: int  # of the recurrent matrix: N, or a power of two

    @staticmethod
    def of(layer: Layer) -> "Stored":
        weights, how, dyn = layer
        raw = array(weights.raw_encoder)
        fitting = max(types.MATRIX_LIMIT**2 // len(raw), 1)
        return Stored(
            raw,
            array(weights.encoder_floor),
            array(weights.threshold),
            array(weights.bias),
            raw[:0] if weights.fixed_decoder is None else array(weights.fixed_decoder),
            _NONE_SILENCED if weights.silenced is None else array(weights.silenced),
            *how,
            dyn.leak,
            dyn.spike_cost,
            len(raw) if fitting >= len(raw) else 1 << fitting.bit_length() - 1,
        )

    def setup_cost(self) -> int:
        """Roughly, of ``derive`` and of the rows that a thread then builds, as ``over_batch`` counts."""
        return self.raw.size * min(len(self.raw), _USUAL_ROWS)


class Derived(NamedTuple):
    """A network, for one thread. Rows of neurons are padded."""

    synapses: Synapses
    threshold: Array  # padded with infinity
    pull: Array  # G b
    reset: Array  # G_i · D_i + μ
    finite: bool  # whether the weights are


@helper
def unstretched(stored: Stored, neuron: int, row: Array) -> float:
    """Fill ``row`` with the neuron's row of G before it is stretched to its floor, and return its length."""
    raw, floor = stored.raw[neuron], stored.floor[neuron]
    for k in range(len(row)):
        row[k] = abs(raw[k]) if stored.inhibitory else raw[k]
    length = math.sqrt(dot(row, row))
    if length < VANISHED * floor:
        for k in range(len(row)):
            row[k] += REVIVED * floor
        length = math.sqrt(dot(row, row))
    return length


@helper
def neuron_weights(stored: Stored, neuron: int, encoder: Array, decoder: Array) -> None:
    """Fill in the neuron's row of G and its column of D."""
    stretch = stored.floor[neuron] / unstretched(stored, neuron, encoder)
    if not stretch <= 1:
        for k in range(len(encoder)):
            encoder[k] *= stretch
    if len(stored.decoder):
        for k in range(len(decoder)):
            decoder[k] = stored.decoder[k, neuron]
    else:
        for k in range(len(decoder)):
            decoder[k] = like(decoder[k], stored.jump) * encoder[k]


@helper
def _fill(stored: Stored, net: Derived, row: Array) -> bool:
    """Returns whether all is finite."""
    encoder, decoder, finite = net.synapses.encoder, net.synapses.decoder, all_finite(stored.bias)
    fill(net.threshold, np.inf)
    fill(net.synapses.owners, -1)
    for neuron in range(len(decoder)):
        neuron_weights(stored, neuron, row, decoder[neuron])
        for k in range(len(row)):
            encoder[k, neuron] = row[k]
        reset = dot(row, decoder[neuron]) + stored.cost
        net.reset[neuron], net.pull[neuron] = reset, dot(row, stored.bias)
        if not (len(stored.silenced) and stored.silenced[neuron]):
            net.threshold[neuron] = stored.threshold[neuron] + (CENTER * reset if stored.centered else 0.0)
        finite &= (abs(reset) < np.inf) & (net.threshold[neuron] > -np.inf)
    return finite


@allocating
def derive(stored: Stored) -> Derived:
    raw, kept = stored.raw, stored.kept_rows
    neurons, outputs = raw.shape
    # Rows a power of two apart would evict each other from the cache while the transpose is written.
    encoder = zero_rows(raw, outputs, neurons + LANES)
    mask = -1 if kept == neurons else kept - 1
    synapses = Synapses(
        empty_rows(raw, kept, neurons),
        empty((kept,), np.int64),
        mask,
        encoder,
        empty(raw.shape, raw.dtype),
        stored.cost,
        False,
    )
    threshold, pull, reset = zero_row(raw, neurons), zero_row(raw, neurons), zero_row(raw, neurons)
    finite = _fill(stored, Derived(synapses, threshold, pull, reset, True), empty((outputs,), raw.dtype))
    return Derived(synapses, threshold, pull, reset, finite)
