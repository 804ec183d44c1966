"""Convex polygons that tile a rectangle."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn._arrays import Array


def float64(name: str, value: Any, *axes: int | str) -> Tensor:
    tensor = _checks.as_tensor(name, value).cpu().double()
    _checks.shape(name, tensor, *axes)
    _checks.finite(**{name: tensor})
    return tensor


def unit_slice(projection: Tensor, bounds: Any, offset: Any) -> tuple[Tensor, Tensor]:
    """The checked bounds, and each input as (a, b, c) on its last axis, for ``ap + bq + c`` on the unit square."""
    box = float64("bounds", bounds, 2, 2)
    if not (box[:, 0] < box[:, 1]).all():
        raise ValueError(f"bounds must be ((x0, x1), (y0, y1)) with x0 < x1 and y0 < y1, got {box.tolist()}")
    origin = projection @ box[:, 0]
    if offset is not None:
        origin = origin + float64("offset", offset, *projection.shape[:-1])
    return box, torch.cat([projection * box.diff()[:, 0], origin[..., None]], dim=-1)


class Tiling:
    def __init__(self, vertices: Array, ends: Array, box: Tensor) -> None:
        self._box, self._unit = box, torch.from_numpy(vertices[:, :2].copy())
        self._labels, self._sizes = torch.from_numpy(vertices[:, 2]).long(), torch.from_numpy(np.diff(ends, prepend=0))
        (x0, x1), (y0, y1) = box.tolist()
        self.bounds = ((x0, x1), (y0, y1))

    def __len__(self) -> int:
        return len(self._sizes)

    def _each(self, values: Tensor) -> list[Tensor]:
        return list(values.split(self._sizes.tolist()))

    def _sum(self, values: Tensor) -> Tensor:
        owners = torch.repeat_interleave(self._sizes)
        return values.new_zeros(len(self), *values.shape[1:]).index_add_(0, owners, values)

    @functools.cached_property
    def polygons(self) -> list[Tensor]:
        """Each region's vertices, ``(V, 2)`` float64, counter-clockwise."""
        return self._each(torch.lerp(self._box[:, 0], self._box[:, 1], self._unit))

    @property
    def centers(self) -> Tensor:
        """A point inside each region, ``(regions, 2)``."""
        return torch.lerp(self._box[:, 0], self._box[:, 1], self._sum(self._unit) / self._sizes[:, None])

    @property
    def areas(self) -> Tensor:
        first = (self._sizes.cumsum(0) - self._sizes).repeat_interleave(self._sizes)
        spokes = self._unit - self._unit[first]  # zero at each polygon's first vertex, which closes the one before
        following = spokes.roll(-1, 0)
        return self._sum(spokes[:, 0] * following[:, 1] - spokes[:, 1] * following[:, 0]) * self._box.diff().prod() / 2

    def locate(self, points: Any) -> Tensor:
        """The region of each point ``(*, 2)``, and -1 outside the bounds."""
        points = _checks.as_tensor("points", points).cpu().double()
        _checks.real_input("points", points, 2, points.device)
        _checks.finite(points=points)
        found = self._find(((points.reshape(-1, 2) - self._box[:, 0]) / self._box.diff()[:, 0]).numpy())
        inside = ((points >= self._box[:, 0]) & (points <= self._box[:, 1])).all(-1)
        return torch.where(inside, torch.from_numpy(found).reshape(inside.shape), -1)

    def _find(self, points: Array) -> Array:
        raise NotImplementedError
