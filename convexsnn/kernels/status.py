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
BEHIND = 1  # with a delay, neurons stayed above threshold at every step of a run too short to be called saturated
SATURATED = 2  # only a warning: with a delay, neurons stayed above threshold
GRADIENT_OVERFLOW = 3
NOT_FINITE = 4  # an input, a weight or the state
OVERFLOW = 5
MISALIGNED = 6  # the decoder allows no implicit gradient
UNSOLVED = 7  # the implicit gradient's linear system
UNPOLISHED = 8  # a polish ran out of stages
OVER_BUDGET = 9
STUCK = 10  # see types.burst_window
# The rest are a DaleSNN's.
OUTRUN = 11  # excitation ran away before delayed inhibition came
UNEXCITED = 12  # no excitatory neuron can fire
UNINHIBITED = 13  # no inhibitory neuron can fire


def of_one_call(code: int) -> Tensor:
    """With one entry, on the CPU. It is made in a third of the time that ``torch.tensor`` takes."""
    return torch.from_numpy(np.array([code]))


def overflow_status(incoming: Iterable[Tensor | None], outgoing: Iterable[Tensor]) -> Tensor:
    """With one entry. A gradient that was not finite when it came, as a loss scaler's may be, is not ours to report."""
    overflowed = not all(map(all_finite, outgoing)) and all(value is None or all_finite(value) for value in incoming)
    return of_one_call(GRADIENT_OVERFLOW if overflowed else DONE)
