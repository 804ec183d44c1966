"""The commands and the training loop. To run your own experiment in it, subclass ``Experiment``."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from convexsnn.training.activity import SpikingActivity
    from convexsnn.training.experiment import Experiment, Schedule

__all__ = ["Experiment", "Schedule", "SpikingActivity"]
_MODULES = {"Experiment": "experiment", "Schedule": "experiment", "SpikingActivity": "activity"}


def __getattr__(name: str) -> Any:
    if name in __all__:  # not before, since the command checks its configuration without torch
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
