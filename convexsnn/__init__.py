"""Spiking networks that solve convex programs.

Each name is loaded when it is first used, so that the commands and ``convexsnn.tables`` can start without torch.
"""

import importlib
import importlib.util
import sys
from typing import TYPE_CHECKING, Any

from convexsnn import _openmp  # noqa: F401 (it makes forks safe from here on)

if TYPE_CHECKING:
    from convexsnn import (
        analysis,
        cells,
        control,
        encode,
        errors,
        geometry,
        nir,
        penalties,
        plot,
        solve,
        stimuli,
        surrogates,
    )
    from convexsnn._upgrade import upgrade_exported
    from convexsnn.layers import (
        LIF,
        Adaptation,
        Cell,
        CellRun,
        CellState,
        ConvexSNN,
        DaleSNN,
        DynamicSNN,
        InTime,
        LearnedDelay,
        LIFNetwork,
        LIFState,
        NetworkRun,
        NeuronRun,
        Neurons,
        NeuronState,
        Pieces,
        Population,
        Readout,
        RefractoryState,
        Run,
        Stack,
        State,
        Stepper,
        SystemModel,
        SystemState,
        Trial,
    )
    from convexsnn.layers import named as networks
    from convexsnn.ops.deferred import deferred_checks
    from convexsnn.plasticity import STDP, BalanceRule, BoundaryRule, DynamicsRule, Following
    from convexsnn.regression.estimator import SpikingRegressor as SpikingRegressor
    from convexsnn.storage import load, save

__version__ = "0.1.0"
__all__ = [
    "LIF",
    "STDP",
    "Adaptation",
    "BoundaryRule",
    "BalanceRule",
    "DynamicsRule",
    "Following",
    "Pieces",
    "Cell",
    "CellRun",
    "CellState",
    "ConvexSNN",
    "DaleSNN",
    "DynamicSNN",
    "InTime",
    "LIFNetwork",
    "LIFState",
    "LearnedDelay",
    "NetworkRun",
    "NeuronRun",
    "NeuronState",
    "Neurons",
    "Population",
    "Readout",
    "RefractoryState",
    "Run",
    "Stack",
    "State",
    "Stepper",
    "SystemModel",
    "SystemState",
    "Trial",
    "analysis",
    "cells",
    "control",
    "deferred_checks",
    "encode",
    "errors",
    "geometry",
    "load",
    "networks",
    "nir",
    "penalties",
    "plot",
    "save",
    "solve",
    "stimuli",
    "surrogates",
    "upgrade_exported",
]

_HOMES = {
    **dict.fromkeys(("LIF", "ConvexSNN", "DaleSNN", "LIFNetwork", "LIFState", "Run", "State", "Trial"), "layers"),
    **dict.fromkeys(("Adaptation", "NetworkRun", "NeuronRun", "NeuronState", "Neurons", "Readout", "Stack"), "layers"),
    **dict.fromkeys(("Cell", "CellRun", "CellState", "LearnedDelay", "Population"), "layers"),
    **dict.fromkeys(
        ("DynamicSNN", "InTime", "Pieces", "RefractoryState", "Stepper", "SystemModel", "SystemState"), "layers"
    ),
    **dict.fromkeys(("STDP", "BalanceRule", "BoundaryRule", "DynamicsRule", "Following"), "plasticity"),
    **dict.fromkeys(("load", "save"), "storage"),
    "deferred_checks": "ops.deferred",
    "upgrade_exported": "_upgrade",
}
_ALWAYS_THERE = (*_HOMES, "networks", "analysis", "cells", "encode", "errors", "penalties", "stimuli", "surrogates")
_HOMES["SpikingRegressor"] = "regression.estimator"
if sys.modules.get("sklearn") or importlib.util.find_spec("sklearn"):  # or else "import *" would fail
    __all__ += ["SpikingRegressor"]


def __getattr__(name: str) -> Any:
    module = f"{__name__}.{'layers.named' if name == 'networks' else _HOMES.get(name, name)}"
    if not name.isidentifier() or importlib.util.find_spec(module) is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = importlib.import_module(module)
    globals()[name] = getattr(home, name) if name in _HOMES else home
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if "torch" in sys.modules:  # then they cost little, and torch.export.load finds their ops and torch.compile their names
    for _name in _ALWAYS_THERE:
        __getattr__(_name)
