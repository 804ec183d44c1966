"""Turning what users pass into checked float64 arrays, or tensors."""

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
_FLOAT64 = np.dtype(np.float64)


class Options(NamedTuple):
    tol: float | None
    raw_tol: float
    max_steps: int | None
    polish: bool
    slide: bool
    differentiable: bool
    record: bool
    backend: str

    def checked(self) -> "Options":
        if self.tol is not None:
            _checks.number("tol", self.tol, positive=True)
        _checks.number("raw_tol", self.raw_tol, positive=True)
        if self.max_steps is not None:
            _checks.count("max_steps", self.max_steps, least=0)
        if self.slide and not self.polish:
            raise ValueError("slide=True moves the rates by linear algebra, which polish=False rules out: drop one")
        _checks.choice("backend", self.backend, backends.NAMES)
        return self

    def tolerance(self, dtype: torch.dtype) -> float:
        return _DEFAULT_TOL[dtype] if self.tol is None else self.tol


class Intake:
    """Converts arguments, and notes from them the device and the dtype of the results.

    A control loop pays for this at each call. On short arrays ``count_nonzero`` is faster than ``any``.
    """

    def __init__(self, device: torch.device | None = None, wide: bool = False) -> None:
        self.found_device = device
        self.wide = wide

    @property
    def device(self) -> torch.device:
        return self.found_device or _checks.CPU

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64 if self.wide else torch.float32

    def tensor(self, name: str, value: Any) -> Tensor:
        """On its own device, and in its own dtype. It may share the caller's memory, as may the next."""
        if isinstance(value, Tensor):
            if self.found_device not in (None, value.device):
                raise ValueError(f"The data must be on one device, but {name} is on {value.device}, not {self.device}")
            self.found_device = value.device
        tensor = _checks.as_tensor(name, value)
        self.wide |= tensor.dtype == torch.float64 and not isinstance(value, (int, float))
        return tensor

    def array(self, name: str, value: Any) -> Array:
        """On the host, in float64 and C-contiguous."""
        if type(value) is Tensor and value.is_cpu and self.found_device in (None, _checks.CPU) and _is_plain(value):
            self.found_device = _checks.CPU
            value = value.numpy()
        if type(value) is np.ndarray and value.dtype is _FLOAT64 and value.flags.carray:
            self.wide = True
            return value
        on_host = _checks.cast(self.tensor(name, value).cpu(), torch.float64)
        return np.asarray(on_host.numpy(force=True), order="C")

    def finite(self, name: str, value: Any, copy: bool = False) -> Array:
        array = self.array(name, value)
        if np.count_nonzero(np.isfinite(array)) < array.size:
            raise ValueError(f"{name} must be finite, but it holds NaN or infinity")
        return array.copy() if copy else array

    def bound(self, name: str, value: Any, missing: float, rows: int) -> Array:
        array = np.array(missing) if value is None else self.array(name, value)
        return array if array.ndim else array.repeat(rows)


def _is_plain(value: Tensor) -> bool:
    """Whether NumPy can share its memory."""
    return (
        value.dtype is torch.float64 and value.layout is torch.strided and not (value.requires_grad or value.is_neg())
    )


def convert(**given: Any) -> tuple[list[Tensor], torch.dtype]:
    """The arguments as finite float64 tensors on their device, and the dtype of the results."""
    intake = Intake()
    tensors = {name: intake.tensor(name, value) for name, value in given.items()}
    _checks.finite(**tensors)
    return [value.to(intake.device, torch.float64) for value in tensors.values()], intake.dtype


def weight(name: str, value: Any) -> float:
    """A non-negative number, which may come as a tensor or array of one element."""
    if hasattr(value, "item") and math.prod(value.shape) == 1:
        value = value.item()  # a gradient, if one is wanted, is attached afterwards
    _checks.number(name, value)
    return float(value)


