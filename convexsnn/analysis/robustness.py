"""Which neurons carry a result, and what it costs to lose or delay them."""

import copy
from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor

from convexsnn import _checks, _weights
from convexsnn.analysis.spikes import firing_rates
from convexsnn.errors import RunawayError
from convexsnn.layers import ConvexSNN, DaleSNN, DynamicSNN


@torch.no_grad()
def active_set(layer: ConvexSNN | DaleSNN | DynamicSNN, x: Tensor) -> Tensor:
    """``(*, N)`` bool: the neurons that still fire once the trial for ``x`` has settled.

    For a ``DynamicSNN``, x is a sequence ``(time, batch, K)``, and they are those that fire at all, ``(batch, N)``.
    """
    if isinstance(layer, DynamicSNN):
        return firing_rates(layer.simulate(x, record="events"), layer.dt) > 0
    return layer.rates(x) > 0


def _readout(layer: ConvexSNN | DaleSNN | DynamicSNN, x: Tensor, silenced: Tensor | None = None) -> Tensor:
    if isinstance(layer, DynamicSNN):
        return layer.simulate(x, silenced=silenced).readout
    return layer.trial(x, silenced).readout


def _error(y: Tensor, target: Tensor) -> Tensor:
    _checks.shape("target", target, *y.shape)
    _checks.finite(target=target)
    if not y.numel():
        raise ValueError("x must hold at least one input")
    return (y - target).square().mean().sqrt()


@torch.no_grad()
def error_by_silencing(
    layer: ConvexSNN | DaleSNN | DynamicSNN,
    x: Tensor,
    shares: Iterable[float],
    target: Tensor | None = None,
    *,
    repeats: int = 5,
    among: Tensor | None = None,
) -> Tensor:
    """The readout's RMSE with each share of the neurons silenced, averaged over ``repeats`` random choices.

    Args:
        x: the inputs of trials, or for a ``DynamicSNN`` a sequence.
        target: by default the intact layer's readout.
        among: ``(N,)`` bool, the neurons that the shares are taken from, such as a ``DaleSNN``'s ``excitatory``.
    """
    _checks.count("repeats", repeats)
    shares = [float(share) for share in shares]
    if not shares or not all(0 <= share <= 1 for share in shares):
        raise ValueError(f"shares must be one or more numbers between 0 and 1, got {shares}")
    target = _readout(layer, x) if target is None else target
    everyone = torch.ones(layer.num_neurons, dtype=torch.bool)
    among = everyone if among is None else _checks.mask("among", among, layer.num_neurons, _checks.CPU)
    count = int(among.sum())
    ranks = [torch.randperm(count) for _ in range(repeats)]
    masks = [among.masked_scatter(among, rank < round(share * count)) for share in shares for rank in ranks]
    return torch.stack([_error(_readout(layer, x, mask), target) for mask in masks]).reshape(-1, repeats).mean(1)


def _settled_trial(layer: ConvexSNN | DaleSNN, x: Tensor) -> Callable[[], Tensor]:
    """It lets the layer settle now. The function runs a trial from there, with the delay that the layer then has."""
    steps, first = _checks.steps("duration", layer.duration, layer.dt), round(layer.settle / layer.dt)
    signal = x.reshape(-1, layer.in_features).expand(steps, -1, -1)
    settled = layer.simulate(signal).state

    def trial() -> Tensor:
        pending = settled.pending.new_zeros(signal.shape[1], layer.delay_steps, layer.num_neurons)
        y = layer.simulate(signal, settled._replace(pending=pending)).readout[first:].mean(0)
        return y.reshape(*x.shape[:-1], layer.out_features)

    return trial


@torch.no_grad()
def error_by_delay(
    layer: ConvexSNN | DaleSNN | DynamicSNN, x: Tensor, delays: Iterable[float], target: Tensor | None = None
) -> Tensor:
    """The readout's RMSE with each synaptic delay, in seconds. ``target`` is by default that without one.

    A step from rest would fire every neuron at once, and that volley would be all that one measures. So
    the network first settles on ``x`` without a delay, and then runs a trial with it. The error is infinite
    where a ``DaleSNN``'s excitation runs away. A ``DynamicSNN`` runs through the sequence x from rest, with the
    thresholds that it chooses for each delay unless it was given any.
    """
    _checks.real_input("x", x, layer.in_features, layer.threshold.device)
    _weights.refresh(layer)
    probe = copy.deepcopy(layer)
    probe.delay = 0.0
    run = partial(_readout, probe, x) if isinstance(probe, DynamicSNN) else _settled_trial(probe, x)

    def readout(delay: float) -> Tensor:
        _checks.number("delays", delay)
        probe.delay = delay
        return run()

    target = readout(0.0) if target is None else target

    def error(delay: float) -> Tensor:
        try:
            return _error(readout(delay), target)
        except RunawayError:
            if not isinstance(layer, DaleSNN):
                raise
            return target.new_tensor(torch.inf)

    errors = [error(float(delay)) for delay in delays]
    return torch.stack(errors) if errors else target.new_empty(0)
