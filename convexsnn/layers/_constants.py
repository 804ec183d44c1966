"""From a user's constants for neurons to the tensors that a layer stores."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexsnn import _checks

_ROUNDING = 1e-7  # of |λ|, when it is given in single precision


def as_tensor(name: str, value: Any) -> Tensor:
    """In complex128 on the CPU, whatever the default device is."""
    try:
        if isinstance(value, Tensor):
            values = value.detach().cpu().to(torch.complex128)
        else:
            values = torch.tensor(value, dtype=torch.complex128, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{name} must be a number or one for each neuron, got {value!r}") from None
    _checks.finite(**{name: values})
    return values


def _spread(name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
    values = as_tensor(name, value)
    if not _checks.broadcasts(values.shape, shape):
        _checks.shape(name, values, *shape)
    return values.expand(shape)


def real(name: str, value: Any, shape: tuple[int, ...]) -> Tensor | None:
    if value is None:
        return None
    values = _spread(name, value, shape)
    if values.imag.any():
        raise ValueError(f"{name} must be real")
    return values.real


def decay(value: Any, shape: tuple[int, ...]) -> tuple[Tensor, Tensor | None]:
    """|λ|, and its angle if it is complex. Both are real tensors, since ``Module.to`` would drop an imaginary part."""
    values = _spread("decay", value, shape)
    typed_complex = value.is_complex() if isinstance(value, Tensor) else isinstance(value, (complex, np.complex64))
    turns = typed_complex or bool(values.imag.any())
    if (values.abs() > 1 + _ROUNDING).any() or (not turns and (values.real < 0).any()):
        raise ValueError(f"decay must lie between 0 and 1, or be complex with |decay| ≤ 1; got {value}")
    return values.abs(), values.angle() if turns else None


def synapse(value: Any, shape: tuple[int, ...]) -> Tensor | None:
    if isinstance(value, bool):
        raise ValueError(f"synapse must be the current's decay, from 0 to 1, or None; got {value}")
    values = real("synapse", value, shape)
    if values is not None and ((values < 0) | (values > 1)).any():
        raise ValueError(f"synapse must lie between 0 and 1, got {value}")
    return values


def summary(name: str, value: Tensor | None, stored: Tensor | None) -> str:
    """For printing a layer: the value, or the range of the values, and whether what is ``stored`` for it is trained."""
    if value is None or value.is_meta or not value.numel():
        return f"{name}={'None' if value is None else '…'}"
    values = value.detach().flatten()
    if values.is_complex():  # a right angle is stored with a rounding error
        values = torch.view_as_complex(torch.view_as_real(values).round(decimals=6) + 0)
    ends = [values[0]]
    if (values != values[0]).any():
        name, values = (f"|{name}|", values.abs()) if values.is_complex() else (name, values)
        ends = [values.min(), values.max()]
    shown = " to ".join(f"{end.item():.3g}" for end in ends)
    return f"{name}={shown}{' (learned)' if isinstance(stored, torch.nn.Parameter) else ''}"


def surrogate_shown(surrogate: Any) -> list[str]:
    """Torch prints a module by itself."""
    return [] if isinstance(surrogate, torch.nn.Module) else [f"surrogate={getattr(surrogate, '__name__', surrogate)}"]
