"""Firing through any spike function, a user's own included."""

from torch import Tensor

from convexsnn.surrogates import SpikeFunction


def check(surrogate: SpikeFunction) -> None:
    if not callable(surrogate) or isinstance(surrogate, type):
        raise ValueError(f"surrogate must be a spike function such as surrogates.ArcTan(), got {surrogate!r}")


def spike(margin: Tensor, surrogate: SpikeFunction) -> Tensor:
    """1 where the margin is above 0, with the surrogate's gradient. Its own values do not matter."""
    soft = surrogate(margin)
    return (margin > 0).to(margin.dtype) + (soft - soft.detach())
