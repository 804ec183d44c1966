"""The generator of ``reference.noise``."""

import triton
import triton.language as tl

from convexsnn.kernels.gpu.tiles import Value
from convexsnn.kernels.reference.noise import POOL, WINDOW

_POOL, _WINDOW = tl.constexpr(POOL), tl.constexpr(WINDOW)


@triton.jit
def _mix(bits: Value) -> Value:
    bits = (bits ^ (bits >> 16)) * 0x85EBCA6B
    bits = (bits ^ (bits >> 13)) * 0xC2B2AE35
    return bits ^ (bits >> 16)


@triton.jit
def _bits(key: Value, index: Value) -> Value:
    return _mix(_mix(key.to(tl.uint32) + _mix((key >> 32).to(tl.uint32))) + index.to(tl.uint32) * 0x9E3779B1)


@triton.jit
def uniform(key: Value, index: Value) -> Value:
    return ((_bits(key, index) >> 9).to(tl.float32) + 0.5) * 1.1920928955078125e-07


@triton.jit
def normal(pool: Value, key: Value, neuron: Value) -> Value:
    bits, lane = _bits(key, neuron // _WINDOW).to(tl.int64), neuron % _WINDOW
    return tl.load(pool + bits % _POOL + lane) - tl.load(pool + bits // _POOL % _POOL + lane)
