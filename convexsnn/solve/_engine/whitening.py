"""From a quadratic program to a network: ``min ½‖w‖² + hᵀw`` with unit rows ``lower ≤ Gw ≤ upper``."""

import torch
from torch import Tensor

from convexsnn.solve._engine.inputs import largest, nonzero
from convexsnn.solve._engine.kkt import Program

_EQUILIBRATIONS = 10  # each halves the unevenness in decades, so these even out the whole range of float64
_RANK = 1e-11  # of the largest singular value, for equalities to count as independent after the whitening's rounding
_EMPTY = 1e-10  # what is left of a unit row that lies in the equalities' span; above _RANK
_SLACK = 1e-9  # of the equalities' levels, by which such a row may miss its bounds through rounding
_CLASH = 1e3  # times floor³, by which dependent equalities may disagree: 1e-9, or 1e-3 for float32 data


def column_scales(P: Tensor, q: Tensor, A: Tensor) -> Tensor:
    """The units of x in which the entries of P and A are most even: Ruiz's equilibration."""
    A = A[(A != 0).sum(1) > 1]  # a bound on one variable says nothing of its unit
    scales = P.new_ones(len(P))
    for _ in range(_EQUILIBRATIONS):
        curvature, rows = (P * scales * scales[:, None]).abs(), (A * scales).abs()
        columns = torch.maximum(
            largest(curvature) / nonzero(curvature.max()), largest((rows / nonzero(largest(rows))[:, None]).T)
        )
        scales = scales / nonzero(columns).sqrt()
    # A variable that is in neither has only its cost to go by.
    costs, alone = largest(q.T) * scales, ~P.any(0) & ~A.any(0)
    usual = nonzero(largest(costs[~alone]))
    return torch.where(alone & (costs > 0), scales * usual / costs, scales)


class Whitening:
    """Coordinates ``x = basis @ w`` in which ``metric`` is the identity.

    The equalities are made orthonormal, and the other rows orthogonal to them. That is the same feasible
    set, but without the narrow wedges in which neurons would spend most of their spikes on each other.
    """

    def __init__(self, program: Program, metric: Tensor) -> None:
        scale = metric.diagonal().rsqrt()
        factor = torch.linalg.cholesky(metric * scale * scale[:, None])
        self.basis = scale[:, None] * torch.linalg.solve_triangular(
            factor.T, torch.eye(len(factor)).to(factor), upper=True
        )
        rows = program.A @ self.basis
        self.lengths = nonzero(rows.norm(dim=1))
        rows, lower, upper = rows / self.lengths[:, None], program.lower / self.lengths, program.upper / self.lengths
        self.fixed = fixed = ((lower == upper) & lower.isfinite()).all(0)
        U, S, Vh = torch.linalg.svd(rows[fixed], full_matrices=False)
        rank = _RANK * largest(S) < S
        U, S, Vh = U[:, rank], S[rank], Vh[rank]
        self.mixing, levels = U / S, lower[:, fixed] @ U / S
        self.shared = rows[~fixed] @ Vh.T
        rest, shift = rows[~fixed] - self.shared @ Vh, levels @ self.shared.T
        lower_rest, upper_rest = lower[:, ~fixed] - shift, upper[:, ~fixed] - shift
        empty = rest.norm(dim=1) < _EMPTY  # such a row is settled by the equalities, or is zero
        self.rest_lengths = torch.where(empty, torch.inf, rest.norm(dim=1))

        slack = _SLACK * largest(levels)[:, None] * self.shared.norm(dim=1)
        clash = largest(lower[:, fixed] - lower[:, fixed] @ U @ U.T) > _CLASH * program.floor**3 * largest(
            lower[:, fixed]
        )
        self.contradictory = clash | (((lower_rest > slack) | (upper_rest < -slack)) & empty).any(1)
        self.rows = torch.cat([Vh, rest / self.rest_lengths[:, None]])
        self.lower = torch.cat([levels, torch.where(empty, -torch.inf, lower_rest / self.rest_lengths)], dim=1)
        self.upper = torch.cat([levels, torch.where(empty, torch.inf, upper_rest / self.rest_lengths)], dim=1)

    def multipliers(self, a: Tensor) -> Tensor:
        """The user's y from the network's rates."""
        rank, y = self.mixing.shape[1], a.new_zeros(len(a), len(self.fixed))
        y[:, ~self.fixed] = rest = a[:, rank:] / self.rest_lengths
        y[:, self.fixed] = (a[:, :rank] - rest @ self.shared) @ self.mixing.T
        return y / self.lengths

    def rates(self, y: Tensor) -> Tensor:
        """The inverse of ``multipliers``, less any rate that has no neuron."""
        y = y * self.lengths
        rest, fixed = y[:, ~self.fixed], y[:, self.fixed] @ self.mixing / self.mixing.square().sum(0)
        a = torch.cat([fixed + rest @ self.shared, rest * self.rest_lengths.nan_to_num(posinf=0)], dim=1)
        return a * torch.where(a > 0, self.upper, self.lower).isfinite()
