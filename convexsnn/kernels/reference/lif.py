"""Discrete-time leaky integrate-and-fire neurons. With the input I and the last step's spikes s, a step is::

r = (1 - s) u + s ρ (hard), or u - ϑ s (soft), or u       the voltage after its reset
c ← κ c + I + W s                                         κ = 0 without a synapse
w ← w + rate (coupling r + jump s - w)                    w = 0 without adaptation
u ← λ r + g (c - w)                                       g = 1 - λ if averaged, and else 1
u ← u - ϑ s                                               only for the reset "subtract"
s ← [Re u > ϑ]
"""

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.lif_types import HARD, SOFT, SUBTRACT, LIFOptions, LIFProblem, LIFResult
from convexsnn.kernels.reference import decay as stored
from convexsnn.kernels.status import DONE, NOT_FINITE, of_one_call
from convexsnn.surrogates import SpikeFunction


def _after_reset(re: Tensor, im: Tensor, fired: Tensor, neurons: LIFProblem, reset: int) -> tuple[Tensor, Tensor]:
    if reset == SOFT:
        return re - neurons.threshold * fired, im
    if reset != HARD:
        return re, im
    re = (1 - fired) * re
    return re if neurons.reset_voltage is None else re + fired * neurons.reset_voltage, (1 - fired) * im


def run(neurons: LIFProblem, options: LIFOptions, surrogate: SpikeFunction | None = None) -> LIFResult:
    """Given a ``surrogate``, autograd can run through the result."""
    inputs, threshold, parts = neurons.current(), neurons.threshold, neurons.parts(options)
    decay = stored.parts(neurons.raw_decay, neurons.phase, inputs.dtype)
    synapse = None if neurons.raw_synapse is None else stored.folded(neurons.raw_synapse)
    if neurons.raw_adaptation is not None and neurons.adaptation_range is not None:
        rate, coupling, jump = stored.within(neurons.raw_adaptation, neurons.adaptation_range)
    zeros = torch.zeros_like(inputs[0])
    first = [zeros] * parts.size if neurons.state is None else neurons.state.chunk(parts.size, dim=1)
    re = first[0]
    im, c, w = (first[place] if place else zeros for place in (parts.im, parts.current, parts.adaptation))
    s = zeros if neurons.s is None else neurons.s
    spikes, tape = [], []
    for drive in inputs.unbind(0):
        fired = s.detach() if options.detached else s
        re, im = _after_reset(re, im, fired, neurons, options.reset)
        if neurons.recurrent_weight is not None:
            drive = drive + s @ neurons.recurrent_weight.T
        drive = c = drive if synapse is None else synapse * c + drive
        if parts.adaptation:
            w = w + rate * (coupling * re + jump * s - w)
            drive = c - w
        if options.averaged:
            drive = (1 - decay) * drive
        if parts.im:
            fade, turn = decay
            re, im = fade * re - turn * im + drive, fade * im + turn * re
        else:
            re = decay * re + drive
        if options.reset == SUBTRACT:
            re = re - threshold * fired
        s = (re > threshold).to(re.dtype)
        if surrogate is not None:
            soft = surrogate(re - threshold)
            s = s + (soft - soft.detach())
        spikes.append(s)
        others = [value for value, place in ((im, parts.im), (c, parts.current), (w, parts.adaptation)) if place]
        tape.append(torch.stack([re, *others], dim=1))
    return LIFResult(torch.stack(spikes), tape[-1].flatten(1), s, torch.stack(tape))


def status_of(neurons: LIFProblem, last: Tensor) -> Tensor:
    """A voltage that is not finite stays so, even through a reset, so the last one speaks for the input too."""
    telling = (last, neurons.recurrent_weight, neurons.raw_decay, neurons.phase, neurons.threshold, neurons.state)
    finite = all(value is None or _checks.all_finite(value) for value in telling)
    return of_one_call(DONE if finite else NOT_FINITE)


def lif(neurons: LIFProblem, options: LIFOptions, keep_tape: bool) -> tuple[LIFResult, Tensor]:
    result = LIFResult(*(value.contiguous() for value in run(neurons, options)))
    return result if keep_tape else result._replace(tape=result.tape[:0]), status_of(neurons, result.last)
