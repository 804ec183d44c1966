"""The regions of constant spike history of a LIF network (Casco-Rodriguez 2025).

Within such a region every voltage is affine in the slice's coordinates, so each neuron at each step cuts
it with at most one line. The affine voltages are carried forward with the regions.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn._arrays import Array
from convexsnn.geometry import _affine
from convexsnn.geometry._cutting import cut
from convexsnn.geometry._polygons import Tiling, float64, unit_slice


class _Tree:
    """The cuts so far. ``links`` holds the root, then two branches a node; ``~r`` stands for region r."""

    def __init__(self) -> None:
        self.lines, self.links, self.leaves = np.empty((0, 3)), np.array([~0]), np.array([0])

    def grow(self, pieces: Array, nodes: Array) -> None:
        def link(parent: Array, above: Array, branch: Array) -> Array:
            return np.where(above < 0, self.leaves[parent], 1 + 2 * (len(self.lines) + above) + branch)

        self.links = np.concatenate([self.links, np.zeros(2 * len(nodes), np.int64)])
        self.links[link(*nodes[:, 3:].astype(np.int64).T)] = len(self.lines) + np.arange(len(nodes))
        self.leaves = link(*pieces[:, 1:].T)
        self.links[self.leaves] = ~np.arange(len(pieces))
        self.lines = np.concatenate([self.lines, nodes[:, :3]])

    def find(self, points: Array) -> Array:
        node = np.full(len(points), self.links[0])
        moving = np.flatnonzero(node >= 0)
        while len(moving):
            line = self.lines[node[moving]]
            above = (line[:, :2] * points[moving]).sum(1) + line[:, 2] > 0
            node[moving] = self.links[1 + 2 * node[moving] + above]
            moving = moving[node[moving] >= 0]
        return ~node


class Partition(Tiling):
    """Convex polygons, in each of which every neuron fires at the same steps.

    Attributes:
        spikes: ``(regions, time, neurons)`` float32, with the layers side by side.
        sizes: the number of neurons in each layer.
    """

    def __init__(
        self, vertices: Array, ends: Array, box: Tensor, tree: _Tree, spikes: Tensor, sizes: list[int]
    ) -> None:
        super().__init__(vertices, ends, box)
        self._tree, self.spikes, self.sizes = tree, spikes, sizes

    @functools.cached_property
    def edges(self) -> list[Tensor]:
        """For each polygon, the (layer, neuron, step) that made the edge from each vertex to the next.

        An edge on the bounds has (-1, -1, -1). Where cuts coincide, the earliest is named.
        """
        table = torch.tensor([(layer, neuron) for layer, size in enumerate(self.sizes) for neuron in range(size)])
        makers = torch.cat([table[self._labels % len(table)], self._labels[:, None] // len(table)], dim=1)
        return self._each(torch.where(self._labels[:, None] < 0, -1, makers))

    def _find(self, points: Array) -> Array:
        return self._tree.find(points)


@torch.no_grad()
def partition(
    net: nn.Module, projection: Any, bounds: Any, offset: Any = None, *, max_regions: int = 1_000_000
) -> Partition:
    """The exact regions of the slice ``x = offset + projection @ point``, from rest, in float64.

    Args:
        net: a ``LIF``, a ``LIFNetwork``, or a ``Stack`` of ``LIF``, ``Neurons`` and ``nn.Linear``. What follows its
            last spikes does not matter.
        projection: ``(time, K, 2)``.
        bounds: ``((x0, x1), (y0, y1))``, the points to cover.
        offset: ``(time, K)``.
        max_regions: past this many, stop with a ``ValueError``.
    """
    _checks.count("max_regions", max_regions)
    features = _affine.in_features(net)
    box, x = unit_slice(float64("projection", projection, "time", features, 2), bounds, offset)
    layers = _affine.layers_of(net, x)
    sizes = [layer.size for layer in layers]
    vertices, ends = np.array([[0.0, 0, -1], [1, 0, -1], [1, 1, -1], [0, 1, -1]]), np.array([4])
    tree, history, label = _Tree(), [], 0
    for t in range(len(x)):
        spikes = None
        for layer in layers:
            lines = layer.lines(t, spikes)
            if not np.isfinite(lines.sum()):
                raise ValueError("The voltages overflowed: rescale projection or bounds")
            vertices, pieces, spikes, nodes = cut(vertices, ends, lines, label, max_regions)
            if len(pieces) > max_regions:
                raise ValueError(
                    f"The slice has more than max_regions={max_regions:,} regions by step {t + 1} of {len(x)}: "
                    "narrow the bounds, take fewer steps, or raise max_regions"
                )
            ends, parents, label = pieces[:, 0].copy(), pieces[:, 1].copy(), label + spikes.shape[1]
            tree.grow(pieces, nodes)
            history.append((parents, spikes))
            for other in layers:
                other.owner = other.owner[parents]
            layer.fired(parents, spikes)

    table, ancestors = np.empty((len(ends), label), np.float32), np.arange(len(ends))
    for parents, spikes in reversed(history):
        table[:, label - spikes.shape[1] : label] = spikes[ancestors]
        ancestors, label = parents[ancestors], label - spikes.shape[1]
    return Partition(vertices, ends, box, tree, torch.from_numpy(table).reshape(len(ends), len(x), sum(sizes)), sizes)
