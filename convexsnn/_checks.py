"""Argument checks that name the argument and the cause."""

import cmath
import contextlib
import decimal
import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from convexsnn._options import below_one as below_one
from convexsnn._options import choice as choice
from convexsnn._options import count as count
from convexsnn._options import number as number
from convexsnn._options import steps as steps

CPU = torch.device("cpu")  # comparing with it is much faster than reading a device's type
_MOST_DENSE = 250_000_000  # entries that a sparse matrix may turn into: 2 GB
_AS_IT_IS = contextlib.nullcontext()
_MaybeTensor = TypeVar("_MaybeTensor", bound=Tensor | None)


def all_finite(value: Tensor) -> bool:
    value = value.detach() if value.requires_grad else value
    # The sum is one cheap pass; only when it is not finite is each element looked at.
    return cmath.isfinite(value.sum().item()) or bool(value.isfinite().all())


def finite(**tensors: Tensor) -> None:
    for name, value in tensors.items():
        if not all_finite(value):
            raise ValueError(f"{name} must be finite, but it holds NaN or infinity")


def shape(name: str, value: Tensor, *axes: int | str) -> None:
    """Require a shape. A string stands for an axis of any length."""
    if not isinstance(value, Tensor):
        raise ValueError(f"{name} must be a tensor, got {type(value).__name__}")
    fits = len(sizes := value.shape) == len(axes)
    for want, got in zip(axes, sizes, strict=False):
        fits = fits and (isinstance(want, str) or want == got)
    if not fits:
        raise ValueError(f"{name} must have shape ({', '.join(map(str, axes))}), got {tuple(sizes)}")


def broadcasts(shape: Sequence[int], onto: Sequence[int]) -> bool:
    pairs = zip(reversed(shape), reversed(onto), strict=False)
    return len(shape) <= len(onto) and all(size == 1 or size == wanted for size, wanted in pairs)


def bools(name: str, value: Any, device: torch.device) -> Tensor:
    """``value`` as a bool tensor on ``device``."""
    try:
        tensor = torch.as_tensor(np.array(value) if isinstance(value, np.ndarray) else value, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a bool mask: {error}") from None
    if tensor.dtype != torch.bool:
        raise ValueError(f"{name} must be a bool mask, got {tensor.dtype}")
    return tensor


def mask(name: str, value: Any, length: int, device: torch.device) -> Tensor:
    """``bools`` of that length."""
    tensor = bools(name, value, device)
    shape(name, tensor, length)
    return tensor


def floating(dtype: torch.dtype | None) -> None:
    """For a constructor's ``dtype``."""
    if dtype is not None and not dtype.is_floating_point:
        raise ValueError(f"dtype must be a floating-point type, got {dtype}")


def real_input(name: str, value: Tensor, features: int, device: torch.device) -> None:
    """Require a real tensor of shape ``(*, features)`` on ``device``."""
    if not isinstance(value, Tensor):
        raise ValueError(f"{name} must be a tensor, got {type(value).__name__}")
    if value.dim() == 0 or value.shape[-1] != features:
        raise ValueError(f"{name} must have shape (*, {features}), got {tuple(value.shape)}")
    if value.is_complex():
        raise ValueError(f"{name} must be real, got {value.dtype}")
    if value.device != device:
        raise ValueError(f"{name} is on {value.device}, but the layer is on {device}")


def sequence_input(name: str, value: Tensor, features: int, device: torch.device) -> None:
    """Require a real tensor of shape ``(time, *, features)`` on ``device``."""
    real_input(name, value, features, device)
    if value.dim() < 2:
        raise ValueError(f"{name} must have shape (time, batch, {features}), got {tuple(value.shape)}")


def dense_size(name: str, shape: Sequence[int], limit: int = _MOST_DENSE) -> None:
    """Refuse a matrix that is too large to be written out, before any of it is."""
    if math.prod(shape) > limit:
        raise ValueError(
            f"{name} would be a dense matrix of {' × '.join(f'{size:,}' for size in shape)}, and the limit is "
            f"{limit:,} entries. For a large sparse problem, use OSQP, HiGHS or SciPy."
        )


def _number(name: str, value: Any) -> float:
    if isinstance(value, (numbers.Real, decimal.Decimal, np.bool_)):
        return float(value)
    raise ValueError(f"{name} must be a rectangular array of real numbers, but it holds {value!r}")


def _numeric_array(name: str, value: Any) -> np.ndarray:
    """A copy that torch can take, of a list, a sparse matrix, a data frame, or an array of any numeric dtype."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill them, or leave out their rows")
    if hasattr(value, "toarray"):
        dense_size(name, value.shape)
    try:
        array = np.array(value.toarray() if hasattr(value, "toarray") else value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "O":  # as for a frame whose columns differ in type
        return np.array([_number(name, entry) for entry in array.flat]).reshape(array.shape)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must be real, got {array.dtype}")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be a rectangular array of numbers, but it holds {array.dtype} values")
    torch_has_it = array.dtype.kind == "f" and array.dtype.itemsize <= 8
    return array.astype(array.dtype.newbyteorder("=") if torch_has_it else np.float64, copy=False)


def as_tensor(name: str, value: Any, default: torch.dtype = torch.float64) -> Tensor:
    """A detached real tensor. Floating tensors and arrays keep their dtype; the rest gets ``default``."""
    if not isinstance(value, Tensor):
        keeps = isinstance(value, np.ndarray) and value.dtype.kind == "f"
        tensor = torch.from_numpy(_numeric_array(name, value))
        return tensor if keeps else tensor.to(default)
    if value.is_complex():
        raise ValueError(f"{name} must be real, got {value.dtype}")
    if value.layout != torch.strided:
        dense_size(name, value.shape)
    value = value.detach().to_dense()
    return value if value.is_floating_point() else value.to(default)


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """The widest floating dtype among ``tensors``, and no less than float32."""
    for tensor in tensors:
        if tensor.dtype == torch.float64:
            return torch.float64
    return torch.float32


def promoted(first: torch.dtype, second: torch.dtype) -> torch.dtype:
    return first if first == second else torch.promote_types(first, second)


def cast(value: _MaybeTensor, dtype: torch.dtype) -> _MaybeTensor:
    """``value.to(dtype)``, which is slow even when it has nothing to do."""
    return value if value is None or value.dtype == dtype else value.to(dtype)  # type: ignore[return-value]


def moved(value: Tensor, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """On the device of ``like``, and by default in its dtype."""
    device, dtype = like.device, dtype or like.dtype
    return value if value.dtype == dtype and value.device == device else value.to(device, dtype)


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Turns autocast off: a half-precision voltage could not resolve a spike."""
    kind = "cpu" if device == CPU or device.type == "meta" else device.type
    if torch.compiler.is_compiling() or torch.is_autocast_enabled(kind):  # a traced graph may be run under it later
        return torch.autocast(kind, enabled=False)
    return _AS_IT_IS


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device != CPU and device.type == "mps" else torch.float64


def weights(given: dict[str, Any], options: dict[str, Any], required: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Finite tensors of one dtype on one device, and those two, which ``options`` may override and then loses.

    After the first ``required`` entries, a None is left out.
    """
    given = {name: value for place, (name, value) in enumerate(given.items()) if value is not None or place < required}
    typed = [as_tensor(name, value, torch.get_default_dtype()) for name, value in given.items()]
    dtype, device = options.pop("dtype", None) or working_dtype(*typed), options.pop("device", None) or typed[0].device
    tensors = {name: as_tensor(name, value).to(device, dtype) for name, value in given.items()}
    finite(**tensors)
    return tensors, {"device": device, "dtype": dtype}
