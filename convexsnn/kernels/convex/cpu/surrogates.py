"""The slopes of ``convexsnn.surrogates``, by kind."""

import math

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.compiling import inline
from convexsnn.kernels.cpu.simd import larger, like
from convexsnn.kernels.surrogate_codes import ARC_TAN, EXPONENTIAL, FAST_SIGMOID, SIGMOID, TRIANGLE, SurrogateCode


@inline
def _three_terms(rest: float, r: float, order: int) -> float:
    """Three steps of Horner's rule for exp(r), down to the term of this order."""
    one = like(r, 1)
    rest = one + rest * r * like(r, 1 / (order + 2))
    rest = one + rest * r * like(r, 1 / (order + 1))
    return one + rest * r * like(r, 1 / order)


@inline
def _eighth_power(x: float) -> float:
    square = x * x
    fourth = square * square
    return fourth * fourth


@inline
def _exp_negative(x: float) -> float:
    """``exp(x)`` for x ≤ 0, flushed to 0 below -36: a Taylor series at x / 64, raised to the 64th power.

    It has no loop, since LLVM then would not vectorise the loops that call it.
    """
    r = larger(x, like(x, -36)) * like(x, 1 / 64)
    series = _three_terms(like(x, 1), r, 10)
    series = _three_terms(series, r, 7)
    series = _three_terms(series, r, 4)
    series = _three_terms(series, r, 1)
    return _eighth_power(_eighth_power(series)) if x > like(x, -36) else like(x, 0)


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
            e = _exp_negative(-a * abs(u[i]))
            grad[i] *= a * e / ((one + e) * (one + e))
    elif kind == TRIANGLE:
        height = one / a
        for i in range(len(u)):
            grad[i] *= larger(one - abs(u[i]) * height, zero) * height
    elif kind == EXPONENTIAL:
        for i in range(len(u)):
            grad[i] *= like(a, 0.5) * _exp_negative(-a * abs(u[i]))
    else:
        top = zero
        for i in range(len(u)):
            top = larger(top, u[i])
        total, average = _exp_negative(-a * top), zero
        for i in range(len(u)):
            u[i] = _exp_negative(a * (u[i] - top))
            total += u[i]
            average += u[i] * grad[i]
        share = one / total
        for i in range(len(u)):
            grad[i] = u[i] * share * (grad[i] - average * share)
