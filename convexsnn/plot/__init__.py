"""Each function draws on the matplotlib Axes that it is given, and returns it."""

from convexsnn.plot.activity import raster, traces
from convexsnn.plot.functions import active_regions
from convexsnn.plot.program import feasible_set

__all__ = ["active_regions", "feasible_set", "raster", "traces"]
