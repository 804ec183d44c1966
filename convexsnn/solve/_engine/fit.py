"""How near a least-squares fit is to the best one, for ``nnls``, ``lstsq`` and the lasso without l1."""

import torch
from torch import Tensor

from convexsnn.solve._engine.inputs import largest, ratio

_ROUNDING = 4 * torch.finfo(torch.float64).eps  # of the terms of b - Ax, in a backward-stable solution
_LEAST_MATCH = 1e-6  # of ‖b‖. Where b is orthogonal to every column, the gradient at 0 is only rounding.
# A gradient understates the error in x by the condition number, so raw_tol is held against so many times it.
GRADIENT_UNDERSTATES = 10


def gradient_scale(match: Tensor, b: Tensor) -> Tensor:
    """What a gradient is held against: that at x = 0, which is ``match = Aᵀb`` for unit columns."""
    return torch.maximum(largest(match), _LEAST_MATCH * b.norm(dim=1))


def unexplained_share(removable: Tensor, error: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The share of the objective that a better fit could remove, beyond rounding.

    Where b can be fitted exactly that share is always 1, so an error of ``tol² ‖b‖`` counts as ``tol`` too.

    Args:
        removable: a bound on the length of the part of the error that a better fit removes.
        error: the length of the whole error.
        a: the coefficients, for unit columns.
    """
    size = b.norm(dim=1)
    removable = (removable - _ROUNDING * (a.abs().sum(1) + size)).clamp(min=0)
    return torch.minimum(ratio(removable, error).square(), ratio(removable, size).sqrt())
