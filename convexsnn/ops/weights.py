"""From what a ``ConvexSNN`` stores to the network that the kernels run, and back for gradients.

Saved models depend on how G is stored. ``raw_encoder`` may hold anything. G is its absolute value (itself, in a signed
layer), with each row stretched to at least ``encoder_floor``, half the length it was built with. So valid weights are
stored as they are, with their own gradient, and no optimizer can flip a sign or shrink a row to nothing, which would
take an unbounded number of spikes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels.types import Network

FLOOR = 0.5
# Centered thresholds lie a hair beyond half a reset, or two opposed neurons would trade spikes for ever.
_CENTER = 0.5 + 1e-3
# A row below this share of its floor has no direction to stretch along, so it gets ten times as much of every output.
_VANISHED = 1e-6


class Weights(NamedTuple):
    """A layer's tensors as it stores them, in the dtype of the run."""

    forward_weight: Tensor
    raw_encoder: Tensor
    encoder_floor: Tensor
    threshold: Tensor
    bias: Tensor
    fixed_decoder: Tensor | None
    silenced: Tensor | None  # bool, (N,)


class Derivation(NamedTuple):
    """The options that turn ``Weights`` into a ``Network``, beside the spike cost."""

    inhibitory: bool
    jump: float
    centered: bool


def _unstretched(raw: Tensor, floor: Tensor, inhibitory: bool) -> Tensor:
    if inhibitory:
        raw = torch.where(raw < 0, -raw, raw)  # abs() has no gradient at 0, which would freeze zeros
    vanished = raw.detach().norm(dim=1, keepdim=True) < _VANISHED * floor[:, None]
    return raw + vanished * (10 * _VANISHED * floor[:, None])


def encoder_of(raw: Tensor, floor: Tensor, inhibitory: bool) -> Tensor:
    rows = _unstretched(raw, floor, inhibitory)
    return rows * (floor[:, None] / rows.norm(dim=1, keepdim=True)).clamp(min=1)


def decoder_of(encoder: Tensor, weights: Weights, how: Derivation) -> Tensor:
    return how.jump * encoder.T if weights.fixed_decoder is None else weights.fixed_decoder


def network_of(weights: Weights, how: Derivation, spike_cost: float) -> Network:
    encoder = encoder_of(weights.raw_encoder, weights.encoder_floor, how.inhibitory)
    net = Network(encoder, decoder_of(encoder, weights, how), weights.threshold, weights.bias)
    threshold = net.threshold
    if how.centered:
        threshold = threshold + _CENTER * (net.self_inhibition() + spike_cost)
    if weights.silenced is not None:
        threshold = threshold.masked_fill(weights.silenced, torch.inf)
    return Network(net.encoder, net.decoder, threshold, net.bias)


def raw_encoder_gradient(
    weights: Weights, how: Derivation, decoder: Tensor, g_encoder: Tensor, g_threshold: Tensor
) -> Tensor:
    """The chain rule through ``network_of``, given the gradients of the network's encoder and threshold."""
    if how.centered:  # a decoder that is tied to G counts twice in G_i · D_i
        g_encoder = (
            g_encoder + (_CENTER * (2 if weights.fixed_decoder is None else 1)) * g_threshold[:, None] * decoder.T
        )
    rows = _unstretched(weights.raw_encoder, weights.encoder_floor, how.inhibitory)
    length = rows.norm(dim=1, keepdim=True)
    stretch = weights.encoder_floor[:, None] / length
    across = g_encoder - rows * ((rows * g_encoder).sum(1, keepdim=True) / length.square())
    g_rows = torch.where(stretch > 1, stretch * across, g_encoder)  # a stretched row can only turn
    return torch.where(weights.raw_encoder < 0, -g_rows, g_rows) if how.inhibitory else g_rows
