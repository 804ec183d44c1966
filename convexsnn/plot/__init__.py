"""Each function draws on the matplotlib Axes that it is given, and returns it."""

from convexsnn.plot.activity import raster, traces
from convexsnn.plot.boundaries import crossing
from convexsnn.plot.functions import active_regions
from convexsnn.plot.partitions import partition
from convexsnn.plot.program import bounding_box, feasible_set
from convexsnn.plot.solving import convergence, solver_raster

__all__ = [
    "active_regions",
    "bounding_box",
    "convergence",
    "crossing",
    "feasible_set",
    "partition",
    "raster",
    "solver_raster",
    "traces",
]
