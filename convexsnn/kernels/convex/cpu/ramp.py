"""``reference.ramp``, one item at a time."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.convex.cpu.bursts import Limits
from convexsnn.kernels.convex.cpu.members import Members, first_members, room_for_members
from convexsnn.kernels.convex.cpu.network import Derived, Stored, derive
from convexsnn.kernels.convex.cpu.polish import Face, blank_face, join, largest_miss, slide
from convexsnn.kernels.convex.cpu.spiking import Ending, Item, blank_item, first_epochs, forget, race, run_item
from convexsnn.kernels.convex.cpu.synapses import Synapses
from convexsnn.kernels.convex.ramp_types import (
    AFTER_POLISH,
    DEMAND_ROUNDING,
    FIRM,
    MEAN_LEVEL,
    POLISH_ROUNDING,
    SPARE_STAGES,
    SUM_ROUNDING,
    THRESHOLD,
    Accuracy,
    Solved,
    at_unit_jump,
    rounding_of,
)
from convexsnn.kernels.convex.types import NEVER, Layer, Window
from convexsnn.kernels.cpu.compiling import allocating, inline, kernel, outlined
from convexsnn.kernels.cpu.simd import all_finite, array, as_rows, larger, like, zero_row
from convexsnn.kernels.cpu.threads import FAILED, SPIKE_COST, over_batch, spikes_a_call
from convexsnn.kernels.status import DONE, NOT_FINITE, OVERFLOW, STUCK, UNPOLISHED


class _Settings(NamedTuple):
    window: Window
    limits: Limits
    pause: int  # spikes after which the kernel returns, between two items
    jump: float
    rounding: float  # of the dtype


class _Unit(NamedTuple):
    """The network with resets of 1. Its rows of neurons are padded."""

    synapses: Synapses
    shrink: Array  # from G to U
    level: Array  # of Fx at which a neuron is at threshold while the readout is at rest
    demand: Array  # of the item in hand
    finite: bool


@inline
def _normalise(net: Derived, shrink: Array, leak: float) -> None:
    """In place. The thresholds become the levels."""
    encoder, decoder = net.synapses.encoder, net.synapses.decoder
    shrink[:] = 1
    for neuron in range(len(decoder)):
        shrink[neuron] = 1 / math.sqrt(net.reset[neuron])
        net.threshold[neuron] -= net.pull[neuron] / leak
        for k in range(decoder.shape[1]):
            decoder[neuron, k] *= shrink[neuron]
    for k in range(len(encoder)):
        for neuron in range(len(decoder)):
            encoder[k, neuron] *= shrink[neuron]


@allocating
def _unit_network(stored: Stored) -> _Unit:
    net, neurons = derive(stored), len(stored.raw)
    shrink, whole = zero_row(stored.raw, neurons), net.synapses
    _normalise(net, shrink, stored.leak)
    synapses = Synapses(whole.rows, whole.owners, whole.mask, whole.encoder, whole.decoder, 0.0, True)
    return _Unit(synapses, shrink, net.threshold, zero_row(stored.raw, neurons), net.finite)


@inline
def _pose(unit: _Unit, drive: Array, speed: Array, rounding: float) -> float:
    """Fill in the demand, with a largest entry of 1, and the same in ``speed``. Returns what it was divided by."""
    demand, lowered = unit.demand, like(drive[0], DEMAND_ROUNDING * rounding)
    size, never = like(lowered, 0), like(lowered, -NEVER)
    for i in range(len(drive)):
        level = unit.level[i]
        demand[i] = (drive[i] - level - lowered * (abs(drive[i]) + abs(level))) * unit.shrink[i]
        size = larger(size, demand[i])
    divisor = size if size > 0 else like(size, 1)
    for i in range(len(drive)):
        speed[i] = demand[i] = larger(demand[i] / divisor, never)
    return size


@outlined
def _fire(item: Item, unit: _Unit, room: Members | None, window: Window, limits: Limits) -> Ending:
    """A ramp at ``item.speed``. Without a ``room``, every spike inhibits."""
    if room is None:
        return race(item, unit.synapses, THRESHOLD, window, limits)
    item.margin[:] = -THRESHOLD
    members = first_members(room, len(room.neurons), 0.0)
    return run_item(item, members, 0.0, window, first_epochs(0.0, window), limits, as_rows(item.area, 0, 2))


@inline
def _polish(face: Face, item: Item, ending: Ending, unit: _Unit, room: Members | None, settings: _Settings) -> Ending:
    """It leaves the exact multipliers in ``item.area``, as the ramp left its estimates there."""
    size, fired, rounding = 0, ending.fired, POLISH_ROUNDING * settings.rounding
    for neuron in item.used[: ending.used]:
        size = join(face, size, neuron, item.area[neuron])
    forget(item, ending)
    for _ in range(SPARE_STAGES + 2 * len(item.area)):
        size, bounded = slide(face, size, unit.demand, rounding)
        if not bounded:
            return Ending(STUCK, fired, 0)
        highest, off, total = largest_miss(face, size, unit.demand)
        allowed = rounding + SUM_ROUNDING * total
        if max(highest, off) <= allowed:
            for place in range(size):
                item.used[place], item.area[face.neurons[place]] = face.neurons[place], face.a[place]
            return Ending(DONE, fired, size)
        if highest > allowed:
            for i in range(len(item.area)):
                item.speed[i] = max((face.left[i] - allowed) / (highest - allowed), -NEVER)
            more = _fire(item, unit, room, AFTER_POLISH, settings.limits)
            for neuron in item.used[: more.used]:
                size = join(face, size, neuron, 0.0)
            forget(item, more)
            fired += more.fired
            if more.status != DONE:
                return Ending(more.status, fired, 0)
    return Ending(UNPOLISHED, fired, 0)


@inline
def _run_items(
    first: int,
    stop: int,
    drives: Array,
    stored: Stored,
    settings: _Settings,
    unit: _Unit,
    item: Item,
    room: Members | None,
    face: Face | None,
    result: Any,
    status: Array,
) -> int:
    window, leak, pause = settings.window, stored.leak, settings.pause
    per_area = 1 / (MEAN_LEVEL * window.duration * (window.duration - window.settle))
    rows, to_rate, rest = unit.synapses.decoder, leak / settings.jump, -1 / leak
    for index in range(first, stop):
        if not (unit.finite and all_finite(drives[index])):
            status[index] = NOT_FINITE
            return FAILED
        size = _pose(unit, drives[index], item.speed, settings.rounding)
        if not size < np.inf:
            status[index] = OVERFLOW
            return FAILED
        ending = _fire(item, unit, room, window, settings.limits)
        for neuron in item.used[: ending.used]:
            item.area[neuron] *= per_area
        if face is not None and ending.status == DONE:
            ending = _polish(face, item, ending, unit, room, settings)

        mean = result.mean[index]
        for k in range(len(mean)):
            mean[k] = rest * stored.bias[k]
        for neuron in item.used[: ending.used]:
            share = item.area[neuron]
            result.rates[index, neuron] = size * share * unit.shrink[neuron] * to_rate
            result.firmness[index, neuron] = leak * (window.duration * share if face is None else FIRM)
            a = like(size, size * share)
            for k in range(len(mean)):
                mean[k] += a * rows[neuron, k]
        forget(item, ending)
        status[index] = max(ending.status, DONE if all_finite(mean) else OVERFLOW)
        if status[index] != DONE:
            return FAILED
        pause -= ending.fired
        if pause < 0:
            return index + 1
    return stop


@kernel
def _run(
    first: int,
    stop: int,
    drives: Array,
    stored: Stored,
    settings: _Settings,
    signed: bool | None,
    polish: bool | None,
    result: Any,
    status: Array,
) -> int:
    """A ``threads.Work``. An option that is None leaves its code out of the kernel, which then compiles sooner."""
    unit, item = _unit_network(stored), blank_item(drives, drives.shape[1])
    if polish is None:
        if signed is None:
            return _run_items(first, stop, drives, stored, settings, unit, item, None, None, result, status)
        room = room_for_members(unit.synapses)
        return _run_items(first, stop, drives, stored, settings, unit, item, room, None, result, status)
    face = blank_face(unit.synapses.decoder, unit.shrink, stored.cost)
    if signed is None:
        return _run_items(first, stop, drives, stored, settings, unit, item, None, face, result, status)
    room = room_for_members(unit.synapses)
    return _run_items(first, stop, drives, stored, settings, unit, item, room, face, result, status)


def ramp(drive: Tensor, layer: Layer, accuracy: Accuracy) -> tuple[Solved, Tensor]:
    drives, stored = array(drive), Stored.of(at_unit_jump(layer))
    (batch, neurons), dtype, setup = drives.shape, drives.dtype, stored.setup_cost()
    window, limits = accuracy.ramp(stored.inhibitory), Limits.of(layer.dyn, neurons)
    settings = _Settings(window, limits, spikes_a_call(neurons, setup), layer.how.jump, rounding_of(drive))
    blank = np.empty((batch, len(stored.bias)), dtype), np.zeros(drives.shape, dtype), np.zeros(drives.shape, dtype)
    result: Any = Solved._make(blank)
    status = np.zeros(batch, np.int64)
    given = (drives, stored, settings, not stored.inhibitory or None, accuracy.polish or None, result, status)
    cost = window.duration * (neurons + SPIKE_COST)
    if over_batch(lambda first, stop: _run(first, stop, *given), batch, cost, setup=setup):
        result.mean[:], result.rates[:], result.firmness[:] = np.nan, 0, 0
    return Solved(*map(torch.from_numpy, result)), torch.from_numpy(status)
