"""The convex network on a grid of sites, each of which inhibits only its neighbours.

A step leaks the margins towards ``rest``. Then sweeps over the sites fire each one's highest neuron until none is
above threshold. A sweep has phases, in each of which the sites whose neighbourhoods are disjoint fire together.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from convexsnn.kernels.solvers.types import SitesNetwork, SitesState

# Called with the step, the items that may fire, and the row and column of the phase's first site.
Phase = Callable[[int, Tensor, int, int], None]


def _without_border(margin: Tensor, net: SitesNetwork) -> Tensor:
    (_, height, width, _), (tall, wide) = net.rest.shape, net.table.shape[:2]
    return margin[:, tall // 2 :, wide // 2 :][:, :height, :width]


def sweep(state: SitesState, net: SitesNetwork, steps: int, fire: Phase) -> None:
    (_, height, width, _), (tall, wide) = net.rest.shape, net.table.shape[:2]
    inner = _without_border(state.margin, net)
    for t in range(steps):
        inner.mul_(net.decay).add_(net.rest, alpha=1 - net.decay)
        while (live := (state.fired <= net.budget) & (inner.amax((1, 2, 3)) > 0)).any():
            for first_y, first_x in itertools.product(range(min(tall, height)), range(min(wide, width))):
                fire(t, live, first_y, first_x)


def _log(state: SitesState, step: int, item: Tensor, neuron: Tensor) -> None:
    """``item`` is sorted, and ``neuron`` counts over all sites."""
    earlier_in_phase = torch.arange(len(item), device=item.device) - torch.searchsorted(item, item)
    place = state.fired[item] + earlier_in_phase
    fits = place < state.log.shape[1]
    entry = torch.stack([torch.full_like(neuron, step), neuron], dim=1)
    state.log[item[fits], place[fits]] = entry[fits].to(state.log.dtype)
    state.fired.add_(torch.bincount(item, minlength=len(state.fired)))


def sites(state: SitesState, net: SitesNetwork, steps: int) -> None:
    (_, _, width, n), (tall, wide) = net.rest.shape, net.table.shape[:2]

    def fire(step: int, live: Tensor, first_y: int, first_x: int) -> None:
        top, winner = _without_border(state.margin, net)[:, first_y::tall, first_x::wide].max(-1)
        item, y, x = ((top > 0) & live[:, None, None]).nonzero().T
        neuron, y, x = winner[item, y, x], first_y + tall * y, first_x + wide * x
        for dy, dx in itertools.product(range(tall), range(wide)):
            state.margin[item, y + dy, x + dx] -= net.table[dy, dx, neuron]
        state.counts[item, y, x, neuron] += step >= net.settle
        _log(state, step, item.contiguous(), (y * width + x) * n + neuron)

    sweep(state, net, steps, fire)
