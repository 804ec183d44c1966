"""Reading and writing a layer's weights when torch derives them, after pruning or a parametrization."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from convexsnn import _checks
from convexsnn.errors import RunawayError


def hooked(layer: nn.Module) -> list[str]:
    """The weights that a hook derives before each ``forward``: by ``prune``, ``weight_norm`` or ``spectral_norm``."""
    parts = [name.rpartition("_") for name, _ in layer.named_parameters(recurse=False)]
    return [stem for stem, _, suffix in parts if suffix in ("orig", "v")]


def _is_pruned(layer: nn.Module, name: str) -> bool:
    return hasattr(layer, f"{name}_mask") and hasattr(layer, f"{name}_orig")


def refresh(layer: Any) -> None:
    """Bring such weights up to date. Whatever reads them outside ``forward`` must call this first."""
    # A hook leaves its result as a plain attribute. Looking for one is only a short cut, which torch 2.10 cannot trace.
    if not torch.compiler.is_compiling() and Tensor not in map(type, vars(layer).values()):
        return
    for name in hooked(layer):
        if _is_pruned(layer, name):
            original = getattr(layer, f"{name}_orig")
            setattr(layer, name, original * getattr(layer, f"{name}_mask").to(original.dtype))
        else:  # only its own hook knows how
            layer(next(layer.parameters()).new_empty(0, 1, layer.in_features))


@torch.no_grad()
def _as_mask(layer: Any, name: str) -> Tensor | None:
    """The zeros and ones that a weight's parametrizations multiply it by, if that is all that they do."""
    steps = layer.parametrizations[name]
    if not hasattr(steps, "original") or steps.original.shape != getattr(layer, name).shape:
        return None
    ones = torch.ones_like(steps.original)
    # Large, distinct and of both signs, so that no clamp, absolute value or symmetry passes for a mask.
    probe = 1e3 + torch.arange(ones.numel(), device=ones.device).to(ones).reshape(ones.shape) % 1e3
    results = [ones, probe, -probe]
    for step in steps:
        results = [step(value) for value in results]
    mask, positive, negative = results
    is_mask = (
        torch.equal(mask, mask * mask) and torch.equal(positive, mask * probe) and torch.equal(negative, -positive)
    )
    return mask if is_mask else None


def free_entries(layer: Any, name: str) -> Tensor | None:
    """Where a masked weight may change, or None if it has no mask. Raises if it cannot be written at all."""
    if isinstance(getattr(layer, name), nn.Parameter):
        return None
    if _is_pruned(layer, name):
        return getattr(layer, f"{name}_mask") != 0
    if parametrize.is_parametrized(layer, name):
        if (mask := _as_mask(layer, name)) is not None:
            return mask != 0
        for step in layer.parametrizations[name]:
            if not hasattr(step, "right_inverse"):
                raise ValueError(
                    f"A local rule cannot write {name}: its parametrization {type(step).__name__} cannot be "
                    "inverted. Give it a right_inverse, or train that weight by gradients."
                )
    elif name in hooked(layer):
        raise ValueError(
            f"A local rule cannot write {name}, which a hook derives. Use torch.nn.utils.parametrizations instead."
        )
    return None


def _invert(layer: Any, values: Mapping[str, Tensor]) -> None:
    """Write through each parametrization's ``right_inverse``: all of them, or none if any fails."""
    before = {name: copy.deepcopy(layer.parametrizations[name].state_dict()) for name in values}
    for name, value in values.items():
        try:
            setattr(layer, name, value)
            cause = None if _checks.all_finite(getattr(layer, name)) else "its right_inverse is not finite there"
        except (RuntimeError, ValueError) as error:
            cause = str(error)
        if cause is not None:
            for each, state in before.items():
                layer.parametrizations[each].load_state_dict(state)
            raise ValueError(f"The parametrization of {name} cannot be inverted at the rule's update: {cause}")


@torch.no_grad()
def assign(layer: Any, updates: Mapping[str, Tensor]) -> None:
    """Give the named weights new values: all of them, or none if any is not finite. Masked entries stay zero."""
    present = {name: getattr(layer, name) for name in updates}
    values = {name: _checks.cast(value, present[name].dtype) for name, value in updates.items()}
    if not all(map(_checks.all_finite, values.values())):
        raise RunawayError("The local rule diverged, and its last update was not applied. Lower lr, or scale x down.")
    if all(isinstance(weight, nn.Parameter) for weight in present.values()):
        for name, value in values.items():
            present[name].copy_(value)
    else:
        _assign_derived(layer, values)


def _assign_derived(layer: Any, values: dict[str, Tensor]) -> None:
    free = {name: free_entries(layer, name) for name in values}
    inverted = [name for name in values if free[name] is None and parametrize.is_parametrized(layer, name)]
    _invert(layer, {name: values.pop(name) for name in inverted})
    for name, value in values.items():
        if (entries := free[name]) is None:
            getattr(layer, name).copy_(value)
            continue
        if _is_pruned(layer, name):
            original, value = getattr(layer, f"{name}_orig"), value / getattr(layer, f"{name}_mask")
        else:
            original = layer.parametrizations[name].original
        original.copy_(torch.where(entries, value, original))
    refresh(layer)
