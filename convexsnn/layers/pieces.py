"""The nonlinear part of a ``DynamicSNN``."""

from typing import Any

import torch
from torch import Tensor, nn

from convexsnn import _checks, _weights
from convexsnn.kernels.convex.reference.pieces import Blend
from convexsnn.layers.scaling import moments
from convexsnn.ops import shapes

# A piece's width, over the furthest that a sample lies from any centre. Narrower pieces learn sooner, and wider ones
# blend more smoothly.
_WIDTH = 0.7
_MOST_SAMPLES = 20_000  # among which the centres are chosen
_FIRST_SPREAD = 2.0  # of centres that have not been placed, in units of the network's scale


def _farthest_first(points: Tensor, count: int) -> tuple[Tensor, float]:
    """The places of points that each lie furthest from those before, and how far any other then lies from them."""
    distances, chosen = -points.square().sum(1), []  # the first is the nearest to the mean
    for _ in range(count):
        chosen.append(int(distances.argmax()))
        to_this = (points - points[chosen[-1]]).square().sum(1)
        distances = to_this if len(chosen) == 1 else distances.minimum(to_this)
    return torch.tensor(chosen), float(distances.max().sqrt())


class Pieces(nn.Module):
    """The ``f(z, u)`` that a ``DynamicSNN`` adds to ``dz/dt``: affine maps, each of which holds near its own centre.

    ``f = shared @ (1, s, v) + Σ_h φ_h(z) weight_h @ (1, δ_h, v)``. Here s and v are z and u in their own deviations
    from their means, and ``δ_h = (z - centres_h) / width``. The shares φ fall off with |δ| nearly as a Gaussian does,
    and sum to 1. The shared map serves where no piece has learned anything.

    ``shared``, ``(M, 1 + M + K)``, and ``weight``, ``(H, M, 1 + M + K)``, are parameters, and start at 0. The rest are
    buffers, which ``place`` sets.

    Args:
        count: H, the number of pieces.
        in_features: K.
        scale: ``(M,)``. Until they are placed, the centres lie at random within twice that of 0.
    """

    centres: Tensor
    width: Tensor
    state_mean: Tensor
    state_scale: Tensor
    input_mean: Tensor
    input_scale: Tensor
    placed: Tensor

    def __init__(self, count: int, in_features: int, scale: Tensor) -> None:
        super().__init__()
        _checks.count("num_pieces", count)
        dimensions = len(scale)
        self.shared = nn.Parameter(scale.new_zeros(dimensions, 1 + dimensions + in_features))
        self.weight = nn.Parameter(scale.new_zeros(count, *self.shared.shape))
        self.register_buffer("centres", _FIRST_SPREAD * scale * scale.new_empty(count, dimensions).uniform_(-1, 1))
        self.register_buffer("state_mean", torch.zeros_like(scale))
        self.register_buffer("state_scale", scale.clone())
        self.register_buffer("width", _FIRST_SPREAD * scale / count ** (1 / dimensions))
        self.register_buffer("input_mean", scale.new_zeros(in_features))
        self.register_buffer("input_scale", scale.new_ones(in_features))
        self.register_buffer("placed", torch.tensor(False, device=scale.device))

    @torch.no_grad()
    def place(self, z: Any, u: Any) -> None:
        """Spread the pieces evenly over the states z, ``(*, M)``, and fit their units to the inputs u, ``(*, K)``.

        This changes what their weights mean, so do it before learning.
        """
        states, inputs = self._samples("z", z, len(self.width)), self._samples("u", u, len(self.input_mean))
        deviation, mean = moments(states, correction=0)
        if not deviation.any():
            raise ValueError("The pieces cannot be placed on a single state: give them a trajectory that moves")
        deviation = torch.where(deviation > 0, deviation, deviation.max())
        states = states[torch.linspace(0, len(states) - 1, min(len(states), _MOST_SAMPLES)).long()]
        chosen, furthest = _farthest_first((states - mean) / deviation, len(self.centres))
        self.centres.copy_(states[chosen])
        self.state_mean.copy_(mean)
        self.state_scale.copy_(deviation)
        self.width.copy_(_WIDTH * max(furthest, 1 / len(chosen)) * deviation)
        deviation, mean = moments(inputs, correction=0)
        self.input_mean.copy_(mean)
        self.input_scale.copy_(torch.where(deviation > 0, deviation, torch.where(mean != 0, mean.abs(), 1)))
        self.placed.fill_(True)

    def forward(self, z: Tensor, u: Tensor) -> Tensor:
        """f itself, without spikes: ``(*, M), (*, K) -> (*, M)``."""
        _checks.real_input("z", z, len(self.width), self.width.device)
        _checks.shape("u", u, *z.shape[:-1], len(self.input_mean))
        table = self._table(1.0, _checks.working_dtype(z, self.width))
        return Blend.at(table, z).push(table, u.to(table.dtype))

    def extra_repr(self) -> str:
        return str(len(self.centres))

    @staticmethod
    def _samples(name: str, values: Any, features: int) -> Tensor:
        values = _checks.as_tensor(name, values).cpu().double()
        _checks.real_input(name, values, features, _checks.CPU)
        _checks.finite(**{name: values})
        if not values.numel():
            raise ValueError(f"{name} must not be empty")
        return values.reshape(-1, features)

    def _check(self) -> None:
        _weights.refresh(self)
        _checks.shape("pieces.centres", self.centres, "H", "M")
        (H, M), K = self.centres.shape, self.input_mean.numel()
        wanted: dict[str, tuple[int, ...]] = {"shared": (M, 1 + M + K), "weight": (H, M, 1 + M + K)}
        wanted |= dict.fromkeys(("width", "state_mean", "state_scale"), (M,))
        for name, shape in (wanted | dict.fromkeys(("input_mean", "input_scale"), (K,))).items():
            shapes.exactly(f"pieces.{name}", getattr(self, name), shape, self.centres, "pieces.centres")

    def _as_level(self, weights: Tensor) -> Tensor:
        """Weights like ``shared`` or like ``weight``, as the kernels take pieces whose input is v."""
        is_shared = weights.dim() == 2
        centres, width = (self.state_mean[None], self.state_scale) if is_shared else (self.centres, self.width)
        places = torch.stack([centres, (1 / width).expand_as(centres)], dim=2)
        return torch.cat([places.to(weights.dtype), weights[None] if is_shared else weights], dim=2)

    def _table(self, time: float, dtype: torch.dtype) -> Tensor:
        """What they add in that time, for the input u itself. The shares sum to 1, so each can hold the shared map."""
        self._check()
        parts = [1, len(self.width), len(self.input_mean)]
        value, slopes, gains = (self.weight + self.shared).to(dtype).split(parts, dim=2)
        shared_slopes = self.shared.to(dtype).split(parts, dim=1)[1]
        slopes = slopes + shared_slopes * (self.width / self.state_scale - 1)
        value = value + shared_slopes @ ((self.centres - self.state_mean) / self.state_scale).to(dtype)[..., None]
        gains = gains / self.input_scale
        value = value - gains @ self.input_mean.to(dtype)[:, None]
        return self._as_level(time * torch.cat([value, slopes, gains], dim=2))
