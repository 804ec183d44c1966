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


def _named(record: Any, name: str) -> Any:
    values = record[-1] if len(record) else {}  # torch.compile probes an empty one
    if name not in values:
        raise AttributeError(f"The cell has no variable {name!r}, only {', '.join(values) or 'its output'}")
    return values[name]


@exportable
class CellState(NamedTuple):
    """All that a ``Population`` carries from one step to the next. Each variable is also an attribute."""

    spikes: Tensor  # the cell's last output
    variables: dict[str, Tensor]

    def __getattr__(self, name: str) -> Any:
        return _named(self, name)

    def detach(self) -> "CellState":
        """The same state without its autograd graph, for truncated backpropagation."""
        return CellState(self.spikes.detach(), {name: value.detach() for name, value in self.variables.items()})


@exportable
class CellRun(NamedTuple):
    """Each step of a ``Population``, with time first. Each variable is also an attribute."""

    spikes: Tensor  # the cell's output
    state: CellState  # to go on from
    variables: dict[str, Any]  # after each step; None for one that was not recorded

    def __getattr__(self, name: str) -> Any:
        return _named(self, name)


@exportable
class NetworkRun(NamedTuple):
    """Each step of a network."""

    output: Tensor  # as from calling it
    state: tuple[Any, ...]  # to go on from
    layers: dict[str, Any]  # a ``NeuronRun``, ``CellRun`` or ``Run`` for each layer that has one, by its name

    @property
    def spikes(self) -> list[Tensor]:
        """Those of each layer that fires."""
        return [run.spikes for run in self.layers.values() if run.spikes is not None]
