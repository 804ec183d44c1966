"""What the two layers that run trials share, beyond what ``_stepped`` has."""

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.convex.ramp_types import Accuracy
from convexsnn.layers._stepped import SteppedLayer, is_set

_FINEST_IN_FLOAT32 = 1e-4  # tolerance. Its ramp has 2,500 spikes, and rounding in their times grows with the square.


class SpikingLayer(SteppedLayer):
    duration: float
    settle: float
    tolerance: float | None = None  # a pickle may lack these two
    polish: bool = False
    forward_weight: Tensor
    threshold: Tensor

    def _weight(self) -> Tensor:
        return self.threshold

    def _budget(self, time: float) -> float:
        return float(min(self.max_spikes * max(1.0, time / self.duration), 2.0**62))

    def _check_options(self) -> None:
        _checks.number("settle", self.settle)
        _checks.number("duration", self.duration, positive=True)
        if self.settle >= self.duration:
            raise ValueError(f"settle ({self.settle}) must be less than duration ({self.duration})")
        if self.tolerance is not None:
            _checks.number("tolerance", self.tolerance, positive=True)
            _checks.below_one("tolerance", self.tolerance)
        if not isinstance(self.polish, bool):
            raise ValueError(f"polish must be True or False, got {self.polish!r}")
        super()._check_options()

    def _in_steps(self) -> bool:
        """Whether a trial takes time steps. Otherwise it goes from spike to spike."""
        return self.gradient == "surrogate" or not self._is_plain() or bool(self.noise or self.delay)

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
        if is_set(self.noise) or self.delay:
            return "noise or a delay, whose error no choice of jump removes"
        if not self._is_plain():
            return "refractory, spikes_per_step or a spike_cost for each neuron, which need time steps"
        return "gradient='surrogate', which steps by dt at the layer's own jump" if self._in_steps() else None

    def _mask(self, silenced: Tensor, x: Tensor) -> Tensor:
        return _checks.mask("silenced", silenced, self.num_neurons, x.device)

    def _rows(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return _checks.cast(x if x.dim() == 2 else x.reshape(-1, self.in_features), dtype)

    def _shaped(self, value: Tensor, x: Tensor) -> Tensor:
        if x.dim() != 2:
            value = value.reshape(*x.shape[:-1], value.shape[-1])
        # A copy, since the backward pass needs the original even if the caller changes this in place.
        return self._as_result(value.clone() if torch.is_grad_enabled() else value, x)
