"""Spikes and traces against time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from convexsnn.analysis.spikes import events_of
from convexsnn.layers import Run
from convexsnn.plot._style import EXCITATORY, INHIBITORY, numpy


def raster(
    ax: Axes, run: Run | Tensor, dt: float | None = None, *, item: int = 0, excitatory: Any = None, **style: Any
) -> Axes:
    """A tick for each spike of one item, against seconds, or against steps without ``dt``.

    Args:
        run: a run that recorded events or spikes, or spike counts ``(time, batch, N)``.
        excitatory: ``(N,)`` bool, as a ``DaleSNN`` has it. Those neurons are drawn in red, and the others in blue.
        style: passed to ``Axes.plot``.
    """
    events, (steps, batch, neurons) = events_of(run)
    if not 0 <= item < batch:
        raise ValueError(f"item must be below the batch size {batch}, got {item}")
    step, _, neuron = numpy(events[events[:, 1] == item]).T
    look = {"linestyle": "", "marker": "|", "color": "k", "markersize": min(max(150 / neurons, 2), 10), **style}
    if excitatory is None:
        ax.plot(step * (dt or 1), neuron, **look)
    else:
        excitatory = numpy(excitatory)
        if excitatory.shape != (neurons,) or excitatory.dtype != bool:
            raise ValueError(f"excitatory must be {neurons} bools, got {excitatory.dtype} {excitatory.shape}")
        for own, colour, label in ((excitatory, EXCITATORY, "excitatory"), (~excitatory, INHIBITORY, "inhibitory")):
            ax.plot(step[own[neuron]] * (dt or 1), neuron[own[neuron]], **{**look, "color": colour, "label": label})
    ax.set(
        xlim=(0, max(steps, 1) * (dt or 1)), ylim=(-1, neurons), xlabel="time (s)" if dt else "step", ylabel="neuron"
    )
    return ax


def traces(
    ax: Axes,
    values: Any,
    dt: float | None = None,
    *,
    labels: Sequence[str] | None = None,
    spacing: float = 0.0,
    **style: Any,
) -> Axes:
    """A line for each column of ``values``, ``(time,)`` or ``(time, n)``, each ``spacing`` above the last."""
    values = numpy(values)
    if values.ndim == 3 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim not in (1, 2):
        raise ValueError(f"values must have shape (time,) or (time, n), got {values.shape}: pick one item")
    values = values.reshape(len(values), -1)
    time = np.arange(len(values)) * (dt or 1)
    lines = ax.plot(time, values + spacing * np.arange(values.shape[1]), **{"linewidth": 0.9, **style})
    if labels is not None:
        ax.legend(lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
    ax.set(xlim=(0, max(len(values), 1) * (dt or 1)), xlabel="time (s)" if dt else "step")
    return ax
