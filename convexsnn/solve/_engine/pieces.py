"""Cutting a long run of time steps into calls, between which Python sees Ctrl-C."""

from collections.abc import Iterator

_OPERATIONS = 5e8  # in one call: under a second, even if every neuron fires on every step


def pieces(steps: int, boundary: int, neurons: int) -> Iterator[tuple[int, int]]:
    """The first step and the length of each call. None crosses the step ``boundary``."""
    t = 0
    longest = max(1, int(_OPERATIONS / neurons**2))
    while t < steps:
        length = min((boundary if t < boundary else steps) - t, longest)
        yield t, length
        t += length
