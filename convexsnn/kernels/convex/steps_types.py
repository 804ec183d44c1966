"""What the kernels that step the convex network through time take and return."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels.convex.types import Layer, Window

# A network with feedback is in a ping-pong once its spikes have moved the voltages this many times as far as its
# inflow did, times √M. Neurons along the axes, the worst of the usual codes, take up to √M times as much.
WASTE = 3.0
SPARE_SPIKES = 100  # that it may fire on top of that: for the onset, or a flurry among nearly opposed neurons
_SPARE_RATE = 0.1  # spikes a step, likewise
_SPONTANEOUS = 4.0  # and with noise, so many for each neuron and time constant: twice what the layer's own choices give


class First(NamedTuple):
    """The ``State`` before the first step. At rest, all but the key are None; without noise, that may be too."""

    readout: Tensor | None
    inhibition: Tensor | None
    pending: Tensor | None
    noise_key: Tensor | None
    resting: Tensor | None = None  # the steps for which each neuron may not yet fire, in the run's dtype


class Conditions(NamedTuple):
    """What a run may have beyond a plain layer. The tensors come first.

    The first four are ``(steps, batch, N)``, where the first two axes may have length 1. The cost and the noise have
    one step.
    """

    current: Tensor | None = None  # in volts a second
    silenced_when: Tensor | None = None  # bool; beside the neurons that the layer's weights silence throughout
    own_cost: Tensor | None = None  # added to the spike cost. The thresholds are not centred for it.
    noise_scale: Tensor | None = None  # a factor on the noise
    # W, (M, M). With it there is no drive. Each step adds Fx + GWy to the voltages, with y from the step before.
    feedback: Tensor | None = None
    pieces: Tensor | None = None  # which add to that Wy; see ``piece_types``
    refractory: int = 0  # the fewest steps between two spikes of a neuron
    spikes_per_step: int = 0  # of all neurons together, or 0 for any number
    slack: float = 0.0  # how far above threshold a neuron may be after its spike, and not count as behind

    def tensors(self) -> tuple[Tensor | None, ...]:
        return self.current, self.silenced_when, self.own_cost, self.noise_scale, self.feedback, self.pieces

    def is_limited(self) -> bool:
        """Whether a neuron can be kept from firing though it is above threshold, even without a delay."""
        return bool(self.refractory or self.spikes_per_step)

    def is_plain(self) -> bool:
        """Whether there is at most a mask that stays the same through the run."""
        if self.is_limited() or (self.silenced_when is not None and len(self.silenced_when) != 1):
            return False
        return self.current is None and self.own_cost is None and self.noise_scale is None and self.feedback is None

    def of_items(self, part: slice) -> "Conditions":
        return self.mapped(lambda value: value if value.shape[1] == 1 else value[:, part])

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Conditions":
        """With each of the first four changed, if it is there."""
        given: dict[str, Any] = {
            name: change(value) for name in _FOR_EACH_NEURON if (value := getattr(self, name)) is not None
        }
        return self._replace(**given)


PLAIN = Conditions()
_FOR_EACH_NEURON = ("current", "silenced_when", "own_cost", "noise_scale")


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

    Their F differ, so x is then the drive itself, and ``forward_weight`` has no columns.
    """

    x: Tensor  # (steps, batch, K), or (batch, K) if it is constant
    layer: Layer
    first: First
    clock: Clock
    conditions: Conditions = PLAIN

    def is_constant(self) -> bool:
        return self.x.dim() == 2

    def is_grouped(self) -> bool:
        return self.layer.weights.forward_weight.shape[1] == 0

    def drive_of(self, x: Tensor) -> Tensor:
        """Fx, for all or a part of the input."""
        return x if self.is_grouped() else torch.nn.functional.linear(x, self.layer.weights.forward_weight)

    def is_fed_back(self) -> bool:
        return self.conditions.feedback is not None

    def is_paced(self) -> bool:
        """Whether a step can end with neurons above threshold."""
        return self.clock.delay > 0 or self.conditions.is_limited()

    def spare_rate(self) -> float:
        """The spikes a step that do not count towards a ping-pong."""
        dyn, (_, neurons, _) = self.layer.dyn, self.sizes()
        return _SPARE_RATE + (_SPONTANEOUS * neurons * dyn.leak * dyn.dt if dyn.noise else 0.0)

    def costs(self) -> Tensor | float:
        """Each neuron's whole spike cost, which broadcasts to ``(batch, N)``."""
        own = self.conditions.own_cost
        return self.layer.dyn.spike_cost if own is None else own[0] + self.layer.dyn.spike_cost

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
    """What was not recorded has length 0. All but the last three are differentiable."""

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
    last_resting: Tensor  # (batch, N), or (batch, 0) without a refractory period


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
        "last_resting": (batch, neurons if problem.conditions.refractory else 0),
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
    current: Tensor
    feedback: Tensor
    pieces: Tensor


def differentiable_parts(problem: StepsProblem) -> dict[str, Tensor | None]:
    """By their names in ``StepsGradients``."""
    groups = problem.layer.weights, problem.first, problem.conditions
    parts = {"x": problem.x, **{name: value for group in groups for name, value in group._asdict().items()}}
    return {name: parts[name] for name in StepsGradients._fields}
