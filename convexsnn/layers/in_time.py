"""A layer that maps inputs to outputs, as one that runs on through time."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

from convexsnn.kernels.types import AnyState
from convexsnn.layers.convex import ConvexSNN, Run
from convexsnn.layers.dale import DaleSNN
from convexsnn.layers.dynamic import DynamicSNN


class InTime(nn.Module):
    """Runs a layer's ``simulate`` on a sequence, and carries its state, as a ``Stack`` needs.

    Without it, a ``ConvexSNN`` or a ``DaleSNN`` in a ``Stack`` runs a whole trial from rest for each step.
    """

    stateful = True  # see Stack

    def __init__(self, layer: ConvexSNN | DaleSNN | DynamicSNN) -> None:
        super().__init__()
        if not isinstance(layer, (ConvexSNN, DaleSNN, DynamicSNN)):
            raise ValueError(f"layer must be a ConvexSNN, a DaleSNN or a DynamicSNN, got {type(layer).__name__}")
        self.layer = layer

    def forward(self, x: Tensor, state: AnyState | None = None) -> tuple[Tensor, AnyState]:
        """The readout and the state: ``(time, batch, K) -> (time, batch, M)``."""
        run = self.layer.simulate(x, state)
        return run.readout, run.state

    def simulate(self, x: Tensor, state: AnyState | None = None, *, record: Iterable[str] = (), **bench: Any) -> Run:
        """The layer's own."""
        return self.layer.simulate(x, state, record=record, **bench)


def clocked(module: nn.Module) -> ConvexSNN | DaleSNN | DynamicSNN | None:
    """The layer that a module steps through a sequence, ``dt`` at a time, if it does that."""
    if isinstance(module, InTime):
        return module.layer
    return module if isinstance(module, DynamicSNN) else None
