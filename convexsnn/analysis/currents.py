"""Excitation and inhibition."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks, _weights
from convexsnn.analysis.spikes import events_of
from convexsnn.kernels.types import AnyState
from convexsnn.layers import ConvexSNN, DaleSNN, DynamicSNN, Run
from convexsnn.layers._stepped import for_each_neuron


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


def _wiring(layer: ConvexSNN | DaleSNN | DynamicSNN, chosen: Tensor) -> _Wiring:
    threshold = layer.firing_threshold if isinstance(layer, DaleSNN) else layer.threshold
    F, G, T = (value.cpu().double()[chosen] for value in (layer.forward_weight, layer.encoder, threshold))
    return _Wiring(F, G, T, G @ layer.bias.cpu().double() if isinstance(layer, ConvexSNN) else G.new_zeros(len(G)))


def _kicks(layer: ConvexSNN | DaleSNN | DynamicSNN, wiring: _Wiring, chosen: Tensor, source: Tensor) -> Tensor:
    """What each spike adds to the chosen voltages, ``(spikes, neurons)``."""
    if isinstance(layer, DynamicSNN):
        return layer.connections.cpu().double()[chosen].T[source]
    cost = for_each_neuron(layer, "spike_cost", wiring.T)[chosen]
    return -(layer.decoder.cpu().double().T[source] @ wiring.G.T + cost * (source[:, None] == chosen))


def _part(sign: int, signal: Tensor, weight: Tensor) -> Tensor:
    """The sum of those terms of ``signal @ weight.T`` that have the sign, made positive."""
    return signal.relu() @ (sign * weight).relu().T + (-signal).relu() @ (-sign * weight).relu().T


def _fed(layer: DynamicSNN, sign: int, x: Tensor, run: Run, state: AnyState | None, chosen: Tensor) -> Tensor:
    """What the input and the readout add to one side in each step."""
    first = torch.zeros_like(run.readout[:1]) if state is None else state.readout[None]
    signals = torch.cat([x, torch.cat([first, run.readout])[: len(x)]], dim=2).cpu().double()
    weight = torch.cat([layer.forward_weight, layer.feedback_weight], dim=1).cpu().double()[chosen]
    if layer.pieces is not None:
        u, y = signals.to(layer.scale).split([layer.in_features, layer.out_features], dim=2)
        signals = torch.cat([signals, layer.pieces(y, u).cpu()], dim=2)
        weight = torch.cat([weight, layer.encoder.cpu()[chosen]], dim=1)
    return layer.dt * _part(sign, signals, weight)


def _carried_over(layer: ConvexSNN | DaleSNN | DynamicSNN, wiring: _Wiring, chosen: Tensor, state: AnyState) -> Tensor:
    """The terms that earlier spikes have left in each voltage, ``(batch, neurons, terms)``."""
    whole = -state.inhibition.cpu().double()[:, chosen] - (wiring.pull / layer.leak if layer.leak else 0)
    if not isinstance(layer, DaleSNN):
        return whole[..., None]
    by_readout = -wiring.G * state.readout.cpu().double()[:, None]
    return torch.cat([by_readout, (whole - by_readout.sum(2))[..., None]], dim=2)


@torch.no_grad()
def currents(
    layer: ConvexSNN | DaleSNN | DynamicSNN,
    x: Tensor,
    run: Run,
    neurons: Sequence[int] | Tensor | None = None,
    *,
    state: AnyState | None = None,
    current: Any = None,
) -> Currents:
    """What raises and what lowers each voltage, as the membrane filters it.

    Each term of ``V = Fx + Gb/λ - (GD + μI) r - T`` goes to one side by its sign: one term for each input,
    one for each neuron that fires, and the constant. So ``excitation - inhibition`` is the voltage above
    T, without its noise. For a ``DaleSNN``, T is its ``firing_threshold``. In a ``DynamicSNN`` each input, and each
    dimension of the readout and of what its pieces give, is a current that the membrane filters.

    Args:
        x: the run's input, ``(time, batch, K)``.
        run: it must have recorded events or spikes.
        neurons: those to look at. A long run of all of them takes much memory.
        state: the state that the run began in, if that was not rest.
        current: the one that was injected, if any.
    """
    from scipy.signal import lfilter

    events, (steps, batch, total) = events_of(run)
    _checks.shape("x", x, steps, batch, layer.in_features)
    chosen = torch.arange(total) if neurons is None else torch.as_tensor(neurons, dtype=torch.int64).cpu()
    _checks.shape("neurons", chosen, "n")
    if ((chosen < 0) | (chosen >= total)).any():
        raise ValueError(f"neurons must lie between 0 and {total - 1}")
    _weights.refresh(layer)
    F, _, T, pull = wiring = _wiring(layer, chosen)
    is_paced = layer.delay or layer.refractory or layer.spikes_per_step
    if state is None and isinstance(layer, DaleSNN) and is_paced and steps:
        state = layer.settled(x[0])
    before = torch.zeros(batch, len(chosen), 1, dtype=torch.float64)
    if state is not None:
        before = _carried_over(layer, wiring, chosen, state)
        under_way = state.pending.transpose(0, 1).nonzero()
        under_way[:, 0] -= layer.delay_steps
        events = torch.cat([under_way, events])
    step, item, source = events.cpu().T
    own = source[:, None] == chosen
    kick = _kicks(layer, wiring, chosen, source) * ~(own & (step[:, None] < 0))
    arrival = (step[:, None] + layer.delay_steps * ~own).clamp(min=0)
    decay = math.exp(-layer.leak * layer.dt)
    resting = 1 / layer.leak if layer.leak else layer.dt * torch.arange(1, steps + 1).double()[:, None, None]
    constant = resting * pull - T
    injected = _checks.as_tensor("current", 0.0 if current is None else current).cpu().double()
    if not _checks.broadcasts(injected.shape, (steps, batch, total)):
        raise ValueError(f"current must broadcast to (time, batch, N) = {(steps, batch, total)}")
    span = (1 - decay) / layer.leak if layer.leak else layer.dt
    injected = span * injected.expand(*injected.shape[:-1], total)[..., chosen]
    sides = []
    for sign in (1, -1):
        spikes = torch.zeros(steps + layer.delay_steps, batch, len(chosen), dtype=torch.float64)
        spikes[:1] = decay * (sign * before).relu().sum(2)
        spikes.index_put_((arrival, item[:, None], torch.arange(len(chosen))), (sign * kick).relu(), accumulate=True)
        inflow, direct = spikes[:steps] + (sign * injected).relu(), (sign * constant).relu()
        if isinstance(layer, DynamicSNN):
            inflow += _fed(layer, sign, x, run, state, chosen)
        else:
            direct = direct + _part(sign, x.cpu().double(), F)
        side = torch.from_numpy(lfilter([1], [1, -decay], inflow.numpy(), axis=0)) + direct
        sides.append(side.to(run.readout))
    return Currents(*sides)


def balance(currents: Currents) -> Tensor:
    """Mean excitation over mean inhibition, ``(batch, neurons)``.

    It is near 1 for a neuron on whose boundary the readout bounces, below 1 for one that the others keep
    silent, and infinite for one that was excited and never inhibited.
    """
    excitation, inhibition = currents.excitation.mean(0), currents.inhibition.mean(0)
    return torch.where(excitation == inhibition, 1.0, excitation / inhibition)
