"""Torch's elementwise operations, and those that autograd uses for their gradients, in a program's few operations.

Each function takes the arguments of torch's operation of that name, with an expression for each tensor and number.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from convexsnn.kernels.cells.expressions import Expression, Operand

_MOST_MULTIPLIED = 8  # whole exponents up to this one are repeated products, and the others go through a logarithm


def truth(x: Expression) -> Expression:
    return x if x.is_binary() else x.equals(0).choose(0, 1)


def _sign(x: Expression) -> Expression:
    return (x > 0) - (x < 0)


def _clamp(x: Expression, min: Operand | None = None, max: Operand | None = None) -> Expression:
    x = x if min is None else (x < min).choose(min, x)
    return x if max is None else (x > max).choose(max, x)


def _remainder(x: Expression, divisor: Operand) -> Expression:
    return x - (x / divisor).call("floor") * divisor


def _round(x: Expression) -> Expression:
    """Halves go to the even neighbour."""
    below = x.call("floor")
    return below + (x - below).equals(0.5).choose(_remainder(below, 2), x - below > 0.5)


def _power(x: Expression, exponent: Expression) -> Expression:
    known = exponent.number
    if known is not None and known < 0:
        return 1 / _power(x, x.graph.lifted(-known))
    if known == 0.5:
        return x.call("sqrt")
    if known is not None and known in range(_MOST_MULTIPLIED + 1):
        return math.prod([x] * int(known), start=x.graph.lifted(1))
    size = exponent.equals(0).choose(1, (exponent * abs(x).call("log")).call("exp"))
    parity = _remainder(exponent, 2)
    odd_or_broken = parity.equals(1).choose(-size, x.call("sqrt"))  # the root of a negative x is NaN
    return (x < 0).choose(parity.equals(0).choose(size, odd_or_broken), size)


def _sigmoid(x: Expression) -> Expression:
    return 1 / ((-x).call("exp") + 1)


def _tanh(x: Expression) -> Expression:
    fall = (abs(x) * -2).call("expm1")
    return (x < 0).choose(fall, -fall) / (fall + 2)


def _log1p(x: Expression) -> Expression:
    """The quotient undoes the rounding of the sum."""
    total = x + 1
    return total.equals(1).choose(x, total.call("log") * (x / (total - 1)))


def _softplus(x: Expression, beta: Operand = 1, threshold: Operand = 20) -> Expression:
    return (x * beta > threshold).choose(x, _log1p((x * beta).call("exp")) / beta)


def _own(op: str) -> Callable[[Expression], Expression]:
    return lambda x: x.call(op)


RULES: dict[str, Callable[..., Any]] = {
    **{op: _own(op) for op in ("neg", "abs", "floor", "sqrt", "exp", "expm1", "log", "sin", "cos")},
    **{op: getattr(operator, op) for op in ("mul", "gt", "ge", "lt", "le")},
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "div": lambda a, b: a / b,
    "addcmul": lambda a, b, c, value=1: a + b * value * c,
    "addcdiv": lambda a, b, c, value=1: a + b * value / c,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.call("sqrt"),
    "pow": _power,
    "remainder": _remainder,
    "round": _round,
    "ceil": lambda x: -(-x).call("floor"),
    "log1p": _log1p,
    "sigmoid": _sigmoid,
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "tanh": _tanh,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "softplus": _softplus,
    "softplus_backward": lambda grad, x, beta, limit: (x * beta > limit).choose(grad, grad * _sigmoid(x * beta)),
    **dict.fromkeys(("sign", "sgn"), _sign),
    **dict.fromkeys(("clamp", "clamp_min", "maximum"), _clamp),
    **dict.fromkeys(("clamp_max", "minimum"), lambda x, highest: _clamp(x, max=highest)),
    "relu": lambda x: _clamp(x, 0),
    "threshold_backward": lambda grad, x, threshold: (x <= threshold).choose(0, grad),
    "hardtanh": lambda x, lowest=-1, highest=1: _clamp(x, lowest, highest),
    "hardtanh_backward": lambda grad, x, lowest, highest: ((x > lowest) * (x < highest)).choose(grad, 0),
    "heaviside": lambda x, at_zero: x.equals(0).choose(at_zero, x > 0),
    "eq": Expression.equals,
    "ne": lambda a, b: a.equals(b).choose(0, 1),
    "isnan": lambda x: x.equals(x).choose(0, 1),
    "logical_not": lambda x: x.equals(0),
    "logical_and": lambda a, b: truth(a) * truth(b),
    "logical_or": lambda a, b: truth(a).choose(1, truth(b)),
    "logical_xor": lambda a, b: truth(a).equals(truth(b)).choose(0, 1),
    "where": Expression.choose,
    "masked_fill": lambda x, mask, value: mask.choose(value, x),
    **dict.fromkeys(("clone", "_to_copy"), lambda x, **_: x),
    "copy": lambda _, source, *_options: source,
    **dict.fromkeys(("zero", "zeros_like", "new_zeros", "empty_like"), lambda *_, **_options: 0),
    **dict.fromkeys(("ones_like", "new_ones"), lambda *_, **_options: 1),
    **dict.fromkeys(("fill", "full_like"), lambda _, value, **_options: value),
    "new_full": lambda _, _size, value, **_options: value,
}
