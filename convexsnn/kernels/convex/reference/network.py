"""From what a ``ConvexSNN`` stores to the network that the kernels run, and back for gradients.

Saved models depend on how G is stored. ``raw_encoder`` may hold anything. G is its absolute value (itself, in a signed
layer), with each row stretched to at least ``encoder_floor``, half the length it was built with. So valid weights are
stored as they are, with their own gradient, and no optimizer can flip a sign or shrink a row to nothing, which would
take an unbounded number of spikes.
"""

import torch
from torch import Tensor

from convexsnn.kernels.convex.types import Derivation, Layer, Network, WeightGradients, Weights

FLOOR = 0.5
# Centered thresholds lie a hair beyond half a reset, or two opposed neurons would trade spikes for ever.
CENTER = 0.5 + 1e-3
# A row below this share of its floor has no direction to stretch along, so it gets ten times as much of every output.
VANISHED = 1e-6
REVIVED = 10 * VANISHED
# A decoder's column counts as a multiple of the encoder's row if no more than this share of it points aside.
ASIDE = 1e-5
# For weights that are a network already: G keeps its signs, D is fixed, and the thresholds are final.
AS_GIVEN = Derivation(inhibitory=False, jump=0.0, centered=False)


def _unstretched(raw: Tensor, floor: Tensor, inhibitory: bool) -> Tensor:
    if inhibitory:
        raw = torch.where(raw < 0, -raw, raw)  # abs() has no gradient at 0, which would freeze zeros
    vanished = raw.detach().norm(dim=1, keepdim=True) < VANISHED * floor[:, None]
    return raw + vanished * (REVIVED * floor[:, None])


def encoder_of(raw: Tensor, floor: Tensor, inhibitory: bool) -> Tensor:
    rows = _unstretched(raw, floor, inhibitory)
    return rows * (floor[:, None] / rows.norm(dim=1, keepdim=True)).clamp(min=1)


def decoder_of(encoder: Tensor, weights: Weights, how: Derivation) -> Tensor:
    return how.jump * encoder.T if weights.fixed_decoder is None else weights.fixed_decoder


def network_of(layer: Layer) -> Network:
    weights, how, dyn = layer
    encoder = encoder_of(weights.raw_encoder, weights.encoder_floor, how.inhibitory)
    net = Network(encoder, decoder_of(encoder, weights, how), weights.threshold, weights.bias)
    threshold = net.threshold
    if how.centered:
        threshold = threshold + CENTER * (net.self_inhibition() + dyn.spike_cost)
    if weights.silenced is not None:
        threshold = threshold.masked_fill(weights.silenced, torch.inf)
    return Network(net.encoder, net.decoder, threshold, net.bias)


def named_weights(net: Network) -> dict[str, Tensor]:
    """What must be finite."""
    threshold = net.threshold.clamp(max=0)  # +inf silences a neuron
    return {"encoder": net.encoder, "decoder": net.decoder, "threshold": threshold, "bias": net.bias}


def neuron_jumps(encoder: Tensor, decoder: Tensor) -> Tensor:
    """Each neuron's j in ``D_i = j G_i``."""
    return (encoder * decoder.T).sum(1) / encoder.square().sum(1)


def is_aligned(encoder: Tensor, decoder: Tensor) -> bool:
    """Whether every spike bounces the readout straight back from its own boundary."""
    jumps = neuron_jumps(encoder, decoder)
    aside = (decoder.T - jumps[:, None] * encoder).norm(dim=1)
    return bool(((jumps > 0) & (aside <= ASIDE * decoder.norm(dim=0))).all())


def _raw_gradient(weights: Weights, inhibitory: bool, g_encoder: Tensor) -> Tensor:
    rows = _unstretched(weights.raw_encoder, weights.encoder_floor, inhibitory)
    length = rows.norm(dim=1, keepdim=True)
    stretch = weights.encoder_floor[:, None] / length
    across = g_encoder - rows * ((rows * g_encoder).sum(1, keepdim=True) / length.square())
    g_rows = torch.where(stretch > 1, stretch * across, g_encoder)  # a stretched row can only turn
    return torch.where(weights.raw_encoder < 0, -g_rows, g_rows) if inhibitory else g_rows


def stored_gradients(layer: Layer, encoder: Tensor, decoder: Tensor, grad: Network) -> WeightGradients:
    """The chain rule through ``network_of``, which gave that encoder and decoder."""
    weights, how, _ = layer
    g_threshold = grad.threshold if weights.silenced is None else grad.threshold.masked_fill(weights.silenced, 0)
    g_own = CENTER * how.centered * g_threshold
    g_encoder, g_decoder = grad.encoder + g_own[:, None] * decoder.T, grad.decoder + g_own * encoder.T
    if weights.fixed_decoder is None:
        g_encoder, g_decoder = g_encoder + how.jump * g_decoder.T, g_decoder.new_empty(0)
    return WeightGradients(_raw_gradient(weights, how.inhibitory, g_encoder), g_threshold, grad.bias, g_decoder)
