"""The slide: linear algebra moves the rates to the exact minimum over the neurons that have fired, and adds no other.

The rates stay at the minimum of a face, which is a set of independent atoms with their signs. Each neuron that fired
joins in its turn, if it is still above threshold, and those whose rates reach zero on the way leave. That is Lawson and
Hanson's inner loop, with Goldfarb and Idnani's trade where atoms are dependent.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.records import Flags, Matrix, Places, Reals, compiled, helper
from convexsnn.solve.core import pacing
from convexsnn.solve.core.algebra import (
    above,
    add,
    add_listed,
    add_mix,
    assign,
    clamp,
    clear,
    dot,
    larger,
    largest,
    lower_flags,
    nonzero,
    times,
)
from convexsnn.solve.core.face import Face, append, hold_prices, remove, split, unmix
from convexsnn.solve.core.network import Network


class Precision(NamedTuple):
    """What a slide takes for rounding."""

    dependent: float  # a unit atom's distance from the span of others
    margin: float  # as a share of its terms


class DenseNetwork(Network):
    """A network whose atoms are written out, so that it can slide."""

    atoms: Matrix  # (entries, coordinates)
    face: Face
    in_face: Flags
    excused: Flags  # an entry's margin is known to be rounding, until the face changes
    queue: Places  # the entries that fired, the fastest first
    dependent: float  # as in ``Precision``, as is the next
    least_margin: float
    earlier: Reals  # the rates at which the overlaps hold
    doubt: float  # how far off the overlaps may be, since they were last measured

    def __init__(self, atoms: Array, precision: Precision, **more: Any) -> None:
        entries = len(atoms)
        super().__init__(
            *atoms.shape,
            atoms=atoms,
            face=Face(*atoms.shape),
            in_face=np.zeros(entries, bool),
            excused=np.zeros(entries, bool),
            queue=np.zeros(entries, np.uint32),
            earlier=np.zeros(entries),
            dependent=precision.dependent,
            least_margin=precision.margin,
            can_slide=True,
            **more,
        )

    def take_atoms(self) -> None:
        """To be called after ``atoms`` has changed."""

    def estimate_overlaps(self) -> bool:
        """If there is a cheap way. Then it adds to ``doubt``, and returns True."""
        return False

    @compiled
    def measure_error(self) -> None:
        last = len(self.error) - 1
        assign(self.error, self.target)
        rates = self.rates[self.lone :]
        used = self.listed[: nonzero(self.listed, rates)]
        add_listed(self.error[: last + 1 - self.lone], -1.0, rates, used, self.atoms[self.lone :])
        for entry in range(self.lone):
            self.error[last - entry] -= self.rates[entry]

    @compiled
    def measure_overlaps(self) -> None:
        _measure_overlaps(self, -np.inf)

    @compiled
    def update(self) -> None:
        if self.fresh:
            self.fresh = False
            self.face.size = 0
            self.doubt = 0.0
            clear(self.earlier)
            self.face.coordinates = len(self.error) - self.lone
        self.work = (len(self.rates) + pacing.PASSES_OVER_FACE * self.face.size) * self.face.coordinates
        self.endless = False
        if self.sliding:
            _slide(self)
        else:
            self.measure_error()
        self.estimated = False
        lowest_margin = -np.inf
        if self.roughly and self.estimate_overlaps():
            _copy_known_overlaps(self)
            self.measure_margins()
            lowest_margin = -pacing.TRUSTED * self.doubt - pacing.NEAR * largest(self.error)
            self.estimated = self.worst > -lowest_margin
        else:
            self.doubt = 0.0
        if not self.estimated:
            if self.sliding:
                _descend(self)  # which removes the rounding of the joins
                _settle_lone(self)
            _measure_overlaps(self, lowest_margin)
            if self.sliding:
                _forgive_rounding(self)
            self.measure_margins()
        assign(self.earlier, self.rates)

    @compiled
    def polish(self) -> None:
        self.sliding = True
        self.update()

    @compiled
    def is_fighting(self) -> bool:
        moved = self.face.outside[: self.face.coordinates]
        of_lone = self.change[: self.lone]
        clear(moved)
        add_mix(moved, 1.0, self.change[self.lone :], self.atoms[self.lone :])
        assign(self.ray, self.change)
        return dot(moved, moved) + dot(of_lone, of_lone) < pacing.FIGHTING**2 * dot(self.change, self.change)


@helper
def _measure_overlaps(net: DenseNetwork, lowest_margin: float) -> None:
    """Leave alone those whose margin is below ``lowest_margin``."""
    error = net.error[: len(net.error) - net.lone]
    if lowest_margin == -np.inf:
        times(net.overlaps[net.lone :], net.atoms[net.lone :], error)
    else:
        for entry in net.listed[: above(net.listed, net.margins, lowest_margin)]:
            net.overlaps[entry] = dot(error, net.atoms[entry])
    for entry in range(net.lone):
        net.overlaps[entry] = net.error[len(net.error) - 1 - entry]


@helper
def _copy_known_overlaps(net: DenseNetwork) -> None:
    """Those of the lone atoms, and after a slide those of the face, whose margins are exactly 0."""
    for entry in range(net.lone):
        net.overlaps[entry] = net.error[len(net.error) - 1 - entry]
    for slot in range(net.face.size * net.sliding):
        net.overlaps[net.face.entries[slot]] = net.face.prices[slot]


@helper
def _forgive_rounding(net: DenseNetwork) -> None:
    """After a slide, a margin that is only rounding becomes 0."""
    face = net.face
    forgiven = 0.0
    for slot in range(face.size):
        forgiven = larger(forgiven, abs(net.overlaps[face.entries[slot]] - face.prices[slot]))
        net.overlaps[face.entries[slot]] = face.prices[slot]
    size_of_error = largest(net.error)
    share = net.laxness * net.least_margin
    for entry in range(len(net.rates)):
        overlap = net.overlaps[entry]
        allowed = clamp(overlap, -net.negative_cost[entry], net.positive_cost[entry])
        is_rounding = abs(overlap - allowed) <= share * (size_of_error + abs(allowed))
        corrected = allowed if is_rounding | net.excused[entry] else overlap
        net.overlaps[entry] = corrected
        forgiven = larger(forgiven, abs(corrected - overlap))
    net.forgiven = forgiven


@helper
def _terms(net: DenseNetwork, entry: int, direction: float) -> tuple[float, float]:
    """An entry's sign and price in a face. An equality costs the same on both sides of zero, so it may cross."""
    positive = net.positive_cost[entry]
    negative = net.negative_cost[entry]
    if positive == -negative:
        return 0.0, positive
    return (1.0, positive) if direction > 0 else (-1.0, -negative)


