"""How many of a model's neurons take part."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from convexsnn.layers import LIF, ConvexSNN, DaleSNN, Neurons


class NeuronUse(NamedTuple):
    """One layer's neurons, over the inputs that it was given."""

    alive: int  # those that fired for at least one input
    total: int
    share: Tensor  # of the inputs for which each neuron fired, (N,)


def _note_trial(
    found: list[Tensor], layer: ConvexSNN | DaleSNN, args: tuple[Any, ...], named: dict[str, Any], _: Any
) -> None:
    found.append(layer.rates(*args, **named).reshape(-1, layer.num_neurons) > 0)


def _note_spikes(
    found: list[Tensor], layer: LIF | Neurons, _args: Any, _named: Any, result: tuple[Tensor, Any]
) -> None:
    spikes, _ = result
    fired = (spikes != 0).any(0)
    found.append(fired.reshape(-1, layer.num_neurons) if isinstance(layer, LIF) else fired.reshape(len(fired), -1))


@torch.no_grad()
def neuron_use(model: nn.Module, x: Tensor) -> dict[str, NeuronUse]:
    """Call ``model(x)``, and tell which neurons of each spiking layer fired. One that never does gets no gradient.

    The model runs in evaluation mode, and is left as it was. A ``ConvexSNN``'s or a ``DaleSNN``'s neuron counts if its
    rate is above 0, and one in discrete time if it fires at any step of a sequence.

    Returns:
        An entry for each layer that was called, by its name in ``named_modules``. That of the model itself is "".
    """
    if not isinstance(model, nn.Module):
        raise ValueError(f"model must be a torch module, got {type(model).__name__}")
    fired: dict[str, list[Tensor]] = {}
    hooks = []
    for name, module in model.named_modules():
        convex = isinstance(module, (ConvexSNN, DaleSNN))
        if convex or (isinstance(module, (LIF, Neurons)) and module.threshold is not None):
            note = partial(_note_trial if convex else _note_spikes, fired.setdefault(name, []))
            hooks.append(module.register_forward_hook(note, with_kwargs=True))
    if not fired:
        raise ValueError("model has no spiking layer")
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()(x)
    finally:
        for hook in hooks:
            hook.remove()
        for module, training in modes.items():
            module.training = training
    inputs = {name: torch.cat(calls) for name, calls in fired.items() if calls}
    if not all(map(len, inputs.values())):
        raise ValueError("x must hold at least one input")
    return {
        name: NeuronUse(int(each.any(0).sum()), each.shape[1], each.float().mean(0)) for name, each in inputs.items()
    }
