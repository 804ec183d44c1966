"""The convex network under constant input, from spike to spike."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.convex.reference.bursts import Burst
from convexsnn.kernels.convex.reference.network import named_weights, network_of
from convexsnn.kernels.convex.reference.synapses import inhibition, one_spike
from convexsnn.kernels.convex.types import NEVER, Averages, Dynamics, Layer, TrialResult, TrialStart, Window
from convexsnn.kernels.status import NOT_FINITE, OVER_BUDGET, OVERFLOW, STUCK


def _span(leak: float, time: Tensor) -> Tensor:
    """The integral of ``exp(-leak t)`` from 0 to ``time``."""
    return time if leak == 0 else -torch.expm1(-leak * time) / leak


def _next_spike(margin: Tensor, speed: Tensor, leak: float, clock: torch.dtype) -> tuple[Tensor, Tensor]:
    """The pause before it, and a score that is highest for its neuron.

    A neuron with a positive speed arrives after ``log(1 - λm / speed) / λ``. One above threshold fires at once.
    """
    above = margin.amax(1, keepdim=True) > 0
    waits = torch.where(speed > 0, -margin / speed, math.inf)  # as if there were no leak
    wait = torch.where(above, 0, waits.amin(1, keepdim=True)).to(clock)
    pause = wait if leak == 0 else torch.log1p(leak * wait) / leak
    return pause, torch.where(above, margin, -waits)


def run(
    start: TrialStart, effect: Callable[[Tensor], Tensor], dyn: Dynamics, window: Window, room: int, give_up: bool
) -> tuple[TrialResult, Tensor]:
    """Also returns the mean of each neuron's filtered spikes r. ``effect`` is what spikes take from the margins."""
    (margin, speed), (settle, duration) = start, window
    counts, status, fired, log = TrialResult.empty(margin, room)
    now = margin.new_zeros(len(margin), 1, dtype=_checks.widest_dtype(margin.device))
    filtered, area, burst = torch.zeros_like(margin), torch.zeros_like(margin), Burst(margin, dyn)
    for turn in itertools.count():
        pause, score = _next_spike(margin, speed, dyn.leak, now.dtype)
        fires = (pause < duration - now)[:, 0] & (status == 0)
        pause = torch.where(fires[:, None], pause, duration - now)
        unread = torch.minimum((settle - now).clamp(min=0), pause)
        area += filtered * (_span(dyn.leak, pause) - _span(dyn.leak, unread))
        now = torch.where(fires[:, None], now + pause, duration)

        fired += fires
        status = status.maximum(OVER_BUDGET * (fired > dyn.max_spikes))
        status = torch.where(fires & burst.stuck(margin.amax(1)), STUCK, status)
        if not fires.any() or (give_up and status.any()):
            break

        spike = one_spike(score, fires)
        if turn < room:
            log[:, turn] = torch.stack([now[:, 0], spike.argmax(1)], dim=1) * fires[:, None]
        decay, moved = torch.exp(-dyn.leak * pause).to(margin.dtype), _span(dyn.leak, pause).to(margin.dtype)
        margin = decay * margin + moved * speed - effect(spike)
        filtered = decay * filtered + spike
        counts = counts + spike * (now >= settle)
    return TrialResult(counts, status, fired, log), area / (duration - settle)


def trial(start: TrialStart, matrix: Tensor, dyn: Dynamics, window: Window, room: int) -> TrialResult:
    result, _ = run(start, lambda spikes: spikes @ matrix, dyn, window, room, give_up=False)
    return result


def layer_trial(drive: Tensor, layer: Layer, window: Window) -> tuple[Averages, Tensor]:
    net, dyn = network_of(layer), layer.dyn
    if not all(map(_checks.all_finite, (drive, *named_weights(net).values()))):
        unknown = Averages(drive.new_full((len(drive), len(net.bias)), math.nan), torch.zeros_like(drive))
        return unknown, torch.full((len(drive),), NOT_FINITE, device=drive.device)
    pull = net.encoder @ net.bias
    margin = (drive - net.threshold + (pull / dyn.leak if dyn.leak else 0)).clamp(min=-NEVER)
    speed = dyn.leak * margin if dyn.leak else (pull * net.threshold.isfinite()).expand_as(margin)
    effect = partial(inhibition, net=net, cost=dyn.spike_cost)
    result, filtered = run(TrialStart(margin, speed), effect, dyn, window, room=0, give_up=True)
    mean = filtered @ net.decoder.T + window.rest_factor(dyn.leak) * net.bias
    status = result.status.maximum(OVERFLOW * ~mean.isfinite().all(1))
    return Averages(mean.masked_fill(status.any(), math.nan), result.counts / (window.duration - window.settle)), status
