"""The function that a layer computes."""

from typing import Any

import torch
from matplotlib.axes import Axes
from torch import Tensor

from convexsnn.geometry import convex_regions
from convexsnn.layers import ConvexSNN, DaleSNN
from convexsnn.layers.dale import check_population
from convexsnn.plot._style import Bounds, colours, grid, numpy
from convexsnn.plot.partitions import partition


def _winners(layer: ConvexSNN | DaleSNN, rates: Tensor, population: str | None) -> Tensor:
    if isinstance(layer, ConvexSNN):
        return torch.where(rates.amax(-1) > 0, rates.argmax(-1), -1)
    excitatory, inhibitory = (part.argmax(-1) for part in rates.split([layer.num_excitatory, layer.num_inhibitory], -1))
    if population is None:
        return excitatory * layer.num_inhibitory + inhibitory
    return excitatory if population == "excitatory" else layer.num_excitatory + inhibitory


@torch.no_grad()
def active_regions(
    ax: Axes,
    layer: ConvexSNN | DaleSNN,
    bounds: Bounds,
    *,
    levels: Any = 10,
    resolution: int = 160,
    population: str | None = None,
    exact: bool = False,
) -> Axes:
    """Contours of the spiking readout of a layer with two inputs and one output.

    The ground has the colour of the neuron that fires most, and is white where none fires. In a ``DaleSNN`` that is
    the neuron of one ``population``, "excitatory" or "inhibitory", or by default the pair of both. With ``exact``, the
    ground is the polygons of ``geometry.convex_regions``, in which a neuron sets the optimum, and not pixels of spikes.
    """
    if (layer.in_features, layer.out_features) != (2, 1):
        raise ValueError(f"layer must have 2 inputs and 1 output, got {layer.in_features} and {layer.out_features}")
    check_population(layer, population)
    points = grid(bounds, resolution)
    y, rates = layer.trial(points.to(layer.threshold))
    if exact:
        partition(ax, convex_regions(layer, bounds, population=population)).set_aspect("equal")
    else:
        ground = colours(_winners(layer, rates, population), pale=True)
        ax.imshow(ground, extent=(*bounds[0], *bounds[1]), origin="lower", interpolation="nearest")
    lines = ax.contour(*numpy(points).transpose(2, 0, 1), numpy(y[..., 0]), levels=levels, colors="k", linewidths=0.8)
    ax.clabel(lines, fontsize=7)
    ax.set(xlabel="$x_1$", ylabel="$x_2$")
    return ax
