"""How many of a model's neurons take part."""

import contextlib
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from convexsnn.analysis._watching import Call, fires_in_steps, modules_of, watch
from convexsnn.layers import LIF, ConvexSNN, DaleSNN, DynamicSNN, observing


class NeuronUse(NamedTuple):
    """One layer's neurons, over the inputs that it was given."""

    alive: int  # those that fired for at least one input
    total: int
    share: Tensor  # of the inputs for which each neuron fired, (N,)


def _note_rates(found: list[Tensor], rates: Tensor, time: float) -> None:
    found.append(rates > 0)


def _note_spikes(found: list[Tensor], call: Call) -> None:
    fired = (call.output != 0).any(0)
    one_axis = isinstance(call.layer, LIF) or getattr(call.layer, "out_features", None) is not None
    found.append(fired.reshape(-1, fired.shape[-1]) if one_axis else fired.reshape(len(fired), -1))


def spiking_layers(model: nn.Module) -> dict[str, nn.Module]:
    """By their names in ``named_modules``."""
    modules = modules_of(model).items()
    kinds = ConvexSNN, DaleSNN, DynamicSNN
    return {name: each for name, each in modules if isinstance(each, kinds) or fires_in_steps(each)}


def neuron_use(model: nn.Module, x: Tensor) -> dict[str, NeuronUse]:
    """Call ``model(x)``, and tell which neurons of each spiking layer fired. One that never does gets no gradient.

    The model runs in evaluation mode, and is left as it was. In a trial a neuron counts if its rate is above 0, and
    in a sequence if it fires at any step.

    Returns:
        An entry for each layer that was called, by its name in ``named_modules``. That of the model itself is "".
    """
    fired: dict[str, list[Tensor]] = {}
    notes = {}
    with contextlib.ExitStack() as observers:
        for name, module in spiking_layers(model).items():
            found = fired.setdefault(name, [])
            if fires_in_steps(module):
                notes[module] = partial(_note_spikes, found)
            else:
                observers.callback(observing.observe(module, partial(_note_rates, found)))
        if not fired:
            raise ValueError("model has no spiking layer")
        watch(model, x, notes)
    inputs = {name: torch.cat(calls) for name, calls in fired.items() if calls}
    if not all(map(len, inputs.values())):
        raise ValueError("x must hold at least one input")
    return {
        name: NeuronUse(int(each.any(0).sum()), each.shape[1], each.float().mean(0)) for name, each in inputs.items()
    }
