"""The linear pieces of a one-output ``ConvexSNN``."""

from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks, _weights
from convexsnn._arrays import Array
from convexsnn.geometry._cutting import envelope
from convexsnn.geometry._polygons import Tiling, float64, unit_slice
from convexsnn.layers import ConvexSNN


class Regions(Tiling):
    """Convex polygons, in each of which one neuron sets the optimum.

    Attributes:
        neurons: that neuron, ``(regions,)``; -1 where none fires.
    """

    def __init__(self, planes: Tensor, names: Tensor, box: Tensor) -> None:
        vertices, ends, owners = envelope(planes.numpy())
        super().__init__(vertices, ends, box)
        self.neurons, self._planes = names[owners], planes[owners].numpy()

    def _find(self, points: Array) -> Array:
        return (points @ self._planes[:, :2].T + self._planes[:, 2]).argmax(1)


@torch.no_grad()
def convex_regions(layer: ConvexSNN, bounds: Any, projection: Any = None, offset: Any = None) -> Regions:
    """The regions of ``max(-b/λ, max_i (F_i·x - T_i) / G_i)`` on the slice ``x = offset + projection @ point``.

    ``projection`` is ``(K, 2)``, and may be left out for two inputs.
    """
    if not isinstance(layer, ConvexSNN) or layer.out_features != 1 or layer.spike_cost or (layer.encoder <= 0).any():
        raise ValueError("layer must be a ConvexSNN with one output, G > 0 and no spike_cost")
    if projection is None and layer.in_features != 2:
        raise ValueError(f"projection is needed, with shape ({layer.in_features}, 2), unless the layer has two inputs")
    projection = float64("projection", torch.eye(2) if projection is None else projection, layer.in_features, 2)
    box, x = unit_slice(projection, bounds, offset)
    _weights.refresh(layer)
    F, G, T, b = (value.cpu().double() for value in (layer.forward_weight, layer.encoder, layer.threshold, layer.bias))
    _checks.finite(forward_weight=F, encoder=G, threshold=T, bias=b)
    planes, names = (F @ x - torch.nn.functional.pad(T[:, None], (2, 0))) / G, torch.arange(len(T))
    if layer.leak:
        planes, names = torch.cat([F.new_tensor([[0, 0, -b.item() / layer.leak]]), planes]), torch.arange(-1, len(T))
    return Regions(planes, names, box)
