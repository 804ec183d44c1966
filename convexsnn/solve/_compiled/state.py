"""All that a batch's items keep between two compiled calls, and what they may ask of Python."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from convexsnn._arrays import Array
from convexsnn.solve._compiled.sliding import Precision
from convexsnn.solve.solution import Status

OPTIMAL = int(Status.OPTIMAL)
INFEASIBLE = int(Status.INFEASIBLE)
UNCONVERGED = int(Status.UNCONVERGED)

# The bits of ``asks``.
SPIKES = 1  # run the stage that is planned, on another back end
REVIEW = 2  # the latest point may be the answer, but it takes more than its residual to tell
CONTRADICTION = 4  # ``change`` may prove that the problem is infeasible
RAY = 8  # the latest proximal step may prove that it is unbounded
FRAME = 16  # it has gone on to another ``level``

_FIELDS = {
    "begun": np.bool_,
    "ended": np.bool_,  # it will take no more stages
    "asks": np.int64,
    "status": np.int64,
    "stages": np.int64,
    "steps": np.int64,  # spikes
    "work": np.float64,  # a rough count of the operations beside those for spikes
    "stalled": np.bool_,  # which allows sliding
    "slid": np.bool_,  # the rates are no longer the spikes' alone
    "worst": np.float64,  # the voltage error
    "doubt": np.float64,  # how far off the overlaps may be, since they were last measured
    "estimated": np.bool_,  # even those near threshold
    "jump": np.float64,
    "brief": np.bool_,  # whether the latest stage only had to find out who fires
    "boldness": np.float64,  # raised when a stage is too long, to make its jump coarser
    "fired": np.int64,  # in the latest stage
    "failed": np.bool_,  # it ran out of spikes
    "halved_at": np.float64,  # the rough residual when it last halved; with slides, the voltage error
    "idle_stages": np.int64,  # since then, as is the next
    "idle_steps": np.int64,
    "near_stages": np.int64,  # slides that ended within rounding of the minimum, but not on it
    "next_contradiction": np.int64,  # the first stage at which it may ask for that
    "laxness": np.float64,  # the factor on what is taken for rounding
    "clash": np.float64,  # by which its bounds contradict each other
    # The rest is for proximal steps.
    "worth_reviewing": np.float64,  # the rough residual at which Python next polishes
    "moves": np.int64,
    "last_step": np.float64,  # relative to x
    "still_moves": np.int64,  # the latest ones that went nowhere
    "weight": np.float64,  # on a linear objective
    "level": np.int64,  # how often the proximity has been weakened
    "warm": np.bool_,  # the first rates come from the latest point's dual, and have not been judged yet
    "on_ray": np.bool_,
    "next_ray": np.int64,  # the first move at which it may ask for that
}
RECORD = np.dtype((np.record, np.dtype(list(_FIELDS.items()), align=True)))
Record: TypeAlias = Any

LATEST, BEST, RAW = range(3)  # the points that are kept. The last is the best of the spikes alone.
OBJECTIVE, RESIDUAL, ROUGH = range(3)  # their figures. The residual is held against tol, and the last against raw_tol.


class Points(NamedTuple):
    x: Array  # (3, items, n)
    dual: Array  # (3, items, m)
    figures: Array  # (3, items, 3)


class Exchange(NamedTuple):
    """A stage for another back end, by item. With Numba's own spikes, all have length 0."""

    margin: Array  # in jumps, (items, 2, entries), as is the next
    spiking: Array
    rates: Array  # signed and in jumps, (items, entries)


class State(NamedTuple):
    records: Array
    rates: Array  # (items, entries), as is the next
    change: Array  # of the rates in the last stage; or a ray
    points: Points
    exchange: Exchange
    log: Array  # (time, neuron) of the first spikes of the last stage, (items, room, 2)

    @staticmethod
    def blank(items: int, entries: int, n: int, m: int, room: int, elsewhere: bool) -> "State":
        points = Points(np.zeros((3, items, n)), np.zeros((3, items, m)), np.zeros((3, items, 3)))
        sided = (items * elsewhere, 2, entries)
        exchange = Exchange(np.zeros(sided), np.zeros(sided), np.zeros((items * elsewhere, entries)))
        rates = np.zeros((items, entries))
        change = np.zeros((items, entries))
        return State(np.zeros(items, RECORD), rates, change, points, exchange, np.zeros((items, room, 2)))


class Settings(NamedTuple):
    tol: float
    raw_tol: float
    budget: int  # spikes for an item
    stage_budget: int
    patience: float  # spikes that may pass without progress
    polish: bool
    slide: bool
    stage_by_stage: bool  # return to Python after each
    overstates: float  # how far the rough residual may lie above raw_tol, and the spikes' true error still be below it
    precision: Precision