@helper
def _first_to_leave(net: DenseNetwork, direction: float, longest: float, noise: float) -> tuple[float, int]:
    """How far the rates can go along ``direction * mix``, and the slot that then reaches zero, or -1."""
    face = net.face
    leaving = -1
    for slot in range(face.size):
        fall = -face.signs[slot] * direction * face.mix[slot]
        rate = abs(net.rates[face.entries[slot]])
        if (fall > noise) & (rate < longest * fall):
            longest = rate / fall
            leaving = slot
    return longest, leaving


@helper
def _move(net: DenseNetwork, distance: float, leaving: int) -> None:
    face = net.face
    for slot in range(face.size):
        moved = net.rates[face.entries[slot]] + distance * face.mix[slot]
        net.rates[face.entries[slot]] = moved if moved * face.signs[slot] >= 0 else 0.0
    if leaving >= 0:
        net.rates[face.entries[leaving]] = 0.0
        net.in_face[face.entries[leaving]] = False
        remove(face, leaving)


@helper
def _descend(net: DenseNetwork) -> None:
    """Go to the face's minimum. The error is found by projection, which is more exact than its terms' difference."""
    face = net.face
    error = net.error[: face.coordinates]
    while True:
        net.measure_error()
        if not face.size:
            return
        removed = face.inside[: face.size]
        part = face.mix[: face.size]
        hold_prices(face)
        clear(removed)
        for _ in range(2):  # the second pass removes the rounding of the first, which may be far larger than the rest
            times(part, face.basis, error)
            add(part, -1.0, face.held)
            add(removed, 1.0, part)
            add_mix(error, -1.0, part, face.basis)
        unmix(face)
        distance, leaving = _first_to_leave(net, 1.0, 1.0, 0.0)
        _move(net, distance, leaving)
        if leaving < 0:
            return


@helper
def _trade_gains(face: Face, direction: float, price: float, noise: float) -> bool:
    """Whether a dependent atom's margin, from the prices alone, is more than rounding."""
    saved = 0.0
    terms = abs(price)
    for slot in range(face.size):
        saved += face.mix[slot] * face.prices[slot]
        terms += abs(face.mix[slot] * face.prices[slot])
    return direction * (saved - price) > noise * terms


