"""Noticing a burst that will not end. See ``types.burst_window``."""

from typing import NamedTuple

import triton
import triton.language as tl

from convexsnn.kernels.gpu.status import DONE, OVER_BUDGET, STUCK
from convexsnn.kernels.gpu.tiles import Value


class Limits(NamedTuple):
    budget: Value  # spikes for an item
    window: Value  # spikes of a burst between two checks


class Burst(NamedTuple):
    length: Value  # since the last check
    lowest: Value  # of the largest margin
    earlier: Value  # that at the last check


@triton.jit
def no_burst(real: tl.constexpr) -> Burst:
    never = tl.full((), float("inf"), real)
    return Burst(tl.zeros((), tl.int64), never, never)


@triton.jit
def one_more(burst: Burst, top: Value, limits: Limits) -> tuple[Burst, Value]:
    """Count a spike at the largest margin ``top``, and tell whether the item is stuck. A wait starts afresh."""
    length, lowest = burst.length + 1, tl.minimum(burst.lowest, top)
    due, above = length == limits.window, top > 0
    stuck = above & due & ~((burst.earlier - lowest) * limits.budget > lowest * limits.window)
    earlier = tl.where(due, lowest, burst.earlier)
    next_length = tl.where(above & ~due, length, 0)
    next_lowest = tl.where(above, lowest, float("inf"))
    next_earlier = tl.where(above, earlier, float("inf"))
    return Burst(next_length, next_lowest, next_earlier), stuck


@triton.jit
def status_of(fired: Value, stuck: Value, limits: Limits) -> Value:
    spent = tl.where(fired > limits.budget, OVER_BUDGET, DONE)
    return tl.where(stuck, STUCK, spent).to(tl.int64)
