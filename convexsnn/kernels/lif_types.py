"""What the LIF kernels take and return. The equations are in ``reference.lif``."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

RESETS = ("hard", "soft", "subtract", "none")
HARD, SOFT, SUBTRACT, NO_RESET = range(len(RESETS))
RATE, COUPLING, JUMP, ADAPTATION_ROWS = range(4)  # the constants of adaptation, and their number


class LIFOptions(NamedTuple):
    reset: int  # its place in RESETS
    detached: bool  # no gradient passes through the spikes that cause a reset
    averaged: bool  # the voltage takes 1 - λ of its drive. It needs a real λ, and adaptation needs it.


class Parts(NamedTuple):
    """The places of a neuron's variables along an axis. The real part of the voltage has 0, and so do absent ones."""

    im: int
    current: int
    adaptation: int
    size: int  # of the axis

    @staticmethod
    def of(turns: bool, filters: bool, adapts: bool) -> "Parts":
        return _PARTS[turns, filters, adapts]


# Made once, since each call of a layer asks several times, and torch.compile warns of a functools cache.
_PARTS = {
    (turns, filters, adapts): Parts(
        int(turns), (1 + turns) * filters, (2 + turns) * adapts, 1 + turns + filters + adapts
    )
    for turns, filters, adapts in itertools.product((False, True), repeat=3)
}


class LIFProblem(NamedTuple):
    """A layer as it is stored, with its input and its state. At rest, the last two are None."""

    x: Tensor  # (time, batch, K), with at least one step; without an ``input_weight`` it is the current I itself
    input_weight: Tensor | None  # (N, K)
    bias: Tensor | None  # only with an ``input_weight``
    recurrent_weight: Tensor | None  # W, (N, N)
    raw_decay: Tensor  # see reference.decay, as for the phase and the other raw constants
    phase: Tensor | None
    threshold: Tensor  # ϑ, (N,)
    raw_synapse: Tensor | None
    raw_adaptation: Tensor | None  # (ADAPTATION_ROWS, N)
    adaptation_range: Tensor | None  # the lowest and the highest of each row, (ADAPTATION_ROWS, 2); it has no gradient
    reset_voltage: Tensor | None  # of a hard reset, if that is not 0; it has no gradient
    state: Tensor | None  # before the first step, with its parts side by side, (batch, parts · N)
    s: Tensor | None  # the spikes before the first step

    def sizes(self) -> tuple[int, int, int]:
        """The time, the batch and N."""
        steps, batch, _ = self.x.shape
        return steps, batch, self.threshold.shape[0]

    def parts(self, options: LIFOptions) -> Parts:
        filters = self.raw_synapse is not None or options.averaged
        return Parts.of(self.phase is not None, filters, self.raw_adaptation is not None)

    def current(self) -> Tensor:
        return self.x if self.input_weight is None else torch.nn.functional.linear(self.x, self.input_weight, self.bias)


class LIFResult(NamedTuple):
    spikes: Tensor
    last: Tensor  # the state after the last step. Its voltage is before the reset, as are all voltages.
    last_s: Tensor
    tape: Tensor  # the state after each step, (time, batch, parts, N); of length 0 unless it is kept


def result_shapes(neurons: LIFProblem, options: LIFOptions, keep_tape: bool) -> list[tuple[int, ...]]:
    """Of each field of a ``LIFResult``."""
    steps, batch, N = neurons.sizes()
    parts = neurons.parts(options).size
    return [(steps, batch, N), (batch, parts * N), (batch, N), (steps * keep_tape, batch, parts, N)]


class LIFCotangent(NamedTuple):
    """The gradient of the loss. None stands for zeros."""

    spikes: Tensor | None
    last: Tensor | None
    last_s: Tensor | None
    tape: Tensor | None


class LIFGradients(NamedTuple):
    """Those of ``LIFProblem``. What is None there, or not wanted, has length 0."""

    x: Tensor
    input_weight: Tensor
    bias: Tensor
    recurrent_weight: Tensor
    constants: Tensor  # the rows named below, as far as ``constant_rows``
    state: Tensor
    s: Tensor


RAW_DECAY, PHASE, THRESHOLD, RAW_SYNAPSE, RAW_ADAPTATION = range(5)
CONSTANTS: dict[str, int | slice] = {
    "raw_decay": RAW_DECAY,
    "phase": PHASE,
    "threshold": THRESHOLD,
    "raw_synapse": RAW_SYNAPSE,
    "raw_adaptation": slice(RAW_ADAPTATION, None),
}


def constant_rows(parts: Parts) -> int:
    """Neurons whose current is not a part of their state have neither a synapse nor adaptation."""
    return RAW_ADAPTATION + ADAPTATION_ROWS if parts.current else RAW_SYNAPSE


def gradient_shapes(neurons: LIFProblem, options: LIFOptions, wants_x: bool) -> dict[str, tuple[int, ...]]:
    """Of each field of ``LIFGradients``."""
    given = neurons._asdict() | ({} if wants_x else {"x": None})
    shapes = {name: (0,) if (value := given.get(name)) is None else tuple(value.shape) for name in LIFGradients._fields}
    return shapes | {"constants": (constant_rows(neurons.parts(options)), neurons.threshold.shape[0])}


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
