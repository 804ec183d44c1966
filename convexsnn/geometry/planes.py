"""The linear pieces of a ``ConvexSNN`` or a ``DaleSNN`` with one output."""

from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks, _weights
from convexsnn._arrays import Array
from convexsnn.geometry._cutting import envelope
from convexsnn.geometry._polygons import Tiling, float64, unit_slice
from convexsnn.layers import ConvexSNN, DaleSNN
from convexsnn.layers._stepped import is_set
from convexsnn.layers.dale import check_population


class Regions(Tiling):
    """Convex polygons, in each of which one neuron sets the optimum.

    Attributes:
        neurons: that neuron, ``(regions,)``; -1 where none fires. For both populations of a ``DaleSNN`` it is
            ``(regions, 2)``, with the excitatory and the inhibitory neuron.
    """

    def __init__(self, planes: Tensor, names: Tensor, box: Tensor) -> None:
        vertices, ends, owners = envelope(planes.numpy())
        super().__init__(vertices, ends, box)
        self.neurons, self._planes = names[owners], planes[owners].numpy()

    def _find(self, points: Array) -> Array:
        return (points @ self._planes[:, :2].T + self._planes[:, 2]).argmax(1)


def _planes(layer: ConvexSNN | DaleSNN, x: Tensor) -> Tensor:
    """Each neuron's ``Fx - T`` as (a, b, c) on the unit square."""
    F, T = (value.cpu().double() for value in (layer.forward_weight, layer.threshold))
    _checks.finite(forward_weight=F, threshold=T)
    return F @ x - torch.nn.functional.pad(T[:, None], (2, 0))


def _of_convex(layer: ConvexSNN, x: Tensor) -> tuple[Tensor, Tensor]:
    G, b = (value.cpu().double() for value in (layer.encoder, layer.bias))
    _checks.finite(encoder=G, bias=b)
    planes = _planes(layer, x) / G
    if not layer.leak:
        return planes, torch.arange(len(G))
    return torch.cat([G.new_tensor([[0, 0, -b.item() / layer.leak]]), planes]), torch.arange(-1, len(G))


def _of_dale(layer: DaleSNN, x: Tensor, population: str | None) -> tuple[Tensor, Tensor]:
    planes = _planes(layer, x)
    excitatory, inhibitory = torch.arange(layer.num_neurons).split([layer.num_excitatory, layer.num_inhibitory])
    if population is not None:
        names = excitatory if population == "excitatory" else inhibitory
        return planes[names], names
    names = torch.cartesian_prod(excitatory, inhibitory)  # two planes lead their populations where their sum leads
    return planes[names].sum(1), names


@torch.no_grad()
def convex_regions(
    layer: ConvexSNN | DaleSNN,
    bounds: Any,
    projection: Any = None,
    offset: Any = None,
    *,
    population: str | None = None,
) -> Regions:
    """The regions of ``max(-b/λ, max_i (F_i·x - T_i) / G_i)`` on the slice ``x = offset + projection @ point``.

    Args:
        projection: ``(K, 2)``. It may be left out for two inputs.
        population: for a ``DaleSNN``, "excitatory" or "inhibitory". By default both cut the slice, which gives the
            regions on which its output is linear.
    """
    if not isinstance(layer, (ConvexSNN, DaleSNN)) or layer.out_features != 1:
        raise ValueError("layer must be a DaleSNN or a ConvexSNN with one output")
    if is_set(layer.spike_cost) or (isinstance(layer, ConvexSNN) and (layer.encoder <= 0).any()):
        raise ValueError("layer must have one output, G > 0 and no spike_cost, or be a DaleSNN with no spike_cost")
    check_population(layer, population)
    if projection is None and layer.in_features != 2:
        raise ValueError(f"projection is needed, with shape ({layer.in_features}, 2), unless the layer has two inputs")
    projection = float64("projection", torch.eye(2) if projection is None else projection, layer.in_features, 2)
    box, x = unit_slice(projection, bounds, offset)
    _weights.refresh(layer)
    planes, names = _of_convex(layer, x) if isinstance(layer, ConvexSNN) else _of_dale(layer, x, population)
    return Regions(planes, names, box)
