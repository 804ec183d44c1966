"""The state of neurons, between the form that users hold and the one that the op takes."""

from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.lif_types import Parts
from convexsnn.layers.records import NeuronState

_COMPLEX = {torch.float32: torch.complex64, torch.float64: torch.complex128}


def _field(state: Any, name: str, x: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    value = getattr(state, name, None)
    if isinstance(value, Tensor) and value.shape == shape and value.dtype == dtype and value.device == x.device:
        return value
    if value is None:
        raise ValueError(f"state has no {name}: it must come from a layer with the same options")
    _checks.shape(f"state.{name}", value, *shape)
    if value.is_complex() != dtype.is_complex:
        raise ValueError("state.voltage must be complex if the decay is, and all else must be real")
    return value.to(x.device, dtype)


def checked(state: Any, fields: tuple[str, ...], turns: bool, x: Tensor, shape: tuple[int, ...]) -> dict[str, Tensor]:
    """Those fields of a user's state, in the dtype and on the device of x. The voltage is complex if it ``turns``."""
    if not isinstance(state, tuple) or not hasattr(state, "voltage"):
        raise ValueError(f"state must be the state of an earlier call, got {type(state).__name__}")
    for name in ("current", "adaptation") if isinstance(state, NeuronState) else ():
        if getattr(state, name) is not None and name not in fields:
            raise ValueError(f"state has {name}, and this layer has none: their options must be the same")
    found = {}
    for name in fields:
        found[name] = _field(state, name, x, shape, _COMPLEX[x.dtype] if turns and name == "voltage" else x.dtype)
    return found


def at_rest(fields: tuple[str, ...], turns: bool, x: Tensor, shape: tuple[int, ...]) -> dict[str, Tensor]:
    zeros = {name: x.new_zeros(shape) for name in fields}
    if turns:
        zeros["voltage"] = zeros["voltage"].to(_COMPLEX[x.dtype])
    return zeros


def packed(state: dict[str, Tensor], parts: Parts) -> tuple[Tensor, Tensor]:
    """``LIFProblem``'s state and spikes, from fields of shape ``(items, N)``."""
    voltage = state["voltage"]
    spikes = state["spikes"] if "spikes" in state else torch.zeros_like(voltage.real)
    if parts.size == 1:
        return voltage, spikes
    columns = [voltage.real, voltage.imag] if parts.im else [voltage]
    if parts.current:
        columns.append(state["current"] if "current" in state else torch.zeros_like(voltage))
    if parts.adaptation:
        columns.append(state["adaptation"])
    return torch.cat(columns, dim=1), spikes


def unpacked(last: Tensor, parts: Parts, names: tuple[str, ...]) -> dict[str, Tensor]:
    """Those variables, from ``(items, parts · N)``."""
    if parts.size == 1:
        return {"voltage": last}
    stacked = last.unflatten(1, (parts.size, -1))
    return {name: variable(stacked, parts, name) for name in names}


def variable(stacked: Tensor, parts: Parts, name: str) -> Tensor:
    """From ``(..., parts, N)``."""
    if parts.size == 1:
        return stacked.squeeze(-2)  # whose gradient, unlike that of a selection, is no copy
    if name != "voltage":
        return stacked.select(-2, getattr(parts, name))
    re = stacked.select(-2, 0)
    return torch.complex(re, stacked.select(-2, parts.im)) if parts.im else re
