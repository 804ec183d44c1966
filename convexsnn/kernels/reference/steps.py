"""The convex network in time steps: ``V = Fx - Gy - μr``, ``dy/dt = -λy - b + Ds``.

The inhibition z is ``Fx - V``. A step leaks exactly, adds noise and the spikes that arrive, and then fires: without a
delay until no neuron is above threshold, and with one, each neuron above threshold once.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels.reference.bursts import Burst
from convexsnn.kernels.reference.noise import normal
from convexsnn.kernels.reference.surrogates import pull_back
from convexsnn.kernels.reference.synapses import inhibition, one_spike
from convexsnn.kernels.surrogate_codes import encode
from convexsnn.kernels.types import (
    OVER_BUDGET,
    STUCK,
    Dynamics,
    Network,
    Record,
    State,
    StepsProblem,
    StepsResult,
    Tape,
    surrogate_scales,
)
from convexsnn.surrogates import SpikeFunction

_FAR_BELOW = -1e12  # the margin that a surrogate sees for a silenced neuron, since -inf would give NaN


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
    def __init__(self, problem: StepsProblem, record: Record) -> None:
        self.problem, self.record = problem, record
        self.total, self.counts = torch.zeros_like(problem.state.readout), torch.zeros_like(problem.state.inhibition)
        self.kept: dict[str, list[Tensor]] = {name: [] for name in Record._fields}

    def note(self, step: int, **values: Tensor) -> None:
        if step >= self.problem.start:
            self.total, self.counts = self.total + values["readout"], self.counts + values["spikes"]
        for name, value in values.items():
            if getattr(self.record, name):
                self.kept[name].append(value)
        if self.record.events:
            self.kept["events"].append(_events(values["spikes"], step))

    def result(self, last: State, status: Tensor, saturated: Tensor) -> StepsResult:
        def stacked(name: str, like: Tensor) -> Tensor:
            return torch.stack(self.kept[name]) if self.kept[name] else like.new_zeros(0, *like.shape)

        return StepsResult(
            mean=self.total / max(len(self.problem.inp.x) - self.problem.start, 1),
            counts=self.counts,
            readout=stacked("readout", self.total),
            spikes=stacked("spikes", self.counts),
            voltage=stacked("voltage", self.counts),
            margin=stacked("margin", self.counts),
            events=torch.cat([status.new_zeros(0, 3), *self.kept["events"]]),
            state=last,
            status=status,
            saturated=saturated,
        )


def steps(
    problem: StepsProblem, record: Record, surrogate: SpikeFunction | None = None, tape: Tape | None = None
) -> StepsResult:
    """Given a ``surrogate``, autograd can run through the result. Given a ``tape``, no decision depends on the data."""
    inp, net, (y, z, queue, key), dyn, _ = problem
    pending, delayed = list(queue.unbind(1)), queue.shape[1] > 0
    decay, span, spread = dyn.step_constants()
    reset, pull = net.self_inhibition() + dyn.spike_cost, net.encoder @ net.bias
    unit, gain = surrogate_scales(net, dyn, len(pending))
    finite_threshold = net.threshold.nan_to_num(posinf=0.0)
    left, status, saturated = torch.full_like(key, int(dyn.max_spikes)), torch.zeros_like(key), torch.zeros_like(key)
    fire, recorder = _fire_each_once if delayed else _fire_until_quiet, _Recorder(problem, record)

    for t, x in enumerate(inp.x.unbind(0)):
        drive = inp.drive + x @ inp.weight.T if x.shape[1] else inp.drive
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

    last = State(y.clone(), z.clone(), torch.stack(pending, 1) if pending else queue.clone(), key + len(inp.x))
    return recorder.result(last, status, saturated)
