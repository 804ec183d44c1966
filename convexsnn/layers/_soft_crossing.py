"""Where a ``DaleSNN``'s boundaries cross once spikes have a cost, which makes several neurons share the work.

A neuron with the demand d and the cost μ has the filtered spikes ``r = max(d - level, 0) / μ``. Each population has
the level at which its r add up to its readout, and that level takes the place of its highest demand.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.convex.pair_types import Pair

_LEAST_COST = 1e-7  # of a jump. It stands in for 0, and moves a level by 1e-7 of the readout.
_HALVINGS = 48  # of the range of y_E, after which only a neuron that hardly fires can be on the wrong side


class Steady(NamedTuple):
    output: Tensor  # (*, M); NaN where the crossing is unstable
    filtered: Tensor  # r, (*, M, neurons)


class _Population(NamedTuple):
    """Its level is ``mean - give · readout``. The last axis is of its neurons, or of the ways to choose them."""

    mean: Tensor
    give: Tensor

    @staticmethod
    def of(demands: Tensor, weights: Tensor, jump: float) -> "_Population":
        total = weights.sum(-1, keepdim=True)
        return _Population((weights * demands).sum(-1, keepdim=True) / total, 1 / (jump * total))

    @staticmethod
    def by_size(demands: Tensor, weights: Tensor, jump: float) -> "_Population":
        """With the highest demand alone, with the two highest, and so on. The true level is the highest of these."""
        demands, order = demands.sort(-1, descending=True)
        weights = weights.expand_as(demands).gather(-1, order)
        total = weights.cumsum(-1)
        return _Population((weights * demands).cumsum(-1) / total, 1 / (jump * total))

    def level(self, readout: Tensor) -> Tensor:
        return self.mean - self.give * readout

    def inhibition(self, y_E: Tensor, pair: Pair) -> Tensor:
        """The y_I at which an inhibitory population is at threshold."""
        return (self.mean + pair.inhibitory_slope * y_E) / (1 + self.give)


def _apart(demands: Tensor, costs: Tensor, pair: Pair, offset: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """Each population's demands with the offset's drive, and its weights 1 / μ."""
    wide = _checks.widest_dtype(demands.device)
    excitatory, inhibitory = demands.to(wide).split(pair.counts(), dim=-1)
    weights = 1 / costs.to(wide).clamp(min=_LEAST_COST * pair.jump)
    return [excitatory + pair.steepness() * offset[..., None], inhibitory], list(weights.split(pair.counts(), dim=-1))


def steady(demands: Tensor, active: Tensor, costs: Tensor, pair: Pair, offset: Tensor) -> Steady:
    """If the ``active`` neurons fire. It is linear in the demands, and ``offset`` has the shape of the output."""
    (p, q), (of_E, of_I) = _apart(demands * active, costs, pair, offset)
    of_E, of_I = (own * fires for own, fires in zip((of_E, of_I), active.split(pair.counts(), dim=-1), strict=True))
    E, I = _Population.of(p, of_E, pair.jump), _Population.of(q, of_I, pair.inhibitory_jump())  # noqa: E741
    steepness = pair.inhibitory_slope - (1 + I.give) * (pair.excitatory_slope - E.give)
    y_E = ((1 + I.give) * E.mean - I.mean) / torch.where(steepness > 0, steepness, torch.nan)
    filtered = torch.cat([of_E * (p - E.level(y_E)), of_I * (q - I.level(I.inhibition(y_E, pair)))], dim=-1)
    return Steady((y_E[..., 0] - offset).to(demands.dtype), filtered.to(demands.dtype))


def crossing(demands: Tensor, costs: Tensor, pair: Pair, offset: Tensor) -> Tensor:
    """The output, ``(*, M)``. Bisection finds which neurons fire."""
    (p, q), (of_E, of_I) = _apart(demands.detach(), costs, pair, offset)
    E, I = _Population.by_size(p, of_E, pair.jump), _Population.by_size(q, of_I, pair.inhibitory_jump())  # noqa: E741
    hard = (p.amax(-1, keepdim=True) - q.amax(-1, keepdim=True)).clamp(min=pair.jump) / pair.steepness()
    share = torch.full_like(hard, 0.5)  # from 0 to 1, as y_E goes from 0 to infinity
    for halving in range(_HALVINGS):
        y_E = hard * share / (1 - share)
        level, y_I = E.level(y_E).amax(-1, keepdim=True), I.inhibition(y_E, pair).amax(-1, keepdim=True)
        share = share + torch.where(level + pair.excitatory_slope * y_E > y_I, 0.25, -0.25) * 0.5**halving
    levels = level, y_I - pair.inhibitory_slope * y_E
    active = [own >= low.minimum(own.amax(-1, keepdim=True)) for own, low in zip((p, q), levels, strict=True)]
    return steady(demands, torch.cat(active, dim=-1), costs, pair, offset).output
