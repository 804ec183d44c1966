"""Modules that users' imports and pickles may name, but which have moved or gone."""

import sys
from types import ModuleType
from typing import Any

from convexsnn.solve import prepared
from convexsnn.solve.papers import chou, lca
from convexsnn.solve.problems import convolution, lasso, least_squares, pursuit


class _Object:
    """It holds what a pickle gives it."""


class _Tuple(tuple[Any, ...]):
    def __new__(cls, *fields: Any) -> "_Tuple":
        return super().__new__(cls, fields)


_MOVED = {
    "chou": chou,
    "lca": lca,
    "quadratic": prepared,
    "sparse": lasso,
    "convolutional": convolution,
    "least_squares": least_squares,
    "pursuit": pursuit,
}
# The private classes inside a ``PreparedQP`` that release d35c778 pickled.
_GONE: dict[str, dict[str, type]] = {
    "_engine.inputs": {"Options": _Tuple},
    "_engine.program_inputs": {"Intake": _Object},
    "_engine.frames": {"Scaled": _Object},
    "_engine.compiled": {"Workspaces": _Object},
    "_compiled.program": {"Matrices": _Tuple},
    "_compiled.whitened": {"Frame": _Tuple},
    "_compiled.face": {"Face": _Tuple},
    "_compiled.spikes": {"Weights": _Tuple},
}


def register() -> None:
    for name, module in _MOVED.items():
        sys.modules[f"{__package__}.{name}"] = module
        setattr(sys.modules[__package__], name, module)
    for name, classes in _GONE.items():
        sys.modules[f"{__package__}.{name}"] = stand_in = ModuleType(f"{__package__}.{name}")
        vars(stand_in).update(classes)
