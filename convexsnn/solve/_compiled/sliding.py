"""The slide: linear algebra moves the rates to the exact minimum over the neurons that have fired, and adds no other.

The rates stay at the minimum of a face, which is a set of independent atoms with their signs. Each neuron that fired
joins in its turn, if it is still above threshold, and those whose rates reach zero on the way leave. That is Lawson and
Hanson's inner loop, with Goldfarb and Idnani's trade where atoms are dependent.
"""

import math
from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.solve._compiled.algebra import add, add_mix, assign, clamp, clear, dot, largest, nonzero, times
from convexsnn.solve._compiled.face import SIZE, Face, append, remove, solve_transposed, split, unmix
from convexsnn.solve._compiled.jit import allocating, helper
from convexsnn.solve._compiled.network import Network, measure_error, measure_overlaps

_OUT, _IN, _EXCUSED = range(3)  # an excused entry's margin is known to be rounding, until the face changes
_NOT_NEEDED, _JOINED, _NO_GAIN, _ENDLESS = range(4)
_TURNS = 4  # that each neuron gets in a slide. One that is still above threshold after them will fire again.
_MIX_ROUNDING = 1e-15  # what is left outside of a dependent atom, for each unit of its mix


class Precision(NamedTuple):
    """What is taken for rounding."""

    dependent: float  # a unit atom's distance from the span of others
    margin: float  # as a share of its terms


class Slider(NamedTuple):
    precision: Precision
    laxness: Array  # one factor on that
    standing: Array  # of each entry
    queue: Array  # the entries that fired, the fastest first
    held: Array  # the face's prices, in its basis
    ray: Array  # a change of the rates along which the objective falls without end, once one is found


@allocating
def blank_slider(entries: int, precision: Precision) -> Slider:
    standing = np.zeros(entries, np.int8)
    queue = np.zeros(entries, np.uint32)
    return Slider(precision, np.ones(1), standing, queue, np.zeros(entries), np.zeros(entries))


@helper
def _terms(net: Network, entry: int, direction: float) -> tuple[float, float]:
    """An entry's sign and price in a face. An equality costs the same on both sides of zero, so it may cross."""
    positive = net.positive_cost[entry]
    negative = net.negative_cost[entry]
    if positive == -negative:
        return 0.0, positive
    return (1.0, positive) if direction > 0 else (-1.0, -negative)


@helper
def _first_to_leave(face: Face, rates: Array, direction: float, longest: float, noise: float) -> tuple[float, int]:
    """How far the rates can go along ``direction * mix``, and the slot that then reaches zero, or -1."""
    leaving = -1
    for slot in range(face.counts[SIZE]):
        fall = -face.signs[slot] * direction * face.mix[slot]
        if fall > noise and abs(rates[face.entries[slot]]) < longest * fall:
            longest = abs(rates[face.entries[slot]]) / fall
            leaving = slot
    return longest, leaving


@helper
def _move(face: Face, rates: Array, standing: Array, distance: float, leaving: int, coordinates: int) -> None:
    for slot in range(face.counts[SIZE]):
        moved = rates[face.entries[slot]] + distance * face.mix[slot]
        rates[face.entries[slot]] = moved if moved * face.signs[slot] >= 0 else 0.0
    if leaving >= 0:
        rates[face.entries[leaving]] = 0.0
        standing[face.entries[leaving]] = _OUT
        remove(face, leaving, coordinates)


@helper
def _descend(net: Network, face: Face, slider: Slider) -> None:
    """Go to the face's minimum. The error is found by projection, which is more exact than its terms' difference."""
    free = len(net.error) - net.lone
    while True:
        size = face.counts[SIZE]
        error = net.error[:free]
        held = slider.held[:size]
        removed = face.inside[:size]
        part = face.mix[:size]
        measure_error(net)
        if not size:
            return
        assign(held, face.prices)
        solve_transposed(face.triangle, held)
        clear(removed)
        for _ in range(2):  # the second pass removes the rounding of the first, which may be far larger than the rest
            times(part, face.basis, error)
            add(part, -1.0, held)
            add(removed, 1.0, part)
            add_mix(error, -1.0, part, face.basis)
        unmix(face.triangle, removed, face.mix)
        distance, leaving = _first_to_leave(face, net.rates, 1.0, 1.0, 0.0)
        _move(face, net.rates, slider.standing, distance, leaving, free)
        if leaving < 0:
            return


@helper
def _gain_of_trade(face: Face, direction: float, price: float, noise: float) -> float:
    """A dependent atom's margin, from the prices alone; 0 if it is only rounding."""
    saved = 0.0
    terms = abs(price)
    for slot in range(face.counts[SIZE]):
        saved += face.mix[slot] * face.prices[slot]
        terms += abs(face.mix[slot] * face.prices[slot])
    gain = direction * (saved - price)
    return gain if gain > noise * terms else 0.0


