"""The convex network: ``V = Fx - Gy - μr``, ``dy/dt = -λy - b + Ds``."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.reference.noise import normal
from convexsnn.kernels.types import (
    OVER_BUDGET,
    STUCK,
    Bounces,
    Dynamics,
    Input,
    Network,
    Record,
    State,
    Trace,
    burst_window,
    surrogate_scales,
)
from convexsnn.surrogates import SpikeFunction, _response


def _inhibition(spikes: Tensor, net: Network, dyn: Dynamics) -> Tensor:
    """How far ``spikes`` lower each voltage: ``(GD + μI) s``."""
    return spikes @ net.decoder.T @ net.encoder.T + dyn.spike_cost * spikes


def _one_spike(score: Tensor, fires: Tensor) -> Tensor:
    return torch.zeros_like(score).scatter_(1, score.argmax(1, keepdim=True), fires[:, None].to(score.dtype))


class _Watch:
    """Notices a burst that will not end. See ``burst_window``."""

    def __init__(self, margin: Tensor, dyn: Dynamics) -> None:
        self.window, self.budget = burst_window(margin.shape[1]), dyn.max_spikes
        self.length = margin.new_zeros(len(margin), dtype=torch.int64)
        self.lowest = self.earlier = margin.new_full((len(margin),), math.inf)

    def stuck(self, top: Tensor) -> Tensor:
        """Count one more spike where the largest margin ``top`` is positive, and start afresh elsewhere."""
        above = top > 0
        self.length = (self.length + 1) * above
        self.lowest = torch.where(above, torch.minimum(self.lowest, top), math.inf)
        due = self.length % self.window == 0
        slow = ~((self.earlier - self.lowest) * self.budget > self.lowest * self.window)
        self.earlier = torch.where(due, self.lowest, self.earlier)
        return above & due & slow


def _burst(margin: Tensor, net: Network, dyn: Dynamics, left: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fire the neuron furthest above threshold until none is above, within ``left`` spikes an item.

    Returns the counts, the margins just before the last spike, and the status.
    """
    counts, before, status = torch.zeros_like(margin), margin, torch.zeros_like(left)
    watch, fired = _Watch(margin, dyn), 0
    while (fires := (top := margin.amax(1)) > 0).any():
        fired += 1
        status = torch.where(watch.stuck(top), STUCK, OVER_BUDGET * (fires & (left < fired)))
        if status.any():
            break
        spike = _one_spike(margin, fires)
        before = torch.where(fires[:, None], margin, before)
        margin, counts = margin - _inhibition(spike, net, dyn), counts + spike
    return counts, before, status


def events(
    margin: Tensor, speed: Tensor, net: Network, dyn: Dynamics, settle: float, duration: float,
    matrix: Tensor | None = None, room: int = 0,
) -> Bounces:  # fmt: skip
    """Go from spike to spike under constant input.

    Between spikes the margin m = V - threshold follows ``dm/dt = speed - λm``, so a neuron with a
    positive speed arrives after ``log(1 - λm / speed) / λ``. One that is above threshold fires at once.

    Args:
        margin: m at the start, ``(batch, N)``.
        speed: dm/dt at threshold, ``(batch, N)``.
        matrix: a solver's own recurrent weights, in place of ``net.matrix``. With it every item runs to
            its end; without, the first that fails may stop the others.
        room: how many spikes of each item to log.
    """

    def span(time: Tensor) -> Tensor:
        return time if dyn.leak == 0 else -torch.expm1(-dyn.leak * time) / dyn.leak

    area, counts, status, fired, log = Bounces.empty(margin, len(net.bias), room)
    now = margin.new_zeros(len(margin), 1, dtype=_checks.widest_dtype(margin.device))
    bounce, watch = torch.zeros_like(area), _Watch(margin, dyn)
    for turn in itertools.count():
        top = margin.amax(1, keepdim=True)
        waits = torch.where(speed > 0, -margin / speed, math.inf)
        wait = torch.where(top > 0, 0, waits.amin(1, keepdim=True)).to(now.dtype)
        pause = wait if dyn.leak == 0 else torch.log1p(dyn.leak * wait) / dyn.leak
        fires = (pause < duration - now)[:, 0] & (status == 0)
        pause = torch.where(fires[:, None], pause, duration - now)
        area += bounce * (span(pause) - span(torch.minimum((settle - now).clamp(min=0), pause)))
        now = torch.where(fires[:, None], now + pause, duration)
        fired += fires
        status = torch.where(fires & watch.stuck(top[:, 0]), STUCK, status.maximum(fired > dyn.max_spikes))
        if not fires.any() or (matrix is None and status.any()):
            break
        spike = _one_spike(torch.where(top > 0, margin, -waits), fires)
        if turn < room:
            log[:, turn] = torch.stack([now[:, 0], spike.argmax(1)], dim=1) * fires[:, None]
        decay, moved = torch.exp(-dyn.leak * pause).to(margin.dtype), span(pause).to(margin.dtype)
        margin = decay * margin + moved * speed - (_inhibition(spike, net, dyn) if matrix is None else spike @ matrix)
        bounce, counts = decay * bounce + spike @ net.decoder.T, counts + spike * (now >= settle)
    return Bounces(area / (duration - settle), counts, status, fired, log)


