"""One item from spike to spike, in epochs as ``cpu.spiking`` has them.

Within an epoch all is in the layer's own dtype. Only the clock between epochs is in float64, which most cards run
slowly. An epoch also ends after so many spikes, before the sum of their waits could lose the next one to rounding.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from convexsnn.kernels.convex import types
from convexsnn.kernels.convex.gpu.bursts import Burst, Limits, no_burst, one_more, status_of
from convexsnn.kernels.convex.gpu.synapses import Synapses, column_of, row_of
from convexsnn.kernels.convex.types import Window
from convexsnn.kernels.gpu.status import DONE
from convexsnn.kernels.gpu.tiles import Value, fetch, highest, keep, neurons_of

_LONGEST_EPOCH, _SLOWEST = tl.constexpr(types.LONGEST_EPOCH), tl.constexpr(types.SLOWEST)
_EPOCH_SPIKES = tl.constexpr(256)


class Item(NamedTuple):
    """What stays the same for an item."""

    margins: Value  # a pointer to its row, as are the next three
    speeds: Value
    counts: Value  # or None, as is the next
    areas: Value  # the integral of each neuron's filtered spikes from ``settle`` on
    speed: Value  # the tile in hand
    log: Value  # or None
    room: Value
    leak: Value  # in float64, as is the window
    window: Window
    limits: Limits


class Progress(NamedTuple):
    margin: Value  # the tile in hand
    now: Value  # in float64, as is the area
    area: Value  # the integral of D r from ``settle`` on
    fired: Value
    status: Value


class _Next(NamedTuple):
    neuron: Value
    top: Value  # its margin if that is positive, and else minus its wait


class _Epoch(NamedTuple):
    end: Value  # in float64
    limit: Value  # ``ahead`` at the end
    area: Value  # that a spike at the start adds
    slope: Value  # of that area, against ``ahead``


@triton.jit
def _span(leak: Value, time: Value, LEAKY: tl.constexpr) -> Value:
    return (1 - tl.exp(-leak * time)) / leak if LEAKY else time


@triton.jit
def _time(leak: Value, ahead: Value, LEAKY: tl.constexpr) -> Value:
    return tl.log(1 + leak * ahead.to(tl.float64)) / leak if LEAKY else ahead.to(tl.float64)


@triton.jit
def _epoch(now: Value, leak: Value, window: Window, real: tl.constexpr, LEAKY: tl.constexpr) -> _Epoch:
    counted = now >= window.settle
    end, read_from = tl.where(counted, window.duration, window.settle), tl.maximum(now, window.settle)
    if LEAKY:
        end = tl.minimum(end, now + 1 / leak * _LONGEST_EPOCH)
    kept = tl.exp(leak * (now - tl.where(counted, window.duration, window.settle)))
    area = _span(leak, window.duration - read_from, LEAKY) * tl.where(counted, 1, kept)
    slope = tl.where(counted, -kept, leak * area)
    return _Epoch(end, (-_span(leak, now - end, LEAKY)).to(real), area.to(real), slope.to(real))


@triton.jit
def _advance(
    margin: Value,
    item: Item,
    wait: Value,
    factor: Value,
    neuron: Value,
    column: Value,
    net: Synapses,
    S: tl.constexpr,
    MATRIX: tl.constexpr,
) -> tuple[Value, _Next]:
    """Wait, then fire ``neuron`` with its size times ``factor``, in one pass that also finds the next spike.

    If ``neuron`` is None, the margins are multiplied by ``factor`` instead.
    """
    never = tl.full((), -float("inf"), margin.dtype)
    top, coming = never, tl.zeros((), tl.int32)
    for tile in range(S.TILES):
        at = neurons_of(tile, S)
        speed = fetch(item.speed, item.speeds + at, at < net.N, S)
        margin = fetch(margin, item.margins + at, at < net.N, S) + wait * speed
        if neuron is None:
            margin *= factor
        else:
            margin -= factor * row_of(neuron, column, at, net, S, MATRIX)
        margin = keep(margin, item.margins + at, at < net.N, S)
        early = tl.where(speed > _SLOWEST, margin * (1 / tl.maximum(speed, _SLOWEST)), never)
        top, coming = highest(tl.where(margin > 0, margin, early), at, net.N, top, coming)
    return margin, _Next(coming, top)


@triton.jit
def _note(
    item: Item, neuron: Value, counted: Value, area: Value, now: Value, ahead: Value, fired: Value, LEAKY: tl.constexpr
) -> None:
    if item.areas is not None:
        tl.atomic_add(item.areas + neuron, area, sem="relaxed")
    if item.counts is not None:  # noqa: SIM102 (this one is decided when the kernel is compiled, as is the next)
        if counted:
            tl.atomic_add(item.counts + neuron, 1.0, sem="relaxed")
    if item.log is not None:  # noqa: SIM102
        if fired < item.room:
            tl.store(item.log + fired * 2, now + _time(item.leak, ahead, LEAKY))
            tl.store(item.log + fired * 2 + 1, neuron.to(tl.float64))


@triton.jit
def _run_epoch(
    state: Progress,
    coming: _Next,
    burst: Burst,
    item: Item,
    net: Synapses,
    S: tl.constexpr,
    LEAKY: tl.constexpr,
    MATRIX: tl.constexpr,
) -> tuple[Progress, _Next, Burst]:
    margin, now, total, fired, status = state
    real: tl.constexpr = margin.dtype
    epoch = _epoch(now, item.leak, item.window, real, LEAKY)
    leak = item.leak.to(real)
    counted = now >= item.window.settle
    ahead, area, last = tl.zeros((), real), tl.zeros((S.ROWS,), real), fired + _EPOCH_SPIKES
    wait = tl.maximum(-coming.top, 0)
    while (ahead + wait < epoch.limit) & (fired < last) & (status == DONE):
        ahead += wait
        growth, column = 1 + leak * ahead, column_of(coming.neuron, net, S)
        own_area = epoch.area + epoch.slope * ahead
        _note(item, coming.neuron, counted, own_area, now, ahead, fired, LEAKY)
        area += own_area * column
        fired += 1
        burst, stuck = one_more(burst, coming.top, item.limits)
        status = status_of(fired, stuck, item.limits)
        margin, coming = _advance(margin, item, wait, growth, coming.neuron, column, net, S, MATRIX)
        wait = tl.maximum(-coming.top, 0)
    ended = ~(ahead + wait < epoch.limit)
    now = tl.where(ended, epoch.end, tl.minimum(now + _time(item.leak, ahead, LEAKY), epoch.end))
    now = tl.where(wait < float("inf"), now, item.window.duration)
    wait = tl.where(ended, epoch.limit - ahead, 0)
    shrink = 1 / (1 + leak * (ahead + wait))
    margin, coming = _advance(margin, item, wait, shrink, None, None, net, S, MATRIX)
    burst = Burst(burst.length, burst.lowest * shrink, burst.earlier * shrink)
    return Progress(margin, now, total + area.to(tl.float64), fired, status), coming, burst


@triton.jit
def run_item(
    state: Progress, pause: Value, item: Item, net: Synapses, S: tl.constexpr, LEAKY: tl.constexpr, MATRIX: tl.constexpr
) -> Progress:
    """Go on until the trial ends or fails, or until an epoch ends with ``pause`` spikes or more in all."""
    burst = no_burst(state.margin.dtype)
    _, coming = _advance(state.margin, item, 0.0, 1.0, None, None, net, S, MATRIX)
    while (state.now < item.window.duration) & (state.status == DONE) & (state.fired < pause):
        state, coming, burst = _run_epoch(state, coming, burst, item, net, S, LEAKY, MATRIX)
    return state