@helper
def _join(net: Network, face: Face, slider: Slider, entry: int, direction: float, size_of_error: float) -> int:
    """Raise a neuron's rate while the face stays at its minimum, until its margin is 0."""
    free = len(net.error) - net.lone
    laxness = slider.laxness[0]
    least_distance = laxness * slider.precision.dependent
    least_margin = laxness * slider.precision.margin
    atom = net.atoms[entry, :free]
    error = net.error[:free]
    outside = face.outside[:free]
    sign, price = _terms(net, entry, direction)
    margin = direction * (dot(atom, error) - price)
    if sign == 0 and margin < 0:
        direction = -direction
        margin = -margin
    if not margin > least_margin * (size_of_error + abs(price)):
        return _NOT_NEEDED
    split(face, atom)
    while True:
        size = face.counts[SIZE]
        unmix(face.triangle, face.inside[:size], face.mix)
        square = dot(outside, outside)
        widest = largest(face.mix[:size])
        dependent = size >= min(free, len(face.entries)) or math.sqrt(square) <= (
            least_distance + _MIX_ROUNDING * widest
        )
        if dependent and net.rates[entry] == 0 and _gain_of_trade(face, direction, price, least_margin) == 0:
            return _NO_GAIN
        whole, noise = (np.inf, least_distance * widest) if dependent else (margin / square, 0.0)
        distance, leaving = _first_to_leave(face, net.rates, -direction, whole, noise)
        if distance == np.inf:
            clear(slider.ray)
            slider.ray[entry], net.rates[entry] = direction, 0.0
            for slot in range(size):
                slider.ray[face.entries[slot]] = -direction * face.mix[slot]
            return _ENDLESS
        net.rates[entry] += direction * distance
        if not dependent:
            add(error, -direction * distance, outside)
            margin = max(margin - distance * square, 0.0)
        _move(face, net.rates, slider.standing, -direction * distance, leaving, free)
        if leaving < 0:
            append(face, entry, sign, price, free)
            return _JOINED


@helper
def _adopt(net: Network, face: Face, slider: Slider, fired: Array) -> None:
    """Fit the face to rates or costs that it has not seen. A rate that it lacks goes back to having only fired."""
    rates, standing = net.rates, slider.standing
    for entry in range(len(standing)):
        standing[entry] = _OUT
    for slot in range(face.counts[SIZE] - 1, -1, -1):  # the last slot is the cheapest to free
        entry = face.entries[slot]
        if rates[entry] == 0:
            remove(face, slot, len(net.error) - net.lone)
        else:
            standing[entry] = _IN
            face.signs[slot], face.prices[slot] = _terms(net, entry, rates[entry])
    for entry in net.listed[: nonzero(net.listed, rates)]:
        if standing[entry] == _OUT:
            fired[entry] = rates[entry]
            rates[entry] = 0.0


@helper
def _line_up(queue: Array, fired: Array, which: Array) -> None:
    for length in range(len(which)):
        entry = which[length]
        place = length
        while place and abs(fired[queue[place - 1]]) < abs(fired[entry]):
            queue[place] = queue[place - 1]
            place -= 1
        queue[place] = entry


@helper
def level_face(net: Network, face: Face) -> None:
    """Make the margins on the face exactly 0."""
    for slot in range(face.counts[SIZE]):
        net.overlaps[face.entries[slot]] = face.prices[slot]


@helper
def _settle_lone(net: Network, fired: Array) -> None:
    for entry in range(net.lone):
        if fired[entry] != 0 or net.rates[entry] != 0:
            coordinate = len(net.error) - 1 - entry
            net.error[coordinate] = net.positive_cost[entry]
            net.rates[entry] = net.target[coordinate] - net.positive_cost[entry]


@helper
def refine(net: Network, face: Face, slider: Slider, fired: Array, lowest_margin: float) -> None:
    """After a slide, remove its rounding, and measure the overlaps. A margin that is only rounding becomes 0."""
    _descend(net, face, slider)
    _settle_lone(net, fired)
    measure_overlaps(net, lowest_margin)
    size_of_error = largest(net.error)
    share = slider.laxness[0] * slider.precision.margin
    for entry in range(len(net.rates)):
        overlap = net.overlaps[entry]
        allowed = clamp(overlap, -net.negative_cost[entry], net.positive_cost[entry])
        rounding = abs(overlap - allowed) <= share * (size_of_error + abs(allowed))
        net.overlaps[entry] = allowed if rounding | (slider.standing[entry] == _EXCUSED) else overlap
    level_face(net, face)


@helper
def slide(net: Network, face: Face, slider: Slider, fired: Array, at_minimum: bool) -> bool:
    """Returns whether a ray was found. The error is left up to date, but the overlaps are not.

    Args:
        fired: the signed rates of the latest spikes. It is spoiled.
        at_minimum: whether the network is as the last slide left it.
    """
    standing, endless = slider.standing, False
    if not at_minimum:
        _adopt(net, face, slider, fired)
        _descend(net, face, slider)
    length = nonzero(net.listed, fired)
    size_of_error = largest(net.error)
    moved = False
    _line_up(slider.queue, fired, net.listed[:length])
    for _ in range(_TURNS):
        joined = False
        for entry in slider.queue[:length]:
            if standing[entry] != _OUT or entry < net.lone:
                continue
            outcome = _join(net, face, slider, entry, 1.0 if fired[entry] > 0 else -1.0, size_of_error)
            if outcome == _JOINED:
                standing[entry], joined = _IN, True
            elif outcome != _NOT_NEEDED:
                standing[entry] = _EXCUSED
            if outcome == _ENDLESS:
                endless = True
                _descend(net, face, slider)
        moved |= joined
        if not joined:
            break
    if moved:
        for entry in range(len(standing)):
            standing[entry] = _OUT if standing[entry] == _EXCUSED else standing[entry]
    _settle_lone(net, fired)
    return endless
