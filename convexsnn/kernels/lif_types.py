"""What the LIF kernels take and return. A voltage has one part, or two if the decay is complex."""

from typing import NamedTuple

from torch import Tensor


class Neurons(NamedTuple):
    """A layer with its input and its state."""

    current: Tensor  # I, (time, batch, N)
    recurrent: Tensor  # W, (N, N); or (0, N) for none
    decay: Tensor  # λ, (parts, N)
    threshold: Tensor  # ϑ, (N,)
    u: Tensor  # the voltage before the first step, (batch, parts, N)
    s: Tensor  # the spikes before the first step, (batch, N)


class Reset(NamedTuple):
    hard: bool  # to zero; otherwise by the threshold
    detached: bool  # no gradient passes through the spikes that cause it


class LIFResult(NamedTuple):
    spikes: Tensor  # (time, batch, N)
    voltages: Tensor  # before the reset, (time, batch, parts, N)


class LIFCotangent(NamedTuple):
    """The gradient of the loss."""

    spikes: Tensor
    last_voltage: Tensor


class LIFItemGradients(NamedTuple):
    """What a fused backward kernel fills, before any sum over the batch."""

    current: Tensor  # (time, batch, N)
    decay: Tensor  # (batch, parts, N)
    threshold: Tensor  # (batch, N)
    u: Tensor  # it starts as the last voltage's gradient, and is carried back to the first
    s: Tensor  # (batch, N)
