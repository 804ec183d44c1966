"""Torch modules."""

from convexsnn.kernels.types import State
from convexsnn.layers.convex import ConvexSNN, Run

__all__ = ["ConvexSNN", "Run", "State"]
