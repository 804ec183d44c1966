"""What a spike does to the network, as both forward kernels use it."""

import torch
from torch import Tensor

from convexsnn.kernels.convex.types import Network


def inhibition(spikes: Tensor, net: Network, cost: Tensor | float) -> Tensor:
    """How far ``spikes`` lower each voltage: ``(GD + μI) s``."""
    return spikes @ net.decoder.T @ net.encoder.T + cost * spikes


def one_spike(score: Tensor, fires: Tensor) -> Tensor:
    """A spike of the neuron with the highest score, for each item that ``fires``."""
    return torch.zeros_like(score).scatter_(1, score.argmax(1, keepdim=True), fires[:, None].to(score.dtype))
