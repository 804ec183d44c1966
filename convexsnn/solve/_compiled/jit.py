"""The CPU kernels' decorators. Where Numba cannot be imported, this package runs as plain, slow Python."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

try:
    import numba
    from numba.extending import register_jitable

    from convexsnn.kernels.cpu import simd
    from convexsnn.solve._compiled import notice, references

    COMPILED = True
except ImportError:
    COMPILED = False

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Called from Python, and cached on disk."""
    return simd.kernel(function) if COMPILED else np.errstate(all="ignore")(function)


def large_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """One that takes so long to compile that it says so."""
    compiled = kernel(function)
    if COMPILED:
        notice.announce_compiling(compiled)
    return compiled


def _registered(function: _Function, **options: Any) -> _Function:
    """Python can still call it as it is. Unlike ``njit``, this does not compile it anew for each constant argument."""
    return register_jitable(**simd.HELPER, **options)(function) if COMPILED else function


def helper(function: _Function) -> _Function:
    """It cannot allocate, and may return arrays only to another helper. See ``simd.inline``."""
    return _registered(function, _nrt=False)


def allocating(function: _Function) -> _Function:
    return _registered(function)


def pasted(function: _Function) -> _Function:
    """It becomes part of its caller. Each level of helpers compiles all below it again, which this spares."""
    return numba.njit(inline="always")(function) if COMPILED else function


refer: Callable[[Any], Any] = references.refer if COMPILED else lambda value: value
