"""Maps of the input space."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from convexsnn import _checks
from convexsnn.geometry import Partition, Regions
from convexsnn.plot._style import colours, numpy


def region_colours(labels: Any) -> Any:
    """The RGB colour, from 0 to 1, in which ``partition`` fills a region with each label."""
    return colours(labels, pale=True)


def partition(
    ax: Axes, part: Partition | Regions, color: Any = "region", *, points: Any = None, labels: Any = None
) -> Axes:
    """Fill the regions, with data on top.

    Args:
        color: "region"; "spikes", for their total count; "class", for the last layer's neuron that fires
            most, or with one neuron whether it fires at all; or an integer class for each region.
        points: ``(n, 2)``, in the slice's coordinates.
        labels: their integer classes.
    """
    polygons = PolyCollection([numpy(polygon) for polygon in part.polygons], edgecolors="0.25")
    polygons.set_linewidth(min(0.5, 12 / len(part) ** 0.5))
    if not isinstance(color, str):
        if numpy(color).shape != (len(part),):
            raise ValueError(f"color must have one class for each of the {len(part)} regions, got {numpy(color).shape}")
        classes = color
    elif isinstance(part, Regions):
        _checks.choice("color, for a ConvexSNN's regions,", color, ("region",))
        classes = part.neurons if part.neurons.dim() == 1 else np.arange(len(part))
    else:
        _checks.choice("color", color, ("region", "spikes", "class"))
        counts = part.spikes[..., -part.sizes[-1] :].sum(1)
        classes = (
            np.arange(len(part)) if color != "class" else counts.argmax(1) if counts.shape[1] > 1 else counts[:, 0] > 0
        )
    if isinstance(part, Partition) and isinstance(color, str) and color == "spikes":
        polygons.set_array(numpy(part.spikes.sum((1, 2))))
        ax.figure.colorbar(polygons, ax=ax, label="spikes")
    else:
        polygons.set_facecolor(region_colours(classes).tolist())
    ax.add_collection(polygons)
    if points is not None:
        ink = "k" if labels is None else colours(labels)
        x, y = numpy(points).T
        ax.scatter(x, y, c=ink, s=14, edgecolors="k", linewidths=0.4)
    ax.set(xlim=part.bounds[0], ylim=part.bounds[1])
    return ax