@helper
def _note_ray(net: DenseNetwork, entry: int, direction: float) -> None:
    net.endless = True
    clear(net.ray)
    net.ray[entry] = direction
    for slot in range(net.face.size):
        net.ray[net.face.entries[slot]] = -direction * net.face.mix[slot]


@helper
def _join(net: DenseNetwork, entry: int, size_of_error: float) -> None:
    """Raise a neuron's rate while the face stays at its minimum, until its margin is 0; or else excuse it."""
    face = net.face
    least_distance = net.laxness * net.dependent
    least_margin = net.laxness * net.least_margin
    error = net.error[: face.coordinates]
    outside = face.outside[: face.coordinates]
    direction = 1.0 if net.fired[entry] > 0 else -1.0
    sign, price = _terms(net, entry, direction)
    margin = direction * (dot(error, net.atoms[entry]) - price)
    if sign == 0 and margin < 0:
        direction = -direction
        margin = -margin
    if not margin > least_margin * (size_of_error + abs(price)):
        return
    square = split(face, net.atoms[entry])
    while True:
        unmix(face)
        widest = largest(face.mix[: face.size])
        is_full = face.size == face.coordinates
        dependent = is_full or math.sqrt(square) <= least_distance + pacing.MIX_ROUNDING * widest
        if dependent and net.rates[entry] == 0 and not _trade_gains(face, direction, price, least_margin):
            break
        whole, noise = (np.inf, least_distance * widest) if dependent else (margin / square, 0.0)
        distance, leaving = _first_to_leave(net, -direction, whole, noise)
        if distance == np.inf:
            _note_ray(net, entry, direction)
            net.rates[entry] = 0.0
            _descend(net)
            break
        net.rates[entry] += direction * distance
        if not dependent:
            add(error, -direction * distance, outside)
            margin = larger(margin - distance * square, 0.0)
        _move(net, -direction * distance, leaving)
        if leaving < 0:
            append(face, entry, sign, price, square)
            net.in_face[entry] = True
            return
        square = dot(outside, outside)
    net.excused[entry] = True


@helper
def _adopt(net: DenseNetwork) -> None:
    """Fit the face to rates or costs that it has not seen. A rate that it lacks goes back to having only fired."""
    face = net.face
    lower_flags(net.in_face)
    lower_flags(net.excused)
    for slot in range(face.size - 1, -1, -1):  # the last slot is the cheapest to free
        entry = face.entries[slot]
        if net.rates[entry] == 0:
            remove(face, slot)
        else:
            net.in_face[entry] = True
            face.signs[slot], face.prices[slot] = _terms(net, entry, net.rates[entry])
    for entry in net.listed[: nonzero(net.listed, net.rates)]:
        if not net.in_face[entry]:
            net.fired[entry] = net.rates[entry]
            net.rates[entry] = 0.0


@helper
def _line_up(net: DenseNetwork) -> int:
    """Returns the length of the queue."""
    fired = net.fired[net.lone :]
    length = nonzero(net.listed, fired)
    for count in range(length):
        speed = abs(fired[net.listed[count]])
        place = count
        while place and abs(net.fired[net.queue[place - 1]]) < speed:
            net.queue[place] = net.queue[place - 1]
            place -= 1
        net.queue[place] = net.listed[count] + net.lone
    return length


@helper
def _settle_lone(net: DenseNetwork) -> None:
    """They take part in every slide, unless no neuron at all has fired."""
    if net.lone and (largest(net.fired) or largest(net.rates)):
        for entry in range(net.lone):
            coordinate = len(net.error) - 1 - entry
            net.error[coordinate] = net.positive_cost[entry]
            net.rates[entry] = net.target[coordinate] - net.positive_cost[entry]


@helper
def _slide(net: DenseNetwork) -> None:
    """The error is left up to date, but the overlaps are not."""
    if not net.at_minimum:
        _adopt(net)
        _descend(net)
    queue = net.queue[: _line_up(net)]
    size_of_error = largest(net.error)
    moved = False
    for _ in range(pacing.TURNS):
        joined = False
        for entry in queue:
            if not (net.in_face[entry] | net.excused[entry]):
                _join(net, entry, size_of_error)
                joined |= net.in_face[entry]
        if not joined:
            break
        moved = True
    if moved:
        lower_flags(net.excused)
    _settle_lone(net)
