"""The CPU kernels for tensors on another device, which are copied to the host and back."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.contract import Backend, LessonKernels, SolverKernels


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
    """A back end that stands in for the CPU's."""

    def __init__(self, kernels: Backend | LessonKernels, device: torch.device) -> None:
        self._kernels = kernels
        self._device = device

    def __getattr__(self, name: str) -> Callable[..., Any]:
        kernel = getattr(self._kernels, name)

        def call(*args: Any) -> Any:
            on_host = _copied(args, torch.device("cpu"))
            result = kernel(*on_host)
            if hasattr(SolverKernels, name):  # it has advanced the state, its first argument
                for given, advanced in zip(args[0], on_host[0], strict=True):
                    given.copy_(advanced)
            return _copied(result, self._device)

        return call
