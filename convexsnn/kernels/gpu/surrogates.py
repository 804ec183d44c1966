"""The slopes of ``convexsnn.surrogates``, by kind."""

import triton
import triton.language as tl

from convexsnn.kernels.gpu.tiles import Value


@triton.jit
def compete(u: Value, grad: Value, a: Value, top: Value, total: Value, average: Value) -> Value:
    """Fold a tile into the softmax of ``Competitive``. Start from (0, 1, 0), the "no spike" option."""
    higher = tl.maximum(top, tl.max(u, 0))
    rescale, e = tl.exp(a * (top - higher)), tl.exp(a * (u - higher))
    return higher, total * rescale + tl.sum(e, 0), average * rescale + tl.sum(e * grad, 0)


@triton.jit
def pull_back(u: Value, grad: Value, a: Value, top: Value, total: Value, average: Value, KIND: tl.constexpr) -> Value:
    """The margins' gradient from the spikes'. Only ``Competitive`` uses the sums from ``compete``."""
    if KIND == 0:
        root = 1 + a * tl.abs(u)
        result = grad / (root * root)
    elif KIND == 1:
        v = tl.full((), 1.5707963267948966, u.dtype) * a * u
        result = grad * (a / 2) / (1 + v * v)
    elif KIND == 2:
        e = tl.exp(-a * tl.abs(u))
        result = grad * a * e / ((1 + e) * (1 + e))
    elif KIND == 3:
        result = grad * tl.maximum(1 - tl.abs(u) / a, 0) / a
    else:
        result = tl.exp(a * (u - top)) / total * (grad - average / total)
    return result
