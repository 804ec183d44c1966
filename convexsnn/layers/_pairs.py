"""A ``DaleSNN`` on the ops. Each output is a network of its own, with the readout (y_E, y_I), and all run in one call.

Its encoder has the rows (-a, 1), and its decoder sends each population's spikes to one of the two readouts.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels.convex.pair_types import Pair, PairTrial
from convexsnn.kernels.convex.ramp_types import Accuracy
from convexsnn.kernels.convex.reference.network import AS_GIVEN
from convexsnn.kernels.convex.reference.pairs import needed_offset, offset_for, status_of
from convexsnn.kernels.convex.steps_types import Clock, Conditions, First, Record, StepsProblem, StepsResult
from convexsnn.kernels.convex.types import NEVER, Dynamics, Layer, Weights, Window
from convexsnn.layers import _soft_crossing
from convexsnn.ops import crossing, finite, pairs, recurrence, steps
from convexsnn.surrogates import SpikeFunction

_KEY_STRIDE = 0x1E3779B97F4A7C15  # between the outputs' noise keys. It is irregular, so that no two items' keys meet.
_TIE_BREAK = 1e-20  # a rate for the leading neuron, which counts only if its population fired no spike at all


def pair_of(layer: Any) -> Pair:
    slopes = float(layer.excitatory_slope), float(layer.inhibitory_slope)
    return Pair(layer.num_excitatory, layer.num_inhibitory, *slopes, float(layer.jump), float(layer.offset))


class Routing(NamedTuple):
    surrogate: SpikeFunction
    backend: str


class Raised(NamedTuple):
    """What a larger offset adds, ``(batch, M, ·)``. Users see every run as if it had the layer's own."""

    readout: Tensor
    inhibition: Tensor  # and the drive, which makes up for it

    @staticmethod
    def by(extra: Tensor, pair: Pair) -> "Raised":
        readout = torch.stack([extra, pair.inhibitory_slope * extra], dim=2)
        return Raised(readout, extra[..., None] * pair.each(extra, pair.steepness(), 0.0))


def _as_items(first: First, raised: Raised) -> First:
    """Each output of each item becomes an item of the kernels."""
    (_, outputs, neurons), (readout, inhibition, pending, key, resting) = raised.inhibition.shape, first
    if key is not None:
        key = (key[:, None] + torch.arange(outputs, device=key.device) * _KEY_STRIDE % 2**62).flatten()
    if readout is None or inhibition is None or pending is None:
        return First(None, None, None, key)
    return First(
        (readout + raised.readout.flatten(1)).reshape(-1, 2),
        (inhibition + raised.inhibition.flatten(1)).reshape(-1, neurons),
        pending.unflatten(2, (outputs, neurons)).transpose(1, 2).flatten(0, 1),
        key,
        None if resting is None else resting.reshape(-1, neurons),
    )


