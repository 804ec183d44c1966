"""Choosing a slice."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.geometry._polygons import float64


class Slice(NamedTuple):
    """The plane ``x = offset + projection @ point``. ``partition(net, *slice)`` maps it."""

    projection: Tensor  # orthonormal columns, (*shape of x, 2)
    bounds: tuple[tuple[float, float], tuple[float, float]]
    offset: Tensor

    def coordinates(self, x: Any) -> Tensor:
        """The nearest point of the plane for each of ``x``: ``(n, *shape of x) -> (n, 2)``."""
        x = float64("x", x, "n", *self.offset.shape)
        return (x - self.offset).flatten(1) @ self.projection.reshape(-1, 2)


def slice_through(first: Any, second: Any, third: Any, *, margin: float = 0.5) -> Slice:
    """The plane through three inputs, each ``(time, K)``, with their mean at the origin and distances kept.

    The bounds are a square around the three, widened by the share ``margin``.
    """
    _checks.number("margin", margin)
    shape = _checks.as_tensor("first", first).shape
    points = torch.stack(
        [float64(name, x, *shape) for name, x in (("first", first), ("second", second), ("third", third))]
    )
    axes, triangle = torch.linalg.qr((points[1:] - points[0]).reshape(2, -1).T)
    if len(triangle) < 2 or triangle.diagonal().abs().min() <= 1e-12 * triangle.abs().max():
        raise ValueError("first, second and third lie on one line, so they span no plane")
    plane = Slice((axes * triangle.diagonal().sign()).reshape(*shape, 2), ((0, 1), (0, 1)), points.mean(0))
    reach = (1 + margin) * float(plane.coordinates(points).abs().max())
    return plane._replace(bounds=((-reach, reach), (-reach, reach)))
