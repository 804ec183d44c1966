"""Measurements on any ``ConvexSNN`` or ``DaleSNN``, and its runs."""

from convexsnn.analysis.currents import Currents, balance, currents
from convexsnn.analysis.robustness import active_set, error_by_delay, error_by_silencing
from convexsnn.analysis.spikes import firing_rates, interspike_cv

__all__ = [
    "Currents",
    "active_set",
    "balance",
    "currents",
    "error_by_delay",
    "error_by_silencing",
    "firing_rates",
    "interspike_cv",
]
