"""One item's network. It minimises ``½‖target - Σ a_i atom_i‖² + Σ cost_i |a_i|``.

Each entry of a has a neuron for each sign that it may take, and a is ``jump × rate``. What the atoms leave of the
target is called the error. A neuron's margin is how fast the objective falls as its rate rises from 0.
"""

from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.solve._compiled.algebra import SPARE_ROOM, above, add_mix, assign, dot, larger, times
from convexsnn.solve._compiled.jit import allocating, helper


class Voltages(NamedTuple):
    error: Array
    overlaps: Array  # of each atom with the error
    margins: Array  # the higher of each entry's two
    listed: Array  # scratch, for some of the entries


class Network(NamedTuple):
    atoms: Array  # (entries, coordinates): of unit length, or zero
    # So many first atoms are the unit vectors of the last coordinates, backwards, and all others are zero there.
    lone: int
    target: Array
    positive_cost: Array  # infinite where that sign is barred, as is the next
    negative_cost: Array
    rates: Array  # a
    error: Array  # from here on, ``Voltages``
    overlaps: Array
    margins: Array
    listed: Array


@allocating
def blank_voltages(entries: int, coordinates: int) -> Voltages:
    listed = np.zeros(entries + SPARE_ROOM, np.uint32)
    return Voltages(np.zeros(coordinates), np.zeros(entries), np.zeros(entries), listed)


@helper
def network(
    atoms: Array, lone: int, target: Array, costs: tuple[Array, Array], rates: Array, room: Voltages
) -> Network:
    positive, negative = costs
    return Network(atoms, lone, target, positive, negative, rates, room.error, room.overlaps, room.margins, room.listed)


@helper
def measure_overlaps(net: Network, lowest_margin: float) -> None:
    """Leave alone those whose margin is below ``lowest_margin``."""
    free = len(net.error) - net.lone
    if lowest_margin == -np.inf:
        times(net.overlaps[net.lone :], net.atoms[net.lone :], net.error[:free])
    else:
        for entry in net.listed[: above(net.listed, net.margins, lowest_margin)]:
            net.overlaps[entry] = dot(net.error[:free], net.atoms[entry])
    for entry in range(net.lone):
        net.overlaps[entry] = net.error[len(net.error) - 1 - entry]


@helper
def measure_error(net: Network) -> None:
    last = len(net.error) - 1
    assign(net.error, net.target)
    add_mix(net.error[: last + 1 - net.lone], -1.0, net.rates[net.lone :], net.atoms[net.lone :])
    for entry in range(net.lone):
        net.error[last - entry] -= net.rates[entry]


@helper
def _measure_margins(
    margins: Array, overlaps: Array, rates: Array, positive_cost: Array, negative_cost: Array
) -> float:
    worst = 0.0
    for entry in range(len(rates)):
        positive = overlaps[entry] - positive_cost[entry]
        negative = -overlaps[entry] - negative_cost[entry]
        margins[entry] = larger(positive, negative)
        positive = larger(positive, -larger(rates[entry], 0.0))
        negative = larger(negative, -larger(-rates[entry], 0.0))
        worst = larger(worst, larger(abs(positive), abs(negative)))
    return worst


@helper
def measure_margins(net: Network) -> float:
    """Returns the voltage error, the worst in the KKT conditions: a margin above 0, or a rate that must fall."""
    return _measure_margins(net.margins, net.overlaps, net.rates, net.positive_cost, net.negative_cost)
