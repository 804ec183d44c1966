"""``reference.trial``, one item at a time."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.convex.cpu.bursts import Limits
from convexsnn.kernels.convex.cpu.members import Members, first_members, room_for_members
from convexsnn.kernels.convex.cpu.network import Derived, Stored, derive
from convexsnn.kernels.convex.cpu.spiking import Ending, Item, blank_item, first_epochs, forget, run_item
from convexsnn.kernels.convex.cpu.synapses import Synapses
from convexsnn.kernels.convex.types import NEVER, Averages, Dynamics, Layer, TrialResult, TrialStart, Window
from convexsnn.kernels.cpu.compiling import helper, inline, kernel
from convexsnn.kernels.cpu.simd import all_finite, array, arrays, as_rows, copy_row, empty, fill, larger, like, padded
from convexsnn.kernels.cpu.threads import FAILED, SPIKE_COST, over_batch, spikes_a_call
from convexsnn.kernels.status import DONE, NOT_FINITE, OVERFLOW

_LAYER_SPIKES, _SOLVER_SPIKES = 100, 20_000  # of a usual item, to judge whether threads are worth waking


@inline
def _solver_items(
    first: int,
    stop: int,
    start: Any,
    room: Members,
    leak: float,
    window: Window,
    limits: Limits,
    item: Item,
    result: Any,
) -> None:
    epochs, members = first_epochs(leak, window), first_members(room, len(room.neurons), 0.0)
    for index in range(first, stop):
        copy_row(start.margin[index], item.margin)
        copy_row(start.speed[index], item.speed)
        ending = run_item(item, members, leak, window, epochs, limits, result.log[index])
        for neuron in item.used[: ending.used]:
            result.counts[index, neuron] = item.counted[neuron]
        result.status[index], result.fired[index] = ending.status, ending.fired
        forget(item, ending)


@kernel
def _run_solver(
    first: int, stop: int, start: Any, synapses: Synapses, leak: float, window: Window, limits: Limits, result: Any
) -> None:
    item = blank_item(start.margin, len(synapses.decoder))
    _solver_items(first, stop, start, room_for_members(synapses), leak, window, limits, item, result)


def trial(start: TrialStart, matrix: Tensor, dyn: Dynamics, window: Window, room: int) -> TrialResult:
    (batch, neurons), result = start.margin.shape, TrialResult.empty(start.margin, room)
    given = (arrays(start), Synapses.of_rows(padded(matrix)), dyn.leak, window, Limits.of(dyn, neurons), arrays(result))
    over_batch(lambda first, stop: _run_solver(first, stop, *given), batch, _SOLVER_SPIKES * (neurons + SPIKE_COST))
    return result


@helper
def _start_at_rest(item: Item, drive: Array, net: Derived, leak: float) -> None:
    rate, never = like(drive[0], leak), like(drive[0], -NEVER)
    rest = like(rate, 1 / leak if leak > 0 else 0)
    for i in range(len(drive)):
        item.margin[i] = larger(drive[i] - net.threshold[i] + rest * net.pull[i], never)
    if leak > 0:
        for i in range(len(drive)):
            item.speed[i] = rate * item.margin[i]
    else:
        for i in range(len(drive)):
            item.speed[i] = net.pull[i] if net.threshold[i] < np.inf else 0


@helper
def _keep_those_that_can_fire(item: Item, room: Members, stored: Stored) -> Members:
    """Where every spike inhibits, a neuron that is below threshold and not rising stays there."""
    count, excites = 0, not stored.inhibitory or len(stored.decoder) > 0
    for neuron in range(len(room.neurons)):
        margin, speed = item.margin[neuron], item.speed[neuron]
        room.neurons[count], item.margin[count], item.speed[count] = neuron, margin, speed
        count += excites | (margin > 0) | (speed > 0)
    return first_members(room, count, 0.0)


@helper
def _read_out(item: Item, ending: Ending, members: Members, time: float, total: Array, rates: Array) -> None:
    """Add the spikes' part of the mean readout to ``total``."""
    fill(rates, 0)
    for member in item.used[: ending.used]:
        neuron = members.neurons[member]
        rates[neuron], share = item.counted[member] / time, item.area[member] / time
        for k in range(len(total)):
            total[k] += share * members.whole.decoder[neuron, k]


@inline
def _layer_items(
    first: int,
    stop: int,
    drive: Array,
    stored: Stored,
    net: Derived,
    room: Members,
    window: Window,
    rest_factor: float,
    limits: Limits,
    pause: int,
    item: Item,
    total: Array,
    result: Any,
    status: Array,
) -> int:
    epochs, no_log = first_epochs(stored.leak, window), as_rows(total, 0, 2)
    for index in range(first, stop):
        if not (net.finite and all_finite(drive[index])):
            status[index] = NOT_FINITE
            return FAILED
        _start_at_rest(item, drive[index], net, stored.leak)
        members = _keep_those_that_can_fire(item, room, stored)
        ending = run_item(item, members, stored.leak, window, epochs, limits, no_log)
        for k in range(len(total)):
            total[k] = rest_factor * stored.bias[k]
        _read_out(item, ending, members, window.duration - window.settle, total, result.rates[index])
        copy_row(total, result.mean[index])
        forget(item, ending)
        status[index] = max(ending.status, DONE if all_finite(result.mean[index]) else OVERFLOW)
        if status[index] != DONE:
            return FAILED
        pause -= ending.fired
        if pause < 0:
            return index + 1
    return stop


@kernel
def _run_layer(
    first: int,
    stop: int,
    drive: Array,
    stored: Stored,
    window: Window,
    rest_factor: float,
    limits: Limits,
    pause: int,
    result: Any,
    status: Array,
) -> int:
    """A ``threads.Work``, which returns after ``pause`` spikes."""
    item, total = blank_item(drive, drive.shape[1]), empty(stored.bias.shape, np.float64)
    net = derive(stored)
    room = room_for_members(net.synapses)
    return _layer_items(
        first, stop, drive, stored, net, room, window, rest_factor, limits, pause, item, total, result, status
    )


def layer_trial(drive: Tensor, layer: Layer, window: Window) -> tuple[Averages, Tensor]:
    drives, stored = array(drive), Stored.of(layer)
    (batch, neurons), outputs = drives.shape, len(stored.bias)
    result: Any = Averages._make([np.empty((batch, outputs), drives.dtype), np.empty_like(drives)])
    status, limits = np.zeros(batch, np.int64), Limits.of(layer.dyn, neurons)
    setup = stored.setup_cost()
    pause = spikes_a_call(neurons, setup)
    given = (drives, stored, window, window.rest_factor(stored.leak), limits, pause, result, status)
    cost = _LAYER_SPIKES * (neurons + SPIKE_COST)
    if over_batch(lambda first, stop: _run_layer(first, stop, *given), batch, cost, setup=setup):
        result.mean[:], result.rates[:] = np.nan, 0
    return Averages(*map(torch.from_numpy, result)), torch.from_numpy(status)
