"""A linear recurrence over time, in a number of torch operations that grows only with the logarithm of its length."""

import torch
from torch import Tensor


def accumulated(values: Tensor, transition: Tensor) -> Tensor:
    """``y[t] = transition @ y[t - 1] + values[t]`` from zero, for ``(time, *, M)`` and ``(M, M)``.

    It solves for the odd steps, which follow the same kind of recurrence, and fills in the even ones.
    """
    steps = values.shape[0]
    if steps < 2:
        return values
    if steps % 2:
        values = torch.cat([values, torch.zeros_like(values[:1])])
    even, odd = values.unflatten(0, (-1, 2)).unbind(1)
    twice = (transition @ transition).nan_to_num()  # an infinite power would turn zeros into NaN
    odd = accumulated(odd + even @ transition.T, twice)
    even = torch.cat([even[:1], even[1:] + odd[:-1] @ transition.T])
    return torch.stack([even, odd], dim=1).flatten(0, 1)[:steps]
