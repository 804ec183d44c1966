"""The generator of ``reference.noise``, with polynomials for the logarithm and the sine."""

import math
from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy import uint32 as u32

from convexsnn.kernels.cpu.simd import Array, inline
from convexsnn.kernels.reference.noise import STRIDE


@inline
def _mix(bits: Any) -> Any:
    bits = u32(u32(bits ^ (bits >> u32(16))) * u32(0x85EBCA6B))
    bits = u32(u32(bits ^ (bits >> u32(13))) * u32(0xC2B2AE35))
    return u32(bits ^ (bits >> u32(16)))


@inline
def stream(key: int) -> Any:
    return _mix(u32(u32(key) + _mix(u32(key >> 32))))


@inline
def uniform(base: Any, index: int) -> Any:
    bits = _mix(u32(base + u32(u32(index) * u32(STRIDE))))
    return (f32(np.int32(bits >> u32(9))) + f32(0.5)) * f32(2.0**-23)


@inline
def _log(x: Any) -> Any:
    bits = f32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23))  # leaves x in [√½, √2)
    rest = np.int32(bits - np.int32(exponent << np.int32(23))).view(f32)
    s = (rest - f32(1)) / (rest + f32(1))
    q = s * s
    return f32(exponent) * f32(math.log(2)) + s * (f32(2) + q * (f32(2 / 3) + q * (f32(2 / 5) + q * f32(2 / 7))))


@inline
def fill_normal(key: int, cosines: Array, sines: Array) -> None:
    base, half = stream(key), len(cosines)
    for i in range(half):  # two short loops keep their constants in registers
        cosines[i] = math.sqrt(f32(-2) * _log(uniform(base, i)))
    for i in range(half):
        a = f32(math.pi) * (uniform(base, i + half) - f32(0.5))  # half the angle
        q = a * a
        s = f32(1 / 362880) - q * f32(1 / 39916800)
        s = a * (f32(1) + q * (f32(-1 / 6) + q * (f32(1 / 120) + q * (f32(-1 / 5040) + q * s))))
        c = f32(1 / 40320) - q * f32(1 / 3628800)
        c = f32(1) + q * (f32(-1 / 2) + q * (f32(1 / 24) + q * (f32(-1 / 720) + q * c)))
        sines[i] = cosines[i] * f32(2) * s * c
        cosines[i] *= f32(1) - f32(2) * s * s
