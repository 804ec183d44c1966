"""Noticing a burst that will not end. See ``types.burst_window``."""

from typing import NamedTuple

import numpy as np

from convexsnn.kernels.convex.types import Dynamics
from convexsnn.kernels.cpu.compiling import inline


class Limits(NamedTuple):
    budget: int  # spikes for an item
    window: int  # spikes of a burst between two checks

    @staticmethod
    def of(dyn: Dynamics, neurons: int) -> "Limits":
        return Limits(int(dyn.max_spikes), dyn.check_every(neurons))


class Burst(NamedTuple):
    length: int  # since the last check
    lowest: float  # of the largest margin
    earlier: float  # that at the last check


@inline
def no_burst() -> Burst:
    return Burst(0, np.inf, np.inf)


@inline
def one_more(burst: Burst, top: float, limits: Limits) -> tuple[Burst, bool]:
    """Count a spike at the largest margin ``top``, and tell whether the item is stuck."""
    length, lowest = burst.length + 1, min(burst.lowest, top)
    if length < limits.window:
        return Burst(length, lowest, burst.earlier), False
    falls_fast_enough = (burst.earlier - lowest) * limits.budget > lowest * limits.window
    return Burst(0, lowest, lowest), not falls_fast_enough
