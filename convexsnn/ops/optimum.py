"""The layer's exact solution as a torch op, differentiated through its active neurons."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn._arrays import on_host
from convexsnn.kernels.convex.reference.network import is_aligned, neuron_jumps
from convexsnn.ops import transforms
from convexsnn.ops.exact import check_bounded, infeasible, least_distance, linear_program, with_one_row, within_rounding

# Of a neuron's reset. It stands in for a cost of 0 among others, and gives way by less than float32 shows.
_LEAST_COST = 1e-9


@torch.library.custom_op("convexsnn::optimum", mutates_args=())
def _solve(
    demand: Tensor, encoder: Tensor, decoder: Tensor, bias: Tensor, leak: float, spike_cost: float
) -> tuple[Tensor, Tensor]:
    _checks.finite(**{"x (or forward_weight, or threshold)": demand}, encoder=encoder, bias=bias)
    if not is_aligned(encoder, decoder):
        raise ValueError("optimum needs a decoder whose columns are positive multiples of the encoder's rows")
    if leak == 0:
        check_bounded(encoder, bias)
    rows, b = on_host(encoder), on_host(bias)
    lengths = np.linalg.norm(rows, axis=1)
    rest = -b / leak if leak else 0 * b
    give = spike_cost / on_host(neuron_jumps(encoder, decoder)) / lengths**2
    demands, rows = (on_host(demand) - rows @ rest) / lengths, rows / lengths[:, None]
    if leak:
        solve = partial(least_distance, rows, give=give)
        y, multipliers, unsolved = with_one_row(rows, demands, give)
    else:
        solve = partial(linear_program, rows, bias=b)
        y, multipliers, unsolved = np.empty((len(demands), len(b))), np.empty(demands.shape), np.arange(len(demands))
    for item in unsolved:
        answer = within_rounding(solve, demands[item], encoder.dtype)
        if answer is None:
            raise infeasible(item)
        y[item], multipliers[item] = answer
    return torch.from_numpy(y + rest).to(demand), torch.from_numpy(multipliers).to(demand)


@_solve.register_fake
def _(demand: Tensor, encoder: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return demand.new_empty(demand.shape[0], encoder.shape[1]), demand.new_empty(demand.shape)


transforms.register_vmap(_solve, transforms.Items(["demand"], inputs={"demand": 0}, outputs=(0, 0)))


def optimum(
    demand: Tensor, encoder: Tensor, decoder: Tensor, bias: Tensor, leak: float, spike_cost: float | Tensor
) -> Tensor:
    """The solution for each row of ``demand = Fx - T``, differentiable through its active neurons."""
    if isinstance(spike_cost, Tensor):  # only the ratio of a neuron's jump to its cost counts
        least = _LEAST_COST * (encoder * decoder.T).sum(1).detach()
        decoder, spike_cost = decoder / spike_cost.maximum(least), 1.0
    if leak == 0 and spike_cost > 0:
        raise ValueError("optimum needs leak > 0 when spike_cost > 0: a cost that never decays has no steady state")
    given = (demand, encoder, decoder, bias)
    y, multipliers = _solve(*(value.detach() for value in given), leak, spike_cost)
    if not transforms.differentiating():
        return y
    # The same point again as the solution of the active neurons' linear system, for autograd to follow.
    # It takes inverses, since the second derivatives of linalg.solve in forward mode are wrong.
    wide = _checks.widest_dtype(y.device)
    c, G, D, b = (value.to(wide) for value in given)
    start = (-b / leak).expand_as(y) if leak else y.to(wide)
    excess = c - start @ G.T
    if spike_cost > 0:
        stiffness = (multipliers > 0) * neuron_jumps(G, D) / spike_cost
        hessian = (G.T * stiffness[:, None]) @ G + torch.eye(G.shape[1], dtype=wide, device=G.device)
        again = start + (hessian.inverse() @ ((stiffness * excess) @ G)[..., None])[..., 0]
    else:
        size, index = multipliers.topk(min(G.shape), dim=1)
        active = (size > 0).to(wide)
        rows = G[index] * active[..., None]
        gram = rows @ rows.mT + torch.diag_embed(1 - active)
        again = start + (rows.mT @ (gram.inverse() @ (excess.gather(1, index) * active)[..., None]))[..., 0]
    return y + (again - again.detach()).to(y.dtype)
