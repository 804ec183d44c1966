"""The lasso as a network: one neuron for each atom and sign."""

import math
from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.solve._compiled.algebra import above, add, assign, clear, dot, larger, nonzero, ratio
from convexsnn.solve._compiled.face import Face
from convexsnn.solve._compiled.jit import helper, large_kernel
from convexsnn.solve._compiled.loop import Kind, loop_for
from convexsnn.solve._compiled.network import Network, Voltages, blank_voltages, network
from convexsnn.solve._compiled.spikes import Weights
from convexsnn.solve._compiled.state import LATEST, OBJECTIVE, RESIDUAL, ROUGH, Points, Record, Settings, State
from convexsnn.solve._engine.fit import GRADIENT_UNDERSTATES

_TINY = 1e-300  # so that a margin of exactly 0 is above minus this


class Lassos(NamedTuple):
    atoms: Array  # the columns of A over ``scale``. A ridge adds a coordinate for each, after those of b.
    scale: Array
    positive_cost: Array
    negative_cost: Array
    b: Array
    overlaps: Array  # of each atom with each b
    gradient_scale: Array  # of each item
    l1: float
    single: bool  # whether the user gets x in float32


class _Given(NamedTuple):
    lassos: Lassos
    target: Array
    voltages: Voltages
    error: Array


@helper
def _pose(given: _Given, item: int, record: Record, state: State) -> tuple[Network, int, bool]:
    lassos = given.lassos
    assign(given.target[: lassos.b.shape[1]], lassos.b[item])
    assign(given.voltages.overlaps, lassos.overlaps[item])
    costs = lassos.positive_cost, lassos.negative_cost
    return network(lassos.atoms, 0, given.target, costs, state.rates[item], given.voltages), 0, True


@helper
def _gap(smooth: float, sparsity: float, shrink: float, along_x: float) -> float:
    """As in ``Lasso.measure``."""
    return ratio(max((1 - shrink) * (1 - shrink) * smooth + sparsity - shrink * along_x, 0.0), smooth + sparsity)


@helper
def _certify(given: _Given, net: Network, x: Array, dual: Array, figures: Array) -> None:
    """At the network's minimum, the duality gap anew from x as the user will get it."""
    lassos = given.lassos
    error = given.error
    size = 0.0
    drift = 0.0
    assign(error, net.target)
    for entry in net.listed[: nonzero(net.listed, x)]:
        x[entry] = np.float32(x[entry]) if lassos.single else x[entry]
        add(error, -x[entry] * lassos.scale[entry], net.atoms[entry])
        size += abs(x[entry])
    for k in range(len(error)):
        drift += (error[k] - net.error[k]) * (error[k] - net.error[k])
    strongest, along_x = lassos.l1, 0.0
    for entry in net.listed[: above(net.listed, net.margins, -2 * math.sqrt(drift) - _TINY)]:  # no other can matter
        pull = dot(error, net.atoms[entry]) * lassos.scale[entry]
        strongest = larger(strongest, abs(pull) if net.negative_cost[entry] < np.inf else pull)
        along_x += pull * x[entry]
    smooth = dot(error, error) / 2
    shrink = lassos.l1 / strongest
    figures[OBJECTIVE] = smooth + lassos.l1 * size
    figures[RESIDUAL] = figures[ROUGH] = _gap(smooth, lassos.l1 * size, shrink, along_x)
    clear(dual)
    add(dual, -shrink, error)


@helper
def _judge(given: _Given, item: int, net: Network, points: Points, settings: Settings, settled: bool) -> bool:
    """Short of a certificate, it goes by the network's own error and overlaps, and Python has the last word."""
    lassos = given.lassos
    x = points.x[LATEST, item]
    figures = points.figures[LATEST, item]
    clear(x)
    size = 0.0
    for entry in net.listed[: nonzero(net.listed, net.rates)]:
        x[entry] = net.rates[entry] / lassos.scale[entry]
        size += abs(x[entry])
    if settled and lassos.l1 > 0:
        _certify(given, net, x, points.dual[LATEST, item], figures)
        return True
    smooth = dot(net.error, net.error) / 2
    steepest = 0.0
    strongest = lassos.l1
    for entry in range(len(x)):
        free = (net.negative_cost[entry] < np.inf) | ((lassos.l1 == 0) & (x[entry] > 0))
        slope = larger(net.overlaps[entry], -net.overlaps[entry] * free)
        steepest = larger(steepest, slope)
        strongest = larger(strongest, slope * lassos.scale[entry])
    figures[OBJECTIVE] = smooth + lassos.l1 * size
    if lassos.l1 == 0:
        figures[RESIDUAL] = ratio(steepest, lassos.gradient_scale[item])
        figures[ROUGH] = GRADIENT_UNDERSTATES * figures[RESIDUAL]
    else:
        figures[RESIDUAL] = _gap(smooth, lassos.l1 * size, lassos.l1 / strongest, dot(net.overlaps, net.rates))
        figures[ROUGH] = figures[RESIDUAL]
    return False


@helper
def _is_proximal(given: _Given, item: int) -> bool:
    return False


@helper
def _move_on(
    given: _Given, item: int, net: Network, record: Record, points: Points, settings: Settings, settled: bool
) -> bool:
    return False


_run = loop_for(Kind(_pose, _judge, _is_proximal, _move_on))


@large_kernel
def run(items: Array, lassos: Lassos, state: State, settings: Settings, face: Face, weights: Weights) -> None:
    entries, coordinates = lassos.atoms.shape
    given = _Given(lassos, np.zeros(coordinates), blank_voltages(entries, coordinates), np.zeros(coordinates))
    _run(items, given, state, settings, face, weights)
