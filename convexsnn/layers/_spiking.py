"""What the layers on the convex network's kernels share: their options, and the checks and shapes of a call."""

import warnings
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.errors import PrecisionWarning
from convexsnn.kernels import backends
from convexsnn.kernels.convex.ramp_types import Accuracy
from convexsnn.kernels.convex.steps_types import First, Record, StepsResult
from convexsnn.kernels.types import State
from convexsnn.ops import deferred
from convexsnn.surrogates import SpikeFunction

_RECORDS = ("spikes", "voltage", "events")
_KEY_GAP = 2**40  # between the noise keys of items: more steps than any run has
_DELAY_ROUNDING = 0.1  # the share of a delay by which whole steps may miss it without a word
_FINEST_IN_FLOAT32 = 1e-4  # tolerance. Its ramp has 2,500 spikes, and rounding in their times grows with the square.
_MOST_HELD = 2**30  # steps × neurons of one item, for its pending spikes or its surrogate's tape: 4 GB for each array


class SpikingLayer(nn.Module):
    in_features: int
    out_features: int
    num_neurons: int
    leak: float
    jump: float
    noise: float
    delay: float
    dt: float
    duration: float
    settle: float
    max_spikes: int
    gradient: str
    surrogate: SpikeFunction
    backend: str
    tolerance: float | None = None  # a pickle may lack these two
    polish: bool = False
    forward_weight: Tensor
    threshold: Tensor

    @property
    def delay_steps(self) -> int:
        """``delay`` in whole steps of ``dt``."""
        return max(1, round(self.delay / self.dt)) if self.delay else 0

    def _check_options(self) -> None:
        for name in ("noise", "delay", "settle"):
            _checks.number(name, getattr(self, name))
        for name in ("jump", "dt", "duration"):
            _checks.number(name, getattr(self, name), positive=True)
        if self.settle >= self.duration:
            raise ValueError(f"settle ({self.settle}) must be less than duration ({self.duration})")
        if self.leak * self.dt >= 1:
            raise ValueError(f"leak · dt must be below 1, got {self.leak} · {self.dt}: lower dt")
        if self.delay:
            self._check_delay()
        if self.tolerance is not None:
            _checks.number("tolerance", self.tolerance, positive=True)
            _checks.below_one("tolerance", self.tolerance)
        if not isinstance(self.polish, bool):
            raise ValueError(f"polish must be True or False, got {self.polish!r}")
        _checks.count("max_spikes", self.max_spikes)
        _checks.choice("gradient", self.gradient, ("implicit", "surrogate"))
        _checks.choice("backend", self.backend, backends.NAMES)
        backends.check_surrogate(self.backend, self.surrogate)

    def _check_delay(self) -> None:
        self._check_held("delay", "for the spikes that are under way")
        rounded = self.delay_steps * self.dt
        if abs(rounded - self.delay) > _DELAY_ROUNDING * self.delay and not torch.compiler.is_compiling():
            warnings.warn(
                f"delay={self.delay:g} acts as {rounded:g}, since it is rounded to whole steps of dt={self.dt:g}. "
                "Choose a dt that divides it.",
                PrecisionWarning,
                stacklevel=2,
            )

    def _in_steps(self) -> bool:
        """Whether a trial takes time steps. Otherwise it goes from spike to spike."""
        return self.gradient == "surrogate" or bool(self.noise or self.delay)

    def _check_trial(self, dtype: torch.dtype) -> Accuracy:
        """Check the options that only a trial reads, and give what it is to reach."""
        if self._in_steps():
            _checks.steps("duration", self.duration, self.dt)
        if self.gradient == "surrogate" and torch.is_grad_enabled():
            self._check_held("duration", "for the surrogate gradient")
        accuracy = Accuracy(float(self.tolerance or 0.0), self.polish)
        if accuracy.is_asked_for() and (obstacle := self._obstacle_to_accuracy()):
            option = "polish=True" if self.polish else "tolerance"
            raise ValueError(f"{option} cannot be combined with {obstacle}: drop one of the two, or call simulate")
        if 0 < accuracy.tolerance < _FINEST_IN_FLOAT32 and dtype != torch.float64:
            raise ValueError(
                f"tolerance must be at least {_FINEST_IN_FLOAT32:g} in float32, got {self.tolerance:g}: "
                "use polish=True with no tolerance, or float64"
            )
        return accuracy

    def _obstacle_to_accuracy(self) -> str | None:
        if self.noise or self.delay:
            return "noise or a delay, whose error no choice of jump removes"
        return "gradient='surrogate', which steps by dt at the layer's own jump" if self._in_steps() else None

    def _extras(self) -> tuple[str, ...]:
        """The options that ``extra_repr`` shows only if they are set."""
        return tuple(name for name in ("tolerance", "polish", "spike_cost", "noise", "delay") if getattr(self, name, 0))

    def _check_held(self, name: str, purpose: str) -> None:
        """For a time of which each step is kept in memory."""
        held = getattr(self, name) / self.dt * self.num_neurons
        if held > _MOST_HELD:
            raise ValueError(
                f"{name} / dt × neurons is {held:.3g}, and each item would hold as many numbers {purpose}. "
                f"The limit is {_MOST_HELD:.3g}: raise dt, or lower {name}."
            )

    def _mask(self, silenced: Tensor, x: Tensor) -> Tensor:
        return _checks.mask("silenced", silenced, self.num_neurons, x.device)

    def _record(self, record: Iterable[str]) -> Record:
        names = (record,) if isinstance(record, str) else tuple(record)
        for name in names:
            _checks.choice("record", name, _RECORDS)
        return Record(readout=True, **{name: name in names for name in _RECORDS})

    @staticmethod
    def _after_run(
        out: StepsResult, first: First, length: int, wanted: Record
    ) -> tuple[State, Tensor | None, Tensor | None, Tensor | None]:
        """The fields of a ``Run`` that follow its readout."""
        assert first.noise_key is not None
        last = State(out.last_readout, out.last_inhibition, out.last_pending, first.noise_key + length)
        spikes, voltage, events = (getattr(out, name) if getattr(wanted, name) else None for name in _RECORDS)
        return last, spikes, voltage, events

    def _rows(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return _checks.cast(x if x.dim() == 2 else x.reshape(-1, self.in_features), dtype)

    def _shaped(self, value: Tensor, x: Tensor) -> Tensor:
        if x.dim() != 2:
            value = value.reshape(*x.shape[:-1], value.shape[-1])
        # A copy, since the backward pass needs the original even if the caller changes this in place.
        return self._as_result(value.clone() if torch.is_grad_enabled() else value, x)

    def _as_result(self, value: Tensor, x: Tensor) -> Tensor:
        return _checks.cast(value, _checks.promoted(x.dtype, self.threshold.dtype))

    def _budget(self, time: float) -> float:
        return float(min(self.max_spikes * max(1.0, time / self.duration), 2.0**62))

    def _keys(self, batch: int) -> Tensor:
        """Noise keys from torch's CPU generator, so that a seed gives the same noise on every device.

        Inside ``deferred_checks`` nothing may be copied from the host, and they come from the device's own.
        """
        device = self.threshold.device
        if self.noise == 0:
            return torch.arange(0, batch * _KEY_GAP, _KEY_GAP, device=device)  # distinct, should noise come later
        source = device if device.type != "cpu" and deferred.active() else "cpu"
        return torch.randint(2**62, (batch,), device=source).to(device)

    def _start(self, state: State | None, batch: int, like: Tensor) -> First:
        """``like`` is as long as the state's readout."""
        if state is None:
            return First(None, None, None, self._keys(batch))
        if not isinstance(state, State):
            raise ValueError(f"state must be the state of an earlier run, got {type(state).__name__}")
        _checks.shape("state.readout", state.readout, batch, len(like))
        _checks.shape("state.inhibition", state.inhibition, batch, self.num_neurons)
        _checks.shape(
            "state.pending (one row a step of delay)", state.pending, batch, self.delay_steps, self.num_neurons
        )
        _checks.shape("state.noise_key", state.noise_key, batch)
        y, z, pending = (_checks.moved(value, like) for value in (state.readout, state.inhibition, state.pending))
        return First(y, z, pending, _checks.moved(state.noise_key, like, torch.int64))
