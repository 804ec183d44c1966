"""A plan's routines as Triton functions, which take and give tuples of tiles.

Their source is put together from the table below and from counters alone. Even the numbers are arguments.
"""

import functools
import hashlib
import linecache
from typing import Any

import triton
import triton.language as tl

from convexsnn.kernels.cells.plan import Routine
from convexsnn.kernels.gpu.tiles import Value

_SOURCE = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "gt": "({0} > {1}).to({0}.dtype)",
    "ge": "({0} >= {1}).to({0}.dtype)",
    "eq": "({0} == {1}).to({0}.dtype)",
    "where": "tl.where({0} != 0, {1}, {2})",
    "expm1": "expm1({0})",
    **{op: f"tl.{op}({{0}})" for op in ("abs", "floor", "sqrt", "exp", "log", "sin", "cos")},
}


@triton.jit
def expm1(x: Value) -> Value:
    """Near 0 it is a series, with enough terms for the dtype. Beyond that, the difference loses little."""
    terms: tl.constexpr = 6 if x.dtype == tl.float32 else 12
    series = tl.zeros_like(x)
    for n in tl.static_range(terms, 0, -1):
        series = x / n * (1 + series)
    return tl.where(tl.abs(x) < 0.25, series, tl.exp(x) - 1)


def _tuple_of(names: list[str]) -> str:
    return f"({''.join(f'{name}, ' for name in names)})"


def _body(routine: Routine) -> str:
    lines: list[str] = []

    def assign(source: str, *args: str) -> str:
        lines.append(f"v{len(lines)} = {source.format(*args)}")
        return f"v{len(lines) - 1}"

    groups = [[f"group{group}[{place}]" for place in range(size)] for group, size in enumerate(routine.sizes)]
    results = routine.run({op: functools.partial(assign, source) for op, source in _SOURCE.items()}, *groups)
    lines.append(f"return {_tuple_of([_tuple_of(names) for names in results])}")
    parameters = ", ".join(f"group{group}" for group in range(len(groups)))
    return f"({parameters}):\n" + "".join(f"    {line}\n" for line in lines)


@functools.cache
def function_of(routine: Routine) -> Any:
    """Triton reads a function's source through ``linecache``, and keys its own cache on that. So no file is needed."""
    body = _body(routine)
    name = f"routine_{hashlib.sha256(body.encode()).hexdigest()[:16]}"
    source, file = f"def {name}{body}", f"{name}.py"
    linecache.cache[file] = (len(source), None, source.splitlines(keepends=True), file)
    scope = {"__name__": __name__, "tl": tl, "expm1": expm1}
    exec(compile(source, file, "exec"), scope)
    return triton.jit(scope[name])
