"""The generator of ``reference.noise``."""

import triton
import triton.language as tl

from convexsnn.kernels.gpu.tiles import Value


@triton.jit
def _mix(bits: Value) -> Value:
    bits = (bits ^ (bits >> 16)) * 0x85EBCA6B
    bits = (bits ^ (bits >> 13)) * 0xC2B2AE35
    return bits ^ (bits >> 16)


@triton.jit
def uniform(key: Value, index: Value) -> Value:
    base = _mix(key.to(tl.uint32) + _mix((key >> 32).to(tl.uint32)))
    bits = _mix(base + index.to(tl.uint32) * 0x9E3779B1)
    return ((bits >> 9).to(tl.float32) + 0.5) * 1.1920928955078125e-07


@triton.jit
def normal(key: Value, neuron: Value, pairs: Value) -> Value:
    radius = tl.sqrt(-2 * tl.log(uniform(key, neuron % pairs)))
    angle = 6.283185307179586 * (uniform(key, neuron % pairs + pairs) - 0.5)
    return radius * tl.where(neuron < pairs, tl.cos(angle), tl.sin(angle))
