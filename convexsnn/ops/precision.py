"""The check that float32 can keep opposed neurons apart.

Two centred neurons with opposite rows and thresholds of 0 leave only a hair between them: a spike of one brings the
other to within 0.2% of a reset from its threshold. A readout that is n spikes large sums n roundings into each voltage,
and each is n times the rounding of a reset. Once that passes the hair, the two trade spikes that carry nothing.
"""

import warnings
from functools import partial

import torch
from torch import Tensor

from convexsnn.errors import PrecisionWarning
from convexsnn.kernels.convex.reference.network import network_of
from convexsnn.kernels.convex.types import Layer
from convexsnn.ops import deferred

# The spikes in a readout up to which rings of 8 to 1,500 neurons fired within 1% of their count in float64.
_RESOLVED = 300
_HAIR = 2e-3  # of a reset: the gap that rounding fills at that size. It grows with the size's square.
_OPPOSED = -0.99  # the cosine between two rows
_MOST_COMPARED = 256  # neurons, each with all the others


def is_at_risk(layer: Layer) -> bool:
    """Whether it runs in float32, and may have opposed neurons."""
    weights, how, dyn = layer
    return not how.inhibitory and not dyn.paired and weights.threshold.dtype == torch.float32


def _check(layer: Layer, readout: Tensor) -> None:
    weights, how, dyn = layer
    size = float(readout.norm(dim=-1).max())
    if weights.fixed_decoder is None and not size > _RESOLVED * how.jump * float(weights.encoder_floor.min()):
        return
    net = network_of(layer)
    reset = net.self_inhibition() + dyn.spike_cost
    spikes = size / net.decoder.norm(dim=0)
    gap = (2 * net.threshold - net.self_inhibition()) / reset  # to a neuron that is its mirror image
    blurred = (spikes > _RESOLVED) & (gap.abs() < _HAIR * (spikes / _RESOLVED) ** 2)
    rows = torch.nn.functional.normalize(net.encoder[blurred], dim=1)
    if (rows[:_MOST_COMPARED] @ rows.T < _OPPOSED).any():
        warnings.warn(
            f"This network needs float64: its readout is over {_RESOLVED} jumps large, and rounding in float32 can "
            "then make opposed neurons trade spikes that carry nothing. Call layer.double(), or give it a larger jump, "
            "higher thresholds or a spike_cost.",
            PrecisionWarning,
            stacklevel=2,
        )


def check_resolved(layer: Layer, readout: Tensor) -> None:
    """For use inside an op, with any readouts ``(*, M)`` of its run."""
    if is_at_risk(layer) and readout.numel():
        deferred.advise(partial(_check, layer, readout.detach()))
