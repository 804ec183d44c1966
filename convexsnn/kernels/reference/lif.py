"""Discrete-time leaky integrate-and-fire neurons."""

import torch

from convexsnn.kernels.lif_types import LIFResult, Neurons, Reset
from convexsnn.surrogates import SpikeFunction


def lif(neurons: Neurons, reset: Reset, surrogate: SpikeFunction | None = None) -> LIFResult:
    """``u ← λ (1 - s) u + I + W s`` (hard) or ``u ← λ (u - ϑ s) + I + W s`` (soft); then ``s = [Re u > ϑ]``.

    Given a ``surrogate``, autograd can run through the result.
    """
    current, recurrent, decay, threshold, u, s = neurons
    spikes, voltages = [], []
    for drive in current.unbind(0):
        fired = s.detach() if reset.detached else s
        if len(recurrent):
            drive = drive + s @ recurrent.T
        real = (1 - fired) * u[:, 0] if reset.hard else u[:, 0] - threshold * fired
        if len(decay) == 1:
            u = (decay[0] * real + drive)[:, None]
        else:
            imaginary = (1 - fired) * u[:, 1] if reset.hard else u[:, 1]
            u = torch.stack([decay[0] * real - decay[1] * imaginary + drive, decay[0] * imaginary + decay[1] * real], 1)
        margin = u[:, 0] - threshold
        s = (margin > 0).to(margin.dtype)
        if surrogate is not None:
            soft = surrogate(margin)
            s = s + (soft - soft.detach())
        spikes.append(s)
        voltages.append(u)
    return LIFResult(torch.stack(spikes), torch.stack(voltages))
