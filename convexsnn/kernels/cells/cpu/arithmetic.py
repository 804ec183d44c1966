"""A program's operations on LLVM's vectors.

Products and sums are not fused, so that a step rounds as it does in torch, and on the way back as on the way forward.
``exp`` and ``log`` are series, since the C library's take one number at a time. ``sin`` and ``cos`` are left to it.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from convexsnn.kernels.cells.plan import Operations
from convexsnn.kernels.cpu.vectors import Vector, VectorType, call_llvm

# ln 2 in two parts. The first has so few digits that its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.693359375, -2.1219444005469058e-4


class _Terms(NamedTuple):
    """Of each series, so that the first one left out is below the rounding."""

    exp: int
    log: int


_TERMS = {32: _Terms(7, 5), 64: _Terms(13, 11)}


class Arithmetic:
    def __init__(self, builder: Any, kind: VectorType) -> None:
        bits = kind.dtype.bitwidth
        self.builder, self.suffix = builder, f"v{kind.lanes}f{bits}"
        self.limits, self.terms = np.finfo(f"float{bits}"), _TERMS[bits]
        self.vector = ir.VectorType(ir.FloatType() if bits == 32 else ir.DoubleType(), kind.lanes)
        self.integers = ir.VectorType(ir.IntType(bits), kind.lanes)

    def operations(self) -> Operations:
        builder = self.builder
        return {
            **{op: getattr(builder, f"f{op}") for op in ("add", "sub", "mul", "div", "neg")},
            **{op: partial(self.call, op) for op in ("floor", "sqrt", "sin", "cos")},
            **{op: self._comparison(symbol) for op, symbol in (("gt", ">"), ("ge", ">="), ("eq", "=="))},
            "abs": partial(self.call, "fabs"),
            "where": lambda condition, a, b: builder.select(self.is_set(condition), a, b),
            "exp": self._exp,
            "expm1": self._expm1,
            "log": self._log,
        }

    def number(self, value: float) -> Vector:
        return self.vector([float(value)] * self.vector.count)

    def is_set(self, value: Vector) -> Any:
        return self.builder.fcmp_unordered("!=", value, self.number(0))

    def call(self, name: str, *args: Vector) -> Vector:
        return call_llvm(self.builder, f"{name}.{self.suffix}", self.vector, *args)

    def _whole(self, value: int) -> Vector:
        return self.integers([value] * self.integers.count)

    def _comparison(self, symbol: str) -> Callable[[Vector, Vector], Vector]:
        return lambda a, b: self.builder.select(self.builder.fcmp_ordered(symbol, a, b), self.number(1), self.number(0))

    def _if(self, x: Vector, symbol: str, bound: float, chosen: Vector, otherwise: Vector) -> Vector:
        return self.builder.select(self.builder.fcmp_ordered(symbol, x, self.number(bound)), chosen, otherwise)

    def _polynomial(self, x: Vector, coefficients: Iterable[float]) -> Vector:
        """The coefficients begin with the constant one."""
        total, *others = map(self.number, reversed(list(coefficients)))
        for coefficient in others:
            total = self.call("fmuladd", total, x, coefficient)
        return total

    def _power_of_two(self, exponent: Vector) -> Vector:
        """Adding a large number leaves a whole one in the low bits, from where it is shifted into the exponent's."""
        digits, bias = self.limits.nmant, self.limits.maxexp - 1
        low = self.builder.bitcast(self.builder.fadd(exponent, self.number(2**digits + bias)), self.integers)
        return self.builder.bitcast(self.builder.shl(low, self._whole(digits)), self.vector)

    def _parts_of_exp(self, x: Vector) -> tuple[Vector, Vector]:
        """p and k, for which exp(x) = (1 + p) 2^k. Beyond the dtype's range, k stops at half as much again."""
        builder, reach = self.builder, 1.5 * math.log(self.limits.max)
        x = self._if(x, ">", reach, self.number(reach), self._if(x, "<", -reach, self.number(-reach), x))
        k = self.call("rint", builder.fmul(x, self.number(1 / math.log(2))))
        for part in (_LN2_HIGH, _LN2_LOW):
            x = self.call("fmuladd", k, self.number(-part), x)
        series = self._polynomial(x, (1 / math.factorial(n + 1) for n in range(self.terms.exp)))
        return builder.fmul(series, x), k

    def _scaled(self, x: Vector, exponent: Vector) -> Vector:
        """x · 2^exponent, in two halves, so that it overflows and underflows as it should."""
        half = self.call("floor", self.builder.fmul(exponent, self.number(0.5)))
        for part in (half, self.builder.fsub(exponent, half)):
            x = self.builder.fmul(x, self._power_of_two(part))
        return x

    def _exp(self, x: Vector) -> Vector:
        p, k = self._parts_of_exp(x)
        return self._scaled(self.builder.fadd(p, self.number(1)), k)

    def _expm1(self, x: Vector) -> Vector:
        p, k = self._parts_of_exp(x)
        far_from_zero = self.builder.fsub(self._scaled(self.builder.fadd(p, self.number(1)), k), self.number(1))
        return self._if(k, "==", 0, p, far_from_zero)

    def _log(self, x: Vector) -> Vector:
        """With x = m 2^k and m within a factor √2 of 1, log m = 2 atanh((m - 1) / (m + 1))."""
        builder, number, digits, tiny = self.builder, self.number, self.limits.nmant, float(self.limits.tiny)
        bits = builder.bitcast(self._if(x, "<", tiny, builder.fmul(x, number(2**digits)), x), self.integers)
        above_root = builder.sub(bits, builder.bitcast(number(math.sqrt(0.5)), self.integers))
        exponent = builder.ashr(above_root, self._whole(digits))
        m = builder.bitcast(builder.sub(bits, builder.shl(exponent, self._whole(digits))), self.vector)
        k = builder.fsub(builder.sitofp(exponent, self.vector), self._if(x, "<", tiny, number(digits), number(0)))
        z = builder.fdiv(builder.fsub(m, number(1)), builder.fadd(m, number(1)))
        result = builder.fmul(z, self._polynomial(builder.fmul(z, z), (2 / (2 * n + 1) for n in range(self.terms.log))))
        for part in (_LN2_LOW, _LN2_HIGH):
            result = self.call("fmuladd", k, number(part), result)
        not_positive = self._if(x, "==", 0, number(-math.inf), number(math.nan))
        return self._if(x, ">", 0, self._if(x, "==", math.inf, x, result), not_positive)
