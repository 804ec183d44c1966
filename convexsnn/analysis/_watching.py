"""Seeing what goes in and out of a model's layers in one call."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from convexsnn.layers import LIF, Neurons, Population


class Call(NamedTuple):
    """Of one layer."""

    layer: Any
    x: Tensor
    state: Any  # that it was given, or None
    output: Tensor


def modules_of(model: nn.Module) -> dict[str, nn.Module]:
    if not isinstance(model, nn.Module):
        raise ValueError(f"model must be a torch module, got {type(model).__name__}")
    return dict(model.named_modules())


def fires_in_steps(module: nn.Module) -> bool:
    return isinstance(module, Population) or (isinstance(module, (LIF, Neurons)) and module.threshold is not None)


def _hook(note: Callable[[Call], None], layer: nn.Module, args: Any, named: dict[str, Any], result: Any) -> None:
    x: Any = args[0] if args else named.get("x", named.get("input"))
    state = args[1] if len(args) > 1 else named.get("state")
    note(Call(layer, x, state, result[0] if isinstance(result, tuple) else result))


@torch.no_grad()
def watch(model: nn.Module, x: Tensor, notes: Mapping[nn.Module, Callable[[Call], None]]) -> None:
    """Call ``model(x)`` in evaluation mode, and hand each call of those layers to its note."""
    hooks = [layer.register_forward_hook(partial(_hook, note), with_kwargs=True) for layer, note in notes.items()]
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()(x)
    finally:
        for hook in hooks:
            hook.remove()
        for module, training in modes.items():
            module.training = training
