"""What the three layers on the stepping kernel share: their options, and the checks and shapes of a run."""

import warnings
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.errors import PrecisionWarning
from convexsnn.kernels import backends
from convexsnn.kernels.convex.steps_types import PLAIN, Conditions, First, Record, StepsResult
from convexsnn.kernels.convex.types import Dynamics
from convexsnn.kernels.types import AnyState, RefractoryState, State, fresh_keys
from convexsnn.layers import _loops, observing
from convexsnn.layers.stepper import Stepper
from convexsnn.ops import deferred
from convexsnn.surrogates import SpikeFunction

RECORDS = ("spikes", "voltage", "events")
_KEY_GAP = 2**40  # between the noise keys of items: more steps than any run has
_ROUNDING = 0.1  # the share of a time by which whole steps may miss it without a word
_MOST_HELD = 2**30  # steps × neurons of one item, for its pending spikes or its surrogate's tape: 4 GB for each array
_LONGEST_REST = 2**24  # steps, which float32 can still count down one by one
_VECTORS = (Tensor, np.ndarray, list, tuple)


def is_set(option: Any) -> bool:
    """Whether an option is neither 0 nor None. A value for each neuron counts as set."""
    return isinstance(option, _VECTORS) or bool(option)


def own_values(layer: "SteppedLayer", name: str, like: Tensor) -> Tensor | None:
    """An option as ``(N,)`` in the dtype and on the device of ``like``, or None if it is one number for all neurons."""
    value = getattr(layer, name)
    if not isinstance(value, _VECTORS):
        return None
    return _checks.moved(value.detach() if isinstance(value, Tensor) else torch.tensor(value, dtype=like.dtype), like)


def for_each_neuron(layer: "SteppedLayer", name: str, like: Tensor) -> Tensor:
    """The same, even if it is one number."""
    own = own_values(layer, name, like)
    return like.new_full((layer.num_neurons,), getattr(layer, name)) if own is None else own


