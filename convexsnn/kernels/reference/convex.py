"""The convex network: ``V = Fx - Gy - μr``, ``dy/dt = -λy - b + Ds``."""

import math

import torch
from torch import Tensor

from convexsnn.kernels.reference.noise import normal
from convexsnn.kernels.types import (
    OVER_BUDGET,
    STUCK,
    Dynamics,
    Input,
    Network,
    Record,
    State,
    Trace,
    burst_window,
    surrogate_scales,
)
from convexsnn.surrogates import SpikeFunction


def _inhibition(spikes: Tensor, net: Network, dyn: Dynamics) -> Tensor:
    """How far ``spikes`` lower each voltage: ``(GD + μI) s``."""
    return spikes @ net.decoder.T @ net.encoder.T + dyn.spike_cost * spikes


def _one_spike(score: Tensor, fires: Tensor) -> Tensor:
    return torch.zeros_like(score).scatter_(1, score.argmax(1, keepdim=True), fires[:, None].to(score.dtype))


def _burst(margin: Tensor, net: Network, dyn: Dynamics, left: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fire the neuron furthest above threshold until none is above, within ``left`` spikes an item.

    Returns the counts, the margins just before the last spike, and the status.
    """
    counts, before = torch.zeros_like(margin), margin
    status = torch.zeros_like(left)
    window, fired = burst_window(margin.shape[1]), 0
    lowest = earlier = margin.new_full(left.shape, math.inf)
    while True:
        top = margin.amax(1)
        fires = top > 0
        if not fires.any():
            break
        fired += 1
        lowest = torch.minimum(lowest, top)
        status = torch.where(fires & (left < fired), OVER_BUDGET, status)
        if fired % window == 0:
            status = torch.where(fires & ~((earlier - lowest) * dyn.max_spikes > lowest * window), STUCK, status)
            earlier = lowest
        if status.any():
            break
        spike = _one_spike(margin, fires)
        before = torch.where(fires[:, None], margin, before)
        margin, counts = margin - _inhibition(spike, net, dyn), counts + spike
    return counts, before, status


def events(
    margin: Tensor, speed: Tensor, net: Network, dyn: Dynamics, settle: float, duration: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Go from spike to spike under constant input.

    Between spikes the margin m = V - threshold follows ``dm/dt = speed - λm``, so a neuron with a
    positive speed arrives after ``log(1 - λm / speed) / λ``.

    Args:
        margin: m at the start, ``(batch, N)``.
        speed: dm/dt at threshold, ``(batch, N)``.

    Returns:
        The mean of ``Dr`` and the spike counts, both from ``settle`` to ``duration``, and the status.
    """

    def span(time: Tensor) -> Tensor:
        return time if dyn.leak == 0 else -torch.expm1(-dyn.leak * time) / dyn.leak

    batch = len(margin)
    now = margin.new_zeros(batch, 1)
    left = torch.full((batch,), int(dyn.max_spikes), device=margin.device)
    bounce = margin.new_zeros(batch, len(net.bias))
    area, counts, spike = torch.zeros_like(bounce), torch.zeros_like(margin), torch.zeros_like(margin)
    while True:
        margin = margin - _inhibition(spike, net, dyn)
        left = left - spike.sum(1).long()
        running = now < duration
        burst, _, status = _burst(torch.where(running, margin, -1), net, dyn, left)
        status = torch.where(left < 0, OVER_BUDGET, status)
        if status.any() or not running.any():
            return area / (duration - settle), counts, status
        margin, left = margin - _inhibition(burst, net, dyn), left - burst.sum(1).long()
        bounce = bounce + (spike + burst) @ net.decoder.T
        counts = counts + (spike + burst) * (now >= settle)

        waits = torch.where(speed > 0, (-margin / speed).clamp(min=0), math.inf)
        wait = waits.amin(1, keepdim=True)
        pause = wait if dyn.leak == 0 else torch.log1p(dyn.leak * wait) / dyn.leak
        pause = torch.minimum(pause, duration - now).nan_to_num(duration)
        early = torch.minimum((settle - now).clamp(min=0), pause)
        area = area + bounce * (span(pause) - span(early))
        decay = torch.exp(-dyn.leak * pause)
        margin, bounce = decay * margin + span(pause) * speed, decay * bounce
        now = torch.where(pause < duration - now, now + pause, duration)
        spike = _one_spike(-waits, now[:, 0] < duration)


def steps(
    inp: Input,
    net: Network,
    state: State,
    dyn: Dynamics,
    start: int,
    record: Record,
    surrogate: SpikeFunction | None = None,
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
            soft = surrogate((unit * margin).clamp(min=-1e12) + gain * (moving - moving.detach()))
            spikes = spikes + gain * (soft - soft.detach())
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
