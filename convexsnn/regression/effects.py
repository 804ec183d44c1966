"""A figure of how each column moves a fitted function."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from convexsnn._arrays import Array
from convexsnn._labels import as_written
from convexsnn.regression.planes import Planes
from convexsnn.tables.encoding import Column, Encoding

_ROWS, _POINTS = 100, 40  # that are averaged over; along a curve
_MOST_PANELS, _PANELS_A_ROW = 16, 4
_MOST_TICKS = 12


class _Effect(NamedTuple):
    column: Column
    grid: Array
    outputs: Array  # (grid, rows)
    seen: Array  # the rows' own values

    def size(self) -> float:
        return float(np.ptp(self.outputs, axis=0).mean())


def _effect(planes: Planes, x: Array, column: Column, place: int) -> _Effect:
    if column.categories:
        grid = np.array(column.categories, dtype=object)
    else:
        grid = np.linspace(column.lowest, column.highest, _POINTS)
    encoded = column.encode(grid, lambda *_: "")
    varied = np.repeat(x[None], len(grid), axis=0)
    varied[:, :, place : place + encoded.shape[1]] = encoded[:, None]
    return _Effect(column, grid, planes(varied.reshape(-1, x.shape[1])).reshape(len(grid), -1), x[:, place])


def _draw(ax: Axes, effect: _Effect) -> None:
    mean, (low, high) = effect.outputs.mean(1), np.quantile(effect.outputs, [0.1, 0.9], axis=1)
    if effect.column.categories:
        places, every = np.arange(len(mean)), math.ceil(len(mean) / _MOST_TICKS)
        ax.vlines(places, low, high, alpha=0.25, linewidth=6)
        ax.plot(places, mean, "o")
        names = [as_written(name[:16]) or "(empty)" for name in effect.grid[::every]]
        ax.set_xticks(places[::every], names, rotation=30, horizontalalignment="right")
        ax.margins(x=0.2)
    else:
        ax.fill_between(effect.grid, low, high, alpha=0.25, linewidth=0)
        ax.plot(effect.grid, mean)
        ax.plot(effect.seen, np.full(len(effect.seen), 0.02), "k|", alpha=0.3, transform=ax.get_xaxis_transform())
    ax.set_xlabel(as_written(effect.column.name))


def figure(
    planes: Planes, encoding: Encoding, x: Array, target: str, new_figure: Callable[..., Figure] = Figure
) -> Figure:
    """Partial dependence over some of the encoded rows ``x``, for the columns with the largest effects."""
    x = x[np.random.default_rng(0).permutation(len(x))[:_ROWS]]
    places = np.cumsum([0, *(len(column.features) for column in encoding.columns)])
    effects = [_effect(planes, x, column, place) for column, place in zip(encoding.columns, places, strict=False)]
    effects = sorted(effects, key=_Effect.size, reverse=True)[:_MOST_PANELS]
    down = math.ceil(len(effects) / _PANELS_A_ROW)
    across = math.ceil(len(effects) / down)
    drawn = new_figure(figsize=(max(2.8 * across, 6), 2.6 * down + 0.5), layout="constrained")
    axes = drawn.subplots(down, across, sharey=True, squeeze=False)
    for ax, effect in zip(axes.flat, effects, strict=False):
        _draw(ax, effect)
    for ax in axes.flat[len(effects) :]:
        ax.remove()
    drawn.supylabel(as_written(target), fontsize=10)
    drawn.suptitle("Each feature's effect: the mean over the rows, and their middle 80%", fontsize=10)
    return drawn
