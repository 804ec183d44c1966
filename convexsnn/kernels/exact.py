"""The layer's program solved without spikes, in float64: ``min λ/2 yᵀy + bᵀy`` with ``Gy ≥ c``."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from convexsnn import _checks
from convexsnn.errors import InfeasibleError, SimulationError, UnboundedError
from convexsnn.kernels import transforms

_Array = NDArray[Any]


def on_host(tensor: Tensor) -> _Array:
    return tensor.detach().cpu().double().numpy()


def infeasible(item: int) -> InfeasibleError:
    return InfeasibleError(
        f"The network is infeasible for item {item}: no readout y meets Fx - Gy ≤ T for every neuron. "
        "Raise the thresholds, give it a spike_cost, or keep G ≥ 0."
    )


def check_bounded(encoder: Tensor, bias: Tensor) -> None:
    """A linear program is bounded just when b lies in the cone of G's rows, whatever the input."""
    from scipy.optimize import nnls

    b = on_host(bias)
    if nnls(on_host(encoder).T, b)[1] > 1e3 * torch.finfo(bias.dtype).eps * np.linalg.norm(b):
        raise UnboundedError(
            "With leak=0 the linear program is unbounded: no neuron stops the readout as it drifts along -bias. "
            "Give it a leak, or a bias that is a non-negative mix of the encoder's rows."
        )


def neuron_jumps(encoder: Tensor, decoder: Tensor) -> Tensor:
    """Each neuron's j in ``D_i = j G_i``."""
    return (encoder * decoder.T).sum(1) / encoder.square().sum(1)


def is_aligned(encoder: Tensor, decoder: Tensor) -> bool:
    """Whether every spike bounces the readout straight back from its own boundary."""
    jumps = neuron_jumps(encoder, decoder)
    aside = (decoder.T - jumps[:, None] * encoder).norm(dim=1)
    return bool(((jumps > 0) & (aside <= 1e-5 * decoder.norm(dim=0))).all())


def least_distance(rows: _Array, demand: _Array, give: _Array) -> tuple[_Array, _Array] | None:
    """The shortest d, with its multipliers a ≥ 0, such that ``rows @ d + give * a ≥ demand``.

    This is Lawson and Hanson's reduction to non-negative least squares, on a growing set of the most
    violated rows, which must have unit length. None means infeasible.
    """
    from scipy.optimize import nnls

    d, multipliers = np.zeros(rows.shape[1]), np.zeros(len(rows))
    scale, working = demand.max(), np.zeros(0, np.int64)
    while scale > 0:
        violation = demand - rows @ d
        violation[working] = 0
        violated = np.flatnonzero(violation > 1e-12 * scale)
        if not len(violated):
            break
        working = np.append(working, violated[np.argsort(-violation[violated])[: 64 + len(working)]])
        soft = [np.diag(np.sqrt(give[working]))] if give.any() else []
        for _ in range(3):  # the reduction loses digits when the answer is far longer than `scale`
            matrix = np.vstack([rows[working].T, *soft, demand[working] / scale])
            unit = np.zeros(len(matrix))
            unit[-1] = 1
            weights, distance = nnls(matrix, unit, maxiter=30 * len(working) + 100)
            if distance < 1e-9:
                return None
            multipliers[working] = weights * (scale / distance**2)
            if distance > 0.03:
                break
            scale /= distance
        d = multipliers[working] @ rows[working]
    return d, multipliers


def _linear_program(rows: _Array, demand: _Array, bias: _Array) -> tuple[_Array, _Array] | None:
    from scipy.optimize import linprog

    result = linprog(bias, A_ub=-rows, b_ub=-demand, bounds=(None, None), method="highs-ds")
    if result.status not in (0, 2):
        raise SimulationError(f"optimum could not solve the linear program: {result.message}")
    return (result.x, -result.ineqlin.marginals) if result.status == 0 else None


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
    y, multipliers = np.empty((len(demands), len(b))), np.empty(demands.shape)
    for item, c in enumerate(demands):
        answer = least_distance(rows, c, give) if leak else _linear_program(rows, c, b)
        if answer is None:
            raise infeasible(item)
        y[item], multipliers[item] = answer
    return torch.from_numpy(y + rest).to(demand), torch.from_numpy(multipliers).to(demand)


@_solve.register_fake
def _(demand: Tensor, encoder: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return demand.new_empty(demand.shape[0], encoder.shape[1]), demand.new_empty(demand.shape)


transforms.register_vmap(_solve, transforms.Items(["demand"], inputs={"demand": 0}, outputs=(0, 0)))


def optimum(demand: Tensor, encoder: Tensor, decoder: Tensor, bias: Tensor, leak: float, spike_cost: float) -> Tensor:
    """The solution for each row of ``demand = Fx - T``, differentiable through its active neurons."""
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
