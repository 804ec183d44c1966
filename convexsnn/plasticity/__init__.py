"""Local learning rules, as hooks on torch optimizers."""

from convexsnn.plasticity.boundary import BoundaryRule

__all__ = ["BoundaryRule"]
