"""What the loop of stages asks of a problem, and all that it keeps of the item in hand."""

from typing import Any

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.records import Flags, Integers, Matrix, Reals, Record, compiled, helper
from convexsnn.solve.core.algebra import assign
from convexsnn.solve.core.network import Network
from convexsnn.solve.solution import Status

OPTIMAL = int(Status.OPTIMAL)
INFEASIBLE = int(Status.INFEASIBLE)
UNBOUNDED = int(Status.UNBOUNDED)
UNCONVERGED = int(Status.UNCONVERGED)


class Settings(Record):
    """The user's options, for the loop."""

    tol: float
    raw_tol: float
    budget: int  # spikes for an item
    stage_budget: int
    patience: float  # spikes that may pass without progress
    polish: bool
    slide: bool
    recorded: bool
    single: bool  # whether the user gets x in float32


class Point(Record):
    """An answer to the user's problem."""

    x: Reals
    dual: Reals
    objective: float
    residual: float  # held against tol
    rough: float  # held against raw_tol. Far from the optimum, it says more than the residual.

    def __init__(self, variables: int, duals: int) -> None:
        super().__init__(x=np.zeros(variables), dual=np.zeros(duals))

    def saved(self) -> tuple[Array, Array, float, float, float]:
        return self.x.copy(), self.dual.copy(), self.objective, self.residual, self.rough

    def restore(self, saved: tuple[Array, Array, float, float, float]) -> None:
        self.x[:], self.dual[:], self.objective, self.residual, self.rough = saved


class Results(Record):
    """Of a batch, by item."""

    x: Matrix
    dual: Matrix
    raw: Matrix
    objective: Reals
    residual: Reals
    raw_objective: Reals
    status: Integers
    steps: Integers
    slid: Flags


class Progress(Record):
    """Of the item in hand."""

    begun: bool
    ended: bool  # it will take no more stages
    spent: bool  # it has used up its spikes, its stages or its time
    stages: int
    steps: int  # spikes
    work: float  # a rough count of the operations beside those for spikes
    stalled: bool  # which allows sliding
    slid: bool  # the rates are no longer the spikes' alone
    halved_at: float  # the rough residual when it last halved; with slides, the voltage error
    idle_stages: int  # since then, as is the next
    idle_steps: int
    near_stages: int  # slides that ended within rounding of the minimum, but not on it
    worth_polishing: float  # the rough residual at which that is next tried
    next_refutation: int  # the first stage at which that may be tried


class Problem(Record):
    """One thread's solver for some items. A subclass supplies the methods up to ``close``, as far as it needs them."""

    net: Network
    item: int  # in hand, of the whole batch
    status: int
    progress: Progress
    latest: Point
    best: Point
    raw: Point  # the best of the spikes alone
    kept_rates: Reals  # during a polish

    # A subclass may set these, once or in ``pose``.
    warm: bool  # the first rates are not 0, and may be the answer already
    primed: bool  # the overlaps of the target are filled in
    proximal: bool  # the network solves only a step towards the answer
    may_be_infeasible: bool
    needs_closing: bool  # even if it is optimal
    overstates: float  # how far ``rough`` may lie above raw_tol, and the spikes' true error still be below it
    retry: float  # the factor by which ``rough`` must fall after a polish that failed, or 0 if polishing is cheap

    # What ``judge`` is told, and what it answers.
    settled: bool  # the network is at its exact minimum
    only_x: bool  # a slide follows, so nobody asks how near the point is
    certain: bool  # a residual within tol is proof

    # The driver sets these.
    settings: Settings
    results: Results
    items: Integers
    turn: int  # the place in ``items`` of the one in hand
    stop: int  # the first place that is not this thread's
    unpaused: float  # operations since Python last had control

    def __init__(self, net: Network, variables: int, duals: int, **more: Any) -> None:
        points = {name: Point(variables, duals) for name in ("latest", "best", "raw")}
        blank = {"settings": None, "results": None, "items": np.zeros(0, np.int64), "overstates": 1.0}
        super().__init__(net=net, progress=Progress(), kept_rates=np.zeros_like(net.rates), **points, **blank | more)

    def pose(self) -> None:
        """Set the network's target and costs. Set ``status`` if the data alone settle it."""
        raise NotImplementedError

    def judge(self) -> None:
        """Read ``latest`` from the network, and measure it on the user's problem."""
        raise NotImplementedError

    def review(self) -> None:
        """Look at ``latest`` with care, and ``offer`` it, or a better point. Leave it and the network as they were."""
        raise NotImplementedError

    def move_on(self) -> bool:
        """If a proximal step is over, pose the next one, and return True."""
        raise NotImplementedError

    def refute(self) -> None:
        """Set ``status`` if the network's ``ray`` proves that the problem is infeasible."""
        raise NotImplementedError

    def close(self) -> bool:
        """Give ``best`` its true figures, and the item its last status. Returns whether to solve it anew."""
        raise NotImplementedError

    @compiled
    def offer(self) -> None:
        """Take ``latest``, whose residual can be trusted, as the answer or at least as the best point."""
        optimal = self.latest.residual <= self.settings.tol
        if optimal:
            self.status = OPTIMAL
        if optimal or is_better(self.latest, self.best):
            copy_point(self.best, self.latest)
            if not self.settings.polish:
                copy_point(self.raw, self.latest)


@helper
def copy_point(into: Point, point: Point) -> None:
    assign(into.x, point.x)
    assign(into.dual, point.dual)
    into.objective = point.objective
    into.residual = point.residual
    into.rough = point.rough


@helper
def is_better(point: Point, other: Point) -> bool:
    return abs(point.objective) < np.inf and point.rough <= other.rough
