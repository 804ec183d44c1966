"""Solving for tensors on a device that has no float64, such as Apple's MPS. All the work is then done on the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels import backends
from convexsnn.solve.solution import Solution

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _moved(value: Any, device: torch.device) -> Any:
    """With its graph, through a solution and any named tuples."""
    if isinstance(value, Tensor):
        return value.to(_checks.widest_dtype(device) if value.dtype == torch.float64 else value.dtype).to(device)
    if isinstance(value, Solution):
        return dataclasses.replace(value, **{name: _moved(part, device) for name, part in vars(value).items()})
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*(_moved(part, device) for part in value))
    return value


def on_host_if_narrow(solver: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Such tensors are copied to the host, and the results back."""

    @functools.wraps(solver)
    def call(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        for value in (*args, *options.values()):
            if isinstance(value, Tensor) and _checks.widest_dtype(value.device) != torch.float64:
                backends.resolve("auto", value.device)  # which says so, once
                on_host: Any = [_moved(each, _checks.CPU) for each in args]
                named: Any = {name: _moved(each, _checks.CPU) for name, each in options.items()}
                return _moved(solver(*on_host, **named), value.device)
        return solver(*args, **options)

    return call
