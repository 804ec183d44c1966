"""Spiking networks that solve convex programs."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from convexsnn import analysis, errors, stimuli, surrogates
from convexsnn.layers import ConvexSNN, Run, State
from convexsnn.layers import named as networks
from convexsnn.plasticity import BoundaryRule
from convexsnn.storage import load, save

if TYPE_CHECKING:
    from convexsnn import plot

__version__ = "0.1.0"
__all__ = [
    "BoundaryRule",
    "ConvexSNN",
    "Run",
    "State",
    "analysis",
    "errors",
    "load",
    "networks",
    "plot",
    "save",
    "stimuli",
    "surrogates",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("geometry", "plot", "solve"):  # these load matplotlib, Numba or SciPy
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
