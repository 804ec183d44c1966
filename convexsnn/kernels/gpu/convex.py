"""The convex network's three kernels."""

from convexsnn.kernels.gpu.adjoint import adjoint
from convexsnn.kernels.gpu.events import events
from convexsnn.kernels.gpu.steps import steps

__all__ = ["adjoint", "events", "steps"]
