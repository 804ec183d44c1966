"""Excitation and inhibition."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks, _weights
from convexsnn.analysis.spikes import events_of
from convexsnn.layers import ConvexSNN, DaleSNN, Run, State


class Currents(NamedTuple):
    """Both are non-negative, ``(time, batch, neurons)``, and in the units of the voltage."""

    excitation: Tensor
    inhibition: Tensor


class _Wiring(NamedTuple):
    """Of some neurons, on the host and in float64."""

    F: Tensor
    G: Tensor
    T: Tensor
    pull: Tensor  # G b
    spike_cost: float


def _wiring(layer: ConvexSNN | DaleSNN, chosen: Tensor) -> _Wiring:
    F, G = (value.cpu().double()[chosen] for value in (layer.forward_weight, layer.encoder))
    if isinstance(layer, DaleSNN):
        return _Wiring(F, G, layer.firing_threshold.cpu().double()[chosen], G.new_zeros(len(G)), 0.0)
    return _Wiring(F, G, layer.threshold.cpu().double()[chosen], G @ layer.bias.cpu().double(), layer.spike_cost)


def _carried_over(layer: ConvexSNN | DaleSNN, wiring: _Wiring, chosen: Tensor, state: State) -> Tensor:
    """The terms that earlier spikes have left in each voltage, ``(batch, neurons, terms)``."""
    whole = -state.inhibition.cpu().double()[:, chosen] - (wiring.pull / layer.leak if layer.leak else 0)
    if isinstance(layer, ConvexSNN):
        return whole[..., None]
    by_readout = -wiring.G * state.readout.cpu().double()[:, None]
    return torch.cat([by_readout, (whole - by_readout.sum(2))[..., None]], dim=2)


@torch.no_grad()
def currents(
    layer: ConvexSNN | DaleSNN,
    x: Tensor,
    run: Run,
    neurons: Sequence[int] | Tensor | None = None,
    *,
    state: State | None = None,
) -> Currents:
    """What raises and what lowers each voltage, as the membrane filters it.

    Each term of ``V = Fx + Gb/λ - (GD + μI) r - T`` goes to one side by its sign: one term for each input,
    one for each neuron that fires, and the constant. So ``excitation - inhibition`` is the voltage above
    T, without its noise. For a ``DaleSNN``, T is its ``firing_threshold``.

    Args:
        x: the run's input, ``(time, batch, K)``.
        run: it must have recorded events or spikes.
        neurons: those to look at. A long run of all of them takes much memory.
        state: the state that the run began in, if that was not rest.
    """
    from scipy.signal import lfilter

    events, (steps, batch, total) = events_of(run)
    _checks.shape("x", x, steps, batch, layer.in_features)
    chosen = torch.arange(total) if neurons is None else torch.as_tensor(neurons, dtype=torch.int64).cpu()
    _checks.shape("neurons", chosen, "n")
    if ((chosen < 0) | (chosen >= total)).any():
        raise ValueError(f"neurons must lie between 0 and {total - 1}")
    _weights.refresh(layer)
    F, G, T, pull, spike_cost = wiring = _wiring(layer, chosen)
    if state is None and isinstance(layer, DaleSNN) and layer.delay and steps:
        state = layer.settled(x[0])
    before = torch.zeros(batch, len(chosen), 1, dtype=torch.float64)
    if state is not None:
        before = _carried_over(layer, wiring, chosen, state)
        under_way = state.pending.transpose(0, 1).nonzero()
        under_way[:, 0] -= layer.delay_steps
        events = torch.cat([under_way, events])
    step, item, source = events.cpu().T
    own = source[:, None] == chosen
    kick = -(layer.decoder.cpu().double().T[source] @ G.T + spike_cost * own) * ~(own & (step[:, None] < 0))
    arrival = (step[:, None] + layer.delay_steps * ~own).clamp(min=0)
    decay = math.exp(-layer.leak * layer.dt)
    resting = 1 / layer.leak if layer.leak else layer.dt * torch.arange(1, steps + 1).double()[:, None, None]
    constant, signal = resting * pull - T, x.cpu().double()
    sides = []
    for sign in (1, -1):
        spikes = torch.zeros(steps + layer.delay_steps, batch, len(chosen), dtype=torch.float64)
        spikes[:1] = decay * (sign * before).relu().sum(2)
        spikes.index_put_((arrival, item[:, None], torch.arange(len(chosen))), (sign * kick).relu(), accumulate=True)
        side = torch.from_numpy(lfilter([1], [1, -decay], spikes[:steps].numpy(), axis=0))
        side += signal.relu() @ (sign * F).relu().T + (-signal).relu() @ (-sign * F).relu().T + (sign * constant).relu()
        sides.append(side.to(run.readout))
    return Currents(*sides)


def balance(currents: Currents) -> Tensor:
    """Mean excitation over mean inhibition, ``(batch, neurons)``.

    It is near 1 for a neuron on whose boundary the readout bounces, below 1 for one that the others keep
    silent, and infinite for one that was excited and never inhibited.
    """
    excitation, inhibition = currents.excitation.mean(0), currents.inhibition.mean(0)
    return torch.where(excitation == inhibition, 1.0, excitation / inhibition)
