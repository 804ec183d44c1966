"""Measurements on any ``ConvexSNN``, ``DaleSNN`` or ``DynamicSNN``, and its runs; and counts for whole models."""

from convexsnn.analysis.cost import Operations, operations
from convexsnn.analysis.currents import Currents, balance, currents
from convexsnn.analysis.exchange import to_neo
from convexsnn.analysis.robustness import active_set, error_by_delay, error_by_silencing
from convexsnn.analysis.spikes import firing_rates, interspike_cv
from convexsnn.analysis.use import NeuronUse, neuron_use
from convexsnn.analysis.variability import Tuning, correlations, fano_factor, noise_correlations, tuning_curves

__all__ = [
    "Currents",
    "NeuronUse",
    "Operations",
    "Tuning",
    "active_set",
    "balance",
    "correlations",
    "currents",
    "error_by_delay",
    "error_by_silencing",
    "fano_factor",
    "firing_rates",
    "interspike_cv",
    "neuron_use",
    "noise_correlations",
    "operations",
    "to_neo",
    "tuning_curves",
]