def _side_by_side(result: StepsResult, raised: Raised, has_events: bool) -> StepsResult:
    batch, outputs, neurons = raised.inhibition.shape

    def joined(value: Tensor) -> Tensor:
        return value.reshape(*value.shape[:-2], batch, outputs * value.shape[-1])

    events, lift = result.events, raised.readout.flatten(1)
    if has_events:
        step, item, neuron = events.unbind(1)
        events = torch.stack([step, item // outputs, item % outputs * neurons + neuron], dim=1)
    return StepsResult(
        mean=joined(result.mean) - lift,
        rates=joined(result.rates),
        readout=joined(result.readout) - lift,
        spikes=joined(result.spikes),
        voltage=joined(result.voltage),
        last_readout=joined(result.last_readout) - lift,
        last_inhibition=joined(result.last_inhibition) - raised.inhibition.flatten(1),
        last_pending=result.last_pending.unflatten(0, (batch, outputs)).transpose(1, 2).flatten(2),
        margin=joined(result.margin),
        events=events,
        last_resting=joined(result.last_resting),
    )


class Pairs(NamedTuple):
    """A layer, ready for one call."""

    pair: Pair
    forward_weight: Tensor
    threshold: Tensor  # (M, neurons), as is the next
    silenced: Tensor | None
    dyn: Dynamics
    conditions: Conditions  # over the neurons of all outputs
    routing: Routing
    costs: Tensor | None  # (M, neurons), if spikes have any

    def _less(self, x: Tensor, threshold: Tensor) -> Tensor:
        """``Fx - threshold``, ``(*, M, neurons)``."""
        return torch.nn.functional.linear(x, self.forward_weight, -threshold.flatten()).unflatten(-1, threshold.shape)

    def demands(self, x: Tensor) -> Tensor:
        """``Fx - T``. It is finite, but far below any other, for a neuron that is silenced or whose T is infinite."""
        threshold = self.threshold.clamp(max=NEVER)
        return self._less(x, threshold if self.silenced is None else threshold.masked_fill(self.silenced, NEVER))

    def _highest(self, demands: Tensor) -> list[Tensor]:
        """p and q."""
        return [part.amax(-1) for part in demands.split(self.pair.counts(), dim=-1)]

    def optimum(self, x: Tensor) -> Tensor:
        """The exact output."""
        demands = finite.checked("x (or forward_weight, or threshold)", self._less(x, self.threshold))
        p, q = self._highest(demands)
        if self.costs is None:
            return (p - q) / self.pair.steepness()
        offset = offset_for(needed_offset(p, q, self.pair).detach(), self.pair)
        output = _soft_crossing.crossing(demands, self.costs, self.pair, offset)
        return finite.checked("The crossing, which too high a spike_cost of the inhibitory neurons unsettles,", output)

    def trial(self, demands: Tensor, window: Window, accuracy: Accuracy) -> PairTrial:
        """From spike to spike, with no derivative."""
        return pairs.pair_trial(demands, self.pair, self.dyn, window, accuracy, self.routing.backend)

    def _network(self) -> Layer:
        like, pair = self.threshold.detach(), self.pair
        zeros, no_weights = like.new_zeros(like.shape[1]), like.new_empty(like.shape[1], 0)
        weights = Weights(no_weights, pair.encoder(like), zeros, zeros, like.new_zeros(2), pair.decoder(like), None)
        return Layer(weights, AS_GIVEN, self.dyn)

    def is_paced(self, clock: Clock) -> bool:
        return clock.delay > 0 or self.conditions.is_limited()

    def finite_threshold(self) -> Tensor:
        return self.threshold.masked_fill(self.threshold == torch.inf, 0)

    def mask(self) -> Tensor:
        """All that silences neurons, ``(steps or 1, batch or 1, M, neurons)``."""
        mask, when = self.threshold == torch.inf, self.conditions.silenced_when
        mask = mask if self.silenced is None else mask | self.silenced
        return mask[None, None] if when is None else mask | when.unflatten(2, mask.shape)

    def _injected(self, current: Tensor, first: First, clock: Clock, batch: int) -> Tensor:
        """What currents, those before the first state included, have added to the voltages at each step."""
        decay, span, _ = self.dyn.step_constants()
        added = span * current.expand(clock.length, batch, -1).unflatten(2, self.threshold.shape)
        # In a state, earlier currents cannot be told apart from a spike cost.
        if first.readout is not None and first.inhibition is not None and self.costs is None:
            by_readout = first.readout.unflatten(1, (-1, 2)) @ self.pair.encoder(added).T
            carried = by_readout - first.inhibition.unflatten(1, self.threshold.shape)
            added = torch.cat([added[:1] + decay * carried, added[1:]])
        return recurrence.accumulated(added.detach()[..., None], added.new_full((1, 1), decay))[..., 0]

    def as_items(self, demands: Tensor, mask: Tensor, first: First, clock: Clock, raised: Raised) -> StepsProblem:
        """The problem for the kernels, in which each output of each item is an item."""
        batch, outputs, neurons = raised.inhibition.shape

        def regrouped(values: Tensor) -> Tensor:
            return values.expand(-1, batch, -1).reshape(len(values), batch * outputs, neurons)

        conditions = self.conditions._replace(silenced_when=mask.flatten(2)).mapped(regrouped)
        drive = demands + (self.pair.drives(self.threshold.detach()) + raised.inhibition)
        return StepsProblem(drive.flatten(-3, -2), self._network(), _as_items(first, raised), clock, conditions)

    def as_outputs(self, result: StepsResult, raised: Raised, record: Record) -> StepsResult:
        """The way back from ``as_items``."""
        result = _side_by_side(result, raised, record.events)
        if not record.voltage:
            return result
        shift = self.finite_threshold() - self.pair.drives(self.threshold.detach())
        return result._replace(voltage=result.voltage + shift.flatten())

    def reach(self, seen: Tensor, offset: Tensor) -> crossing.Reach:
        """For the demands ``(steps, batch, M, neurons)`` of the neurons that may fire."""
        p, q = self._highest(seen)
        outputs = (p - q) / self.pair.steepness()
        if self.costs is not None:  # whose crossing is too costly to find at each step
            extremes = torch.stack([outputs.argmin(0), outputs.argmax(0)])
            seen = seen.take_along_dim(extremes[..., None], dim=0)
            outputs = _soft_crossing.crossing(seen, self.costs, self.pair, offset.expand(2, -1, -1))
        return crossing.Reach(*(outputs + offset).flatten(1).aminmax(dim=0))

    def started(self, x: Tensor, first: First, clock: Clock, tracked: bool) -> First:
        """A paced run cannot begin at rest, where its first spikes would be all that one measures."""
        if first.readout is not None or not self.is_paced(clock) or not clock.length:
            return first
        return First(*self.settled(x if x.dim() == 2 else x[0], clock.delay, tracked), first.noise_key)

    def steps(self, x: Tensor, first: First, clock: Clock, record: Record, tracked: bool) -> StepsResult:
        """All outputs come side by side, so a readout is 2M long. If ``tracked``, it has the surrogate gradient."""
        pair, first, mask = self.pair, self.started(x, first, clock, tracked), self.mask()
        demands = self._less(x, self.finite_threshold())
        seen = demands.detach()
        if self.conditions.current is not None:
            seen = seen + self._injected(self.conditions.current, first, clock, x.shape[-2])
        seen = seen.masked_fill(mask, -NEVER)
        p, q = self._highest(seen if clock.length else seen.new_zeros(1, *seen.shape[1:]))
        offset = offset_for(needed_offset(p, q, pair).amax(0), pair)
        raised = Raised.by(offset - pair.offset, pair)
        checked = raised._replace(inhibition=raised.inhibition + pairs.reported(status_of(p, q)))
        is_compared = first.readout is not None and self.is_paced(clock) and clock.length
        reach = self.reach(seen, offset) if is_compared else None
        del seen  # so that the drive can have its memory, which is already paged in

        problem = self.as_items(demands, mask, first, clock, checked)
        if tracked:
            result = steps.steps(problem, record, *self.routing)
        else:
            result = steps.untracked_steps(problem, record, self.routing.backend)
        if reach is not None and problem.first.readout is not None:
            path = crossing.Path.of(problem.first.readout, result)
            zero = pairs.reported(crossing.status_after(reach, path, pair.jump))
            result = result._replace(mean=result.mean + zero, last_readout=result.last_readout + zero)
        return self.as_outputs(result, raised, record)

    def settled(self, x: Tensor, delay: int, tracked: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The readout, the inhibition and the pending spikes after one step from rest, with nothing to slow it."""
        mask = self.conditions.silenced_when
        conditions = Conditions(silenced_when=None if mask is None else mask[:1], own_cost=self.conditions.own_cost)
        quiet = self._replace(dyn=self.dyn._replace(noise=0.0), conditions=conditions)
        result = quiet.steps(x, First(None, None, None, None), Clock(length=1, start=0, delay=0), Record(), tracked)
        batch, neurons = result.rates.shape
        return result.last_readout, result.last_inhibition, x.new_zeros(batch, delay, neurons)

    def with_gradient_after_steps(
        self, output: Tensor, rates: Tensor, x: Tensor, of_rates: bool
    ) -> tuple[Tensor, Tensor]:
        """The output and the rates of a trial in time steps, with their implicit gradient."""
        demands = self.demands(x)
        if self.costs is None:
            found = PairTrial(output, rates, self._slopes(rates.detach(), demands))
            output, rates, _ = self.with_implicit_gradient(found, demands, of_rates)
            return output, rates
        active = self._slopes(rates.detach(), demands) != 0
        change = _soft_crossing.steady(demands - demands.detach(), active, self.costs, self.pair, output.new_zeros(()))
        return output + change.output, rates + self.dyn.leak * change.filtered if of_rates else rates

    def _slopes(self, rates: Tensor, demands: Tensor) -> Tensor:
        """After time steps. A population's boundary is the mean of its neurons' planes, weighted by their rates."""
        parts = (value.split(self.pair.counts(), dim=2) for value in (rates, demands.detach()))
        excitatory, inhibitory = (_shares(*own) for own in zip(*parts, strict=True))
        return torch.cat([excitatory, -inhibitory], dim=2) / self.pair.steepness()

    def with_implicit_gradient(self, trial: PairTrial, demands: Tensor, of_rates: bool) -> PairTrial:
        """A trial with the derivatives of the crossing, of any order and in either mode."""
        pair = self.pair
        changes = trial.slopes * (demands - demands.detach())  # from here on, each is a change with the value 0
        y_E = changes.sum(2)
        if not of_rates:
            return trial._replace(output=trial.output + y_E)
        p = pair.steepness() * changes[..., : pair.num_excitatory].sum(2)
        y_I = p + pair.excitatory_slope * y_E
        excitatory, inhibitory = (pair.steepness() * trial.slopes.abs()).split(pair.counts(), dim=2)
        rates = [excitatory * y_E[..., None] / pair.jump, inhibitory * y_I[..., None] / pair.inhibitory_jump()]
        return trial._replace(output=trial.output + y_E, rates=trial.rates + self.dyn.leak * torch.cat(rates, dim=2))


def _shares(rates: Tensor, demands: Tensor) -> Tensor:
    """Each neuron's share of its population's spikes."""
    weights = rates + _TIE_BREAK * (demands == demands.amax(2, keepdim=True))
    return weights / weights.sum(2, keepdim=True)
