"""What the LIF kernels take and return. A voltage has one part, or two if the decay is complex."""

from typing import NamedTuple

import torch
from torch import Tensor


class LIFProblem(NamedTuple):
    """A layer as it is stored, with its input and its state. At rest, the last three are None."""

    x: Tensor  # (time, batch, K), with at least one step; without an ``input_weight`` it is the current I itself
    input_weight: Tensor | None  # (N, K)
    bias: Tensor | None  # only with an ``input_weight``
    recurrent_weight: Tensor | None  # W, (N, N)
    raw_decay: Tensor  # see reference.decay, as for the phase
    phase: Tensor | None
    threshold: Tensor  # ϑ, (N,)
    re: Tensor | None  # the voltage before the first step, (batch, N)
    im: Tensor | None  # None too if the decay is real
    s: Tensor | None  # the spikes before the first step

    def sizes(self) -> tuple[int, int, int, int]:
        """The time, the batch, the voltage's parts and N."""
        steps, batch, _ = self.x.shape
        return steps, batch, 1 if self.phase is None else 2, self.threshold.shape[0]

    def current(self) -> Tensor:
        return self.x if self.input_weight is None else torch.nn.functional.linear(self.x, self.input_weight, self.bias)


class LIFOptions(NamedTuple):
    hard: bool  # to zero; otherwise by the threshold
    detached: bool  # no gradient passes through the spikes that cause it


class LIFResult(NamedTuple):
    spikes: Tensor
    last_re: Tensor  # before the reset, as are all voltages
    last_im: Tensor
    last_s: Tensor
    voltages: Tensor  # for the backward pass


def result_shapes(neurons: LIFProblem, keep_voltages: bool) -> list[tuple[int, ...]]:
    """Of each part of a ``LIFResult``. What is absent has length 0."""
    steps, batch, parts, N = neurons.sizes()
    return [
        (steps, batch, N),
        (batch, N),
        (batch * (parts - 1), N),
        (batch, N),
        (steps * keep_voltages, batch, parts, N),
    ]


class LIFCotangent(NamedTuple):
    """The gradient of the loss. None stands for zeros."""

    spikes: Tensor | None
    last_re: Tensor | None
    last_im: Tensor | None
    last_s: Tensor | None


class LIFGradients(NamedTuple):
    """Those of ``LIFProblem``. What is None there, or not wanted, has length 0."""

    x: Tensor
    input_weight: Tensor
    bias: Tensor
    recurrent_weight: Tensor
    constants: Tensor  # the rows named below, (3, N)
    re: Tensor
    im: Tensor
    s: Tensor


CONSTANTS = ("raw_decay", "phase", "threshold")
RAW_DECAY, PHASE, THRESHOLD = range(len(CONSTANTS))


def gradient_shapes(neurons: LIFProblem, wants_x: bool) -> dict[str, tuple[int, ...]]:
    """Of each part of ``LIFGradients``."""
    parts = neurons._asdict() | ({} if wants_x else {"x": None})
    shapes = {name: (0,) if (value := parts.get(name)) is None else tuple(value.shape) for name in LIFGradients._fields}
    return shapes | {"constants": (len(CONSTANTS), neurons.threshold.shape[0])}


def through_input(neurons: LIFProblem, g_current: Tensor, wants_x: bool) -> dict[str, Tensor]:
    """The gradients of x, the input weights and the bias, as far as there are any."""
    if neurons.input_weight is None:
        return {"x": g_current} if wants_x else {}
    rows = g_current.flatten(0, 1)
    found = {"input_weight": rows.T @ neurons.x.flatten(0, 1)}
    if neurons.bias is not None:
        found["bias"] = rows.sum(0)
    if wants_x:
        found["x"] = g_current @ neurons.input_weight
    return found
