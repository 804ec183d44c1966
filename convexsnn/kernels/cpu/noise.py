"""The generator of ``reference.noise``."""

from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy import uint32 as u32

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.compiling import inline
from convexsnn.kernels.reference.noise import POOL, STRIDE


@inline
def _mix(bits: Any) -> Any:
    bits = u32(u32(bits ^ (bits >> u32(16))) * u32(0x85EBCA6B))
    bits = u32(u32(bits ^ (bits >> u32(13))) * u32(0xC2B2AE35))
    return u32(bits ^ (bits >> u32(16)))


@inline
def stream(key: int) -> Any:
    return _mix(u32(u32(key) + _mix(u32(key >> 32))))


@inline
def _bits(base: Any, index: int) -> Any:
    return _mix(u32(base + u32(u32(index) * u32(STRIDE))))


@inline
def uniform(base: Any, index: int) -> Any:
    return (f32(np.int32(_bits(base, index) >> u32(9))) + f32(0.5)) * f32(2.0**-23)


@inline
def windows(pool: Array, base: Any, block: int) -> tuple[Array, Array]:
    """The block's normal draws are the first of these minus the second."""
    bits = np.int64(_bits(base, block))
    return pool[bits % POOL :], pool[bits // POOL % POOL :]
