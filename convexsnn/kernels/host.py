"""The CPU kernels for tensors on another device, which are copied to the host and back."""

import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks

# The arguments that a kernel changes in place.
_WRITTEN = {
    "adjoint": ("margins",),
    "chou": ("u", "counts", "fired", "raster"),
    "lca": ("state", "raster"),
    "local": ("margin", "counts", "fired", "log"),
}


def _copied(value: Any, device: torch.device) -> Any:
    """``value`` with a copy on ``device`` for each tensor, through any nest of tuples."""
    if isinstance(value, Tensor):
        dtype = _checks.widest_dtype(device) if value.dtype == torch.float64 else value.dtype
        return value.detach().to(device, dtype, copy=True, memory_format=torch.contiguous_format)
    if not isinstance(value, tuple):
        return value
    parts = [_copied(part, device) for part in value]
    return tuple(parts) if type(value) is tuple else type(value)(*parts)


class OnHost:
    """Stands in for a module of ``kernels.cpu``."""

    def __init__(self, kernels: ModuleType, device: torch.device) -> None:
        self._kernels = kernels
        self._device = device

    def __getattr__(self, name: str) -> Callable[..., Any]:
        kernel = getattr(self._kernels, name)

        def call(*args: Any, **kwargs: Any) -> Any:
            given = inspect.signature(kernel).bind(*args, **kwargs).arguments
            on_host = {key: _copied(value, torch.device("cpu")) for key, value in given.items()}
            result = kernel(**on_host)
            for key in _WRITTEN.get(name, ()):
                given[key].copy_(on_host[key])
            return _copied(result, self._device)

        return call
