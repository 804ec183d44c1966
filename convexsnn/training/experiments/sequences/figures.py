"""What a network does on one sequence, and how much its neurons fire."""

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from convexsnn import plot
from convexsnn._labels import as_written
from convexsnn.layers import NetworkRun
from convexsnn.training.experiments.common import new_figure
from convexsnn.training.experiments.sequences.data import NO_LABEL

_MOST_NAMED = 12  # classes in a legend
_LEAST_ROWS = 200  # of the input as an image, or smoothing it in time would blur its channels too


def raster(x: Tensor, run: NetworkRun, labels: Tensor, classes: list[str], each_step: bool) -> Figure:
    """For one item: its input ``(time, K)``, each layer's spikes, and the classes' probabilities."""
    layers, steps = run.spikes, len(x)
    figure, (top, *middle, bottom) = new_figure(10, 1.7 * (len(layers) + 2), len(layers) + 2, 1, sharex=True)
    values = x.T.cpu().double().numpy()
    reach = np.abs(values).max() or 1
    extent = (-0.5, steps - 0.5, -0.5, len(values) - 0.5)
    bands = values.repeat(max(_LEAST_ROWS // len(values), 1), axis=0)
    top.imshow(bands, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", origin="lower", extent=extent)
    top.set_ylabel("input")
    top.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    for depth, (ax, spikes) in enumerate(zip(middle, layers, strict=True), start=1):
        plot.raster(ax, spikes, markersize=2, markeredgewidth=0.6).set(xlabel="", ylabel=f"layer {depth}")
    names = list(map(as_written, classes)) if len(classes) <= _MOST_NAMED else None
    plot.traces(bottom, run.output[:, 0].softmax(1), labels=names).set(ylabel="probability", ylim=(0, 1.15))
    if each_step:
        for label, line in enumerate(list(bottom.lines)):
            when = (labels == label).nonzero()[:, 0].cpu()
            bottom.plot(when, np.full(len(when), 1.08), "|", color=line.get_color())
        bottom.set_title("The band shows the true classes", fontsize=9)
    else:
        name = as_written(classes[int(labels[labels != NO_LABEL][0])])
        top.set_title(f"An item of class {name}")
    return figure


def firing_rates(rates: Tensor) -> Figure:
    """From ``(layers, N)``."""
    figure, ax = new_figure(6, 3.5)
    for depth, layer in enumerate(rates.cpu(), start=1):
        ax.plot(layer.sort(descending=True).values, ".-", label=f"layer {depth}: mean {layer.mean():.3f}")
    ax.set(xlabel="neuron, by its rate", ylabel="spikes a step", ylim=(0, None), title="Firing rates on the test data")
    ax.legend()
    return figure
