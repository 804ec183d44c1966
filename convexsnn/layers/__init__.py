"""Torch modules."""

from convexsnn.kernels.types import RefractoryState, State
from convexsnn.layers.adaptation import Adaptation
from convexsnn.layers.cell import Cell
from convexsnn.layers.convex import ConvexSNN, Run, Trial
from convexsnn.layers.dale import DaleSNN
from convexsnn.layers.delays import LearnedDelay
from convexsnn.layers.dynamic import DynamicSNN
from convexsnn.layers.in_time import InTime
from convexsnn.layers.lif import LIF, LIFState
from convexsnn.layers.lif_network import LIFNetwork
from convexsnn.layers.neurons import Neurons
from convexsnn.layers.pieces import Pieces
from convexsnn.layers.population import Population
from convexsnn.layers.readout import Readout
from convexsnn.layers.records import CellRun, CellState, NetworkRun, NeuronRun, NeuronState
from convexsnn.layers.stack import Stack
from convexsnn.layers.stepper import Stepper
from convexsnn.layers.system_model import SystemModel, SystemState
from convexsnn.ops import first_release, second_release  # noqa: F401 (exported programs look for their ops)

__all__ = [
    "LIF",
    "Adaptation",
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
    "Pieces",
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
]
