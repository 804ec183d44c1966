"""Exact maps of a network's input space, on two-dimensional slices."""

from convexsnn.geometry.history import Partition, partition
from convexsnn.geometry.planes import Regions, convex_regions
from convexsnn.geometry.slices import Slice, slice_through

__all__ = ["Partition", "Regions", "Slice", "convex_regions", "partition", "slice_through"]
