"""Between a quadratic program and its network. ``_engine.frames`` builds the arrays."""

from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.solve._compiled.algebra import add_mix, assign, clear, dot, largest, times
from convexsnn.solve._compiled.jit import helper
from convexsnn.solve._compiled.network import Network

_SLACK = 1e-9  # of the equalities' levels, by which a row that they settle may miss its bounds through rounding
_CLASH = 1e3  # times floor³, by which dependent equalities may disagree: 1e-9, or 1e-3 for float32 data


class Frame(NamedTuple):
    """Coordinates w in which the objective's metric is the identity. Each array but the first has an axis of matrices.

    The equalities fix the last coordinates, one for each lone neuron, and the other rows are made orthogonal to them.
    That is the same feasible set, but without the wedges in which neurons would spend their spikes on each other.
    """

    rows: Array  # of A, for each entry: the equalities first
    lone: Array  # their rank
    basis: Array  # x = w @ basis
    atoms: Array
    mixing: Array  # from the equalities' bounds to the lone coordinates
    # Orthonormal rows that span the bounds at which the equalities agree, once each is multiplied by its stretch.
    span: Array
    shared: Array  # each row of A along the lone coordinates
    stretch: Array  # from a row to its atom; 0 if the equalities settle it
    proximity: Array  # the weight of each variable's squared distance from the centre


@helper
def set_costs(
    frame: Frame, matrix: int, lower: Array, upper: Array, lengths: Array, floor: float, net: Network
) -> float:
    """Returns by how much the bounds contradict each other, in the scaled units. It spoils the voltages."""
    equalities = frame.mixing.shape[2]
    stretch = frame.stretch[matrix]
    levels = net.positive_cost[: net.lone]
    bounds = net.overlaps[:equalities]
    clash = 0.0
    for entry in range(equalities):
        bounds[entry] = upper[frame.rows[entry]]
    times(levels, frame.mixing[matrix], bounds)
    for entry in range(net.lone):
        net.negative_cost[entry] = -levels[entry]
    if net.lone < equalities:
        for entry in range(equalities):
            bounds[entry] *= stretch[entry]
        size = largest(bounds)
        within = net.error[: net.lone]
        times(within, frame.span[matrix], bounds)
        add_mix(bounds, -1.0, within, frame.span[matrix])
        clash = largest(bounds) * (largest(bounds) > _CLASH * floor * floor * floor * size)
    for entry in range(net.lone, len(net.rates)):
        net.positive_cost[entry] = net.negative_cost[entry] = np.inf
        if entry < equalities:
            continue
        row = frame.rows[entry]
        shared = frame.shared[matrix, entry]
        shift = dot(levels, shared) if net.lone else 0.0
        if (lower[row] > upper[row]) | (lower[row] == np.inf) | (upper[row] == -np.inf):
            clash = np.inf
        if stretch[entry] > 0:
            net.positive_cost[entry] = (upper[row] - shift) * stretch[entry]
            net.negative_cost[entry] = (shift - lower[row]) * stretch[entry]
        else:
            miss = max(lower[row] - shift, shift - upper[row])
            if miss > _SLACK * largest(levels) * largest(shared):
                clash = max(clash, miss / lengths[row])
    return clash


@helper
def multipliers(frame: Frame, matrix: int, rates: Array, y: Array, spare: Array, by_entry: Array) -> None:
    """The user's y from the network's rates. The last two are scratch, as long as x and as y."""
    equalities = frame.mixing.shape[2]
    lone = spare[: frame.lone[matrix]]
    for entry in range(len(y)):
        by_entry[entry] = rates[entry] * frame.stretch[matrix, entry] if entry >= equalities else 0.0
    if len(lone):
        assign(lone, rates)
        add_mix(lone, -1.0, by_entry, frame.shared[matrix])
        add_mix(by_entry[:equalities], 1.0, lone, frame.mixing[matrix])
    for entry in range(len(y)):
        y[frame.rows[entry]] = by_entry[entry]


@helper
def set_rates(frame: Frame, matrix: int, A: Array, y: Array, weight: float, net: Network) -> None:
    """The inverse of ``multipliers``, less any rate that has no neuron. It spoils the error."""
    force = net.error
    clear(force)
    add_mix(force, weight, y, A)
    for entry in range(len(y)):
        if entry < net.lone:
            net.rates[entry] = dot(force, frame.basis[matrix, len(force) - 1 - entry])
            continue
        given = weight * y[frame.rows[entry]]
        cost = net.positive_cost[entry] if given > 0 else net.negative_cost[entry]
        net.rates[entry] = given / frame.stretch[matrix, entry] if cost < np.inf else 0.0
