"""A quadratic program as a network: one neuron for each bound, whose rate is its multiplier.

Where P is singular or nearly so, the network solves a proximal step ``+ ½ Σ proximity (x - centre)²``. The steps grow
longer as they go on: by a weaker proximity, or for a linear objective by a greater weight on it.
"""

import math
from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.solve._compiled.algebra import add_mix, assign, clear, dot, largest, ratio, times
from convexsnn.solve._compiled.face import Face
from convexsnn.solve._compiled.jit import helper, kernel, large_kernel, refer
from convexsnn.solve._compiled.loop import Kind, loop_for
from convexsnn.solve._compiled.network import Network, Voltages, blank_voltages, measure_error, network
from convexsnn.solve._compiled.residuals import (
    Program,
    Terms,
    blank_terms,
    evaluate,
    measure,
    natural_size,
    worst_equation,
)
from convexsnn.solve._compiled.spikes import Weights
from convexsnn.solve._compiled.state import (
    FRAME,
    INFEASIBLE,
    LATEST,
    OBJECTIVE,
    RAY,
    RESIDUAL,
    REVIEW,
    ROUGH,
    Points,
    Record,
    Settings,
    State,
)
from convexsnn.solve._compiled.whitened import Frame, multipliers, set_costs, set_rates

EXACT = 1e-12  # residuals this small are those of a solved linear system, which a line search cannot improve
LAST_LEVEL = 15  # of the proximity. Beyond it, whitening would lose the digits that tol asks for.
_SLIDING_LEVELS = 3  # that a weakening skips, where slides keep the network from getting slower for it
_MOVES_A_WEAKENING = 2  # each weakening costs a new whitening, so it is large and rare

# A bound that is meant to be 0 often holds the rounding of a larger one. A clash below this share may be only that.
_BOUNDS_ROUNDING = 1e-13
_FAST_ENOUGH = 0.1  # steps that shrink to this share of the last need no weaker proximity
_SOLVED = 0.01  # for spikes alone, a proximal step is over when the voltage error is this share of its length
_CRAWL = 1e-3  # steps this short, relative to x, would need most of the stages just to double up to its size
_ARRIVED = 1e-12  # steps this short are rounding, and a greater weight would only cost digits
_MOST_STILL_MOVES, _MOST_MOVES = 4, 300  # with slides, after which an item gives up
# A step may be a ray if it approaches no wall by more than this share of its length: for spikes alone, and for slides.
_ROUGHLY_ALONG, _EXACTLY_ALONG = 0.05, 1e-6
_WORTH_POLISHING = 1e-4  # the rough residual below which sliding steps have most likely found their face


class Matrices(NamedTuple):
    """Each has an axis of matrices. See ``Program``."""

    P: Array
    A: Array
    size_of_P: Array
    size_of_A: Array
    lengths: Array
    curvature: Array
    units: Array  # of x, in which the entries of P and A are most even
    scaled_lengths: Array  # of the rows in those units


class Programs(NamedTuple):
    matrices: Matrices
    matrix_of: Array  # each item
    q: Array  # (items, n), as is ``centre``
    lower: Array
    upper: Array
    centre: Array
    floor: float
    single: bool  # whether the user gets x in float32


class _Given(NamedTuple):
    programs: Programs
    frame: Frame
    terms: Terms
    records: Array
    target: Array
    positive_cost: Array
    negative_cost: Array
    voltages: Voltages
    rounded: Array


@helper
def _program(programs: Programs, item: int) -> Program:
    matrices = programs.matrices
    at = programs.matrix_of[item]
    return Program(
        matrices.P[at],
        matrices.A[at],
        matrices.size_of_P[at],
        matrices.size_of_A[at],
        matrices.lengths[at],
        matrices.curvature[at],
        programs.q[item],
        programs.lower[item],
        programs.upper[item],
        programs.floor,
    )


@helper
def _aim(given: _Given, item: int) -> None:
    """Set the target, which is the whitened x while no neuron fires."""
    programs = given.programs
    matrix = given.programs.matrix_of[item]
    pull = given.rounded
    for k in range(len(pull)):
        pull[k] = given.frame.proximity[matrix, k] * programs.centre[item, k]
        pull[k] -= given.records[item].weight * programs.q[item, k]
    times(given.target, given.frame.basis[matrix], pull)