def check_size(name: str, rows: int, columns: int) -> None:
    """For a matrix that a solver builds or decomposes."""
    _checks.dense_size(name, (rows, columns), _MOST_FACTORED)


def copies_that_fit(rows: int, columns: int) -> int:
    """Of such a matrix, within the same limit."""
    return max(_MOST_FACTORED // max(rows * columns, 1), 1)


def check_length(name: str, value: Tensor | Array, length: int) -> None:
    if value.shape[-1:] != (length,):
        raise ValueError(f"{name} must have shape (*, {length}) to match the matrix, got {tuple(value.shape)}")


def batch_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Of the arguments' leading axes."""
    if not any(shapes.values()):
        return ()
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"The batch shapes do not match: {listed}") from None


def by_item(value: Array, batch: tuple[int, ...], axes: int = 1) -> Array:
    """With one axis for the whole batch, before its own so many ``axes``. It is copied only if it must be repeated."""
    own = value.shape[value.ndim - axes :]
    if value.shape != batch + own:
        value = np.broadcast_to(value, batch + own).copy()
    return value.reshape(math.prod(batch), *own)


def matrix_of_each(matrices: tuple[int, ...], batch: tuple[int, ...]) -> Array:
    """For each item of the flattened batch, its place among the flattened matrices."""
    if not matrices:
        return np.zeros(math.prod(batch), np.int64)
    return by_item(np.arange(math.prod(matrices)).reshape(matrices), batch, axes=0)


def batched(name: str, value: Tensor, length: int) -> tuple[Tensor, tuple[int, ...]]:
    """``(*, length)`` flattened to ``(items, length)``, and the batch's shape."""
    check_length(name, value, length)
    batch = tuple(value.shape[:-1])
    return value.reshape(math.prod(batch), length), batch


class Systems(NamedTuple):
    """A batch of ``Ax ≈ b``, on the host."""

    A: Array  # (matrices, m, n)
    b: Array  # (items, m)
    matrix_of: Array
    batch: tuple[int, ...]
    dtype: torch.dtype  # of the results, as is the next
    device: torch.device

    def by_matrix(self) -> list[tuple[Array, Array]]:
        """Each matrix, with the items that have it."""
        groups = np.split(np.argsort(self.matrix_of, kind="stable"), len(self.A)) if len(self.b) else []
        return list(zip(self.A, groups, strict=False))


def linear_systems(A: Any, b: Any) -> Systems:
    intake = Intake()
    A = intake.finite("A", A)
    b = intake.finite("b", b)
    if A.ndim < 2:
        raise ValueError(f"A must have shape (*, m, n), got {A.shape}")
    m, n = A.shape[-2:]
    if not m * n:
        raise ValueError(f"A must have at least one row and one column, got shape {A.shape}")
    check_length("b", b, m)
    batch = batch_shape(A=A.shape[:-2], b=b.shape[:-1])
    matrix_of = matrix_of_each(A.shape[:-2], batch)
    return Systems(A.reshape(-1, m, n), by_item(b, batch), matrix_of, batch, intake.dtype, intake.device)


def linear_system(A: Any, b: Any) -> tuple[Tensor, Tensor, tuple[int, ...], torch.dtype]:
    """One A, and b as ``(items, m)``, on their device; the batch's shape; and the dtype of the results."""
    systems = linear_systems(A, b)
    if np.ndim(A) != 2:
        raise ValueError(f"A must have shape (m, n), got {tuple(np.shape(A))}")
    matrix, targets = (torch.from_numpy(value).to(systems.device) for value in (systems.A[0], systems.b))
    return matrix, targets, systems.batch, systems.dtype


def largest(value: Tensor) -> Tensor:
    """The infinity norm of each row, and 0 for an empty one."""
    return value.abs().amax(-1) if value.shape[-1] else value.new_zeros(value.shape[:-1])


def nonzero(scale: Tensor) -> Tensor:
    return torch.where(scale > 0, scale, 1)
