"""A ``DaleSNN`` on the convex network's ops. Each output is a network of its own, with the readout (y_E, y_I).

Its encoder has the rows (-a, 1), and its decoder sends each population's spikes to one of the two readouts. One call
for each output keeps the cost linear in their number.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels.steps_types import Clock, First, Record, StepsProblem, StepsResult
from convexsnn.kernels.types import Averages, Derivation, Dynamics, Layer, Weights, Window
from convexsnn.ops import finite, steps
from convexsnn.ops import trial as trial_op
from convexsnn.surrogates import SpikeFunction

_AS_GIVEN = Derivation(inhibitory=False, jump=0.0, centered=False)
# An inhibitory spike, in units of (a_I - a_E) · jump. The output's error grows with it. But with a delay a neuron fires
# once a step at most, and at 1 that would be too little for inputs of unit scale.
_INHIBITORY_JUMP = 1.5
# y_E bounces 1/2 - 3/4 (p - q) / p jumps above the crossing, where p includes the offset's drive. Usually that is:
_BIAS = -0.12
_KEY_STRIDE = 0x1E3779B97F4A7C15  # between the outputs' noise keys. It is irregular, so that no two items' keys meet.
_TIE_BREAK = 1e-20  # a rate for the leading neuron, which counts only if its population fired no spike at all


def per_population(readouts: Tensor) -> tuple[Tensor, Tensor]:
    """``(*, 2M)`` as y_E and y_I."""
    return readouts[..., 0::2], readouts[..., 1::2]


class Pair(NamedTuple):
    """What the outputs have in common. Tensors are made in the dtype and on the device of ``like``."""

    counts: tuple[int, int]  # of excitatory and of inhibitory neurons
    excitatory_slope: float
    inhibitory_slope: float
    jump: float
    offset: float

    @staticmethod
    def of(layer: Any) -> "Pair":
        return Pair(
            counts=(layer.num_excitatory, layer.num_inhibitory),
            excitatory_slope=float(layer.excitatory_slope),
            inhibitory_slope=float(layer.inhibitory_slope),
            jump=float(layer.jump),
            offset=float(layer.offset),
        )

    def steepness(self) -> float:
        return self.inhibitory_slope - self.excitatory_slope

    def inhibitory_jump(self) -> float:
        return _INHIBITORY_JUMP * self.steepness() * self.jump

    def excitatory(self, device: torch.device) -> Tensor:
        excitatory, inhibitory = self.counts
        return torch.arange(excitatory + inhibitory, device=device) < excitatory

    def _each(self, like: Tensor, of_excitatory: float, of_inhibitory: float) -> Tensor:
        excitatory, inhibitory = self.counts
        return torch.cat([like.new_full((excitatory,), of_excitatory), like.new_full((inhibitory,), of_inhibitory)])

    def encoder(self, like: Tensor) -> Tensor:
        slopes = self._each(like, -self.excitatory_slope, -self.inhibitory_slope)
        return torch.stack([slopes, torch.ones_like(slopes)], dim=1)

    def decoder(self, like: Tensor) -> Tensor:
        return torch.stack([self._each(like, self.jump, 0.0), self._each(like, 0.0, self.inhibitory_jump())])

    def drives(self, like: Tensor) -> Tensor:
        """By how much each threshold is lowered, to make the mean of y_E the output plus the offset."""
        return self._each(like, self.steepness() * (self.offset - _BIAS * self.jump), 0.0)

    def error_gains(self, like: Tensor) -> Tensor:
        """How far each plane must rise for the output to rise by 1, if the two populations share the work evenly."""
        return self._each(like, self.steepness() / 2, -self.steepness() / 2)


class Routing(NamedTuple):
    surrogate: SpikeFunction
    backend: str


def _of_output(first: First, output: int, neurons: int) -> First:
    def own(value: Tensor | None, width: int) -> Tensor | None:
        return None if value is None else value[..., output * width : (output + 1) * width].contiguous()

    key = None if first.noise_key is None else first.noise_key + output * _KEY_STRIDE % 2**62
    return First(own(first.readout, 2), own(first.inhibition, neurons), own(first.pending, neurons), key)


def _joined(results: list[StepsResult], record: Record) -> StepsResult:
    if len(results) == 1:
        return results[0]
    names = [name for name in StepsResult._fields if name != "events"]
    joined = {name: torch.cat([getattr(result, name) for result in results], dim=-1) for name in names}
    if not record.events:
        return StepsResult(**joined, events=results[0].events)
    batch, neurons = results[0].rates.shape
    step, item, _ = torch.cat([result.events for result in results]).unbind(1)
    neuron = torch.cat([result.events[:, 2] + output * neurons for output, result in enumerate(results)])
    order = (step * batch + item).argsort(stable=True)
    return StepsResult(**joined, events=torch.stack([step, item, neuron], dim=1)[order])


class Pairs(NamedTuple):
    """A layer, ready for one call. Results have all outputs side by side, and readouts of the length 2M."""

    pair: Pair
    forward_weight: Tensor  # (M, neurons, K)
    threshold: Tensor  # (M, neurons), as is the next
    silenced: Tensor | None
    dyn: Dynamics
    routing: Routing

    def _networks(self) -> Iterator[Weights]:
        like = self.threshold.detach()
        encoder = self.pair.encoder(like)
        decoder = self.pair.decoder(like)
        floor = like.new_zeros(like.shape[1])
        bias = like.new_zeros(2)
        thresholds = self.threshold - self.pair.drives(like)
        for output, (F, T) in enumerate(zip(self.forward_weight.unbind(), thresholds.unbind(), strict=True)):
            silenced = None if self.silenced is None else self.silenced[output]
            yield Weights(F, encoder, floor, T, bias, decoder, silenced)

    def trial(self, x: Tensor, window: Window) -> Averages:
        """From spike to spike, with no derivative."""
        batch = trial_op.Batch(x, None)
        routing = trial_op.Routing(0, self.routing.backend)
        results = [
            trial_op.untracked_trial(trial_op.Arguments(batch, weights, _AS_GIVEN, self.dyn, window, routing))
            for weights in self._networks()
        ]
        return Averages(torch.cat([each.mean for each in results], 1), torch.cat([each.rates for each in results], 1))

    def steps(self, x: Tensor, first: First, clock: Clock, record: Record, tracked: bool) -> StepsResult:
        """If ``tracked``, with the surrogate's gradient."""
        if clock.delay and first.readout is None and clock.length:
            first = First(*self.settled(x if x.dim() == 2 else x[0], clock.delay, tracked), first.noise_key)
        results = []
        for output, weights in enumerate(self._networks()):
            own = _of_output(first, output, self.threshold.shape[1])
            problem = StepsProblem(x, Layer(weights, _AS_GIVEN, self.dyn), own, clock)
            if tracked:
                results.append(steps.steps(problem, record, *self.routing))
            else:
                results.append(steps.untracked_steps(problem, record, self.routing.backend))
        return _joined(results, record)

    def settled(self, x: Tensor, delay: int, tracked: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The readout, the inhibition and the pending spikes after one step from rest, without noise or delay."""
        quiet = self._replace(dyn=self.dyn._replace(noise=0.0))
        result = quiet.steps(x, First(None, None, None, None), Clock(length=1, start=0, delay=0), Record(), tracked)
        batch, neurons = result.rates.shape
        return result.last_readout, result.last_inhibition, x.new_zeros(batch, delay, neurons)

    def _demands(self, x: Tensor) -> Tensor:
        """``Fx - T``, ``(batch, M, neurons)``."""
        flat = torch.nn.functional.linear(x, self.forward_weight.flatten(0, 1))
        return flat.unflatten(1, self.threshold.shape) - self.threshold

    def crossing(self, x: Tensor) -> Tensor:
        """The exact output."""
        demands = finite.checked("x (or forward_weight, or threshold)", self._demands(x))
        p, q = (part.amax(2) for part in demands.split(self.pair.counts, dim=2))
        return (p - q) / self.pair.steepness()

    def with_implicit_gradient(self, trial: Averages, x: Tensor) -> Averages:
        """A trial with the derivatives of the crossing, of any order and in either mode.

        A population's boundary is the mean of its neurons' planes, weighted by their rates.
        """
        pair, demands = self.pair, self._demands(x).nan_to_num(neginf=0.0)  # an infinite threshold silences a neuron
        fixed = demands.detach()
        live = fixed if self.silenced is None else fixed.masked_fill(self.silenced, -torch.inf)
        parts = (value.split(pair.counts, dim=2) for value in (trial.rates.unflatten(1, fixed.shape[1:]), live))
        excitatory, inhibitory = (_shares(rates, margins) for rates, margins in zip(*parts, strict=True))

        # From here on, each is a change with the value 0.
        of_excitatory, of_inhibitory = (demands - fixed).split(pair.counts, dim=2)
        p = (excitatory * of_excitatory).sum(2, keepdim=True)
        q = (inhibitory * of_inhibitory).sum(2, keepdim=True)
        y_E = (p - q) / pair.steepness()
        y_I = p + pair.excitatory_slope * y_E
        rates = torch.cat([excitatory * y_E / pair.jump, inhibitory * y_I / pair.inhibitory_jump()], dim=2)
        return Averages(
            trial.mean + torch.cat([y_E, y_I], dim=2).flatten(1), trial.rates + self.dyn.leak * rates.flatten(1)
        )


def _shares(rates: Tensor, demands: Tensor) -> Tensor:
    """Each neuron's share of its population's spikes."""
    weights = rates + _TIE_BREAK * (demands == demands.amax(2, keepdim=True))
    return weights / weights.sum(2, keepdim=True)
