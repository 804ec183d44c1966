"""The constraints of a layer with two outputs, and its readout among them."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from convexsnn import _checks, _weights
from convexsnn._arrays import Array
from convexsnn.kernels.convex.reference.network import is_aligned
from convexsnn.layers import ConvexSNN, DynamicSNN, Run
from convexsnn.plot._style import Bounds, colours, grid, numpy


def _shade(ax: Axes, points: Array, demand: Array, encoder: Array, alpha: float = 0.2) -> None:
    """Each neuron's side of ``encoder @ point = demand``, on which it fires."""
    axes = points.transpose(2, 0, 1)
    for neuron, row in enumerate(encoder):
        excess = demand[neuron] - points @ row
        if excess.max() > 0:
            ax.contourf(*axes, excess, levels=[0, 2 * excess.max()], colors=[colours(neuron)], alpha=alpha)
        if excess.max() > 0 > excess.min():
            ax.contour(*axes, excess, levels=[0], colors=[colours(neuron)], linewidths=1.2)


@torch.no_grad()
def bounding_box(ax: Axes, layer: DynamicSNN, run: Run, *, silenced: Any = None, item: int = 0) -> Axes:
    """The box within which a network of two dimensions keeps its readout, around its own z. Each wall is a neuron.

    Args:
        run: it must have recorded the voltage, from which the readout's place in the box is found.
        silenced: ``(N,)`` bool, the neurons whose walls are left out.
    """
    if not isinstance(layer, DynamicSNN) or layer.out_features != 2:
        raise ValueError("layer must be a DynamicSNN with 2 dimensions")
    if run.voltage is None or not len(run.voltage):
        raise ValueError("run holds no voltage: simulate with record=('voltage',)")
    if not 0 <= item < run.voltage.shape[1]:
        raise ValueError(f"item must be below the batch size {run.voltage.shape[1]}, got {item}")
    encoder, threshold = numpy(layer.encoder), numpy(layer.threshold)
    path = -numpy(run.voltage[:, item]) @ np.linalg.pinv(encoder).T
    if silenced is not None:
        threshold = np.where(numpy(_checks.mask("silenced", silenced, len(encoder), _checks.CPU)), np.inf, threshold)
    across, up = np.abs(path).max(0) + layer.jump / 2 * numpy(layer.scale)
    bounds = (-across, across), (-up, up)
    _shade(ax, numpy(grid(bounds, 20)), -threshold, encoder, alpha=min(0.2, 2 / len(encoder)))
    ax.plot(*path.T, ".", color="darkorange", markersize=2)
    ax.set(xlim=bounds[0], ylim=bounds[1], xlabel="$y_1 - z_1$", ylabel="$y_2 - z_2$")
    return ax


@torch.no_grad()
def feasible_set(
    ax: Axes, layer: ConvexSNN, x: Tensor, run: Run | None = None, *, bounds: Bounds | None = None
) -> Axes:
    """Shade what each neuron forbids, over the objective's contours, with the readout bouncing in the rest.

    Args:
        x: one input, ``(K,)``.
        run: its first item is drawn. By default a trial is simulated.
        bounds: ``((y1 low, y1 high), (y2 low, y2 high))``; by default, around the readout.
    """
    if not isinstance(layer, ConvexSNN):
        raise ValueError(
            f"layer must be a ConvexSNN, got {type(layer).__name__}; "
            "plot.crossing draws a DaleSNN, and plot.bounding_box a DynamicSNN"
        )
    if layer.out_features != 2:
        raise ValueError(f"layer must have 2 outputs, got {layer.out_features}")
    _checks.shape("x", x, layer.in_features)
    _weights.refresh(layer)
    if run is None:
        run = layer.simulate(x.expand(round(layer.duration / layer.dt), 1, -1))
    path = numpy(run.readout[:, 0])
    if bounds is None:
        reach = 0.9 * np.ptp(path, axis=0).max() + 3 * layer.jump
        a, b = (path.min(0) + path.max(0)) / 2
        bounds = ((a - reach, a + reach), (b - reach, b + reach))
    points = numpy(grid(bounds, 60))
    axes = points.transpose(2, 0, 1)
    objective = layer.leak / 2 * (points**2).sum(-1) + points @ numpy(layer.bias)
    ax.contour(*axes, objective, levels=10, colors="0.6", linestyles="dashed", linewidths=0.7)
    demand = numpy(layer.forward_weight @ x.to(layer.threshold) - layer.threshold)
    _shade(ax, points, demand, numpy(layer.encoder))
    ax.plot(*path.T, color="darkorange", linewidth=1, label="readout")
    if is_aligned(layer.encoder, layer.decoder):
        ax.plot(*numpy(layer.optimum(x)), "*", color="crimson", markersize=12, label="optimum")
    ax.set(xlim=bounds[0], ylim=bounds[1], xlabel="$y_1$", ylabel="$y_2$", aspect="equal")
    ax.legend(loc="upper right", fontsize=8)
    return ax
