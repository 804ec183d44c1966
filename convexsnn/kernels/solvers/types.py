"""What the solvers' kernels take. A raster has the length of the call, or 0 if it is not wanted."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

ONE_SIDED, TWO_SIDED, STOCHASTIC = range(3)  # the spike rules of Chou's network
_OPERATIONS = 5e8  # in one call: under a second, even if every neuron fires on every step


class ChouNetwork(NamedTuple):
    charge: Tensor  # I dt, (batch, n)
    rows: Tensor  # αCᵀ, whose row i is what a spike of neuron i takes from each potential
    key: Tensor  # of the first step's random numbers, (batch,)
    threshold: float
    rule: int


class ChouState(NamedTuple):
    potential: Tensor  # u, (batch, n)
    counts: Tensor  # the sum of the signed spikes, (batch, n)
    fired: Tensor  # all spikes, (batch,)
    raster: Tensor  # int8, (steps, batch, n)


class LCANetwork(NamedTuple):
    drive: Tensor  # b, (batch, n)
    rows: Tensor  # w, (n, n)
    bias: Tensor  # (n,)
    threshold: Tensor  # (n,)
    dt: float
    fade: float  # the share of ``trace`` that a step keeps
    counted: bool  # whether these steps add to ``counts`` and ``charge``


class LCAState(NamedTuple):
    """Each ``(batch, n)``, apart from the raster."""

    current: Tensor  # μ
    potential: Tensor  # v
    trace: Tensor  # the spikes under an exponential kernel
    counts: Tensor  # the sum of the spikes
    charge: Tensor  # the sum of μ
    raster: Tensor  # (steps, batch, n)


class SitesNetwork(NamedTuple):
    rest: Tensor  # what the margins leak towards, (batch, height, width, n)
    table: Tensor  # what a spike takes from the site at each offset, (2 reach_y + 1, 2 reach_x + 1, n, n)
    decay: float  # over one step
    settle: int  # the first step whose spikes are counted
    budget: int  # an item stops once it has fired more


class SitesState(NamedTuple):
    margin: Tensor  # like ``rest``, with a border as wide as the table's reach
    counts: Tensor  # like ``rest``
    fired: Tensor  # all spikes, (batch,)
    log: Tensor  # (step, neuron) of the first spikes, (batch, room, 2)


def pieces(steps: int, boundary: int, neurons: int) -> Iterator[tuple[int, int]]:
    """Cut a long run into calls, between which Python sees Ctrl-C: the first step and the length of each.

    None crosses the step ``boundary``.
    """
    t = 0
    longest = max(1, int(_OPERATIONS / neurons**2))
    while t < steps:
        length = min((boundary if t < boundary else steps) - t, longest)
        yield t, length
        t += length
