"""The convex network under constant input, from spike to spike."""

import itertools
import math

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.reference.bursts import Burst
from convexsnn.kernels.reference.synapses import inhibition, one_spike
from convexsnn.kernels.types import OVER_BUDGET, STUCK, Dynamics, Network, TrialResult, TrialStart, Window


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


def trial(
    start: TrialStart, net: Network, dyn: Dynamics, window: Window, matrix: Tensor | None = None, room: int = 0
) -> TrialResult:
    (margin, speed), (settle, duration) = start, window
    area, counts, status, fired, log = TrialResult.empty(margin, len(net.bias), room)
    now = margin.new_zeros(len(margin), 1, dtype=_checks.widest_dtype(margin.device))
    bounce, burst = torch.zeros_like(area), Burst(margin, dyn)
    for turn in itertools.count():
        pause, score = _next_spike(margin, speed, dyn.leak, now.dtype)
        fires = (pause < duration - now)[:, 0] & (status == 0)
        pause = torch.where(fires[:, None], pause, duration - now)
        unread = torch.minimum((settle - now).clamp(min=0), pause)
        area += bounce * (_span(dyn.leak, pause) - _span(dyn.leak, unread))
        now = torch.where(fires[:, None], now + pause, duration)

        fired += fires
        status = status.maximum(OVER_BUDGET * (fired > dyn.max_spikes))
        status = torch.where(fires & burst.stuck(margin.amax(1)), STUCK, status)
        if not fires.any() or (matrix is None and status.any()):
            break

        spike = one_spike(score, fires)
        if turn < room:
            log[:, turn] = torch.stack([now[:, 0], spike.argmax(1)], dim=1) * fires[:, None]
        decay, moved = torch.exp(-dyn.leak * pause).to(margin.dtype), _span(dyn.leak, pause).to(margin.dtype)
        margin = decay * margin + moved * speed - (inhibition(spike, net, dyn) if matrix is None else spike @ matrix)
        bounce = decay * bounce + spike @ net.decoder.T
        counts = counts + spike * (now >= settle)
    return TrialResult(area / (duration - settle), counts, status, fired, log)
