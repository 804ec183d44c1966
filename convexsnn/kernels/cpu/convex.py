"""The convex network's three kernels."""

from convexsnn.kernels.cpu.adjoint import adjoint
from convexsnn.kernels.cpu.events import events
from convexsnn.kernels.cpu.steps import steps

__all__ = ["adjoint", "events", "steps"]
