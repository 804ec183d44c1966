"""The convex network in time steps: ``V = Fx - Gy - μr``, ``dy/dt = -λy - b + Ds``.

The inhibition z is ``Fx - V``. A step leaks exactly, adds noise, currents and the spikes that arrive, and then fires:
without a delay until no neuron is above threshold, and with one, each neuron above threshold once. A refractory period
also lets each fire only once, and ``spikes_per_step`` ends the step early. The neuron furthest above always goes first.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.convex.reference.bursts import Burst
from convexsnn.kernels.convex.reference.network import named_weights, network_of
from convexsnn.kernels.convex.reference.pieces import Blend
from convexsnn.kernels.convex.reference.surrogates import pull_back
from convexsnn.kernels.convex.reference.synapses import inhibition, one_spike
from convexsnn.kernels.convex.steps_types import (
    SPARE_SPIKES,
    WASTE,
    Record,
    StepsProblem,
    StepsResult,
    Tape,
    result_shapes,
)
from convexsnn.kernels.convex.types import Network
from convexsnn.kernels.reference.noise import normal
from convexsnn.kernels.status import BEHIND, NOT_FINITE, OVER_BUDGET, OVERFLOW, PING_PONG, SATURATED, STUCK
from convexsnn.kernels.surrogate_codes import encode
from convexsnn.kernels.types import State
from convexsnn.surrogates import SpikeFunction

_FAR_BELOW = -1e12  # the margin that a surrogate sees for a silenced neuron, since -inf would give NaN
# The share of the surrogate's slope that a neuron gets if its spike raises its own voltage. Inhibition then answers a
# small change first, as it does a spike. At 1 the gradient can explode, and at a tenth it lags.
SELF_EXCITED = 0.25


class _Fired(NamedTuple):
    spikes: Tensor
    margin: Tensor  # just before the step's last spike
    status: Tensor
    after: Tensor  # the margin, once all have fired


def _fire_in_turn(margin: Tensor, net: Network, problem: StepsProblem, left: Tensor) -> _Fired:
    """Fire the neuron furthest above threshold until none is that may fire, within ``left`` spikes an item."""
    counts, before, status = torch.zeros_like(margin), margin, torch.zeros_like(left)
    burst, fired, free = Burst(margin, problem.layer.dyn), 0, margin
    while (fires := (top := free.amax(1)) > 0).any():
        fired += 1
        status = torch.where(burst.stuck(top), STUCK, OVER_BUDGET * (fires & (left < fired)))
        if status.any():
            break
        spike = one_spike(free, fires)
        before = torch.where(fires[:, None], free, before)
        margin, counts = margin - inhibition(spike, net, problem.costs()), counts + spike
        free = margin.masked_fill(counts > 0, -torch.inf) if problem.conditions.refractory else margin
        if fired == problem.conditions.spikes_per_step:
            break
    return _Fired(counts, before, status, margin)


def _fire_together(margin: Tensor, net: Network, problem: StepsProblem, left: Tensor) -> _Fired:
    fires = margin > 0
    if most := problem.conditions.spikes_per_step:
        fires &= margin.argsort(dim=1, descending=True, stable=True).argsort(1) < most
    spikes, reset = fires.to(margin.dtype), net.self_inhibition() + problem.costs()
    return _Fired(spikes, margin, OVER_BUDGET * (spikes.sum(1) > left), margin - reset * spikes)


def _at_step(values: Tensor, step: int) -> Tensor:
    return values[step if len(values) > 1 else 0]


class _Firing:
    """Decides the spikes of each step, and keeps the counts that give the run's status."""

    def __init__(self, problem: StepsProblem, net: Network, first: State) -> None:
        self.problem, self.net = problem, net
        self.status = self.spikes = self.saturated = self.lagging = torch.zeros_like(first.noise_key)
        self.resting = torch.zeros_like(first.inhibition)
        if problem.conditions.refractory and problem.first.resting is not None:
            self.resting = problem.first.resting
        self.asked = first.inhibition.detach().abs().amax(1)  # how far the spikes have had to move the voltages

    def fire(self, margin: Tensor, step: int) -> _Fired:
        problem, conditions = self.problem, self.problem.conditions
        if conditions.silenced_when is not None:
            margin = margin.masked_fill(_at_step(conditions.silenced_when, step), -torch.inf)
        if conditions.refractory:
            margin = margin.masked_fill(self.resting > 0, -torch.inf)
        fire = _fire_together if problem.clock.delay else _fire_in_turn
        fired = fire(margin, self.net, problem, int(problem.layer.dyn.max_spikes) - self.spikes)
        self.status, self.spikes = fired.status, self.spikes + fired.spikes.sum(1).long()
        self.resting = (self.resting.masked_fill(fired.spikes > 0, conditions.refractory) - 1).clamp(min=0)
        # A neuron that its own spike left above threshold is behind for as long as it cannot fire again.
        behind = ((fired.spikes > 0) & (fired.after > conditions.slack)).any(1)
        self.lagging = torch.where(behind, max(conditions.refractory, 1), self.lagging - 1)
        self.saturated = self.saturated + (self.lagging > 0)
        return fired

    def verdict(self) -> Tensor:
        clock, (_, _, outputs) = self.problem.clock, self.problem.sizes()
        warning = BEHIND * ((self.saturated > 0) & (self.saturated == clock.length))
        warning = warning.maximum(SATURATED * (self.saturated > clock.patience()))
        if self.problem.is_fed_back():
            reset = (self.net.self_inhibition() + self.problem.costs()).detach().mean(-1)
            surplus = self.spikes - SPARE_SPIKES - self.problem.spare_rate() * clock.length
            warning = torch.where(surplus * reset > WASTE * outputs**0.5 * self.asked, PING_PONG, warning)
        return self.status.maximum(warning)