@helper
def _largest_bound(lower: Array, upper: Array, lengths: Array) -> float:
    top = 0.0
    for row in range(len(lengths)):
        for bound in (abs(lower[row]), abs(upper[row])):
            top = max(top, bound / lengths[row] if bound < np.inf else 0.0)
    return top


@helper
def _is_below_rest(net: Network) -> bool:
    """Whether the rates do better than none at all, by the objective that the network minimises."""
    measure_error(net)
    cost = 0.0
    for entry in range(len(net.rates)):
        rate = net.rates[entry]
        if rate > 0:
            cost += rate * net.positive_cost[entry]
        elif rate < 0:
            cost -= rate * net.negative_cost[entry]
    return dot(net.error, net.error) / 2 + cost < dot(net.target, net.target) / 2


@helper
def _pose(given: _Given, item: int, record: Record, state: State) -> tuple[Network, int, bool]:
    programs = given.programs
    frame = given.frame
    matrix = given.programs.matrix_of[item]
    costs = (given.positive_cost, given.negative_cost)
    lower = programs.lower[item]
    upper = programs.upper[item]
    posed = network(frame.atoms[matrix], frame.lone[matrix], given.target, costs, state.rates[item], given.voltages)
    net = refer(posed)
    record.weight = record.weight or 1.0
    lengths = programs.matrices.scaled_lengths[matrix]
    record.clash = set_costs(frame, matrix, lower, upper, lengths, programs.floor, net)
    if record.clash and record.clash > _BOUNDS_ROUNDING * _largest_bound(lower, upper, lengths):
        record.status = INFEASIBLE
    _aim(given, item)
    if record.warm:
        set_rates(frame, matrix, programs.matrices.A[matrix], state.points.dual[LATEST, item], record.weight, net)
        record.warm = _is_below_rest(net)
        if not record.warm:
            clear(net.rates)
    return posed, matrix, False


@helper
def _is_proximal(given: _Given, item: int) -> bool:
    return given.frame.proximity[given.programs.matrix_of[item], 0] > 0


@helper
def _assess(
    programs: Programs, item: int, x: Array, y: Array, terms: Terms, rounded: Array, tol: float, figures: Array
) -> tuple[float, float]:
    """Fill in the figures. Returns what ``worst_equation`` does, if the residual calls for it."""
    program = refer(_program(programs, item))
    for k in range(len(x)):
        rounded[k] = np.float32(x[k]) if programs.single else x[k]  # as the user will get it
    size = max(largest(x), natural_size(program))
    evaluate(program, rounded, y, terms)
    measure(program, rounded, y, terms, size, figures)
    if not figures[RESIDUAL] <= tol:
        return np.inf, np.inf
    if programs.single:
        evaluate(program, x, y, terms)
    worst, objective = worst_equation(program, x, y, terms, size)
    figures[RESIDUAL] = max(figures[RESIDUAL], worst)
    return worst, objective


@helper
def _judge(given: _Given, item: int, net: Network, points: Points, settings: Settings, settled: bool) -> bool:
    x = points.x[LATEST, item]
    y = points.dual[LATEST, item]
    matrix = given.programs.matrix_of[item]
    clear(x)
    add_mix(x, 1.0, net.error, given.frame.basis[matrix])
    multipliers(given.frame, matrix, net.rates, y, given.terms.spare, given.terms.spare_rows)
    record = given.records[item]
    figures = points.figures[LATEST, item]
    per_weight = 1 / record.weight
    for row in range(len(y)):
        y[row] *= per_weight
    if record.brief and not (record.slid or settings.stage_by_stage):  # a slide follows, so nobody asks how near it is
        times(given.terms.slope, given.programs.matrices.P[matrix], x)
        figures[OBJECTIVE] = dot(x, given.terms.slope) / 2 + dot(x, given.programs.q[item])
        figures[RESIDUAL] = figures[ROUGH] = np.inf
        return False
    worst, _ = _assess(given.programs, item, x, y, given.terms, given.rounded, settings.tol, figures)
    # At the exact minimum in P's own metric, no narrow valley is left for a line search to find.
    return worst <= EXACT or (settled and not _is_proximal(given, item))


