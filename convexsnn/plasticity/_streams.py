"""What a rule must remember of a sequence that comes in pieces, found again from the state that the user passes on."""

import weakref
from typing import Any

import torch
from torch import Tensor

from convexsnn.layers import LIFState, NeuronState

LayerState = LIFState | NeuronState


def fingerprint(state: LayerState) -> Tensor:
    """``(items, 3N)``: equal rows mean that an item goes on from where it was left."""
    voltage = state.voltage.detach()
    assert state.spikes is not None  # a LIF has them
    parts = (voltage.real, voltage.imag if voltage.is_complex() else torch.zeros_like(voltage), state.spikes.detach())
    return torch.cat([part.reshape(-1, voltage.shape[-1]) for part in parts], dim=1)


class Streams:
    """A tensor for each state that the user still holds, so that sequences may take turns.

    A state is known by the memory of its voltage, which ``detach`` keeps.
    """

    def __init__(self) -> None:
        self._kept: weakref.WeakKeyDictionary[torch.UntypedStorage, Tensor] = weakref.WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Streams, ()  # no state keeps its memory through a copy or a pickle

    def keep(self, state: LayerState, value: Tensor) -> None:
        self._kept[state.voltage.untyped_storage()] = value

    def find(self, state: LayerState) -> Tensor | None:
        return self._kept.get(state.voltage.untyped_storage())

    def values(self) -> list[Tensor]:
        return list(self._kept.values())
