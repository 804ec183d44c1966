"""The slopes of ``convexsnn.surrogates``, by kind."""

import math

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.compiling import inline
from convexsnn.kernels.cpu.simd import exp_negative, larger, like
from convexsnn.kernels.surrogate_codes import ARC_TAN, EXPONENTIAL, FAST_SIGMOID, SIGMOID, TRIANGLE, SurrogateCode


@inline
def pull_back(surrogate: SurrogateCode, u: Array, grad: Array) -> None:
    """Turn the spikes' gradient ``grad`` into that of the margins ``u``, in place. Spoils ``u``."""
    kind, parameter = surrogate
    a, zero, one = like(u[0], parameter), like(u[0], 0), like(u[0], 1)
    if kind == FAST_SIGMOID:
        for i in range(len(u)):
            root = one + a * abs(u[i])
            grad[i] /= root * root
    elif kind == ARC_TAN:
        height, steepness = like(a, parameter / 2), like(a, math.pi / 2 * parameter)
        for i in range(len(u)):
            v = steepness * u[i]
            grad[i] *= height / (one + v * v)
    elif kind == SIGMOID:
        for i in range(len(u)):
            e = exp_negative(-a * abs(u[i]))
            grad[i] *= a * e / ((one + e) * (one + e))
    elif kind == TRIANGLE:
        height = one / a
        for i in range(len(u)):
            grad[i] *= larger(one - abs(u[i]) * height, zero) * height
    elif kind == EXPONENTIAL:
        for i in range(len(u)):
            grad[i] *= like(a, 0.5) * exp_negative(-a * abs(u[i]))
    else:
        top = zero
        for i in range(len(u)):
            top = larger(top, u[i])
        total, average = exp_negative(-a * top), zero
        for i in range(len(u)):
            u[i] = exp_negative(a * (u[i] - top))
            total += u[i]
            average += u[i] * grad[i]
        share = one / total
        for i in range(len(u)):
            grad[i] = u[i] * share * (grad[i] - average * share)
