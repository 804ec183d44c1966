"""The networks of the solvers whose dynamics are not the layer's. Each advances its tensors in place."""

import torch
from torch import Tensor

from convexsnn.kernels.reference.noise import uniform

ONE_SIDED, TWO_SIDED, STOCHASTIC = range(3)


def chou(
    u: Tensor, charge: Tensor, rows: Tensor, threshold: float, rule: int, steps: int, key: Tensor,
    counts: Tensor, fired: Tensor, raster: Tensor,
) -> None:  # fmt: skip
    """Chou, Chung and Lu's ``u ← u - αCs + I dt``, with ``rows = αCᵀ`` and ``charge = I dt``.

    ``counts`` sums the signed spikes, and ``raster`` ``(steps or 0, batch, n)`` keeps them.
    """
    for t in range(steps):
        if rule == STOCHASTIC:
            s = u.sign() * (u.abs() > threshold * uniform(key + t, u.shape[1]).to(u.dtype))
        else:
            s = u.sign() * ((u.abs() if rule == TWO_SIDED else u) > threshold)
        u += charge - s @ rows
        counts += s
        fired += (s != 0).sum(1)
        if len(raster):
            raster[t] = s


def lca(
    state: Tensor, drive: Tensor, rows: Tensor, bias: Tensor, threshold: Tensor, dt: float, fade: float,
    counted: bool, steps: int, raster: Tensor,
) -> None:  # fmt: skip
    """Tang, Lin and Davies's ``dμ/dt = b - μ - w·spikes`` and ``dv/dt = μ - bias``, with a subtractive reset.

    Args:
        state: ``(5, batch, n)``: μ, v, the spikes under an exponential kernel that keeps ``fade`` a step,
            and the sums of the spikes and of μ over the steps that are ``counted``.
    """
    current, potential, trace, spikes, charge = state
    for t in range(steps):
        potential += dt * (current - bias)
        s = (potential / threshold).floor().clamp(min=0)
        potential -= s * threshold
        trace.mul_(fade).add_(s)
        spikes += counted * s
        charge += counted * current
        current += dt * (drive - current) - s @ rows
        if len(raster):
            raster[t] = s


def local(
    margin: Tensor, rest: Tensor, table: Tensor, decay: float, settle: int, steps: int, budget: int,
    counts: Tensor, fired: Tensor, log: Tensor,
) -> None:  # fmt: skip
    """The convex network on a grid of sites, each of which inhibits only its neighbours.

    A step leaks the margins towards ``rest``. Then sweeps over the sites fire each one's highest neuron
    until none is above threshold, or an item has fired more than ``budget``. Sites whose neighbourhoods
    are disjoint fire together.

    Args:
        margin: ``(batch, height, width, n)``, with a border as wide as the reach of ``table``.
        rest: like ``counts``, without that border.
        table: ``(2 reach_y + 1, 2 reach_x + 1, n, n)``: what a spike takes from the site at each offset.
        log: ``(batch, room, 2)`` for the (step, neuron) of the first spikes.
    """
    (_, height, width, n), (tall, wide) = rest.shape, table.shape[:2]
    inner = margin[:, tall // 2 :, wide // 2 :][:, :height, :width]
    for t in range(steps):
        inner.mul_(decay).add_(rest, alpha=1 - decay)
        while (live := (fired <= budget) & (inner.flatten(1).amax(1) > 0)).any():
            for first_y in range(min(tall, height)):
                for first_x in range(min(wide, width)):
                    top, winner = inner[:, first_y::tall, first_x::wide].max(-1)
                    item, y, x = ((top > 0) & live[:, None, None]).nonzero().T
                    neuron, y, x = winner[item, y, x], first_y + tall * y, first_x + wide * x
                    for dy in range(tall):
                        for dx in range(wide):
                            margin[item, y + dy, x + dx] -= table[dy, dx, neuron]
                    counts[item, y, x, neuron] += t >= settle
                    place = (
                        fired[item]
                        + torch.arange(len(item), device=item.device)
                        - torch.searchsorted(item.contiguous(), item.contiguous())
                    )
                    fits = place < log.shape[1]
                    entry = torch.stack([torch.full_like(y, t), (y * width + x) * n + neuron], dim=1)
                    log[item[fits], place[fits]] = entry[fits].to(log.dtype)
                    fired += torch.bincount(item, minlength=len(fired))
