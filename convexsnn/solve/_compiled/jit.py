"""The CPU kernels' decorators. Where Numba cannot be imported, this package runs as plain, slow Python."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

try:
    import numba

    from convexsnn.kernels.cpu import compiling
    from convexsnn.solve._compiled import notice, references

    COMPILED = True
except ImportError:
    COMPILED = False

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Called from Python, and cached on disk."""
    return compiling.kernel(function) if COMPILED else np.errstate(all="ignore")(function)


def large_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """One that takes so long to compile that it says so."""
    compiled = kernel(function)
    if COMPILED:
        notice.announce_compiling(compiled)
    return compiled


def helper(function: _Function) -> _Function:
    """It cannot allocate, and may return arrays only to another helper. See ``compiling.inline``."""
    return compiling.outlined(function) if COMPILED else function


def allocating(function: _Function) -> _Function:
    return compiling.allocating(function) if COMPILED else function


def pasted(function: _Function) -> _Function:
    """It becomes part of its caller. Each level of helpers compiles all below it again, which this spares."""
    return numba.njit(inline="always")(function) if COMPILED else function


refer: Callable[[Any], Any] = references.refer if COMPILED else lambda value: value
