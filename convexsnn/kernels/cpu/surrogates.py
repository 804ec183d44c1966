"""The slopes of ``convexsnn.surrogates``, by kind."""

import math

from convexsnn.kernels.cpu.simd import Array, exp_negative, inline, larger, like


@inline
def pull_back(kind: int, parameter: float, u: Array, grad: Array) -> None:
    """Turn the spikes' gradient ``grad`` into that of the margins ``u``, in place. Spoils ``u``."""
    a, zero, one = like(u[0], parameter), like(u[0], 0), like(u[0], 1)
    if kind == 0:
        for i in range(len(u)):
            root = one + a * abs(u[i])
            grad[i] /= root * root
    elif kind == 1:
        height, steepness = like(a, parameter / 2), like(a, math.pi / 2 * parameter)
        for i in range(len(u)):
            v = steepness * u[i]
            grad[i] *= height / (one + v * v)
    elif kind == 2:
        for i in range(len(u)):
            e = exp_negative(-a * abs(u[i]))
            grad[i] *= a * e / ((one + e) * (one + e))
    elif kind == 3:
        height = one / a
        for i in range(len(u)):
            grad[i] *= larger(one - abs(u[i]) * height, zero) * height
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