def _response(surrogate: SpikeFunction, margin: Tensor, change: Tensor) -> Tensor:
    """Zero, with the derivative of the spikes for ``change``, a zero added to a constant ``margin``.

    A built-in surrogate's slope is held fixed, so that second derivatives are those of the linearised network.
    """
    if (code := encode(surrogate)) is not None:
        return pull_back(code, margin, change)
    soft = surrogate(margin + change)
    return soft - soft.detach()


def _events(spikes: Tensor, step: int) -> Tensor:
    places = spikes.detach().nonzero()
    places = places.repeat_interleave(spikes.detach()[places[:, 0], places[:, 1]].long(), dim=0)
    return torch.nn.functional.pad(places, (1, 0), value=step)


class _Recorder:
    def __init__(self, problem: StepsProblem, record: Record, first: State) -> None:
        self.problem, self.record = problem, record
        self.total, self.counts = torch.zeros_like(first.readout), torch.zeros_like(first.inhibition)
        self.kept: dict[str, list[Tensor]] = {name: [] for name in Record._fields}

    def note(self, step: int, **values: Tensor) -> None:
        if step >= self.problem.clock.start:
            self.total, self.counts = self.total + values["readout"], self.counts + values["spikes"]
        for name, value in values.items():
            if getattr(self.record, name):
                self.kept[name].append(value)
        if self.record.events:
            self.kept["events"].append(_events(values["spikes"], step))

    def result(self, y: Tensor, z: Tensor, pending: Tensor, resting: Tensor) -> StepsResult:
        def stacked(name: str, like: Tensor) -> Tensor:
            return torch.stack(self.kept[name]) if self.kept[name] else like.new_zeros(0, *like.shape)

        counted = self.problem.clock.counted()
        return StepsResult(
            mean=self.total / counted,
            rates=self.counts / (counted * self.problem.layer.dyn.dt),
            readout=stacked("readout", self.total),
            spikes=stacked("spikes", self.counts),
            voltage=stacked("voltage", self.counts),
            last_readout=y.clone(),
            last_inhibition=z.clone(),
            last_pending=pending.clone(),
            margin=stacked("margin", self.counts),
            events=torch.cat([torch.zeros(0, 3, dtype=torch.int64, device=y.device), *self.kept["events"]]),
            last_resting=(resting if self.problem.conditions.refractory else resting[:, :0]).clone(),
        )


def _first_state(problem: StepsProblem, net: Network) -> State:
    """At rest ``y = -b / λ``, or 0 without a leak, and no spike is under way."""
    (batch, neurons, _), (y, z, pending, key, _) = problem.sizes(), problem.first
    key = torch.zeros(batch, dtype=torch.int64, device=net.bias.device) if key is None else key
    if y is not None and z is not None and pending is not None:
        return State(y, z, pending, key)
    rest = problem.rest_factor() * net.bias
    pending = rest.new_zeros(batch, problem.clock.delay, neurons)
    return State(rest.expand(batch, -1), (net.encoder @ rest).expand(batch, -1), pending, key)


def surrogate_scales(reset: Tensor, delay_steps: int) -> tuple[Tensor, Tensor]:
    """``(unit, gain)``, such that the surrogate gives ``ds = gain * J(unit * margin) (gain * dV)``.

    Margins are measured in each neuron's own reset. The two equal gains keep the loop through the
    recurrent weights symmetric, and a delay lowers them because late feedback would otherwise ring.
    """
    size = reset.detach().abs()
    unit = 1 / torch.where(size > 0, size, 1)
    return unit, (torch.where(reset < 0, SELF_EXCITED * unit, unit) / (1 + delay_steps)).sqrt()


