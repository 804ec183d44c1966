"""What the kernels that step a ``ConvexSNN`` through time take and return."""

from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels.convex.types import Layer, Window


class First(NamedTuple):
    """The ``State`` before the first step. At rest, all but the key are None; without noise, that may be too."""

    readout: Tensor | None
    inhibition: Tensor | None
    pending: Tensor | None
    noise_key: Tensor | None


class Clock(NamedTuple):
    """Each in steps."""

    length: int
    start: int  # the first that counts towards the mean and the rates
    delay: int

    @staticmethod
    def of_trial(window: Window, dt: float, delay: int) -> "Clock":
        length = max(1, round(window.duration / dt))
        return Clock(length, min(round(window.settle / dt), length - 1), delay)

    def counted(self) -> int:
        return max(self.length - self.start, 1)

    def patience(self) -> int:
        """The steps that may end above threshold before a run is saturated. A few at an input's onset are normal."""
        return max(self.length // 5, 20)


class StepsProblem(NamedTuple):
    """Independent groups of neurons with the same recurrent weights, such as a ``DaleSNN``'s outputs, run as items.

    Their F differ, so x is then the drive itself, ``forward_weight`` has no columns, and ``silenced`` is (batch, N).
    """

    x: Tensor  # (steps, batch, K), or (batch, K) if it is constant
    layer: Layer
    first: First
    clock: Clock

    def is_constant(self) -> bool:
        return self.x.dim() == 2

    def is_grouped(self) -> bool:
        return self.layer.weights.forward_weight.shape[1] == 0

    def drive_of(self, x: Tensor) -> Tensor:
        """Fx, for all or a part of the input."""
        return x if self.is_grouped() else torch.nn.functional.linear(x, self.layer.weights.forward_weight)

    def shared_layer(self) -> Layer:
        """Without what differs from item to item, which is ``silenced_items``."""
        weights, how, dyn = self.layer
        return Layer(weights._replace(silenced=None), how, dyn) if self.is_grouped() else self.layer

    def silenced_items(self) -> Tensor | None:
        return self.layer.weights.silenced if self.is_grouped() else None

    def sizes(self) -> tuple[int, int, int]:
        """The batch, N and M."""
        neurons, outputs = self.layer.weights.raw_encoder.shape
        return self.x.shape[-2], neurons, outputs

    def rest_factor(self) -> float:
        """The first readout is this times b, if it is not given."""
        leak = self.layer.dyn.leak
        return -1 / leak if leak and self.first.readout is None else 0.0


class Record(NamedTuple):
    """What to keep of every step."""

    readout: bool = False
    spikes: bool = False
    voltage: bool = False
    events: bool = False
    margin: bool = False  # where the surrogate is taken: just before the step's last spike


class Tape(NamedTuple):
    """What a run recorded of each step, ``(steps, batch, N)``, for the way back."""

    spikes: Tensor
    margin: Tensor


class StepsResult(NamedTuple):
    """What was not recorded has length 0. All but the last two are differentiable."""

    mean: Tensor  # of the readout from step ``start`` on, (batch, M); NaN for an item that failed
    rates: Tensor  # from step ``start`` on, (batch, N)
    readout: Tensor
    spikes: Tensor
    voltage: Tensor
    last_readout: Tensor
    last_inhibition: Tensor
    last_pending: Tensor
    margin: Tensor
    events: Tensor  # (step, item, neuron) rows, one a spike, in order


def result_shapes(problem: StepsProblem, record: Record) -> dict[str, tuple[int, ...]]:
    """Of each part of a ``StepsResult`` but the events."""
    (batch, neurons, outputs), length = problem.sizes(), problem.clock.length
    return {
        "mean": (batch, outputs),
        "rates": (batch, neurons),
        "readout": (length * record.readout, batch, outputs),
        "spikes": (length * record.spikes, batch, neurons),
        "voltage": (length * record.voltage, batch, neurons),
        "last_readout": (batch, outputs),
        "last_inhibition": (batch, neurons),
        "last_pending": (batch, problem.clock.delay, neurons),
        "margin": (length * record.margin, batch, neurons),
    }


class Cotangent(NamedTuple):
    """The loss's gradient for each differentiable part of a ``StepsResult``. None stands for zeros."""

    mean: Tensor | None
    rates: Tensor | None
    readout: Tensor | None
    spikes: Tensor | None
    voltage: Tensor | None
    last_readout: Tensor | None
    last_inhibition: Tensor | None
    last_pending: Tensor | None


class StepsGradients(NamedTuple):
    """One for each differentiable tensor of a ``StepsProblem``. It is empty where that is None."""

    x: Tensor
    forward_weight: Tensor
    raw_encoder: Tensor
    threshold: Tensor
    bias: Tensor
    fixed_decoder: Tensor
    readout: Tensor
    inhibition: Tensor
    pending: Tensor


def differentiable_parts(problem: StepsProblem) -> dict[str, Tensor | None]:
    """By their names in ``StepsGradients``."""
    parts = {"x": problem.x, **problem.layer.weights._asdict(), **problem.first._asdict()}
    return {name: parts[name] for name in StepsGradients._fields}
