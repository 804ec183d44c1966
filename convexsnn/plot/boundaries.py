"""The two boundaries of a ``DaleSNN``."""

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.convex.steps_types import Clock
from convexsnn.kernels.convex.types import Window
from convexsnn.layers import DaleSNN
from convexsnn.plot._style import EXCITATORY, INHIBITORY, Bounds, numpy

_AROUND = 2.0  # jumps that are shown beyond the readout's path


def _path(layer: DaleSNN, x: Tensor, columns: slice) -> np.ndarray:
    """(y_E, y_I) after each step of a trial, from ``settle`` on."""
    clock = Clock.of_trial(Window(layer.settle, layer.duration), layer.dt, layer.delay_steps)
    state, path = None, []
    for _ in range(clock.length):
        state = layer.simulate(x[None, None], state).state
        path.append(state.readout[0, columns])
    return numpy(torch.stack(path[clock.start :]))


@torch.no_grad()
def crossing(ax: Axes, layer: DaleSNN, x: Tensor, *, output: int = 0, bounds: Bounds | None = None) -> Axes:
    """The boundaries of one output's populations in the plane of y_E and y_I, with the readout at their crossing.

    Each population fires on the shaded side of its boundary. The readout is drawn once a step, so a small ``dt`` shows
    its bounces best.

    Args:
        x: one input, ``(K,)``.
        bounds: ``((y_E low, y_E high), (y_I low, y_I high))``; by default, around the readout.
    """
    if not isinstance(layer, DaleSNN):
        raise ValueError(f"layer must be a DaleSNN, got {type(layer).__name__}")
    _checks.shape("x", x, layer.in_features)
    _checks.count("output", output, least=0)
    if output >= layer.out_features:
        raise ValueError(f"output must be below {layer.out_features}, got {output}")
    path = _path(layer, x, slice(2 * output, 2 * output + 2))
    if bounds is None:
        left, bottom = path.min(0) - _AROUND * layer.jump
        right, top = path.max(0) + _AROUND * layer.jump
        bounds = ((left, right), (bottom, top))
    across = np.array(bounds[0])
    bottom, _ = bounds[1]

    demands = (layer.forward_weight @ x.to(layer.threshold) - layer.firing_threshold).reshape(layer.out_features, -1)
    p, q = (float(part.max()) for part in demands[output].split([layer.num_excitatory, layer.num_inhibitory]))
    populations = (
        ("excitatory", EXCITATORY, p, layer.excitatory_slope),
        ("inhibitory", INHIBITORY, q, layer.inhibitory_slope),
    )
    for name, colour, height, slope in populations:
        line = height + slope * across
        ax.fill_between(across, line, min(bottom, line.min()), color=colour, alpha=0.15, linewidth=0)
        ax.plot(across, line, color=colour, label=f"{name} boundary")
    y_E = (p - q) / (layer.inhibitory_slope - layer.excitatory_slope)
    ax.plot(*path.T, color="darkorange", linewidth=0.6, label="readout")
    ax.plot(y_E, p + layer.excitatory_slope * y_E, "*", color="k", markersize=10, label="crossing")
    ax.set(xlim=bounds[0], ylim=bounds[1], xlabel="$y_E$", ylabel="$y_I$")
    ax.legend(loc="upper left", fontsize=8)
    return ax
