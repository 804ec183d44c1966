"""Discrete-time leaky integrate-and-fire neurons."""

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.lif_types import LIFOptions, LIFProblem, LIFResult
from convexsnn.kernels.reference import decay as stored_decay
from convexsnn.kernels.status import DONE, NOT_FINITE
from convexsnn.surrogates import SpikeFunction


def run(neurons: LIFProblem, reset: LIFOptions, surrogate: SpikeFunction | None = None) -> LIFResult:
    """``u ← λ (1 - s) u + I + W s`` (hard) or ``u ← λ (u - ϑ s) + I + W s`` (soft); then ``s = [Re u > ϑ]``.

    Given a ``surrogate``, autograd can run through the result.
    """
    current, threshold, turns = neurons.current(), neurons.threshold, neurons.phase is not None
    decay = stored_decay.parts(neurons.raw_decay, neurons.phase, current.dtype)
    re, im, s = (torch.zeros_like(current[0]) if part is None else part for part in (neurons.re, neurons.im, neurons.s))
    spikes, voltages = [], []
    for drive in current.unbind(0):
        fired = s.detach() if reset.detached else s
        if neurons.recurrent_weight is not None:
            drive = drive + s @ neurons.recurrent_weight.T
        re, im = ((1 - fired) * re, (1 - fired) * im) if reset.hard else (re - threshold * fired, im)
        if turns:
            fade, turn = decay
            re, im = fade * re - turn * im + drive, fade * im + turn * re
        else:
            re = decay * re + drive
        s = (re > threshold).to(re.dtype)
        if surrogate is not None:
            soft = surrogate(re - threshold)
            s = s + (soft - soft.detach())
        spikes.append(s)
        voltages.append(torch.stack([re, im] if turns else [re], dim=1))
    return LIFResult(
        torch.stack(spikes), re, im if turns else re.new_empty(0, len(threshold)), s, torch.stack(voltages)
    )


def status_of(neurons: LIFProblem, last_re: Tensor) -> Tensor:
    """A voltage that is not finite stays so, even through a reset, so the last one speaks for the input too."""
    telling = (last_re, neurons.recurrent_weight, neurons.raw_decay, neurons.phase, neurons.threshold, neurons.im)
    finite = all(value is None or _checks.all_finite(value) for value in telling)
    return torch.tensor([DONE if finite else NOT_FINITE])


def lif(neurons: LIFProblem, reset: LIFOptions, keep_voltages: bool) -> tuple[LIFResult, Tensor]:
    result = LIFResult(*(value.contiguous() for value in run(neurons, reset)))
    return result if keep_voltages else result._replace(voltages=result.voltages[:0]), status_of(
        neurons, result.last_re
    )
