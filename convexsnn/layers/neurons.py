"""Neurons without weights, to put after a convolution or any other module."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.layers import _constants
from convexsnn.layers._leaky import LeakyLayer, Learned, PerNeuron
from convexsnn.layers.adaptation import Adaptation
from convexsnn.layers.records import NeuronRun, NeuronState
from convexsnn.ops.neurons import Input
from convexsnn.surrogates import SpikeFunction


def _shape_of_constants(shape: Any, constants: dict[str, Any]) -> tuple[int, ...]:
    if isinstance(shape, float):
        raise ValueError(f"shape must be sizes, got {shape}: did you mean decay={shape}?")
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    for size in sizes:
        _checks.count("each size in shape", size)
    given = {name: tuple(_constants.as_tensor(name, v).shape) for name, v in constants.items() if v is not None}
    try:
        return tuple(torch.broadcast_shapes(sizes, *given.values()))
    except RuntimeError:
        raise ValueError(f"shape={sizes} and the constants must broadcast together, but they have {given}") from None


class Neurons(LeakyLayer):
    """A ``LIF``'s dynamics with one neuron for each entry of the input, which is the current I itself.

    The options that are not listed are those of ``LIF``.

    Args:
        shape: of the constants, which broadcast against one item. By default all neurons share them, and
            ``(channels, 1, 1)`` gives each channel of a map its own. Constants that are given as tensors widen it.
        threshold: with None the neurons do not fire, and the output is their voltage.
    """

    def __init__(
        self,
        shape: int | Sequence[int] = (),
        *,
        decay: complex | Sequence[complex] | Tensor = 0.9,
        threshold: PerNeuron | None = 1.0,
        reset: str = "hard",
        reset_voltage: PerNeuron | None = None,
        synapse: PerNeuron | None = None,
        adaptation: bool | Adaptation = False,
        detach_reset: bool = True,
        learn_decay: bool = False,
        learn_threshold: bool = False,
        learn_synapse: bool = False,
        learn_adaptation: bool = True,
        surrogate: SpikeFunction | None = None,
        checkpoint_every: int | None = None,
        backend: str = "auto",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(reset, detach_reset, surrogate, backend, checkpoint_every)
        _checks.floating(dtype)
        constants: dict[str, Any] = {
            "decay": decay,
            "threshold": threshold,
            "synapse": synapse,
            "reset_voltage": reset_voltage,
        }
        fields = adaptation._asdict() if isinstance(adaptation, Adaptation) else {}
        tensors = {f"adaptation.{name}": value for name, value in fields.items() if isinstance(value, Tensor)}
        self.shape = _shape_of_constants(shape, constants | tensors)
        learned = Learned(learn_decay, learn_threshold, learn_synapse, learn_adaptation)
        like = torch.empty(self.shape, device=device, dtype=dtype)
        self._set_constants(like, learned, adaptation=adaptation, **constants)

    def forward(self, x: Tensor, state: NeuronState | None = None) -> tuple[Tensor, NeuronState]:
        """Spikes in the shape of x, ``(time, batch, *)``, and the state to go on from. None starts at u = 0."""
        run = self._simulate(x, state, ())
        return run.voltage.real if run.spikes is None else run.spikes, run.state

    def extra_repr(self) -> str:
        silent = ["threshold=None"] if self.threshold is None else []
        return ", ".join([f"shape={self.shape}", *silent, *self._dynamics_shown()])

    def _simulate(self, x: Tensor, state: Any, record: tuple[str, ...]) -> NeuronRun:
        self._check_options()
        constant = self.raw_decay
        if not isinstance(x, Tensor):
            raise ValueError(f"x must be a tensor, got {type(x).__name__}")
        neurons = tuple(x.shape[2:])
        if x.dim() < 2 or not _checks.broadcasts(self.shape, neurons) or not math.prod(neurons):
            raise ValueError(
                f"x must have shape (time, batch, *), with items that are not empty and that constants of shape "
                f"{self.shape} broadcast onto; got {tuple(x.shape)}"
            )
        _checks.real_input("x", x, x.shape[-1], constant.device)
        with _checks.full_precision(x.device):
            current = _checks.cast(x, _checks.working_dtype(x, constant))
            run = self._run(Input(current), None, state, record, (x.shape[1],), neurons)
        result = _checks.promoted(x.dtype, constant.dtype)
        if self.threshold is None and self.phase is None:
            return run._replace(voltage=_checks.cast(run.voltage, result))
        return run._replace(spikes=_checks.cast(run.spikes, result))
