"""A convex layer's state. Pickles name it by this module."""

from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn._export import exportable


def fresh_keys(count: int, device: torch.device | str = "cpu") -> Tensor:
    """Noise keys from that device's generator."""
    return torch.randint(2**62, (count,), device=device)


def _forked(state: "State | RefractoryState", trials: int) -> list[Tensor]:
    _checks.count("trials", trials)
    copies = {name: value.repeat_interleave(trials, dim=0) for name, value in state._asdict().items()}
    copies["noise_key"] = fresh_keys(trials * len(state.noise_key)).to(state.noise_key.device)
    return list(copies.values())


@exportable
class State(NamedTuple):
    """All that a ``ConvexSNN``, a ``DaleSNN`` or a ``DynamicSNN`` carries from one step to the next."""

    readout: Tensor  # y, (batch, M)
    inhibition: Tensor  # Fx - V, (batch, N): Gy, plus the spike cost and the noise. In a ``DynamicSNN`` it is -V.
    pending: Tensor  # spikes still under way, oldest first, (batch, delay steps, N)
    noise_key: Tensor  # int64, (batch,); it counts the steps from a random start

    def detach(self) -> "State":
        """The same state without its autograd graph, for truncated backpropagation."""
        return State(*(value.detach() for value in self))

    def fork(self, trials: int) -> "State":
        """Each item ``trials`` times in a row, with fresh noise for each. The noise follows torch's seed."""
        return State(*_forked(self, trials))


@exportable
class RefractoryState(NamedTuple):
    """The ``State`` of a layer with a refractory period, which has one field more."""

    readout: Tensor
    inhibition: Tensor
    pending: Tensor
    noise_key: Tensor
    resting: Tensor  # int64, (batch, N): the steps for which each neuron may not yet fire

    def detach(self) -> "RefractoryState":
        """As ``State.detach``."""
        return RefractoryState(*(value.detach() for value in self))

    def fork(self, trials: int) -> "RefractoryState":
        """As ``State.fork``."""
        return RefractoryState(*_forked(self, trials))


AnyState = State | RefractoryState
