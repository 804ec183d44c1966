"""The pixel classifier's last figure, after the paper's: irregular spikes in tight balance, while neurons are lost."""

from typing import Any, NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from convexsnn import analysis, plot
from convexsnn.kernels.types import AnyState
from convexsnn.layers import ConvexSNN, Run

_COLOURS = ("tab:orange", "tab:green", "tab:purple")  # of the example neurons
_RANKS = (0, 1 / 30, 1 / 8)  # their places by rate, as shares of the layer: the busiest, a busy one and a quiet one
_DRAWN_EVERY = 1e-3  # seconds. The whole run's traces have no room for more points.
_ZOOM = 0.25  # seconds, in which single inhibitory spikes can be told apart


class Loss(NamedTuple):
    step: int
    neurons: Tensor  # bool


def _draw(ax: Axes, values: Tensor, dt: float, **options: Any) -> None:
    every = max(1, round(_DRAWN_EVERY / dt))
    plot.traces(ax, values[::every], dt * every, **options)


def _raster(ax: Axes, run: Run, dt: float, examples: dict[int, Tensor], loss: Loss) -> None:
    plot.raster(ax, run, dt)
    ends = loss.step * dt, len(run.readout) * dt
    ax.hlines(loss.neurons.nonzero()[:, 0], *ends, color="mistyrose", linewidth=0.7, zorder=0, label="silenced")
    for (neuron, steps), colour in zip(examples.items(), _COLOURS, strict=False):
        look: dict[str, Any] = {"color": colour, "markersize": 8, "markeredgewidth": 1.2}
        ax.plot(steps * dt, torch.full_like(steps, neuron), "|", label=f"neuron {neuron}", **look)
    legend = ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
    legend.get_lines()[0].set_linewidth(5)


def _voltages(ax: Axes, voltages: Tensor, dt: float, examples: dict[int, Tensor]) -> None:
    """Each neuron's spikes are ticks in a row above the traces."""
    ax.set_prop_cycle(color=_COLOURS)
    _draw(ax, voltages, dt, labels=[f"neuron {neuron}" for neuron in examples], linewidth=0.5)
    top = float(voltages.max())
    row_height = (top - float(voltages.min())) / 12
    for row, (steps, colour) in enumerate(zip(examples.values(), _COLOURS, strict=False), start=1):
        ax.plot(steps * dt, torch.full(steps.shape, top + row * row_height), "|", color=colour, markersize=5)


def _currents(whole: Axes, zoom: Axes, pair: Tensor, dt: float, steps: Tensor, colour: str) -> None:
    """``pair`` is a neuron's inhibition and excitation. The zoom is on the time in which it fires most."""
    length = min(round(_ZOOM / dt), len(pair))
    following = torch.searchsorted(steps, steps + length) - torch.arange(len(steps))
    first = int(steps[following.argmax()]) if len(steps) else 0
    first = min(max(first - length // 10, 0), len(pair) - length)
    for ax in (whole, zoom):
        ax.set_prop_cycle(color=["tab:blue", "tab:red"])
    _draw(whole, pair, dt, linewidth=0.7)
    whole.axvspan(first * dt, (first + length) * dt, color="0.85", zorder=0)
    shown = pair[first : first + length]
    zoom.plot(torch.arange(first, first + length) * dt, shown, linewidth=0.8, label=["inhibition", "excitation"])
    inside = steps[(steps >= first) & (steps < first + length)]
    zoom.plot(inside * dt, torch.full(inside.shape, 0.93), "|", color=colour, transform=zoom.get_xaxis_transform())
    zoom.margins(x=0, y=0.2)
    zoom.tick_params(labelsize=8)


def figure(layer: ConvexSNN, x: Tensor, run: Run, start: AnyState, loss: Loss) -> Figure:
    """Of one item's run from ``start``, which has recorded its events and its voltage."""
    assert run.events is not None and run.voltage is not None
    dt = layer.dt
    step, _, neuron = run.events.T
    by_rate = torch.bincount(neuron[step >= loss.step], minlength=layer.num_neurons).argsort(descending=True)
    chosen = by_rate[[max(int(share * layer.num_neurons), place) for place, share in enumerate(_RANKS)]]
    examples = {each: step[neuron == each].sort().values for each in chosen.tolist()}
    excitation, inhibition = analysis.currents(layer, x, run, chosen, state=start)

    drawn = Figure(figsize=(14, 11))
    spacing = {"left": 0.05, "right": 0.99, "bottom": 0.05, "top": 0.97, "hspace": 0.22, "wspace": 0.07}
    grid = drawn.add_gridspec(7, 2, height_ratios=[1.2, 2, 3, 2, 1.2, 1.2, 1.2], width_ratios=[4.5, 1], **spacing)
    stimulus, readout, raster, voltage, *balances = axes = [drawn.add_subplot(grid[row, 0]) for row in range(7)]
    zooms = [drawn.add_subplot(grid[row, 1]) for row in range(len(axes) - len(balances), len(axes))]
    _draw(stimulus, x, dt, labels=["pixel 1", "pixel 2", "pixel 3"], spacing=1.6)
    _draw(readout, run.readout, dt, labels=[f"{number:03b}" for number in range(1, 8)])
    _raster(raster, run, dt, examples, loss)
    _voltages(voltage, run.voltage[..., chosen] - layer.threshold[chosen], dt, examples)
    pairs = torch.stack([inhibition[:, 0], excitation[:, 0]], dim=2).unbind(1)
    for whole, zoom, pair, steps, colour in zip(balances, zooms, pairs, examples.values(), _COLOURS, strict=True):
        _currents(whole, zoom, pair, dt, steps, colour)

    names = ["stimulus", "readout", "neuron", "voltage − T", *(f"neuron {each}" for each in examples)]
    for ax, name in zip(axes, names, strict=True):
        ax.axvline(loss.step * dt, color="0.4", linestyle="dashed")
        ax.set(ylabel=name, xlabel="")
        ax.tick_params(labelbottom=ax is axes[-1])
    stimulus.set(title=f"{loss.neurons.float().mean():.0%} of the neurons are silenced at the dashed line", yticks=[])
    zooms[0].set_title("Tight balance, in the grey bands", fontsize=10)
    zooms[-1].legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, fontsize=8, frameon=False)
    axes[-1].set_xlabel("time (s)")
    return drawn
