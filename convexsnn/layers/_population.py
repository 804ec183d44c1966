"""What ``LIF``, ``Neurons`` and ``Readout`` share: their constants, their state, and the call of their one op."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from convexsnn import _checks, _weights
from convexsnn.kernels import backends
from convexsnn.kernels.lif_types import RESETS, LIFOptions, LIFProblem, Parts
from convexsnn.kernels.reference import decay as stored
from convexsnn.layers import _constants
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
_COMPLEX = {torch.float32: torch.complex64, torch.float64: torch.complex128}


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

    def _fitted(self, constant: Tensor | None, neurons: tuple[int, ...], rows: int = 0) -> Tensor | None:
        """A constant as the kernels take it, with one axis of neurons after its first ``rows`` axes."""
        return constant

    def _run(
        self, given: Input, state: Any, record: tuple[str, ...], batch: tuple[int, ...], neurons: tuple[int, ...]
    ) -> NeuronRun:
        """``given.x`` is in the working dtype. A step of each result has the shape ``(*batch, *neurons)``."""
        x, shape = given.x, (*batch, *neurons)
        steps, items, N = x.shape[0], math.prod(batch), math.prod(neurons)
        raw_decay, phase, threshold = self.raw_decay, self.phase, self.threshold
        fires = threshold is not None
        first = None if state is None else self._checked(state, x, shape)
        if not steps:
            return self._no_steps(given, first, record, shape)

        def fitted(constant: Tensor | None, rows: int = 0) -> Any:
            return None if constant is None else self._fitted(_checks.cast(constant, x.dtype), neurons, rows)

        def fixed(constant: Tensor | None) -> Tensor | None:
            return None if constant is None else _checks.cast(constant.detach(), x.dtype)

        flat = len(batch) == len(neurons) == 1
        parts = Parts.of(
            phase is not None, self.average or self.raw_synapse is not None, self.raw_adaptation is not None
        )
        stacked, spikes = (None, None) if first is None else _stacked(first, parts, items, N)
        problem = LIFProblem(
            x=x if flat else x.reshape(steps, items, N if given.weight is None else x.shape[-1]),
            input_weight=_checks.cast(given.weight, x.dtype),
            bias=_checks.cast(given.bias, x.dtype),
            recurrent_weight=_checks.cast(given.recurrent_weight, x.dtype),
            raw_decay=fitted(raw_decay),
            phase=fitted(phase),
            threshold=fitted(threshold) if fires else x.new_ones(N),  # without a reset, spikes change nothing
            raw_synapse=fitted(self.raw_synapse),
            raw_adaptation=fitted(self.raw_adaptation, rows=1),
            adaptation_range=fixed(self.adaptation_range),
            reset_voltage=fitted(fixed(self.reset_voltage)),
            state=stacked,
            s=spikes,
        )
        options = LIFOptions(RESETS.index(self.reset if fires else "none"), bool(self.detach_reset), self.average)
        out = lif(problem, options, self.surrogate, self.backend, recorded=bool(record))

        def shaped(value: Tensor, *time: int) -> Tensor:
            return value if flat else value.reshape(*time, *shape)

        last = {name: shaped(_variable(out.last, parts, name)) for name in self._variables()}
        # Copies, since the way back reads the tape.
        traces = {name: shaped(_variable(out.tape, parts, name).clone(), steps) for name in record}
        if not fires:
            return NeuronRun(None, NeuronState(**last), **traces)
        return NeuronRun(shaped(out.spikes, steps), NeuronState(spikes=shaped(out.last_s), **last), **traces)

    def _no_steps(
        self, given: Input, first: NeuronState | None, record: tuple[str, ...], shape: tuple[int, ...]
    ) -> NeuronRun:
        x, fires = given.x, self.threshold is not None
        if first is None:
            zeros = {name: x.new_zeros(shape) for name in (*self._variables(), *("spikes",) * fires)}
            if self.phase is not None:
                zeros["voltage"] = torch.complex(zeros["voltage"], zeros["voltage"])
            first = NeuronState(**zeros)
        nothing = x.clone() if given.weight is None else x @ given.weight.to(x.dtype).T  # it keeps the graph
        traces = {name: nothing.to(getattr(first, name).dtype, copy=True) for name in record}
        return NeuronRun(nothing if fires else None, first, **traces)

    def _checked(self, state: Any, x: Tensor, shape: tuple[int, ...]) -> NeuronState:
        """What these neurons need of a state, in the dtype and on the device of x."""
        if not isinstance(state, tuple) or not hasattr(state, "voltage"):
            raise ValueError(f"state must be the state of an earlier call, got {type(state).__name__}")
        variables = self._variables()
        for name in ("current", "adaptation") if isinstance(state, NeuronState) else ():
            if getattr(state, name) is not None and name not in variables:
                raise ValueError(f"state has {name}, and this layer has none: their options must be the same")
        found = {}
        for name in variables if self.threshold is None else (*variables, "spikes"):
            if (value := getattr(state, name, None)) is None:
                raise ValueError(f"state has no {name}: it must come from a layer with the same options")
            _checks.shape(f"state.{name}", value, *shape)
            turns = name == "voltage" and self.phase is not None
            if value.is_complex() != turns:
                raise ValueError("state.voltage must be complex if the decay is, and all else must be real")
            found[name] = _checks.moved(value, x, _COMPLEX[x.dtype] if turns else None)
        return NeuronState(**found)


def variables_in(network: nn.Module) -> list[str]:
    """What at least one of its layers of neurons can record, besides spikes."""
    layers = (module for module in network.modules() if isinstance(module, Population))
    return list(dict.fromkeys(name for layer in layers for name in layer._variables()))


def _stacked(state: NeuronState, parts: Parts, items: int, N: int) -> tuple[Tensor, Tensor]:
    """``LIFProblem``'s state and spikes."""
    voltage = state.voltage
    rows = [voltage.real, voltage.imag] if parts.im else [voltage]
    if parts.current:
        rows.append(torch.zeros_like(voltage) if state.current is None else state.current)
    if state.adaptation is not None:
        rows.append(state.adaptation)
    columns = [row.reshape(items, 1, N) for row in rows]
    spikes = torch.zeros_like(rows[0]) if state.spikes is None else state.spikes
    flat_spikes = spikes if spikes.shape == (items, N) else spikes.reshape(items, N)
    return columns[0] if len(columns) == 1 else torch.cat(columns, dim=1), flat_spikes


def _variable(stacked: Tensor, parts: Parts, name: str) -> Tensor:
    """From ``(..., parts, N)``."""
    if parts.size == 1:
        return stacked.squeeze(-2)  # whose gradient, unlike that of a selection, is no copy
    if name != "voltage":
        return stacked.select(-2, getattr(parts, name))
    re = stacked.select(-2, 0)
    return torch.complex(re, stacked.select(-2, parts.im)) if parts.im else re
