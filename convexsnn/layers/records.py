"""What layers of discrete-time neurons return."""

from typing import Any, NamedTuple

from torch import Tensor

from convexsnn._export import exportable


@exportable
class NeuronState(NamedTuple):
    """All that neurons carry from one step to the next. What they do not have is None."""

    voltage: Tensor  # before the reset; complex if the decay is
    spikes: Tensor | None = None
    current: Tensor | None = None  # c, of the synapse
    adaptation: Tensor | None = None  # w
    inputs: Tensor | None = None  # of a ``LIF``: the last ones, still on the dendrites, (delays, *, K)

    def detach(self) -> "NeuronState":
        """The same state without its autograd graph, for truncated backpropagation."""
        return NeuronState._make(None if value is None else value.detach() for value in self)


@exportable
class NeuronRun(NamedTuple):
    """Each step of one layer, with time first. What was not recorded is None."""

    spikes: Any  # None if the neurons have no threshold
    state: Any  # to go on from
    voltage: Any = None  # before the reset, so that it is above threshold where there is a spike
    current: Any = None
    adaptation: Any = None


@exportable
class NetworkRun(NamedTuple):
    """Each step of a network."""

    output: Tensor  # as from calling it
    state: tuple[Any, ...]  # to go on from
    layers: dict[str, NeuronRun]  # each layer of neurons, in order, by its name in ``named_modules``

    @property
    def spikes(self) -> list[Tensor]:
        """Those of each layer that fires."""
        return [run.spikes for run in self.layers.values() if run.spikes is not None]