def _inflow(problem: StepsProblem, net: Network, step: int, given: Tensor, y: Tensor) -> Tensor:
    """What currents add to each voltage in a step. ``given`` is Fx."""
    (_, span, _), conditions = problem.layer.dyn.step_constants(), problem.conditions
    inflow = torch.zeros_like(given)
    if conditions.current is not None:
        inflow = inflow + span * _at_step(conditions.current, step)
    if conditions.feedback is not None:
        inflow = inflow + given + y @ conditions.feedback.T @ net.encoder.T
    if conditions.pieces is not None:
        inflow = inflow + Blend.at(conditions.pieces, y).push(conditions.pieces, problem.x[step]) @ net.encoder.T
    return inflow


def run(
    problem: StepsProblem, record: Record, surrogate: SpikeFunction | None = None, tape: Tape | None = None
) -> tuple[StepsResult, Tensor]:
    """Given a ``surrogate``, autograd can run through the result. Given a ``tape``, no decision depends on the data."""
    net, dyn, clock = network_of(problem.layer), problem.layer.dyn, problem.clock
    y, z, queue, key = first = _first_state(problem, net)
    pending, delayed = list(queue.unbind(1)), clock.delay > 0
    decay, span, spread = dyn.step_constants()
    conditions, cost = problem.conditions, problem.costs()
    reset, pull = net.self_inhibition() + cost, net.encoder @ net.bias
    noise = spread if conditions.noise_scale is None else spread * conditions.noise_scale[0]
    unit, gain = surrogate_scales(reset, clock.delay)
    finite_threshold = net.threshold.nan_to_num(posinf=0.0)
    firing, recorder = _Firing(problem, net, first), _Recorder(problem, record, first)
    drives = [problem.drive_of(problem.x)] * clock.length if problem.is_constant() else map(problem.drive_of, problem.x)

    for t, drive in enumerate(drives):
        z = decay * z - span * pull
        if conditions.current is not None or problem.is_fed_back():
            inflow = _inflow(problem, net, t, drive, y)
            z, firing.asked = z - inflow, firing.asked + inflow.detach().abs().amax(1)
        if problem.is_fed_back():
            drive = torch.zeros_like(drive)
        y = decay * y - span * net.bias
        if spread:
            z = z - noise * normal(key + t, z.shape[1]).to(z.dtype)
        if delayed:  # a neuron's own reset was not late
            arriving = pending.pop(0)
            z = z + inhibition(arriving, net, cost) - reset * arriving

        if tape is None:
            with torch.no_grad():
                spikes, margin, status, _ = firing.fire(drive - z - net.threshold, t)
            if status.any():
                break
        else:
            spikes, margin = tape.spikes[t], tape.margin[t]
        if surrogate is not None:
            moving = drive - z - finite_threshold
            change = gain * (moving - moving.detach())
            spikes = spikes + gain * _response(surrogate, (unit * margin).clamp(min=_FAR_BELOW), change)

        y = y + spikes @ net.decoder.T
        z = z + (reset * spikes if delayed else inhibition(spikes, net, cost))
        if delayed:
            pending.append(spikes)
        recorder.note(t, readout=y, spikes=spikes, margin=margin, voltage=drive - z)

    last_pending = torch.stack(pending, 1) if pending else queue
    return recorder.result(y, z, last_pending, firing.resting), firing.verdict()


def named_inputs(problem: StepsProblem) -> dict[str, Tensor]:
    """What must be finite."""
    x, weight, conditions = problem.x, problem.layer.weights.forward_weight, problem.conditions
    named = {"x": x, "forward_weight": weight}
    if problem.is_constant() or problem.is_grouped():
        named = {"x (or forward_weight)": problem.drive_of(x)}
    if conditions.feedback is not None:
        named = {"u": x, "exp(A dt)": conditions.feedback, "B": weight}
    given = {f"state.{name}": value for name, value in problem.first._asdict().items() if value is not None}
    own = {"current": conditions.current, "spike_cost": conditions.own_cost, "noise": conditions.noise_scale}
    own["pieces"] = conditions.pieces
    present = {name: value for name, value in own.items() if value is not None}
    return {**present, **named, **named_weights(network_of(problem.layer)), **given}


def _failed(problem: StepsProblem, record: Record) -> StepsResult:
    shapes = result_shapes(problem, record)
    unknown = {name: problem.x.new_full(shape, torch.nan) for name, shape in shapes.items()}
    return StepsResult(**unknown, events=problem.x.new_zeros(0, 3, dtype=torch.int64))


def steps(problem: StepsProblem, record: Record) -> tuple[StepsResult, Tensor]:
    if not all(map(_checks.all_finite, named_inputs(problem).values())):
        batch, _, _ = problem.sizes()
        return _failed(problem, record), torch.full((batch,), NOT_FINITE, device=problem.x.device)
    result, status = run(problem, record)
    status = status.maximum(OVERFLOW * ~result.last_readout.isfinite().all(1))
    return _failed(problem, record) if (status > SATURATED).any() else result, status
