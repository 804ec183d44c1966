"""What all layers of neurons in discrete time share: their settings, and a run on items of any shape."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.kernels import backends
from convexsnn.layers import observing
from convexsnn.ops import neurons as op

RECURRENT_GAIN = 0.3  # of the first recurrent weights, against the input's: low enough for the input to lead


class Steps(NamedTuple):
    output: Tensor
    recorded: Sequence[Tensor]
    last: Sequence[Tensor]  # each variable of the state


class DiscreteLayer(nn.Module):
    stateful = True  # see Stack
    backend: str
    checkpoint_every: int | None = None  # a pickle may lack it

    def _variables(self) -> tuple[str, ...]:
        """What ``simulate`` can record, beside the spikes."""
        raise NotImplementedError

    def _recordable(self, record: Collection[str]) -> tuple[str, ...]:
        names = dict.fromkeys((record,) if isinstance(record, str) else record)
        for name in names:
            _checks.choice("record, for this layer,", name, ("spikes", *self._variables()))
        return tuple(name for name in names if name != "spikes")

    def _check_options(self) -> None:
        _checks.choice("backend", self.backend, backends.NAMES)
        if self.checkpoint_every is not None:
            _checks.count("checkpoint_every", self.checkpoint_every)

    def _add_weight(self, name: str, wanted: Any, shape: tuple[Any, ...], **place: Any) -> None:
        self.register_parameter(name, nn.Parameter(torch.empty(shape, **place)) if wanted else None)

    def _settings_shown(self) -> list[str]:
        """Those that are not the default."""
        defaults = {"checkpoint_every": None, "backend": "auto"}
        return [f"{name}={getattr(self, name)!r}" for name in defaults if getattr(self, name) != defaults[name]]

    def _advance(
        self,
        given: op.Input,
        neuron: op.Neuron,
        first: list[Tensor] | None,
        recorded: tuple[int, ...],
        shape: tuple[int, ...],
    ) -> Steps:
        """``shape`` is that of each variable, with the batch's axes and the neurons'. ``first`` is None for zeros."""
        x, N = given.x, neuron.constants.rows.shape[1]
        steps, flat = x.shape[0], len(shape) == 2 and x.dim() == 3 and shape[1] == N
        if not steps:
            nothing = x.clone() if given.input_weight is None else x @ given.input_weight.to(x.dtype).T  # with a graph
            last = [x.new_zeros(shape) for _ in neuron.variables] if first is None else first
            return Steps(nothing, [nothing.clone() for _ in recorded], last)
        state = None if first is None else torch.stack(first)
        if not flat:
            items = math.prod(shape) // N
            given = given._replace(x=x.reshape(steps, items, N if given.input_weight is None else x.shape[-1]))
            state = None if state is None else state.reshape(len(state), items, N)
        settings = op.Settings(self.backend, self.checkpoint_every)
        output, traces, after, _ = op.run(given, neuron, state, recorded, settings)
        if not flat:
            output, after = output.reshape(steps, *shape), after.reshape(len(after), *shape)
            traces = traces.reshape(len(recorded), steps, *shape)
        if observing.is_observed(self):
            observing.tell(self, _rates(output, one_axis=given.input_weight is not None), steps)
        return Steps(output, _apart(traces, len(recorded)), _apart(after, len(neuron.variables)))


def _rates(output: Tensor, one_axis: bool) -> Tensor:
    """The share of the steps in which each neuron fired. Without weights, they may lie along several axes."""
    fired = output.detach().count_nonzero(0) / len(output)
    return fired.reshape(-1, fired.shape[-1]) if one_axis else fired.reshape(len(fired), -1)


def _apart(stacked: Tensor, count: int) -> Sequence[Tensor]:
    """Into views that may be changed in place, which autograd forbids for those of ``unbind``."""
    if not count:
        return ()
    if not torch.is_grad_enabled():
        return stacked.unbind()
    if count == 1:
        return [stacked.squeeze(0)]  # whose gradient, unlike that of a selection, is no copy
    return [stacked[place] for place in range(count)]


def variables_in(network: nn.Module) -> list[str]:
    """What at least one of its layers of neurons can record, besides spikes."""
    layers = (module for module in network.modules() if isinstance(module, DiscreteLayer))
    return list(dict.fromkeys(name for layer in layers for name in layer._variables()))
