"""One item from spike to spike, with neither a logarithm nor a division for a spike.

A trial is cut into epochs, none of which crosses ``settle``. Within one, time is told as ``ahead = (exp(λt) - 1) / λ``
and margins are multiplied by ``exp(λt) = 1 + λ · ahead``. Then they rise in straight lines, and spikes grow instead.
"""

import math
from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.convex.cpu.bursts import Limits, no_burst, one_more
from convexsnn.kernels.convex.cpu.members import Members, member_row
from convexsnn.kernels.convex.cpu.synapses import Synapses, row_of
from convexsnn.kernels.convex.types import LONGEST_EPOCH, SLOWEST, Window
from convexsnn.kernels.cpu.compiling import allocating, inline
from convexsnn.kernels.cpu.simd import LANES, as_rows, find, like, zero_row, zeros
from convexsnn.kernels.cpu.vectors import (
    higher_positive,
    highest_positive,
    lanes_of,
    load,
    lower_positive,
    lowest_positive,
    magnitude,
    spread,
    store,
)
from convexsnn.kernels.status import DONE, OVER_BUDGET, STUCK


class Item(NamedTuple):
    """The state of the item in hand, by member. The first four are padded rows, of which the caller fills two."""

    margin: Array
    speed: Array
    slowness: Array  # 1 / speed, or infinity for a neuron that never gets to threshold
    wait: Array  # until it does
    used: Array  # the neurons that have fired
    spikes: Array  # of each neuron
    counted: Array  # those from ``settle`` on
    area: Array  # the integral of its filtered spikes from ``settle`` on, in float64


class Ending(NamedTuple):
    status: int
    fired: int  # all spikes
    used: int  # the length of ``Item.used``


class _Peaks(NamedTuple):
    margin: float  # the largest, if any is positive
    wait: float  # the shortest, if none is


class _Epoch(NamedTuple):
    start: float
    end: float
    limit: float  # ``ahead`` at the end
    counted: bool
    area: float  # that a spike at the start adds
    slope: float  # of that area, against ``ahead``


@allocating
def blank_item(model: Array, neurons: int) -> Item:
    margin, speed = zero_row(model, neurons), zero_row(model, neurons)
    slowness, wait = zero_row(model, neurons), zero_row(model, neurons)
    used, spikes, counted = zeros((neurons + 1,), np.int64), zeros((neurons,), np.int64), zeros((neurons,), np.int64)
    return Item(margin, speed, slowness, wait, used, spikes, counted, zeros((neurons,), np.float64))


@inline
def forget(item: Item, ending: Ending) -> None:
    """Make ready for the next item."""
    for neuron in item.used[: ending.used]:
        item.spikes[neuron], item.counted[neuron], item.area[neuron] = 0, 0, 0


@inline
def _span(leak: float, time: float) -> float:
    return -math.expm1(-leak * time) / leak if leak > 0 else time


@inline
def _time(leak: float, ahead: float) -> float:
    return math.log1p(leak * ahead) / leak if leak > 0 else ahead


@inline
def _epoch(start: float, leak: float, window: Window) -> _Epoch:
    settle, duration = window
    counted = start >= settle
    end = min(duration if counted else settle, start + LONGEST_EPOCH / leak)
    limit = -_span(leak, start - end)
    if counted:
        return _Epoch(start, end, limit, counted, _span(leak, duration - start), -math.exp(leak * (start - duration)))
    area = math.exp(leak * (start - settle)) * _span(leak, duration - settle)
    return _Epoch(start, end, limit, counted, area, leak * area)


@inline
def first_epochs(leak: float, window: Window) -> tuple[_Epoch, _Epoch]:
    """Most trials have no others, and their exponentials would cost each item as much as several spikes."""
    first = _epoch(0.0, leak, window)
    return first, _epoch(first.end, leak, window)


@inline
def _advance(item: Item, wait: float, scale: float, rows: Array, row: int, size: float) -> _Peaks:
    """Wait, scale the margins and take ``size`` times a row from them, in one pass that also finds the next spike."""
    margin = item.margin
    waited, scaled, sized = spread(margin, wait), spread(margin, scale), spread(margin, size)
    top, soonest = spread(margin, 0), spread(margin, np.inf)
    for i in range(0, len(margin), lanes_of(margin)):
        moved = (load(margin, i) + waited * load(item.speed, i)) * scaled - sized * load(rows, (row, i))
        coming = magnitude(moved) * load(item.slowness, i)
        store(margin, i, moved)
        store(item.wait, i, coming)
        top, soonest = higher_positive(top, moved), lower_positive(soonest, coming)
    return _Peaks(highest_positive(top), lowest_positive(soonest))


