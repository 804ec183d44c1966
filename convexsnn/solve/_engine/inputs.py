"""Turning what users pass into checked float64 tensors on one device."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn._arrays import Array
from convexsnn.kernels import backends

_DEFAULT_TOL = {torch.float64: 1e-6, torch.float32: 1e-4}  # float32's is a thousand roundings of the answer
_MOST_FACTORED = 100_000_000  # entries of a matrix that is decomposed. About ten copies are made, which is 8 GB.


class Options(NamedTuple):
    tol: Any  # a number, once checked
    raw_tol: float
    max_steps: int | None
    polish: bool
    slide: bool
    differentiable: bool
    record: bool
    backend: str

    def checked(self, dtype: torch.dtype) -> "Options":
        tol = _DEFAULT_TOL[dtype] if self.tol is None else self.tol
        _checks.number("tol", tol, positive=True)
        _checks.number("raw_tol", self.raw_tol, positive=True)
        if self.max_steps is not None:
            _checks.count("max_steps", self.max_steps, least=0)
        if self.slide and not self.polish:
            raise ValueError("slide=True moves the rates by linear algebra, which polish=False rules out: drop one")
        _checks.choice("backend", self.backend, backends.NAMES)
        return self._replace(tol=tol)


def convert(**given: Any) -> tuple[list[Tensor], torch.dtype]:
    """The arguments in float64, and the dtype of the results."""
    devices = {value.device for value in given.values() if isinstance(value, Tensor)}
    if len(devices) > 1:
        raise ValueError(f"{', '.join(given)} must be on one device, got {sorted(map(str, devices))}")
    tensors = {name: _checks.as_tensor(name, value) for name, value in given.items()}
    dtype = _checks.working_dtype(
        *(value for name, value in tensors.items() if not isinstance(given[name], (int, float)))
    )
    _checks.finite(**tensors)
    device = devices.pop() if devices else None
    return [value.to(device, torch.float64) for value in tensors.values()], dtype


def check_size(name: str, rows: int, columns: int) -> None:
    """For a matrix that a solver builds or decomposes."""
    _checks.dense_size(name, (rows, columns), _MOST_FACTORED)


def check_length(name: str, value: Tensor | Array, length: int) -> None:
    if value.shape[-1:] != (length,):
        raise ValueError(f"{name} must have shape (*, {length}) to match the matrix, got {tuple(value.shape)}")


def batched(name: str, value: Tensor, length: int) -> tuple[Tensor, tuple[int, ...]]:
    """``(*, length)`` flattened to ``(items, length)``, and the batch's shape."""
    check_length(name, value, length)
    batch = tuple(value.shape[:-1])
    return value.reshape(math.prod(batch), length), batch


def linear_system(A: Any, b: Any) -> tuple[Tensor, Tensor, tuple[int, ...], torch.dtype]:
    """A ``(m, n)``, b as ``(items, m)``, the batch's shape and the dtype of the results."""
    (A, b), dtype = convert(A=A, b=b)
    _checks.shape("A", A, "m", "n")
    _check_not_empty(A)
    b, batch = batched("b", b, len(A))
    return A, b, batch, dtype


def _check_not_empty(A: Tensor) -> None:
    if not math.prod(A.shape[-2:]):
        raise ValueError(f"A must have at least one row and one column, got shape {tuple(A.shape)}")


def batch_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Of the arguments' leading axes."""
    if not any(shapes.values()):
        return ()
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"The batch shapes do not match: {listed}") from None


def matrix_of_each(matrices: tuple[int, ...], batch: tuple[int, ...]) -> Array:
    """For each item of the flattened batch, its place among the flattened matrices."""
    if not matrices:
        return np.zeros(math.prod(batch), np.int64)
    return np.broadcast_to(np.arange(math.prod(matrices)).reshape(matrices), batch).flatten()


class Systems(NamedTuple):
    """A batch of ``Ax ≈ b``."""

    A: Tensor  # (matrices, m, n)
    b: Tensor  # (items, m)
    matrix_of: Array
    batch: tuple[int, ...]
    dtype: torch.dtype  # of the results


def linear_systems(A: Any, b: Any) -> Systems:
    (A, b), dtype = convert(A=A, b=b)
    if A.dim() < 2:
        raise ValueError(f"A must have shape (*, m, n), got {tuple(A.shape)}")
    _check_not_empty(A)
    m, n = A.shape[-2:]
    check_length("b", b, m)
    batch = batch_shape(A=A.shape[:-2], b=b.shape[:-1])
    return Systems(
        A.reshape(-1, m, n), b.expand(*batch, m).reshape(-1, m), matrix_of_each(A.shape[:-2], batch), batch, dtype
    )


def weight(name: str, value: Any) -> float:
    """A non-negative number, which may come as a tensor or array of one element."""
    if hasattr(value, "item") and math.prod(value.shape) == 1:
        value = value.item()  # a gradient, if one is wanted, is attached afterwards
    _checks.number(name, value)
    return float(value)


def largest(value: Tensor) -> Tensor:
    """The infinity norm of each row, and 0 for an empty one."""
    return value.abs().amax(-1) if value.shape[-1] else value.new_zeros(value.shape[:-1])


def ratio(error: Tensor, scale: Tensor) -> Tensor:
    """``error / scale``, where no error is 0 at any scale."""
    return torch.where(error == 0, 0, error / scale)


def nonzero(scale: Tensor) -> Tensor:
    return torch.where(scale > 0, scale, 1)
