"""A convex layer's state. Pickles name it by this module."""

from typing import NamedTuple

from torch import Tensor

from convexsnn._export import exportable


@exportable
class State(NamedTuple):
    """All that a ``ConvexSNN`` carries from one step to the next."""

    readout: Tensor  # y, (batch, M)
    inhibition: Tensor  # Fx - V, (batch, N): Gy, plus the spike cost and the noise
    pending: Tensor  # spikes still under way, oldest first, (batch, delay steps, N)
    noise_key: Tensor  # int64, (batch,); it counts the steps from a random start

    def detach(self) -> "State":
        """The same state without its autograd graph, for truncated backpropagation."""
        return State(*(value.detach() for value in self))
