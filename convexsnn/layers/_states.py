"""The state of the built-in neurons, between the form that users hold and the step's real variables."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.layers.records import NeuronState

_COMPLEX = {torch.float32: torch.complex64, torch.float64: torch.complex128}


def fitted(name: str, value: Any, x: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """A variable of a user's state, in that dtype and on the device of x."""
    if isinstance(value, Tensor) and value.shape == shape and value.dtype == dtype and value.device == x.device:
        return value
    if value is None:
        raise ValueError(f"state has no {name}: it must come from a layer with the same options")
    _checks.shape(f"state.{name}", value, *shape)
    if value.is_complex() != dtype.is_complex:
        raise ValueError(f"state.{name} must be {'complex, as the decay is' if dtype.is_complex else 'real'}")
    return value.to(x.device, dtype)


def taken_apart(state: Any, variables: tuple[str, ...], x: Tensor, shape: tuple[int, ...]) -> list[Tensor]:
    if not isinstance(state, tuple) or not hasattr(state, "voltage"):
        raise ValueError(f"state must be the state of an earlier call, got {type(state).__name__}")
    for name in ("current", "adaptation") if isinstance(state, NeuronState) else ():
        if getattr(state, name) is not None and name not in variables:
            raise ValueError(f"state has {name}, and this layer has none: their options must be the same")
    turns = "imaginary" in variables
    voltage = fitted("voltage", state.voltage, x, shape, _COMPLEX[x.dtype] if turns else x.dtype)
    found = {"voltage": voltage.real, "imaginary": voltage.imag} if turns else {"voltage": voltage}
    return [
        found[name] if name in found else fitted(name, getattr(state, name, None), x, shape, x.dtype)
        for name in variables
    ]


def put_together(variables: Sequence[str], values: Sequence[Tensor]) -> dict[str, Tensor]:
    """With a complex voltage, if it has an imaginary part."""
    fields = dict(zip(variables, values, strict=True))
    if "imaginary" in fields:
        fields["voltage"] = torch.complex(fields["voltage"], fields.pop("imaginary"))
    return fields
