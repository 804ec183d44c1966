"""``reference.pairs``, one output of one item at a time."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.convex.cpu.bursts import Limits
from convexsnn.kernels.convex.cpu.members import Members, first_members, room_for_members
from convexsnn.kernels.convex.cpu.spiking import Item, blank_item, first_epochs, forget, run_item
from convexsnn.kernels.convex.cpu.synapses import Synapses
from convexsnn.kernels.convex.pair_types import BIAS, HEADROOM, RAMP_LIFT, RAMP_THRESHOLD, SILENT, Pair, PairTrial
from convexsnn.kernels.convex.ramp_types import MEAN_LEVEL, Accuracy
from convexsnn.kernels.convex.types import Dynamics, Window
from convexsnn.kernels.cpu.compiling import inline, kernel
from convexsnn.kernels.cpu.simd import LANES, all_finite, array
from convexsnn.kernels.cpu.threads import FAILED, SPIKE_COST, over_batch, spikes_a_call
from convexsnn.kernels.status import DONE, NOT_FINITE, OVERFLOW, UNEXCITED, UNINHIBITED

_EXCITATORY, _INHIBITORY = range(2)  # the two neurons that are simulated
_USUAL_SPIKES = 100  # of an output, to judge whether threads are worth waking


class _Given(NamedTuple):
    pair: Pair
    inhibitory_jump: float
    leak: float
    window: Window  # of the trial, or of the ramp
    ramped: bool
    exact: bool
    limits: Limits
    pause: int  # spikes after which the kernel returns, between two outputs


@inline
def _power_above(size: float) -> float:
    _, exponent = math.frexp(size)
    return math.ldexp(1.0, exponent) if size > 0 else 0.0


@inline
def _offset_for(needed: float, pair: Pair) -> float:
    least = max(pair.offset, pair.jump)
    return pair.offset if needed < pair.offset else least * _power_above(max(HEADROOM * needed / least, 0.5))


@inline
def _leader(demand: Array, first: int, stop: int) -> int:
    leader, highest = first, demand[first]
    for neuron in range(first + 1, stop):
        leader = neuron if demand[neuron] > highest else leader
        highest = max(highest, demand[neuron])
    return leader


@inline
def _fault(demand: Array, p: float, q: float) -> int:
    if not all_finite(demand):
        return NOT_FINITE
    if q < SILENT:
        return UNINHIBITED
    return UNEXCITED if p < SILENT else DONE


@inline
def _run_outputs(
    first: int, stop: int, demands: Array, given: _Given, item: Item, room: Members, result: Any, status: Array
) -> int:
    pair, window, pause = given.pair, given.window, given.pause
    steepness, time = pair.inhibitory_slope - pair.excitatory_slope, window.duration - window.settle
    leak = 0.0 if given.ramped else given.leak
    epochs, members, no_log = first_epochs(leak, window), first_members(room, 2, 0.0), item.area[:0].reshape(0, 2)
    for index in range(first, stop):
        demand = demands[index]
        excitatory, inhibitory = (
            _leader(demand, 0, pair.num_excitatory),
            _leader(demand, pair.num_excitatory, len(demand)),
        )
        p, q = np.float64(demand[excitatory]), np.float64(demand[inhibitory])
        status[index] = _fault(demand, p, q)
        if status[index] != DONE:
            return FAILED
        offset, output = _offset_for((abs(q) - p) / steepness, pair), (p - q) / steepness
        size, lift = _power_above(abs(output)), RAMP_LIFT * (output < 0)
        if given.ramped:
            item.margin[_EXCITATORY] = item.margin[_INHIBITORY] = -RAMP_THRESHOLD * steepness
            item.speed[_EXCITATORY] = steepness * (output / size + lift) if size > 0 else 0.0
            item.speed[_INHIBITORY] = 0
        else:
            item.margin[_EXCITATORY], item.margin[_INHIBITORY] = p + steepness * (offset - BIAS * pair.jump), q
            for neuron in (_EXCITATORY, _INHIBITORY):
                item.speed[neuron] = leak * item.margin[neuron]

        exciting = inhibiting = 0.0
        if not given.exact:
            ending = run_item(item, members, leak, window, epochs, given.limits, no_log)
            mean = item.area[_EXCITATORY] / time
            exciting, inhibiting = item.counted[_EXCITATORY] / time, item.counted[_INHIBITORY] / time
            output = (
                size * (mean / (MEAN_LEVEL * window.duration) - lift) if given.ramped else pair.jump * mean - offset
            )
            forget(item, ending)
            status[index], pause = ending.status, pause - ending.fired
        if given.ramped:
            y_E = max(output + offset, 0.0)
            exciting = given.leak * y_E / pair.jump
            inhibiting = given.leak * max(q + pair.inhibitory_slope * y_E, 0.0) / given.inhibitory_jump
        result.output[index] = output
        result.rates[index, excitatory], result.rates[index, inhibitory] = exciting, inhibiting
        result.slopes[index, excitatory], result.slopes[index, inhibitory] = 1 / steepness, -1 / steepness
        status[index] = max(status[index], DONE if abs(result.output[index]) < np.inf else OVERFLOW)
        if status[index] != DONE:
            return FAILED
        if pause < 0:
            return index + 1
    return stop


@kernel
def _run(first: int, stop: int, demands: Array, synapses: Synapses, given: _Given, result: Any, status: Array) -> int:
    """A ``threads.Work``."""
    return _run_outputs(first, stop, demands, given, blank_item(demands, 2), room_for_members(synapses), result, status)


def _between_leaders(pair: Pair, dtype: np.dtype[Any]) -> Synapses:
    rows = np.zeros((2, LANES), dtype)
    rows[_EXCITATORY, :2] = -pair.excitatory_slope * pair.jump, -pair.inhibitory_slope * pair.jump
    rows[_INHIBITORY, :2] = pair.inhibitory_jump()
    return Synapses.of_rows(rows)


def pair_trial(
    demand: Tensor, pair: Pair, dyn: Dynamics, window: Window, accuracy: Accuracy
) -> tuple[PairTrial, Tensor]:
    demands, ramped = array(demand).reshape(-1, demand.shape[2]), accuracy.is_asked_for()
    window = accuracy.ramp(inhibitory=True) if ramped else window
    limits, pause = Limits.of(dyn, 2), spikes_a_call(2, setup=0)
    given = _Given(pair, pair.inhibitory_jump(), dyn.leak, window, ramped, accuracy.polish, limits, pause)
    synapses = _between_leaders(pair._replace(jump=1.0) if ramped else pair, demands.dtype)
    result: Any = PairTrial._make(
        [np.empty(len(demands), demands.dtype), np.zeros_like(demands), np.zeros_like(demands)]
    )
    status = np.zeros(len(demands), np.int64)

    def work(first: int, stop: int) -> int:
        return _run(first, stop, demands, synapses, given, result, status)

    if over_batch(work, len(demands), _USUAL_SPIKES * SPIKE_COST):
        result.output[:], result.rates[:], result.slopes[:] = np.nan, 0, 0
    shapes = demand.shape[:2], demand.shape, demand.shape
    found = (torch.from_numpy(part.reshape(shape)) for part, shape in zip(result, shapes, strict=True))
    return PairTrial(*found), torch.from_numpy(status)
