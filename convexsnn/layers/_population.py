"""What ``LIF``, ``Neurons`` and ``Readout`` share: their constants, and the call of their one op."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from convexsnn import _checks, _weights
from convexsnn.kernels import backends
from convexsnn.kernels.lif_types import RESETS, LIFOptions, LIFProblem, Parts
from convexsnn.kernels.reference import decay as stored
from convexsnn.layers import _constants, _states
from convexsnn.layers import adaptation as adapting
from convexsnn.layers.adaptation import Adaptation
from convexsnn.layers.records import NeuronRun, NeuronState
from convexsnn.ops.lif import lif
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


class Input(NamedTuple):
    """As ``LIFProblem`` begins, but with any batch axes in x."""

    x: Tensor
    weight: Tensor | None = None
    bias: Tensor | None = None
    recurrent_weight: Tensor | None = None


class Constants(NamedTuple):
    """As ``LIFProblem`` goes on."""

    raw_decay: Tensor
    phase: Tensor | None
    threshold: Any
    raw_synapse: Tensor | None
    raw_adaptation: Tensor | None
    adaptation_range: Tensor | None
    reset_voltage: Tensor | None


class Population(nn.Module):
    stateful = True  # see Stack

    raw_decay: Tensor
    phase: Tensor | None
    threshold: Any  # None if the neurons do not fire
    raw_synapse: Tensor | None
    raw_adaptation: Tensor | None
    adaptation_range: Tensor | None
    reset_voltage: Tensor | None
    average: bool  # the voltage takes 1 - λ of its input

    def __init__(self, reset: str, detach_reset: bool, surrogate: SpikeFunction | None, backend: str) -> None:
        super().__init__()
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
        parts = stored.parts(self.raw_decay, self.phase, self.raw_decay.dtype)
        return parts[0] if self.phase is None else torch.complex(*parts)

    @property
    def synapse(self) -> Tensor | None:
        """κ, if there is a synapse."""
        _weights.refresh(self)
        return None if self.raw_synapse is None else stored.folded(self.raw_synapse)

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
        record = (record,) if isinstance(record, str) else tuple(record)
        for name in record:
            _checks.choice("record, for this layer,", name, ("spikes", *self._variables()))
        _weights.refresh(self)
        return self._simulate(x, state, tuple(name for name in record if name != "spikes"))

    def _simulate(self, x: Tensor, state: Any, record: tuple[str, ...]) -> NeuronRun:
        raise NotImplementedError

    def _variables(self) -> tuple[str, ...]:
        """The fields of the state, apart from the spikes and the inputs."""
        filters, adapts = self.raw_synapse is not None, self.raw_adaptation is not None
        return ("voltage",) + ("current",) * filters + ("adaptation",) * adapts

    def _check_options(self) -> None:
        _checks.choice("reset", self.reset, RESETS)
        _checks.choice("backend", self.backend, backends.NAMES)
        backends.check_surrogate(self.backend, self.surrogate)
        if self.reset_voltage is not None and self.reset != "hard":
            raise ValueError(f"reset_voltage needs reset='hard', got {self.reset!r}")

    def _constants_for(self, dtype: torch.dtype, neurons: tuple[int, ...]) -> Constants:
        """As the kernels take them, with one axis of neurons."""
        cast, ranges, reset_voltage = _checks.cast, self.adaptation_range, self.reset_voltage
        return Constants(
            cast(self.raw_decay, dtype),
            cast(self.phase, dtype),
            cast(self.threshold, dtype),
            cast(self.raw_synapse, dtype),
            cast(self.raw_adaptation, dtype),
            None if ranges is None else cast(ranges.detach(), dtype),
            None if reset_voltage is None else cast(reset_voltage.detach(), dtype),
        )

    def _run(
        self, given: Input, state: Any, record: tuple[str, ...], batch: tuple[int, ...], neurons: tuple[int, ...]
    ) -> NeuronRun:
        """``given.x`` is in the working dtype. A step of each result has the shape ``(*batch, *neurons)``."""
        x, shape, flat = given.x, (*batch, *neurons), len(batch) == len(neurons) == 1
        steps, dtype = x.shape[0], x.dtype
        constants, variables = self._constants_for(dtype, neurons), self._variables()
        fires, turns = constants.threshold is not None, constants.phase is not None
        fields = (*variables, "spikes") if fires else variables
        first = None if state is None else _states.checked(state, fields, turns, x, shape)
        if not steps:
            return _no_steps(given, first or _states.at_rest(fields, turns, x, shape), record)
        if not flat:
            items, N = math.prod(batch), math.prod(neurons)
            x = x.reshape(steps, items, N if given.weight is None else x.shape[-1])
            first = first and {name: value.reshape(items, N) for name, value in first.items()}
        if not fires:  # without a reset, spikes change nothing
            constants = constants._replace(threshold=torch.ones_like(constants.raw_decay))
        parts = Parts.of(turns, self.average or "current" in variables, "adaptation" in variables)
        problem = LIFProblem(
            x,
            _checks.cast(given.weight, dtype),
            _checks.cast(given.bias, dtype),
            _checks.cast(given.recurrent_weight, dtype),
            *constants,
            *((None, None) if first is None else _states.packed(first, parts)),
        )
        options = LIFOptions(RESETS.index(self.reset if fires else "none"), bool(self.detach_reset), self.average)
        out = lif(problem, options, self.surrogate, self.backend, recorded=bool(record))
        last, each_step = _states.unpacked(out.last, parts, variables), {}
        for name in record:  # copies, since the way back reads the tape
            each_step[name] = _states.variable(out.tape, parts, name).clone()
        if fires:
            last["spikes"], each_step["spikes"] = out.last_s, out.spikes
        if not flat:
            last = {name: value.reshape(shape) for name, value in last.items()}
            each_step = {name: value.reshape(steps, *shape) for name, value in each_step.items()}
        return NeuronRun(each_step.pop("spikes", None), NeuronState(**last), **each_step)


def _no_steps(given: Input, first: dict[str, Tensor], record: tuple[str, ...]) -> NeuronRun:
    x = given.x
    nothing = x.clone() if given.weight is None else x @ given.weight.to(x.dtype).T  # it keeps the graph
    traces = {name: nothing.to(first[name].dtype, copy=True) for name in record}
    return NeuronRun(nothing if "spikes" in first else None, NeuronState(**first), **traces)


def variables_in(network: nn.Module) -> list[str]:
    """What at least one of its layers of neurons can record, besides spikes."""
    layers = (module for module in network.modules() if isinstance(module, Population))
    return list(dict.fromkeys(name for layer in layers for name in layer._variables()))
