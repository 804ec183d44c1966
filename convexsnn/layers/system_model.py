"""A ``DynamicSNN`` that stands for a recorded system, in the recordings' own units."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.kernels.types import AnyState
from convexsnn.layers.dynamic import DynamicSNN
from convexsnn.layers.scaling import WideConstants, whitening
from convexsnn.ops import recurrence


class History(WideConstants):
    """A signal side by side with echoes of its past, made uncorrelated and of unit size.

    Each echo follows the one before it: ``echo[t] = memory · echo[t - 1] + (1 - memory) · before[t - 1]``. Without
    memory, they are simply the past values. With it they reach further back, and are less noisy.

    Args:
        order: the number of values in all: the signal's own, and ``order - 1`` echoes.
    """

    origin: Tensor  # the signal's value at rest, which becomes 0
    mixing: Tensor
    unmixing: Tensor  # back to the signal itself

    def __init__(self, features: int, order: int, memory: float) -> None:
        super().__init__()
        self.features, self.order, self.memory = features, order, memory
        self.register_buffer("origin", torch.zeros(features, dtype=torch.float64))
        self.register_buffer("mixing", torch.eye(features * order, dtype=torch.float64))
        self.register_buffer("unmixing", torch.eye(features, features * order, dtype=torch.float64))

    def fit(self, values: Tensor, origin: Tensor) -> "History":
        """To ``(time, items, features)``."""
        self.origin.copy_(origin)
        mixing, unmixing = whitening(self.echoes(values, self.held(values[0])).flatten(0, 1))
        self.mixing.copy_(mixing)
        self.unmixing.copy_(unmixing[: self.features])
        return self

    def held(self, value: Tensor) -> Tensor:
        """The echoes of a signal that has long had this value."""
        return (value - self.origin).repeat(1, self.order)

    def echoes(self, values: Tensor, before: Tensor) -> Tensor:
        """Before they are mixed: ``(time, batch, order · features)``. ``before`` has those of the step before."""
        rows, decay = [values - self.origin], before.new_full((1, 1), self.memory)
        starts = before.split(self.features, dim=1)
        for earlier, own in zip(starts, starts[1:], strict=False):
            inflow = (1 - self.memory) * torch.cat([earlier[None], rows[-1][:-1]])
            inflow = torch.cat([inflow[:1] + self.memory * own, inflow[1:]])
            rows.append(recurrence.accumulated(inflow[..., None], decay)[..., 0] if self.memory else inflow)
        return torch.cat(rows, dim=2)

    def forward(self, values: Tensor) -> Tensor:
        """Mixed, for a recording that held its first value until it began."""
        return self.echoes(values, self.held(values[0])) @ self.mixing.T

    def signal(self, mixed: Tensor) -> Tensor:
        return mixed.to(self.origin) @ self.unmixing.T + self.origin


class SystemState(NamedTuple):
    """Where a ``SystemModel`` has got to."""

    network: AnyState
    inputs: Tensor  # the echoes of the last input


class SystemModel(nn.Module):
    """What ``experiment=dynamics`` saves: a spiking network between two fixed linear changes of units.

    Attributes:
        network: the ``DynamicSNN``. Its state is the output with its past, and its input the input with its past.
    """

    stateful = True  # see Stack

    def __init__(self, inputs: History, network: DynamicSNN, outputs: History) -> None:
        super().__init__()
        self.inputs, self.network, self.outputs = inputs, network, outputs

    def forward(self, u: Tensor, state: SystemState | None = None) -> tuple[Tensor, SystemState]:
        """Run freely, a step a sample: ``(time, batch, K) -> (time, batch, M)``. By default it starts at rest."""
        self._check("u", u, self.inputs)
        if not isinstance(state, SystemState | None):
            raise ValueError(f"state must come from an earlier call or from state_after, got {type(state).__name__}")
        before = self.inputs.origin.new_zeros(u.shape[1], len(self.inputs.mixing)) if state is None else state.inputs
        _checks.shape("state.inputs", before, u.shape[1], len(self.inputs.mixing))
        with _checks.full_precision(u.device):
            echoes = self.inputs.echoes(u, before)
            mixed = (echoes @ self.inputs.mixing.T).to(self.network.scale)
            readout, last = self.network(mixed, None if state is None else state.network)
            y = self.outputs.signal(readout)
        return y.to(u.dtype) if u.is_floating_point() else y, SystemState(last, echoes[-1])

    def state_after(self, u: Tensor, y: Tensor) -> SystemState:
        """The state at the end of a stretch of recording, from which to predict what follows.

        Args:
            u: ``(time, batch, K)``. A few dozen samples are plenty, and one is enough if y is the whole state.
            y: ``(time, batch, M)``.
        """
        self._check("u", u, self.inputs)
        self._check("y", y, self.outputs)
        _checks.shape("y", y, *u.shape[:2], self.outputs.features)
        echoes = self.inputs.echoes(u, self.inputs.held(u[0]))
        return SystemState(self.network.state_at(self.outputs(y)[-1]), echoes[-1])

    @staticmethod
    def _check(name: str, values: Tensor, history: History) -> None:
        _checks.shape(name, values, "time", "batch", history.features)
        _checks.real_input(name, values, history.features, history.origin.device)
        if not len(values):
            raise ValueError(f"{name} must have at least one step")
