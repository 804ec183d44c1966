"""The check that a layer's linear program is bounded."""

from functools import partial

from torch import Tensor

from convexsnn.kernels.convex.reference.network import encoder_of
from convexsnn.kernels.convex.types import Layer
from convexsnn.ops import deferred, exact


def _check(inhibitory: bool, raw: Tensor, floor: Tensor, bias: Tensor) -> None:
    exact.check_bounded(encoder_of(raw, floor, inhibitory), bias)


def check_bounded(layer: Layer) -> None:
    """For use inside an op. With a leak, the program always is."""
    weights, how, dyn = layer
    if dyn.leak == 0:
        deferred.on_host(partial(_check, how.inhibitory), weights.raw_encoder, weights.encoder_floor, weights.bias)
