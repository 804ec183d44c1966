"""Torch modules."""

from convexsnn.kernels.types import State
from convexsnn.layers.convex import ConvexSNN, Run, Trial
from convexsnn.layers.dale import DaleSNN
from convexsnn.layers.lif import LIF, LIFState
from convexsnn.layers.lif_network import LIFNetwork

__all__ = ["LIF", "ConvexSNN", "DaleSNN", "LIFNetwork", "LIFState", "Run", "State", "Trial"]
