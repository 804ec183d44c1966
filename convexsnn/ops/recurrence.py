"""A linear recurrence over time, in a number of torch operations that grows only with the logarithm of its length."""

import torch
from torch import Tensor


def _moved(transition: Tensor, values: Tensor) -> Tensor:
    return values @ transition.T if transition.dim() == 2 else (transition @ values[..., None])[..., 0]


def accumulated(values: Tensor, transition: Tensor) -> Tensor:
    """``y[t] = transition @ y[t - 1] + values[t]`` from zero, for ``(time, *, M)``.

    The transition is ``(M, M)``, or ``(time, *, M, M)`` if it changes. This solves for the odd steps, which follow the
    same kind of recurrence, and fills in the even ones.
    """
    steps, changes = values.shape[0], transition.dim() > 2
    if steps < 2:
        return values
    if steps % 2:
        values = torch.cat([values, torch.zeros_like(values[:1])])
        transition = torch.cat([transition, transition[:1]]) if changes else transition
    even, odd = values.unflatten(0, (-1, 2)).unbind(1)
    into_even, into_odd = transition.unflatten(0, (-1, 2)).unbind(1) if changes else (transition, transition)
    twice = (into_odd @ into_even).nan_to_num()  # an infinite power would turn zeros into NaN
    odd = accumulated(odd + _moved(into_odd, even), twice)
    even = torch.cat([even[:1], even[1:] + _moved(into_even[1:] if changes else into_even, odd[:-1])])
    return torch.stack([even, odd], dim=1).flatten(0, 1)[:steps]
