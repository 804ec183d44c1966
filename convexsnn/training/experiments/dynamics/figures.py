"""Free runs beside the truth."""

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from convexsnn._labels import as_written
from convexsnn.training.experiments.common import new_figure

_MOST_CHANNELS = 4
_LOOKS = {"recorded": ("k", 2.0), "spikes": ("darkorange", 1.0), "linear model": ("steelblue", 0.7)}


def _limits(values: Tensor) -> tuple[float, float]:
    """With room for a model that strays, but not for one that diverges."""
    low, high = float(values.min()), float(values.max())
    room = 0.25 * (high - low) or 1.0
    return low - room, high + room


def trajectories(runs: list[Tensor], names: list[str], dt: float) -> Figure:
    """Of the recording, the network and the linear model, each ``(time, runs, M)``."""
    channels, shown = min(len(names), _MOST_CHANNELS), min(runs[0].shape[1], 2)
    figure, axes = new_figure(13, 1.2 + 1.9 * channels, channels, shown, squeeze=False, sharex=True, sharey="row")
    for (channel, run), ax in np.ndenumerate(axes):
        for (label, (colour, width)), y in zip(_LOOKS.items(), runs, strict=True):
            ax.plot(dt * np.arange(len(y)), y[:, run, channel], color=colour, linewidth=width, label=label)
        ax.set(ylim=_limits(runs[0][:, :shown, channel]), xlabel="time", ylabel=as_written(names[channel]))
        ax.label_outer()
    figure.suptitle("Free runs on recordings that learning did not see")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def portraits(runs: list[Tensor], names: list[str], lag: int) -> Figure:
    """The first channel against the last; or, if there is only one, against itself ``lag`` samples before."""
    figure, axes = new_figure(13, 4.4, 1, 3, sharex=True, sharey=True)
    lag = min(lag, len(runs[0]) - 1) if len(names) == 1 else 0
    across = as_written(names[0]) + (f", {lag} samples before" if lag else "")
    for ax, (label, (colour, _)), y in zip(axes, _LOOKS.items(), runs, strict=True):
        ax.plot(y[: len(y) - lag, :, 0], y[lag:, :, -1], color=colour, linewidth=0.4)
        ax.set(title=label.capitalize(), xlabel=across)
    axes[0].set(xlim=_limits(runs[0][..., 0]), ylim=_limits(runs[0][..., -1]), ylabel=as_written(names[-1]))
    return figure
