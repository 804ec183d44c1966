"""Spiking networks that solve convex programs."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from convexsnn import analysis, errors, stimuli, surrogates
from convexsnn.layers import LIF, ConvexSNN, LIFNetwork, LIFState, Run, State, Trial
from convexsnn.layers import named as networks
from convexsnn.plasticity import STDP, BoundaryRule
from convexsnn.storage import load, save

if TYPE_CHECKING:
    from convexsnn import geometry, plot, solve

__version__ = "0.1.0"
__all__ = [
    "LIF",
    "STDP",
    "BoundaryRule",
    "ConvexSNN",
    "LIFNetwork",
    "LIFState",
    "Run",
    "State",
    "Trial",
    "analysis",
    "errors",
    "geometry",
    "load",
    "networks",
    "plot",
    "save",
    "solve",
    "stimuli",
    "surrogates",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("geometry", "plot", "solve"):  # these load matplotlib, Numba or SciPy
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
