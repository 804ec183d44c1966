"""Discrete-time leaky integrate-and-fire neurons."""

import torch
from torch import Tensor

from convexsnn.surrogates import SpikeFunction


def lif(
    current: Tensor, recurrent: Tensor, decay: Tensor, threshold: Tensor, u: Tensor, s: Tensor,
    hard: bool, detach_reset: bool, surrogate: SpikeFunction,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """``u ← λ (1 - s) u + I + W s`` (hard) or ``u ← λ (u - ϑ s) + I + W s`` (soft); then ``s = [Re u > ϑ]``.

    Args:
        current: I, ``(time, batch, N)``.
        recurrent: W, ``(N, N)``, or ``(0, N)`` for none.
        decay: λ as ``(parts, N)``: its real part, and its imaginary part if it has one.
        u: ``(batch, parts, N)``.

    Returns:
        The spikes ``(time, batch, N)`` and u ``(time, batch, parts, N)``.
    """
    spikes, voltages = [], []
    for drive in current.unbind(0):
        reset = s.detach() if detach_reset else s
        if len(recurrent):
            drive = drive + s @ recurrent.T
        real = (1 - reset) * u[:, 0] if hard else u[:, 0] - threshold * reset
        if len(decay) == 1:
            u = (decay[0] * real + drive)[:, None]
        else:
            imaginary = (1 - reset) * u[:, 1] if hard else u[:, 1]
            u = torch.stack([decay[0] * real - decay[1] * imaginary + drive, decay[0] * imaginary + decay[1] * real], 1)
        margin = u[:, 0] - threshold
        soft = surrogate(margin)
        s = (margin > 0).to(margin.dtype) + (soft - soft.detach())
        spikes.append(s)
        voltages.append(u)
    return torch.stack(spikes), torch.stack(voltages)
