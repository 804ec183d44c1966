"""Spiking networks that solve convex programs."""

from convexsnn import errors, surrogates
from convexsnn.layers import ConvexSNN, Run, State
from convexsnn.plasticity import BoundaryRule
from convexsnn.storage import load, save

__version__ = "0.1.0"
