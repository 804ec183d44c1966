"""Spiking layers that compute fitted planes, with a neuron for each.

A ``ConvexSNN`` is read from the start of its trial. A higher plane then brings every spike forward, so the readout
rises with it, and monotone planes give exactly monotone predictions. A ``DaleSNN``'s readout has no such order, which
is why monotone fits of any shape take two ``ConvexSNN`` layers instead.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from convexsnn._arrays import Array
from convexsnn.layers import ConvexSNN, DaleSNN, named
from convexsnn.layers.scaling import Affine, Shortcut
from convexsnn.regression.options import Options
from convexsnn.regression.planes import Planes

# Each term is scaled to at most _HIGHEST on the training rows. These then read it to a thousandth of that.
LAYER_OPTIONS = {"jump": 0.05, "leak": 2.0, "duration": 1.0, "settle": 0.0}
LIFT = 0.5  # of each readout above its rest, so that it has spikes to average even where its term is 0
_HIGHEST = 4.0
# A DaleSNN's error grows with its jump, and a long trial does not average it out. This costs the same spikes.
_FOR_DALE = {"jump": 0.4, "duration": 0.1, "settle": 0.1}
_ROWS_AT_ONCE = 4096


def _linear(weight: Array, bias: float) -> nn.Linear:
    linear = nn.utils.skip_init(nn.Linear, len(weight), 1, dtype=torch.float64)
    linear.load_state_dict({"weight": torch.tensor(weight[None]), "bias": torch.tensor([bias], dtype=torch.float64)})
    return linear


def _affine(**constants: Array) -> Affine:
    affine = Affine(len(constants["scale"]))
    affine.load_state_dict({name: torch.tensor(value) for name, value in constants.items()}, strict=False)
    return affine


def _maxout(terms: Array, lift: float, options: Mapping[str, Any]) -> ConvexSNN:
    """``lift + max(0, term·x)`` for each term."""
    planes = np.pad(terms, ((0, 0), (1, 0), (0, 0)))
    return named.maxout(planes[..., :-1], -(planes[..., -1] + lift), **options)


def _inhibitory(planes: Planes, scales: Array, lift: float, options: Mapping[str, Any]) -> nn.Module:
    highest, weights = _maxout(planes.terms / scales[:, None, None], lift, options), planes.sides * scales
    if np.isinf(planes.caps).all():
        return nn.Sequential(highest, _linear(weights, -lift * weights.sum()))
    caps = planes.caps / scales  # min(cap, h) is cap - max(0, cap - h)
    headroom = _maxout(np.column_stack([-np.eye(len(caps)), caps + lift])[:, None], lift, options)
    return nn.Sequential(highest, headroom, _linear(-weights, weights @ (caps + lift)))


def _dale(planes: Planes, scales: Array, options: Mapping[str, Any]) -> nn.Module:
    """Each output takes a rising and a falling term of similar size."""
    by_size = np.argsort(-scales)
    rising, falling = (by_size[planes.sides[by_size] == side] for side in (1, -1))
    _, count, width = planes.terms.shape
    outputs = max(len(rising), len(falling))
    both, sizes = np.zeros((2, outputs, 1 + count, width)), np.zeros((2, outputs))
    for kind, terms in enumerate((rising, falling)):
        both[kind, : len(terms), 1:] = planes.terms[terms]
        sizes[kind, : len(terms)] = scales[terms]
    scale = sizes.max(0)
    both /= scale[:, None, None]
    # Every second output is turned upside down, so that the small bias of their readouts cancels in the sum.
    both[:, 1::2], scale[1::2] = both[::-1, 1::2].copy(), -scale[1::2]
    excitatory, inhibitory = both

    def population(planes: Array) -> tuple[Array, Array]:
        return planes[..., :-1], -planes[..., -1]

    options = {name: value for name, value in options.items() if name in DaleSNN.OPTIONS}
    options |= {name: factor * options[name] for name, factor in _FOR_DALE.items()}
    layer = DaleSNN.from_weights(*population(excitatory), *population(inhibitory), offset=_HIGHEST + 1, **options)
    return nn.Sequential(layer, _linear(scale, 0.0))


@torch.no_grad()
def predict(model: nn.Module, x: Array) -> Array:
    """Of a model from ``build``, a few rows at a time, since a trial also gives every neuron's rate."""
    return torch.cat([model(rows) for rows in torch.from_numpy(x).split(_ROWS_AT_ONCE)])[:, 0].numpy()


def build(planes: Planes, asked: Options, options: Mapping[str, Any] = LAYER_OPTIONS, lift: float = LIFT) -> nn.Module:
    """A module from ``(*, K)`` to ``(*, 1)`` in the user's units. The line is added by linear algebra."""
    dale = asked.shape == "any" and not asked.signs.any()
    steepest = np.linalg.norm(planes.terms[..., :-1], axis=2).max(1, initial=0)
    scales = np.maximum(steepest, planes.peaks / _HIGHEST)  # the first keeps rows just outside the data as cheap
    if not len(scales):  # the line won, and a flat term without weight stands in
        flat = np.zeros((1, 0, len(planes.line)))
        planes, scales = planes._replace(terms=flat, sides=np.ones(1), caps=np.full(1, np.inf)), np.ones(1)
    body: Any = _dale(planes, scales, options) if dale else _inhibitory(planes, scales, lift, options)
    if not planes.terms.any():
        for parameter in body[-1].parameters():
            nn.init.zeros_(parameter)
    return nn.Sequential(
        _affine(before=planes.inputs.centre, scale=planes.inputs.factor),
        Shortcut(body, _linear(planes.line[:-1], planes.line[-1])),
        _affine(scale=planes.output.deviation, after=planes.output.centre),
    ).eval()
