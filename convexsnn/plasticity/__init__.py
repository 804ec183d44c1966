"""Local learning rules, as hooks on torch optimizers."""

from convexsnn.plasticity.boundary import BoundaryRule
from convexsnn.plasticity.stdp import STDP

__all__ = ["STDP", "BoundaryRule"]
