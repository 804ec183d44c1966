"""Measurements on any ``ConvexSNN`` or ``DaleSNN``, and its runs; and counts for whole models."""

from convexsnn.analysis.cost import Operations, operations
from convexsnn.analysis.currents import Currents, balance, currents
from convexsnn.analysis.robustness import active_set, error_by_delay, error_by_silencing
from convexsnn.analysis.spikes import firing_rates, interspike_cv
from convexsnn.analysis.use import NeuronUse, neuron_use

__all__ = [
    "Currents",
    "NeuronUse",
    "Operations",
    "active_set",
    "balance",
    "currents",
    "error_by_delay",
    "error_by_silencing",
    "firing_rates",
    "interspike_cv",
    "neuron_use",
    "operations",
]
