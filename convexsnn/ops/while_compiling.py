"""Finding a step's program while ``torch.compile`` traces the layer.

The compiler calls a marked function for real, and builds its result into the graph. It can hand over only plain values
and functions, so any other object goes by its id. This is a module of its own, since marking loads the compiler.
"""

import ctypes
import functools
import types
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torch.fx.experimental.symbolic_shapes import guard_scalar

from convexsnn.ops import programs, reads

_FUNCTIONS = (types.FunctionType, types.BuiltinFunctionType, types.MethodType, functools.partial)


def _found(address: int) -> Any:
    """The layer that is being traced keeps it alive."""
    return ctypes.cast(address, ctypes.py_object).value


def _paths(owner: Any) -> Iterator[tuple[str, ...]]:
    """To its plain attributes, and to those of its children and its surrogate."""
    children = dict(owner.named_children()) if isinstance(owner, nn.Module) else {}
    for name, value in (reads.attributes_of(owner) | children).items():
        if name in children or (name == "surrogate" and not isinstance(value, _FUNCTIONS)):
            yield from ((name, *path) for path in _paths(value))
        elif isinstance(value, (int, float, str, tuple, list, torch.Tensor, *_FUNCTIONS)):
            yield (name,)


@torch.compiler.assume_constant_result
def _paths_now(address: int) -> tuple[tuple[str, ...], ...]:
    return tuple(_paths(_found(address)))


def attributes(owner: Any) -> dict[str, Any]:
    """By their dotted names. Not every compiler that we support can trace ``vars``."""
    return {".".join(path): functools.reduce(getattr, path, owner) for path in _paths_now(id(owner))}


def _fixed(value: Any) -> Any:
    """The compiler may hold a number as a symbol. This makes it take the value, and compile again for another."""
    if isinstance(value, (tuple, list)):
        return tuple([_fixed(entry) for entry in value])
    return guard_scalar(value) if isinstance(value, (int, float)) else value


def _handed_over(option: Any) -> Any:
    """As it is, or as a tuple of its id."""
    if isinstance(option, (int, float, str, *_FUNCTIONS)) and not isinstance(option, types.MethodType):
        return _fixed(option)
    for value in attributes(option).values():
        _fixed(value)
    return (id(option),)


@torch.compiler.assume_constant_result
def _find_now(declare: Any, signature: Any, whose: str, backend: str, *options: Any) -> str | None:
    real = (_found(*option) if isinstance(option, tuple) else option for option in options)
    return programs.find(declare, tuple(real), signature, whose, backend)


def find(declare: Any, options: tuple[Any, ...], signature: Any, whose: str, backend: str) -> Any:
    """As ``programs.find``."""
    return _find_now(declare, _fixed(signature), whose, backend, *[_handed_over(option) for option in options])
