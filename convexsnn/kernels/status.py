"""How a kernel ended, which it writes into an integer tensor, mostly with an entry for each item.

Kernels raise nothing, since on a GPU that would take a wait. A failure leaves NaN behind, which later calls then find
in their input, so the higher a code is, the likelier it is to be the first cause.
"""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from convexsnn._checks import all_finite

DONE = 0
BEHIND = 1  # neurons stayed above threshold at every step of a run too short to be called saturated
PING_PONG = 2  # only a warning: most spikes of a network with feedback undid each other
SATURATED = 3  # only a warning: neurons that could not fire again stayed above threshold
GRADIENT_OVERFLOW = 4
NOT_FINITE = 5  # an input, a weight or the state
OVERFLOW = 6
MISALIGNED = 7  # the decoder allows no implicit gradient
UNSOLVED = 8  # the implicit gradient's linear system
UNPOLISHED = 9  # a polish ran out of stages
OVER_BUDGET = 10
STUCK = 11  # see types.burst_window
# The rest are a DaleSNN's.
OUTRUN = 12  # excitation ran away before delayed inhibition came
UNEXCITED = 13  # no excitatory neuron can fire
UNINHIBITED = 14  # no inhibitory neuron can fire


def of_one_call(code: int) -> Tensor:
    """With one entry, on the CPU. It is made in a third of the time that ``torch.tensor`` takes."""
    return torch.from_numpy(np.array([code]))


def overflow_status(incoming: Iterable[Tensor | None], outgoing: Iterable[Tensor]) -> Tensor:
    """With one entry. A gradient that was not finite when it came, as a loss scaler's may be, is not ours to report."""
    overflowed = not all(map(all_finite, outgoing)) and all(value is None or all_finite(value) for value in incoming)
    return of_one_call(GRADIENT_OVERFLOW if overflowed else DONE)
