"""The slopes of ``convexsnn.surrogates``, by kind."""

from typing import NamedTuple

import triton
import triton.language as tl

from convexsnn.kernels import surrogate_codes
from convexsnn.kernels.gpu.tiles import Value

_FAST_SIGMOID = tl.constexpr(surrogate_codes.FAST_SIGMOID)
_ARC_TAN = tl.constexpr(surrogate_codes.ARC_TAN)
_SIGMOID = tl.constexpr(surrogate_codes.SIGMOID)
_TRIANGLE = tl.constexpr(surrogate_codes.TRIANGLE)
_EXPONENTIAL = tl.constexpr(surrogate_codes.EXPONENTIAL)
COMPETITIVE = tl.constexpr(surrogate_codes.COMPETITIVE)


class Softmax(NamedTuple):
    """The sums over all neurons that ``Competitive`` needs, relative to the highest margin."""

    top: Value
    total: Value
    average: Value


@triton.jit
def no_spike(real: tl.constexpr, shape: tl.constexpr) -> Softmax:
    """``shape`` is that of a tile without its first axis, the neurons."""
    return Softmax(tl.zeros(shape, real), tl.full(shape, 1, real), tl.zeros(shape, real))


@triton.jit
def compete(u: Value, grad: Value, a: Value, sums: Softmax) -> Softmax:
    """Fold in a tile. Start from ``no_spike``."""
    top = tl.maximum(sums.top, tl.max(u, 0))
    rescale, e = tl.exp(a * (sums.top - top)), tl.exp(a * (u - top))
    return Softmax(top, sums.total * rescale + tl.sum(e, 0), sums.average * rescale + tl.sum(e * grad, 0))


@triton.jit
def pull_back(u: Value, grad: Value, a: Value, sums: Softmax, KIND: tl.constexpr) -> Value:
    """The margins' gradient from the spikes'."""
    if KIND == _FAST_SIGMOID:
        root = 1 + a * tl.abs(u)
        result = grad / (root * root)
    elif KIND == _ARC_TAN:
        v = tl.full((), 1.5707963267948966, u.dtype) * a * u
        result = grad * (a / 2) / (1 + v * v)
    elif KIND == _SIGMOID:
        e = tl.exp(-a * tl.abs(u))
        result = grad * a * e / ((1 + e) * (1 + e))
    elif KIND == _TRIANGLE:
        result = grad * tl.maximum(1 - tl.abs(u) / a, 0) / a
    elif KIND == _EXPONENTIAL:
        result = grad * tl.exp(-a * tl.abs(u)) / 2
    else:
        result = tl.exp(a * (u - sums.top)) / sums.total * (grad - sums.average / sums.total)
    return result
