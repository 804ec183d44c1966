"""Seeing what a layer's neurons do, whichever of its methods runs it. Torch's hooks see only ``forward``."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

# It gets each neuron's rate, ``(items, neurons)``, and the time that they were counted over: in seconds, or in steps.
Observer = Callable[[Tensor, float], None]

_observers: dict[nn.Module, list[Observer]] = {}


def observe(layer: nn.Module, observer: Observer) -> Callable[[], None]:
    """Returns the function that ends it."""
    _observers.setdefault(layer, []).append(observer)

    def stop() -> None:
        _observers[layer].remove(observer)
        if not _observers[layer]:
            del _observers[layer]

    return stop


def is_observed(layer: nn.Module) -> bool:
    """Never inside a compiled graph."""
    return not torch.compiler.is_compiling() and layer in _observers


def tell(layer: nn.Module, rates: Tensor, time: float) -> None:
    for observer in _observers[layer]:
        observer(rates.detach().flatten(1), time)
