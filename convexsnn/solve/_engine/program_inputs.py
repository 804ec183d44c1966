"""What users give ``qp``, as checked arrays on the host.

A control loop pays for this at each call. On short arrays ``count_nonzero`` is faster than ``any``.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn._arrays import Array

_NO_BOUND = 1e20  # as in OSQP and HiGHS


def _is_plain(value: Tensor) -> bool:
    return value.is_cpu and not value.requires_grad and value.layout == torch.strided and not value.is_neg()


class Intake:
    """Converts arguments, and notes from them the device and the dtype of the results."""

    def __init__(self, device: torch.device | None = None, wide: bool = False) -> None:
        self.device, self.wide = device, wide

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64 if self.wide else torch.float32

    def take(self, name: str, value: Any) -> Array:
        """In float64. It may share the caller's memory."""
        if type(value) is np.ndarray and value.dtype == np.float64:
            self.wide = True
            return value
        if isinstance(value, Tensor):
            if self.device not in (None, value.device):
                raise ValueError(f"The data must be on one device, but {name} is on {value.device}, not {self.device}")
            self.device = value.device
            if value.dtype == torch.float64 and _is_plain(value):
                self.wide = True
                return value.numpy()
        tensor = _checks.as_tensor(name, value)
        self.wide |= tensor.dtype == torch.float64 and not isinstance(value, (int, float))
        return _checks.cast(tensor.cpu(), torch.float64).numpy(force=True)

    def finite(self, name: str, value: Any) -> Array:
        array = self.take(name, value)
        if np.count_nonzero(np.isfinite(array)) < array.size:
            raise ValueError(f"{name} must be finite, but it holds NaN or infinity")
        return array

    def bound(self, name: str, value: Any, missing: float, rows: int) -> Array:
        if value is None:
            return np.full(rows, missing)
        array = self.take(name, value)
        unusual = array.size - np.count_nonzero(np.abs(array) < _NO_BOUND)
        if unusual and unusual > np.count_nonzero(np.isinf(array)):
            if np.isnan(array).any():
                raise ValueError(f"{name} holds NaN; use ±inf for a missing bound")
            array = np.where(array >= _NO_BOUND if missing > 0 else array <= -_NO_BOUND, missing, array)
        return array if array.ndim else np.full(rows, array)


def by_item(value: Array, batch: tuple[int, ...]) -> Array:
    """A copy, ``(items, length)``."""
    if not batch:
        return value[None].copy()
    rows = np.empty((*batch, value.shape[-1]))
    rows[...] = value
    return rows.reshape(math.prod(batch), value.shape[-1])
