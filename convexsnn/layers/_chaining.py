"""Running one module of a network over a sequence, whether or not it knows of time."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.layers._discrete import variables_in
from convexsnn.layers._stepped import RECORDS
from convexsnn.layers.convex import Run
from convexsnn.layers.in_time import clocked
from convexsnn.layers.records import CellRun, NetworkRun, NeuronRun

_SPIKE_DTYPES = (torch.bool, torch.uint8, torch.int8, torch.int16)  # wider integers may be an Embedding's indices
# The base classes of neurons that take one step a call, or keep their own state, by their packages.
_FOREIGN_NEURONS = {
    "snntorch": ("SpikingNeuron",),
    "spikingjelly": ("MemoryModule",),
    "norse": ("SNNCell", "SNNRecurrentCell"),
    "sinabs": ("StatefulLayer",),
    "rockpool": ("TorchModule",),
    "lava": ("Neuron",),
    "torch": ("RNNCellBase",),
}


class Passed(NamedTuple):
    output: Tensor
    state: Any  # None for a module that has none
    layers: dict[str, NeuronRun | CellRun | Run]


def has_state(module: nn.Module) -> bool:
    return isinstance(module, nn.RNNBase) or getattr(module, "stateful", False) is True


def _recordable_in(network: nn.Module) -> list[str]:
    is_clocked = any(clocked(module) is not None for module in network.modules())
    return [*variables_in(network), *RECORDS * is_clocked]


def check_clocks(modules: Iterable[nn.Module]) -> None:
    """Each step of the sequence is one step of every layer."""
    steps = [layer.dt for layer in map(clocked, modules) if layer is not None]
    if any(dt != steps[0] for dt in steps):
        raise ValueError(f"The layers of a Stack must have the same dt, got {steps}")


def recordable(network: nn.Module, record: Collection[str]) -> tuple[str, ...]:
    """``record``, once some layer is known to have each of its names."""
    record = (record,) if isinstance(record, str) else tuple(record)
    offered = dict.fromkeys(["spikes", "voltage", *_recordable_in(network)])
    for name in record:
        _checks.choice("record, for this network,", name, offered)
    return record


def states_for(modules: Sequence[nn.Module], state: Any) -> list[Any]:
    """An entry for each module, from a state that has one for each module that has any."""
    wanted = sum(map(has_state, modules))
    if state is None:
        return [None] * len(modules)
    if not isinstance(state, (tuple, list)) or hasattr(state, "_fields") or len(state) != wanted:
        raise ValueError(f"state must hold one state for each of the {wanted} layers that have one")
    remaining = iter(state)
    return [next(remaining) if has_state(module) else None for module in modules]


def as_sequence(x: Tensor, network: nn.Module) -> Tensor:
    """Spikes that come as small integers get the dtype of the network's weights."""
    if not isinstance(x, Tensor) or x.dim() < 2:
        found = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
        raise ValueError(f"x must be a tensor of shape (time, batch, *), got {found}")
    if x.dtype not in _SPIKE_DTYPES:
        return x
    floating = [value.dtype for value in (*network.parameters(), *network.buffers()) if value.is_floating_point()]
    return x.to(floating[0] if floating else torch.get_default_dtype())


def through(name: str, module: nn.Module, x: Tensor, state: Any, record: tuple[str, ...] | None) -> Passed:
    """With ``record=None``, as a call of the network does. Otherwise each layer of neurons leaves its run."""
    if not has_state(module):
        return Passed(_at_each_step(name, module, x), None, {})
    if isinstance(module, nn.RNNBase) and module.batch_first:
        raise ValueError(f"Layer {name} ({type(module).__name__}) must have batch_first=False: time comes first")
    simulate: Any = getattr(module, "simulate", None)
    if record is None or simulate is None:
        output, last = module(x, state)
        return Passed(output, last, {})
    offered = _recordable_in(module)
    if clocked(module) is not None:
        run = simulate(x, state, record=["spikes", *(variable for variable in record if variable in offered)])
        return Passed(run.readout, run.state, {name: run})
    run = simulate(x, state, [variable for variable in record if variable in offered])
    if isinstance(run, (NeuronRun, CellRun)):
        return Passed(run.voltage.real if run.spikes is None else run.spikes, run.state, {name: run})
    return Passed(run.output, run.state, {f"{name}.{inner}": found for inner, found in run.layers.items()})


def _is_foreign_neuron(module: nn.Module) -> bool:
    """By name, so that none of those packages is imported."""
    return any(
        kind.__name__ in _FOREIGN_NEURONS.get(kind.__module__.split(".")[0], ()) for kind in type(module).__mro__
    )


def _at_each_step(name: str, module: nn.Module, x: Tensor) -> Tensor:
    kind = type(module).__name__
    for inner in module.modules():
        if has_state(inner):
            raise ValueError(
                f"Layer {name} ({kind}) holds a {type(inner).__name__}, which would take time × batch for time. "
                "Make it a Stack, or give it stateful = True and a forward(x, state) that returns both."
            )
        if x.shape[0] > 1 and _is_foreign_neuron(inner):  # for a single step, time × batch is the batch
            raise ValueError(
                f"Layer {name} ({kind}) would run a {type(inner).__name__} for one step, with time × batch for its "
                "batch. Use convexsnn's Neurons, or wrap it in a module with stateful = True and a forward(x, state) "
                "that loops over time, and returns the output and the state."
            )
    try:
        output = module(x.flatten(0, 1))
    except (RuntimeError, ValueError) as error:  # whose shapes are not those that the user passed
        error.add_note(
            f"Layer {name} ({kind}) got {tuple(x.shape)}, taken as (time, batch, *), with the first two axes merged."
        )
        raise
    if not isinstance(output, Tensor) or not output.dim() or output.shape[0] != x.shape[0] * x.shape[1]:
        raise ValueError(f"Layer {name} ({kind}) must return a tensor that keeps its first axis, of time × batch")
    return output.reshape(*x.shape[:2], *output.shape[1:])


def detached(state: Any) -> Any:
    if hasattr(state, "detach"):
        return state.detach()
    return tuple(map(detached, state)) if isinstance(state, (tuple, list)) else state


class Network(nn.Module):
    """The calls of a container of layers, which only has to say how it runs them."""

    stateful = True

    def forward(self, x: Tensor, state: Sequence[Any] | None = None) -> tuple[Tensor, tuple[Any, ...]]:
        """The last layer's output, and a state for each layer that has one. x may be spikes in bool or uint8."""
        run = self._run(x, state, None)
        return run.output, run.state

    def simulate(
        self, x: Tensor, state: Sequence[Any] | None = None, record: Collection[str] = ("voltage",)
    ) -> NetworkRun:
        """Run as a call does, and keep each layer's spikes, with whatever it has of ``record``."""
        return self._run(x, state, recordable(self, record))

    @staticmethod
    def detach(state: Sequence[Any]) -> tuple[Any, ...]:
        """The same state without its autograd graph, for truncated backpropagation."""
        return tuple(map(detached, state))

    def _run(self, x: Tensor, state: Sequence[Any] | None, record: tuple[str, ...] | None) -> NetworkRun:
        raise NotImplementedError
