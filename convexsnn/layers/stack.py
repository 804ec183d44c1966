"""A sequence of layers, of which some carry a state through time."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from convexsnn.layers import _chaining
from convexsnn.layers.records import NetworkRun


def named_layers(container: nn.Module) -> list[tuple[str, nn.Module]]:
    """``named_children``, which does not skip a module that is used twice."""
    named = container.named_modules(remove_duplicate=False)
    return [(name, module) for name, module in named if name and "." not in name]


class Stack(_chaining.Network, nn.Sequential):  # type: ignore[misc]
    """An ``nn.Sequential`` for sequences, ``(time, batch, *)``.

    Ordinary modules see all steps at once, as ``(time × batch, *)``. So batch norm takes its statistics over both,
    and dropout draws anew at each step. This library's layers of neurons, a ``DynamicSNN``, a layer inside ``InTime``
    and torch's RNNs get the sequence and their state. So does a module of your own that has ``stateful = True``, and a
    ``forward(x, state)`` that returns its output and its new state.
    """

    def _run(self, x: Tensor, state: Sequence[Any] | None, record: tuple[str, ...] | None) -> NetworkRun:
        _chaining.check_clocks(self)
        x, last, runs = _chaining.as_sequence(x, self), [], {}
        for (name, layer), first in zip(named_layers(self), _chaining.states_for(list(self), state), strict=True):
            passed = _chaining.through(name, layer, x, first, record)
            x = passed.output
            runs.update(passed.layers)
            if _chaining.has_state(layer):
                last.append(passed.state)
        return NetworkRun(x, tuple(last), runs)
