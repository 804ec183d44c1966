"""What ``LIF``, ``Neurons`` and ``Readout`` share: the constants of their neuron, and its state."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from convexsnn import _checks, _spikes, _weights
from convexsnn.kernels.cells import leaky
from convexsnn.layers import _constants, _states
from convexsnn.layers import adaptation as adapting
from convexsnn.layers._discrete import DiscreteLayer
from convexsnn.layers.adaptation import Adaptation
from convexsnn.layers.records import NeuronRun, NeuronState
from convexsnn.ops import neurons as op
from convexsnn.surrogates import ArcTan, SpikeFunction

PerNeuron = float | Sequence[float] | Tensor
# What a layer has unless it was asked for more, and a pickle may lack. Plain attributes are the quickest to read.
_PLAIN = {
    "raw_synapse": None,
    "raw_adaptation": None,
    "adaptation_range": None,
    "reset_voltage": None,
    "average": False,
}


class Learned(NamedTuple):
    decay: bool = False
    threshold: bool = False
    synapse: bool = False
    adaptation: bool = False


class LeakyLayer(DiscreteLayer):
    raw_decay: Tensor
    phase: Tensor | None
    threshold: Any  # None if the neurons do not fire
    raw_synapse: Tensor | None
    raw_adaptation: Tensor | None
    adaptation_range: Tensor | None
    reset_voltage: Tensor | None
    average: bool  # the voltage takes 1 - λ of its input

    def __init__(
        self,
        reset: str,
        detach_reset: bool,
        surrogate: SpikeFunction | None,
        backend: str,
        checkpoint_every: int | None,
    ) -> None:
        super().__init__()
        self.checkpoint_every = checkpoint_every
        self.reset, self.detach_reset, self.backend = reset, detach_reset, backend
        self.surrogate = ArcTan() if surrogate is None else surrogate
        vars(self).update(_PLAIN)
        self._check_options()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).update({name: value for name, value in _PLAIN.items() if not hasattr(self, name)})

    def _set_constants(
        self,
        like: Tensor,
        learned: Learned,
        *,
        decay: Any,
        threshold: Any = None,
        synapse: Any = None,
        adaptation: bool | Adaptation = False,
        reset_voltage: Any = None,
        average: bool = False,
    ) -> None:
        """Each gets the shape, the dtype and the device of ``like``."""
        shape = tuple(like.shape)
        if not isinstance(adaptation, (bool, Adaptation)):
            raise ValueError(f"adaptation must be True, False or an Adaptation, got {adaptation!r}")
        if learned.synapse and synapse is None:
            raise ValueError("learn_synapse needs a synapse to start from, such as synapse=0.8")
        if threshold is None and (adaptation or learned.threshold or reset_voltage is not None):
            raise ValueError("adaptation, learn_threshold and reset_voltage need a threshold")
        size, phase = _constants.decay(decay, shape)
        self.average = bool(average or adaptation)
        if self.average and (phase is not None or (size >= 1).any()):
            cause = "adaptation" if adaptation else "average=True"
            raise ValueError(f"decay must be real and below 1 with {cause}, which scales the input by 1 - decay")
        self._keep("raw_decay", size, like, learned.decay)
        self._keep("phase", phase, like, learned.decay)
        self._keep("threshold", _constants.real("threshold", threshold, shape), like, learned.threshold)
        if synapse is not None:
            self._keep("raw_synapse", _constants.synapse(synapse, shape), like, learned.synapse)
        if adaptation:
            raw, ranges = adapting.stored(Adaptation() if adaptation is True else adaptation, like)
            self._keep("raw_adaptation", raw, like, learned.adaptation)
            self._keep("adaptation_range", ranges, like, False)
        if reset_voltage is not None:
            self._keep("reset_voltage", _constants.real("reset_voltage", reset_voltage, shape), like, False)
        self._check_options()

    def _keep(self, name: str, value: Tensor | None, like: Tensor, learned: bool) -> None:
        vars(self).pop(name, None)
        value = None if value is None else value.to(like, copy=True).contiguous()
        if value is not None and learned:
            self.register_parameter(name, nn.Parameter(value))
        else:
            self.register_buffer(name, value)

    @property
    def decay(self) -> Tensor:
        """λ."""
        _weights.refresh(self)
        parts = leaky.decay_parts(self.raw_decay, self.phase)
        return parts[0] if self.phase is None else torch.complex(*parts)

    @property
    def synapse(self) -> Tensor | None:
        """κ, if there is a synapse."""
        _weights.refresh(self)
        return None if self.raw_synapse is None else leaky.folded(self.raw_synapse)

    @property
    def adaptation(self) -> Adaptation | None:
        """The constants of adaptation, as tensors, if the neurons adapt."""
        _weights.refresh(self)
        if self.raw_adaptation is None or self.adaptation_range is None:
            return None
        return adapting.values(self.raw_adaptation, self.adaptation_range)

    def simulate(self, x: Tensor, state: Any = None, record: Collection[str] = ("voltage",)) -> NeuronRun:
        """Run as a call does, and keep more of each step. All that is recorded is differentiable.

        Args:
            record: any of "voltage", "current" and "adaptation". The spikes are always kept.
        """
        _weights.refresh(self)
        return self._simulate(x, state, self._recordable(record))

    def _simulate(self, x: Tensor, state: Any, record: tuple[str, ...]) -> NeuronRun:
        raise NotImplementedError

    def _variables(self) -> tuple[str, ...]:
        """The fields of the state, apart from the spikes and the inputs."""
        filters, adapts = self.raw_synapse is not None, self.raw_adaptation is not None
        return ("voltage",) + ("current",) * filters + ("adaptation",) * adapts

    def _check_options(self) -> None:
        super()._check_options()
        _checks.choice("reset", self.reset, leaky.RESETS)
        _spikes.check(self.surrogate)
        if self.reset_voltage is not None and self.reset != "hard":
            raise ValueError(f"reset_voltage needs reset='hard', got {self.reset!r}")

    @torch.no_grad()
    def _dynamics_shown(self) -> list[str]:
        shown = [_constants.summary("decay", self.decay, self.raw_decay)]
        if self.raw_synapse is not None:
            shown.append(_constants.summary("synapse", self.synapse, self.raw_synapse))
        if (adaptation := self.adaptation) is not None:
            fields = (_constants.summary(*field, self.raw_adaptation) for field in adaptation._asdict().items())
            shown.append(f"adaptation=({', '.join(fields)})")
        if self.threshold is not None:
            shown += [_constants.summary("threshold", self.threshold, self.threshold), f"reset={self.reset!r}"]
            if self.reset_voltage is not None:
                shown.append(_constants.summary("reset_voltage", self.reset_voltage, None))
            shown += _constants.surrogate_shown(self.surrogate)
        return shown + self._settings_shown()

    def _run(
        self,
        given: op.Input,
        bias: Tensor | None,
        state: Any,
        record: tuple[str, ...],
        batch: tuple[int, ...],
        neurons: tuple[int, ...],
    ) -> NeuronRun:
        """``given.x`` is in the working dtype. Neurons that do not fire always record their voltage."""
        stored = {name: value for name in leaky.CONSTANTS if (value := getattr(self, name)) is not None}
        if bias is not None:
            stored["bias"] = bias
        fires, shape = "threshold" in stored, (*batch, *neurons)
        options = leaky.Leaky(self.reset if fires else "none", bool(self.detach_reset), self.average)
        neuron = op.leaky(options, self.surrogate, stored, neurons, given)
        variables = neuron.variables
        first = None if state is None else _states.taken_apart(state, variables, given.x, shape)
        wanted = (*record, "imaginary") if "voltage" in record or not fires else record
        recorded = [name for name in variables[:-1] if name in wanted] if wanted else []
        steps = self._advance(given, neuron, first, tuple(map(variables.index, recorded)), shape)
        each_step = _states.put_together((*recorded, variables[-1]), (*steps.recorded, steps.output))
        last = _states.put_together(variables, steps.last)
        return NeuronRun(each_step.pop("spikes", None), NeuronState(**last), **each_step)
