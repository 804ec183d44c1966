"""The convex network in time steps: ``V = Fx - Gy - μr``, ``dy/dt = -λy - b + Ds``.

The inhibition z is ``Fx - V``. A step leaks exactly, adds noise and the spikes that arrive, and then fires: without a
delay until no neuron is above threshold, and with one, each neuron above threshold once.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.convex.reference.bursts import Burst
from convexsnn.kernels.convex.reference.network import named_weights, network_of
from convexsnn.kernels.convex.reference.surrogates import pull_back
from convexsnn.kernels.convex.reference.synapses import inhibition, one_spike
from convexsnn.kernels.convex.steps_types import Record, StepsProblem, StepsResult, Tape, result_shapes
from convexsnn.kernels.convex.types import Dynamics, Network
from convexsnn.kernels.reference.noise import normal
from convexsnn.kernels.status import BEHIND, NOT_FINITE, OVER_BUDGET, OVERFLOW, SATURATED, STUCK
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
    behind: Tensor  # whether a neuron is still above threshold after its spike


def _fire_until_quiet(margin: Tensor, net: Network, dyn: Dynamics, left: Tensor) -> _Fired:
    """Fire the neuron furthest above threshold until none is above, within ``left`` spikes an item."""
    counts, before, status = torch.zeros_like(margin), margin, torch.zeros_like(left)
    burst, fired = Burst(margin, dyn), 0
    while (fires := (top := margin.amax(1)) > 0).any():
        fired += 1
        status = torch.where(burst.stuck(top), STUCK, OVER_BUDGET * (fires & (left < fired)))
        if status.any():
            break
        spike = one_spike(margin, fires)
        before = torch.where(fires[:, None], margin, before)
        margin, counts = margin - inhibition(spike, net, dyn), counts + spike
    return _Fired(counts, before, status, torch.zeros_like(left))


def _fire_each_once(margin: Tensor, net: Network, dyn: Dynamics, left: Tensor) -> _Fired:
    spikes = (margin > 0).to(margin.dtype)
    behind = (margin > (net.self_inhibition() + dyn.spike_cost).clamp(min=0)).any(1)
    return _Fired(spikes, margin, OVER_BUDGET * (spikes.sum(1) > left), behind)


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

    def result(self, y: Tensor, z: Tensor, pending: Tensor) -> StepsResult:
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
        )


def _first_state(problem: StepsProblem, net: Network) -> State:
    """At rest ``y = -b / λ``, or 0 without a leak, and no spike is under way."""
    (batch, neurons, _), (y, z, pending, key) = problem.sizes(), problem.first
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


def run(
    problem: StepsProblem, record: Record, surrogate: SpikeFunction | None = None, tape: Tape | None = None
) -> tuple[StepsResult, Tensor]:
    """Given a ``surrogate``, autograd can run through the result. Given a ``tape``, no decision depends on the data."""
    net, dyn, clock = network_of(problem.layer), problem.layer.dyn, problem.clock
    y, z, queue, key = first = _first_state(problem, net)
    pending, delayed = list(queue.unbind(1)), clock.delay > 0
    decay, span, spread = dyn.step_constants()
    reset, pull = net.self_inhibition() + dyn.spike_cost, net.encoder @ net.bias
    unit, gain = surrogate_scales(reset, clock.delay)
    finite_threshold = net.threshold.nan_to_num(posinf=0.0)
    left, status, saturated = torch.full_like(key, int(dyn.max_spikes)), torch.zeros_like(key), torch.zeros_like(key)
    fire, recorder = _fire_each_once if delayed else _fire_until_quiet, _Recorder(problem, record, first)
    drives = [problem.drive_of(problem.x)] * clock.length if problem.is_constant() else map(problem.drive_of, problem.x)

    for t, drive in enumerate(drives):
        y, z = decay * y - span * net.bias, decay * z - span * pull
        if spread:
            z = z - spread * normal(key + t, z.shape[1]).to(z.dtype)
        if delayed:  # a neuron's own reset was not late
            arriving = pending.pop(0)
            z = z + inhibition(arriving, net, dyn) - reset * arriving

        if tape is None:
            with torch.no_grad():
                spikes, margin, status, behind = fire(drive - z - net.threshold, net, dyn, left)
            left, saturated = left - spikes.sum(1).long(), saturated + behind
            if status.any():
                break
        else:
            spikes, margin = tape.spikes[t], tape.margin[t]
        if surrogate is not None:
            moving = drive - z - finite_threshold
            change = gain * (moving - moving.detach())
            spikes = spikes + gain * _response(surrogate, (unit * margin).clamp(min=_FAR_BELOW), change)

        y = y + spikes @ net.decoder.T
        z = z + (reset * spikes if delayed else inhibition(spikes, net, dyn))
        if delayed:
            pending.append(spikes)
        recorder.note(t, readout=y, spikes=spikes, margin=margin, voltage=drive - z)

    result = recorder.result(y, z, torch.stack(pending, 1) if pending else queue)
    status = status.maximum(BEHIND * ((saturated > 0) & (saturated == clock.length)))
    return result, status.maximum(SATURATED * (saturated > clock.patience()))


def named_inputs(problem: StepsProblem) -> dict[str, Tensor]:
    """What must be finite."""
    x, weight = problem.x, problem.layer.weights.forward_weight
    named = {"x": x, "forward_weight": weight}
    if problem.is_constant() or problem.is_grouped():
        named = {"x (or forward_weight)": problem.drive_of(x)}
    given = {f"state.{name}": value for name, value in problem.first._asdict().items() if value is not None}
    return {**named, **named_weights(network_of(problem.layer)), **given}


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
