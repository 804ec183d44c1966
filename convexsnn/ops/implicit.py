"""A trial's derivatives in plain torch operations, for every mode and order. ``reference.implicit`` has the system."""

import torch
from torch import Tensor

from convexsnn.kernels.convex.ramp_types import Solved
from convexsnn.kernels.convex.reference.implicit import Outcome, pull_back, solve_on_all
from convexsnn.kernels.convex.reference.network import is_aligned, network_of, neuron_jumps
from convexsnn.kernels.convex.types import Averages, AveragesCotangent, ImplicitGradients, Layer
from convexsnn.kernels.status import MISALIGNED
from convexsnn.ops import deferred, transforms


@torch.library.custom_op("convexsnn::aligned_jumps", mutates_args=())
def _aligned_jumps(encoder: Tensor, decoder: Tensor) -> Tensor:
    """An op, since vmap allows no check of values outside one."""
    if not is_aligned(encoder, decoder):
        deferred.report(torch.tensor([MISALIGNED]))
    return neuron_jumps(encoder, decoder)


_aligned_jumps.register_fake(lambda encoder, decoder: encoder.new_empty(encoder.shape[0]))
transforms.register_vmap(_aligned_jumps)


def traceable_gradients(
    trial: Solved, grad: AveragesCotangent, layer: Layer, curvature: float, exact: bool
) -> ImplicitGradients:
    """The kernel ``implicit``, for a backward pass that may itself be differentiated."""
    outcome = Outcome.of(trial, layer, curvature, exact)
    jumps = _aligned_jumps(outcome.encoder.detach(), outcome.decoder.detach())
    return pull_back(outcome, layer, jumps, grad, solve_on_all)


def attach(trial: Solved, x: Tensor, layer: Layer, curvature: float, exact: bool) -> Averages:
    """A trial that ran on detached inputs, with its derivatives in any mode.

    It is moved by a Newton step on the KKT conditions. Its value is zero, and since the conditions are linear in
    (y, ν), its derivatives are exact.
    """

    def change(value: Tensor) -> Tensor:
        return value - value.detach()

    net, drive = network_of(layer), x @ layer.weights.forward_weight.T
    jumps = _aligned_jumps(net.encoder.detach(), net.decoder.detach())
    threshold = net.threshold.nan_to_num(posinf=0.0)  # of a silenced neuron, which takes no part
    force = (trial.rates * jumps) @ change(net.encoder) - change(net.bias)
    demand = change(drive) - change(threshold) - trial.mean @ change(net.encoder).T
    step, relief = solve_on_all(Outcome.of(trial, layer, curvature, exact), jumps, force, -demand)
    return Averages(trial.mean + step, trial.rates - relief / jumps)