@inline
def _catch_up(item: Item, wait: float, scale: float) -> _Peaks:
    """``_advance`` without a spike."""
    return _advance(item, wait, scale, as_rows(item.speed, 1, len(item.speed)), 0, 0.0)


@inline
def _cut_to(item: Item, members: int) -> Item:
    """The same item, with rows just long enough."""
    margin, speed, slowness, wait, used, spikes, counted, area = item
    width = members + -members % LANES
    return Item(margin[:width], speed[:width], slowness[:width], wait[:width], used, spikes, counted, area)


@inline
def _begin(item: Item, neurons: int) -> _Peaks:
    margin, speed, one = item.margin, item.speed, like(item.speed[0], 1)
    for i in range(neurons, len(margin)):
        margin[i], speed[i] = -1, 0
    for i in range(len(margin)):
        item.slowness[i] = one / speed[i] if speed[i] > like(one, SLOWEST) else like(one, np.inf)
    return _catch_up(item, 0.0, 1.0)


@inline
def _count(item: Item, neuron: int, epoch: _Epoch, ahead: float, used: int) -> int:
    """Returns the new length of ``item.used``."""
    item.used[used], is_new = neuron, item.spikes[neuron] == 0
    item.spikes[neuron] += 1
    item.counted[neuron] += epoch.counted
    item.area[neuron] += epoch.area + epoch.slope * ahead
    return used + is_new


@inline
def run_item(
    item: Item,
    members: Members,
    leak: float,
    window: Window,
    epochs: tuple[_Epoch, _Epoch],
    limits: Limits,
    log: Array,
) -> Ending:
    """``epochs`` are the ``first_epochs``. ``log`` takes the time and the member of as many spikes as it has rows."""
    neurons, (epoch, second) = len(members.neurons), epochs
    item = _cut_to(item, neurons)
    peaks, burst, ahead, fired, used = _begin(item, neurons), no_burst(), 0.0, 0, 0
    while True:
        if peaks.margin > 0:
            neuron, wait = find(item.margin, peaks.margin, neurons), 0.0
            burst, stuck = one_more(burst, peaks.margin / (1 + leak * ahead), limits)
            if stuck:
                return Ending(STUCK, fired, used)
        elif ahead + peaks.wait < epoch.limit:
            neuron, wait, burst = find(item.wait, peaks.wait, neurons), np.float64(peaks.wait), no_burst()
        elif epoch.end < window.duration and peaks.wait < np.inf:
            peaks, ahead = _catch_up(item, epoch.limit - ahead, 1 / (1 + leak * epoch.limit)), 0.0
            epoch = second if epoch.end == second.start else _epoch(epoch.end, leak, window)
            continue
        else:
            return Ending(DONE, fired, used)
        ahead += wait
        if fired < len(log):
            log[fired, 0], log[fired, 1] = epoch.start + _time(leak, ahead), neuron
        fired += 1
        if fired > limits.budget:
            return Ending(OVER_BUDGET, fired, used)
        used = _count(item, neuron, epoch, ahead, used)
        peaks = _advance(item, wait, 1.0, members.rows, member_row(neuron, members), 1 + leak * ahead)


@inline
def race(item: Item, synapses: Synapses, threshold: float, window: Window, limits: Limits) -> Ending:
    """``run_item`` where there is no leak, all margins start at ``-threshold``, and every spike inhibits.

    No neuron is then ever above threshold, and a spike only puts off the others' arrivals. So the times of arrival are
    all the state there is, and a pass over them takes a third of the operations.
    """
    arrival, slowness, speed, neurons = item.wait, item.slowness, item.speed, len(item.area)
    one, never = like(speed[0], 1), like(speed[0], np.inf)
    for i in range(len(arrival)):
        slowness[i] = one / speed[i] if speed[i] > like(one, SLOWEST) else never
        arrival[i] = like(one, threshold) * slowness[i]
    soonest, fired, used = spread(arrival, np.inf), 0, 0
    for i in range(0, len(arrival), lanes_of(arrival)):
        soonest = lower_positive(soonest, load(arrival, i))
    while True:
        time = lowest_positive(soonest)
        if not time < window.duration:
            return Ending(DONE, fired, used)
        neuron = find(arrival, time, neurons)
        fired += 1
        if fired > limits.budget:
            return Ending(OVER_BUDGET, fired, used)
        item.used[used] = neuron
        used += item.area[neuron] == 0
        item.area[neuron] += window.duration - max(time, window.settle)
        row, soonest = row_of(neuron, synapses), spread(arrival, np.inf)
        for i in range(0, len(arrival), lanes_of(arrival)):
            later = load(arrival, i) + load(synapses.rows, (row, i)) * load(slowness, i)  # or NaN, for 0 times never
            store(arrival, i, later)
            soonest = lower_positive(soonest, later)