class SteppedLayer(nn.Module):
    _COMPILED_LOOP: ClassVar[type] = _loops.Compiled
    in_features: int
    out_features: int
    num_neurons: int
    leak: float
    jump: float
    noise: Any  # a number, or one for each neuron, as is the next
    spike_cost: Any = 0.0  # a pickle may lack this and the next two
    refractory: float = 0.0
    spikes_per_step: int | None = None
    delay: float
    dt: float
    max_spikes: int
    gradient: str
    surrogate: SpikeFunction
    backend: str

    @property
    def delay_steps(self) -> int:
        """``delay`` in whole steps of ``dt``."""
        return self._whole_steps(self.delay)

    def stepper(self, state: AnyState | None = None) -> Stepper:
        """A function that takes one step a call, on NumPy arrays, from ``state`` or from rest."""
        return Stepper(self, state, self._COMPILED_LOOP)

    def _whole_steps(self, time: float) -> int:
        return max(1, round(time / self.dt)) if time else 0

    def _weight(self) -> Tensor:
        """One that has the layer's device and dtype."""
        raise NotImplementedError

    def _budget(self, time: float) -> float:
        """The spikes that an item may fire in so long a run."""
        raise NotImplementedError

    def _check_options(self) -> None:
        for name in ("noise", "spike_cost"):
            self._check_for_each_neuron(name, getattr(self, name))
        for name in ("delay", "refractory"):
            _checks.number(name, getattr(self, name))
        for name in ("jump", "dt"):
            _checks.number(name, getattr(self, name), positive=True)
        if self.leak * self.dt >= 1:
            raise ValueError(f"leak · dt must be below 1, got {self.leak} · {self.dt}: lower dt")
        if self.delay:
            self._check_held("delay", "for the spikes that are under way")
            self._check_rounding("delay")
        if self.refractory:
            if self.refractory / self.dt > _LONGEST_REST:
                raise ValueError(f"refractory / dt must be at most {_LONGEST_REST:,} steps: lower refractory")
            self._check_rounding("refractory")
        if self.spikes_per_step is not None:
            _checks.count("spikes_per_step", self.spikes_per_step)
        _checks.count("max_spikes", self.max_spikes)
        _checks.choice("gradient", self.gradient, ("implicit", "surrogate"))
        _checks.choice("backend", self.backend, backends.NAMES)
        backends.check_surrogate(self.backend, self.surrogate)

    def _check_for_each_neuron(self, name: str, value: Any) -> None:
        """Where looking at the values would take a wait, it is left to the kernel to find one that is not finite."""
        if not isinstance(value, _VECTORS):
            _checks.number(name, value)
        elif not torch.compiler.is_compiling():
            values = _checks.as_tensor(name, value)
            _checks.shape(f"{name}, unless it is a number,", values, self.num_neurons)
            if (values.is_cpu or not deferred.active()) and not ((values >= 0) & values.isfinite()).all():
                raise ValueError(f"{name} must be finite and non-negative for every neuron")

    def _check_rounding(self, name: str) -> None:
        time = getattr(self, name)
        rounded = self._whole_steps(time) * self.dt
        if abs(rounded - time) > _ROUNDING * time and not torch.compiler.is_compiling():
            warnings.warn(
                f"{name}={time:g} acts as {rounded:g}, since it is rounded to whole steps of dt={self.dt:g}. "
                "Choose a dt that divides it.",
                PrecisionWarning,
                stacklevel=2,
            )

    def _check_held(self, name: str, purpose: str) -> None:
        """For a time of which each step is kept in memory."""
        held = getattr(self, name) / self.dt * self.num_neurons
        if held > _MOST_HELD:
            raise ValueError(
                f"{name} / dt × neurons is {held:.3g}, and each item would hold as many numbers {purpose}. "
                f"The limit is {_MOST_HELD:.3g}: raise dt, or lower {name}."
            )

    def _shown(self, always: tuple[str, ...], if_set: tuple[str, ...] = ()) -> str:
        """For ``extra_repr``."""
        optional = (*if_set, "spike_cost", "noise", "delay", "refractory", "spikes_per_step")
        values = {name: getattr(self, name) for name in (*always, *optional)}
        return ", ".join(
            f"{name}={'[...]' if isinstance(value, _VECTORS) else repr(value)}"
            for name, value in values.items()
            if name in always or is_set(value)
        )

    def _dynamics(self, time: float) -> Dynamics:
        """For so long a run. What each neuron has of its own is left to ``_conditions``."""
        cost = 0.0 if isinstance(self.spike_cost, _VECTORS) else float(self.spike_cost)
        noise = 1.0 if isinstance(self.noise, _VECTORS) else float(self.noise)
        return Dynamics(float(self.leak), cost, noise, float(self.dt), self._budget(time))

    def _is_plain(self) -> bool:
        """Whether its options need no ``Conditions``."""
        has_own = isinstance(self.spike_cost, _VECTORS) or isinstance(self.noise, _VECTORS)
        return not (has_own or self.refractory or self.spikes_per_step)

    def _conditions(self, like: Tensor) -> Conditions:
        """Those that come from the options, in the dtype of ``like``."""
        if self._is_plain():
            return PLAIN
        return Conditions(
            own_cost=own_values(self, "spike_cost", like),
            noise_scale=own_values(self, "noise", like),
            refractory=self._whole_steps(self.refractory),
            spikes_per_step=int(min(self.spikes_per_step or 0, 2**62)),
        ).mapped(lambda values: values[None, None])

    def _perturbed(self, conditions: Conditions, x: Tensor, current: Any, silenced: Any) -> Conditions:
        """With the arguments of ``simulate``. x is in the dtype of the run."""
        if current is not None:
            values = current if isinstance(current, Tensor) else _checks.as_tensor("current", current)
            if values.is_complex():
                raise ValueError(f"current must be real, got {values.dtype}")
            conditions = conditions._replace(current=self._over_steps("current", _checks.moved(values, x), x))
        if silenced is not None:
            mask = _checks.bools("silenced", silenced, x.device)
            conditions = conditions._replace(silenced_when=self._over_steps("silenced", mask, x))
        return conditions

    def _over_steps(self, name: str, values: Tensor, x: Tensor) -> Tensor:
        whole = (*x.shape[:2], self.num_neurons)
        if not _checks.broadcasts(values.shape, whole):
            raise ValueError(
                f"{name} must have shape ({self.num_neurons}) or another that broadcasts to (time, batch, N) = "
                f"{whole}, got {tuple(values.shape)}"
            )
        return values[(None,) * (3 - values.dim())].expand(-1, -1, self.num_neurons)

    def _record(self, record: Iterable[str]) -> Record:
        names = (record,) if isinstance(record, str) else tuple(record)
        for name in names:
            _checks.choice("record", name, RECORDS)
        return Record(readout=True, **{name: name in names for name in RECORDS})

    @staticmethod
    def _last_state(out: StepsResult, first: First, length: int) -> AnyState:
        assert first.noise_key is not None
        last = State(out.last_readout, out.last_inhibition, out.last_pending, first.noise_key + length)
        return RefractoryState(*last, out.last_resting.long()) if out.last_resting.shape[1] else last

    def _after_run(
        self, out: StepsResult, first: First, length: int, wanted: Record
    ) -> tuple[AnyState, Tensor | None, Tensor | None, Tensor | None]:
        """The fields of a ``Run`` that follow its readout. It also tells the layer's observers."""
        if length and observing.is_observed(self):
            observing.tell(self, out.rates, length * self.dt)
        spikes, voltage, events = (getattr(out, name) if getattr(wanted, name) else None for name in RECORDS)
        return self._last_state(out, first, length), spikes, voltage, events

    def _as_result(self, value: Tensor, x: Tensor) -> Tensor:
        return _checks.cast(value, _checks.promoted(x.dtype, self._weight().dtype))

    def _keys(self, batch: int) -> Tensor:
        """Noise keys from torch's CPU generator, so that a seed gives the same noise on every device.

        Inside ``deferred_checks`` nothing may be copied from the host, and they come from the device's own.
        """
        device = self._weight().device
        if not is_set(self.noise):
            return torch.arange(0, batch * _KEY_GAP, _KEY_GAP, device=device)  # distinct, should noise come later
        return fresh_keys(batch, device if device.type != "cpu" and deferred.active() else "cpu").to(device)

    def _start(self, state: AnyState | None, batch: int, like: Tensor) -> First:
        """``like`` is as long as the state's readout."""
        if state is None:
            return First(None, None, None, self._keys(batch))
        if not isinstance(state, (State, RefractoryState)):
            raise ValueError(f"state must be the state of an earlier run, got {type(state).__name__}")
        _checks.shape("state.readout", state.readout, batch, len(like))
        _checks.shape("state.inhibition", state.inhibition, batch, self.num_neurons)
        _checks.shape(
            "state.pending (one row a step of delay)", state.pending, batch, self.delay_steps, self.num_neurons
        )
        _checks.shape("state.noise_key", state.noise_key, batch)
        resting = None
        if self.refractory and isinstance(state, RefractoryState):
            _checks.shape("state.resting", state.resting, batch, self.num_neurons)
            resting = _checks.moved(state.resting, like).clamp(0, self._whole_steps(self.refractory) - 1)
        y, z, pending = (_checks.moved(value, like) for value in (state.readout, state.inhibition, state.pending))
        return First(y, z, pending, _checks.moved(state.noise_key, like, torch.int64), resting)