@helper
def _may_be_ray(programs: Programs, item: int, step: Array, length: float, approach: Array, slack: float) -> bool:
    """``length`` is the step's in the scaled units."""
    matrix = programs.matrix_of[item]
    if not dot(step, programs.q[item]) < 0:
        return False
    times(approach, programs.matrices.A[matrix], step)
    for row in range(len(approach)):
        wall = programs.upper[item, row] if approach[row] > 0 else programs.lower[item, row]
        if abs(wall) < np.inf and abs(approach[row]) > slack * length * programs.matrices.scaled_lengths[matrix, row]:
            return False
    return True


@helper
def _lengthen(record: Record, net: Network, linear: bool, relative_step: float) -> None:
    """Make the next proximal step longer."""
    shrank = relative_step < _FAST_ENOUGH * record.last_step
    record.last_step = relative_step
    record.still_moves = record.still_moves + 1 if relative_step < _ARRIVED else 0
    if record.still_moves:
        return
    if linear:
        growth = 4.0 if relative_step < _CRAWL else 2.0
        record.weight *= growth
        for entry in range(len(net.rates)):
            net.rates[entry] *= growth
    elif record.moves % _MOVES_A_WEAKENING == 0 and record.level < LAST_LEVEL and not (shrank and record.slid):
        record.level = min(record.level + (_SLIDING_LEVELS if record.slid else 1), LAST_LEVEL)
        record.asks |= FRAME


@helper
def _move_on(
    given: _Given, item: int, net: Network, record: Record, points: Points, settings: Settings, settled: bool
) -> bool:
    if record.slid and not settled:
        return False
    programs = given.programs
    matrix = given.programs.matrix_of[item]
    x = points.x[LATEST, item]
    centre = programs.centre[item]
    step = given.rounded
    units = programs.matrices.units[matrix]
    linear = programs.matrices.curvature[matrix] == 0
    length = size = 0.0
    for k in range(len(x)):
        step[k] = x[k] - centre[k]
        length = max(length, abs(step[k]) / units[k])
        size = max(size, abs(x[k]) / units[k])
    whitened_length = length * units[0] * math.sqrt(given.frame.proximity[matrix, 0])
    if not record.slid and record.worst > _SOLVED * whitened_length:
        return False
    slack = _EXACTLY_ALONG if record.slid else _ROUGHLY_ALONG
    due = record.moves >= record.next_ray
    if record.on_ray or (due and _may_be_ray(programs, item, step, length, given.terms.value, slack)):
        record.asks |= RAY  # the centre stays put
        return False
    assign(centre, x)
    record.moves += 1
    _lengthen(record, net, linear, ratio(length, size))
    if record.slid:
        record.ended = record.ended or record.still_moves >= _MOST_STILL_MOVES or record.moves >= _MOST_MOVES
        worth = 0.0 if linear else min(record.worth_reviewing, _WORTH_POLISHING)
        record.asks |= REVIEW * (record.ended or points.figures[LATEST, item, ROUGH] <= worth)
    _aim(given, item)
    return not record.asks & FRAME


_run = loop_for(Kind(_pose, _judge, _is_proximal, _move_on))


@large_kernel
def run(
    items: Array, programs: Programs, frame: Frame, state: State, settings: Settings, face: Face, weights: Weights
) -> None:
    n = programs.q.shape[1]
    m = programs.lower.shape[1]
    given = _Given(
        programs=programs,
        frame=frame,
        terms=blank_terms(n, m),
        records=state.records,
        target=np.zeros(n),
        positive_cost=np.zeros(m),
        negative_cost=np.zeros(m),
        voltages=blank_voltages(m, n),
        rounded=np.zeros(n),
    )
    _run(items, given, state, settings, face, weights)


@helper
def _assess_whole(
    programs: Programs, item: int, x: Array, y: Array, terms: Terms, rounded: Array, tol: float, figures: Array
) -> tuple[float, float]:
    return _assess(refer(programs), item, x, y, refer(terms), rounded, tol, figures)


@kernel
def assess(programs: Programs, item: int, x: Array, y: Array, tol: float, figures: Array) -> tuple[Terms, float, float]:
    """``_assess``, for a point that Python has found."""
    terms = blank_terms(len(x), len(y))
    worst, objective = _assess_whole(programs, item, x, y, terms, np.zeros(len(x)), tol, figures)
    return terms, worst, objective


@kernel
def multipliers_of(frame: Frame, matrix: int, rates: Array) -> Array:
    y = np.zeros(len(rates))
    multipliers(frame, matrix, rates, y, np.zeros(frame.basis.shape[1]), np.zeros(len(rates)))
    return y