class Tape(NamedTuple):
    """What an earlier run recorded of each step. Replaying it takes no decision that depends on the data."""

    spikes: Tensor
    margin: Tensor


def steps(
    inp: Input,
    net: Network,
    state: State,
    dyn: Dynamics,
    start: int,
    record: Record,
    surrogate: SpikeFunction | None = None,
    tape: Tape | None = None,
) -> Trace:
    """Step through time: leak exactly, add noise and the spikes that arrive, then fire.

    Without a delay a step fires until no neuron is above threshold. With one, each neuron above
    threshold fires once. Given a ``surrogate``, autograd can run through the result.
    """
    y, z, queue, key = state
    pending = list(queue.unbind(1))
    decay, span, spread = dyn.step_constants()
    own, pull = net.self_inhibition(), net.encoder @ net.bias
    unit, gain = surrogate_scales(net, dyn, len(pending))
    finite_threshold = net.threshold.nan_to_num(posinf=0.0)
    left = torch.full_like(key, int(dyn.max_spikes))
    status, saturated = torch.zeros_like(key), torch.zeros_like(key)
    total, counts = torch.zeros_like(y), torch.zeros_like(z)
    kept: dict[str, list[Tensor]] = {name: [] for name in Record._fields}

    for t, x in enumerate(inp.x.unbind(0)):
        drive = inp.drive + x @ inp.weight.T if x.shape[1] else inp.drive
        y, z = decay * y - span * net.bias, decay * z - span * pull
        if spread:
            z = z - spread * normal(key + t, z.shape[1]).to(z.dtype)
        if pending:
            arriving = pending.pop(0)
            z = z + _inhibition(arriving, net, dyn) - (own + dyn.spike_cost) * arriving
        if tape is not None:
            spikes, margin = tape.spikes[t], tape.margin[t]
        else:
            with torch.no_grad():
                margin = drive - z - net.threshold
                if queue.shape[1]:
                    spikes = (margin > 0).to(z.dtype)
                    saturated = saturated + ((margin > 0) & (margin > own + dyn.spike_cost)).any(1)
                    status = torch.where(spikes.sum(1) > left, OVER_BUDGET, status)
                else:
                    spikes, margin, status = _burst(margin, net, dyn, left)
                left = left - spikes.sum(1).long()
            if status.any():
                break
        if surrogate is not None:
            moving = drive - z - finite_threshold
            change = gain * (moving - moving.detach())
            spikes = spikes + gain * _response(surrogate, (unit * margin).clamp(min=-1e12), change)
        y = y + spikes @ net.decoder.T
        if queue.shape[1]:
            pending.append(spikes)
            z = z + (own + dyn.spike_cost) * spikes
        else:
            z = z + _inhibition(spikes, net, dyn)

        if t >= start:
            total, counts = total + y, counts + spikes
        for name, value in (("readout", y), ("spikes", spikes), ("margin", margin)):
            if getattr(record, name):
                kept[name].append(value)
        if record.voltage:
            kept["voltage"].append(drive - z)
        if record.events:
            where = spikes.detach().nonzero()
            where = where.repeat_interleave(spikes.detach()[where[:, 0], where[:, 1]].long(), dim=0)
            kept["events"].append(torch.nn.functional.pad(where, (1, 0), value=t))

    def stacked(name: str, like: Tensor) -> Tensor:
        return torch.stack(kept[name]) if kept[name] else like.new_zeros(0, *like.shape)

    return Trace(
        total / max(len(inp.x) - start, 1),
        counts,
        stacked("readout", y),
        stacked("spikes", z),
        stacked("voltage", z),
        stacked("margin", z),
        torch.cat([key.new_zeros(0, 3), *kept["events"]]),
        State(y.clone(), z.clone(), torch.stack(pending, 1) if pending else queue.clone(), key + len(inp.x)),
        status,
        saturated,
    )
