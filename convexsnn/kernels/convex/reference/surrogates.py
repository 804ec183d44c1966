"""The slopes of ``convexsnn.surrogates``, by kind."""

import math

import torch
from torch import Tensor

from convexsnn.kernels.surrogate_codes import ARC_TAN, EXPONENTIAL, FAST_SIGMOID, SIGMOID, TRIANGLE, SurrogateCode


def pull_back(surrogate: SurrogateCode, u: Tensor, grad: Tensor) -> Tensor:
    """The margins' gradient from the spikes'. The Jacobian is symmetric, so this also pushes a change forward."""
    kind, a = surrogate
    if kind == FAST_SIGMOID:
        return grad / (1 + a * u.abs()) ** 2
    if kind == ARC_TAN:
        return grad * (a / 2 / (1 + (math.pi / 2 * a * u) ** 2))
    if kind == SIGMOID:
        p = torch.sigmoid(-a * u.abs())
        return grad * (a * p * (1 - p))
    if kind == TRIANGLE:
        return grad * ((1 - u.abs() / a).clamp(min=0) / a)
    if kind == EXPONENTIAL:
        return grad * (torch.exp(-a * u.abs()) / 2)
    p = torch.softmax(torch.nn.functional.pad(a * u, (0, 1)), dim=-1)[..., :-1]
    return p * (grad - (p * grad).sum(-1, keepdim=True))
