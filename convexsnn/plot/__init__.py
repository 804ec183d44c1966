"""Each function draws on the matplotlib Axes that it is given, and returns it."""

from convexsnn.plot.functions import active_regions

__all__ = ["active_regions"]
