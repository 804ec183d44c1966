"""A network that estimates a plant's state, with the control as a second readout."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn._arrays import Array
from convexsnn.kernels.types import AnyState
from convexsnn.layers import DynamicSNN
from convexsnn.layers.stepper import as_array


class ControlRun(NamedTuple):
    """The result of ``Controller.simulate``. The last four are those of the network's ``Run``."""

    control: Tensor  # (time, batch, U)
    readout: Tensor  # the estimate of the plant's state, (time, batch, M)
    state: AnyState
    spikes: Tensor | None
    voltage: Tensor | None
    events: Tensor | None


class Controller(nn.Module):
    """What ``lqg`` gives. The control is ``u = target_gain @ target - gain @ y``, for the network's readout y.

    Args:
        network: its input is the observation, followed by the target.
        gain: ``(U, M)``, kept as a buffer, as is the next. The network's A and B hold both as well.
        target_gain: ``(U, M)``.
    """

    stateful = True  # see Stack
    gain: Tensor
    target_gain: Tensor

    def __init__(self, network: DynamicSNN, gain: Any, target_gain: Any) -> None:
        super().__init__()
        if not isinstance(network, DynamicSNN) or network.in_features <= network.out_features:
            raise ValueError("network must be a DynamicSNN whose input is an observation and then a whole state")
        self.network = network
        self.in_features = network.in_features - network.out_features
        self.out_features = len(_checks.as_tensor("gain", gain))
        for name, value in {"gain": gain, "target_gain": target_gain}.items():
            matrix = _checks.as_tensor(name, value)
            _checks.shape(name, matrix, self.out_features, network.out_features)
            _checks.finite(**{name: matrix})
            self.register_buffer(name, matrix.to(network.directions, copy=True))

    def forward(
        self, observation: Tensor, state: AnyState | None = None, *, target: Any = None
    ) -> tuple[Tensor, AnyState]:
        """The control and the state of ``simulate``."""
        run = self.simulate(observation, state, target=target)
        return run.control, run.state

    def simulate(
        self,
        observation: Tensor,
        state: AnyState | None = None,
        *,
        target: Any = None,
        current: Any = None,
        silenced: Any = None,
        record: Iterable[str] = (),
    ) -> ControlRun:
        """The controls for observations that were recorded. To act on a plant, use ``stepper``.

        Args:
            observation: ``(time, batch, P)``.
            target: the state to reach, which broadcasts to ``(time, batch, M)``. It is 0 by default.
        """
        _checks.shape("observation", observation, "time", "batch", self.in_features)
        _checks.real_input("observation", observation, self.in_features, self.gain.device)
        whole = (*observation.shape[:2], self.network.out_features)
        target = target if isinstance(target, Tensor) else _checks.as_tensor("target", 0 if target is None else target)
        if not _checks.broadcasts(target.shape, whole):
            raise ValueError(f"target must broadcast to (time, batch, M) = {whole}, got {tuple(target.shape)}")
        target = _checks.moved(target, self.gain, _checks.working_dtype(observation, self.gain)).expand(whole)
        given = torch.cat([observation, target], dim=2)
        run = self.network.simulate(given, state, current=current, silenced=silenced, record=record)
        with _checks.full_precision(given.device):
            return ControlRun(target @ self.target_gain.T.to(target) - run.readout @ self.gain.T.to(target), *run)

    def stepper(self, state: AnyState | None = None) -> "ControlStepper":
        """A function from each observation to the next control, on NumPy arrays."""
        return ControlStepper(self, state)


class ControlStepper:
    """What ``controller.stepper()`` gives.

    Attributes:
        network: the network's own ``Stepper``, which has the ``state`` and the ``spikes``.
        estimate: of the plant's state, after the last step.
    """

    def __init__(self, controller: Controller, state: AnyState | None) -> None:
        self.network = controller.network.stepper(state)
        self.estimate: Array | None = None
        self._gain = controller.gain.T.double().numpy(force=True).copy()
        self._target_gain = controller.target_gain.T.double().numpy(force=True).copy()
        self._observed = controller.in_features

    def __call__(self, observation: Any, target: Any = 0.0, *, current: Any = None, silenced: Any = None) -> Array:
        """``(P,) -> (U,)``, or ``(batch, P) -> (batch, U)``. The target is a whole state, or one for each item."""
        observation, observed = as_array("observation", observation), self._observed
        if observation.shape[-1:] != (observed,):
            raise ValueError(
                f"observation must have shape ({observed}) or (batch, {observed}), got {observation.shape}"
            )
        given, target = np.empty((*observation.shape[:-1], observed + len(self._gain))), as_array("target", target)
        if target.shape[-1:] not in ((), (len(self._gain),)) or target.shape[:-1] not in ((), given.shape[:-1]):
            raise ValueError(f"target must be a state of shape {given[..., observed:].shape}, got {target.shape}")
        given[..., :observed], given[..., observed:] = observation, target
        self.estimate = self.network(given, current=current, silenced=silenced)
        return given[..., observed:] @ self._target_gain - self.estimate @ self._gain
