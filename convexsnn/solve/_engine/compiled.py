"""Running a batch through the compiled loop: over threads, with other back ends' spikes, and answering what it asks."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from convexsnn._arrays import Array, on_host
from convexsnn.kernels import backends
from convexsnn.kernels.cpu.threads import over_batch
from convexsnn.solve._compiled.face import Face
from convexsnn.solve._compiled.sliding import Precision
from convexsnn.solve._compiled.spikes import Weights
from convexsnn.solve._compiled.state import (
    BEST,
    OBJECTIVE,
    RAW,
    RESIDUAL,
    SPIKES,
    UNCONVERGED,
    Record,
    Settings,
    State,
)
from convexsnn.solve._engine import pacing
from convexsnn.solve._engine.dense import DenseWiring
from convexsnn.solve._engine.inputs import Options
from convexsnn.solve._engine.outcome import History, Items, Outcome

_USUAL_PASSES, _USUAL_OVERHEAD = 20, 50_000  # over the atoms, and operations: to judge whether threads are worth waking


class Workspaces:
    """Factors and weights for atoms of one shape. Each thread borrows a set, and they last from call to call."""

    def __init__(self, entries: int, coordinates: int) -> None:
        self.shape = entries, coordinates
        self.idle: list[tuple[Face, Weights]] = []

    def run(self, kernel: Callable[..., None], items: Array, *arguments: Any) -> None:
        def work(first: int, stop: int) -> None:
            try:
                borrowed = self.idle.pop()
            except IndexError:
                borrowed = Face.empty(*self.shape), Weights.empty(*self.shape)
            kernel(items[first:stop], *arguments, *borrowed)
            self.idle.append(borrowed)

        entries, coordinates = self.shape
        over_batch(work, len(items), _USUAL_PASSES * entries * coordinates + _USUAL_OVERHEAD)


def _spike_cost(record: Record) -> float:
    return pacing.spike_cost(int(record.stages), bool(record.stalled))


@functools.lru_cache(maxsize=16)  # a control loop asks for the same at each call
def settings_of(options: Options, neurons: int, precision: Precision, overstates: float = 1.0) -> Settings:
    default = pacing.default_steps(neurons)
    budget = default if options.max_steps is None else min(int(options.max_steps), 2**62)
    return Settings(
        tol=float(options.tol),
        raw_tol=float(options.raw_tol),
        budget=budget,
        stage_budget=default // pacing.LEAST_STAGES,
        patience=pacing.STALLED_SHARE * min(budget, default),
        polish=bool(options.polish),
        slide=bool(options.slide),
        stage_by_stage=bool(options.record),
        overstates=overstates,
        precision=precision,
    )


class CompiledBatch:
    """``items`` are always the indices of those that a step concerns."""

    def __init__(
        self, items: int, entries: int, n: int, m: int, settings: Settings, backend: str, device: torch.device
    ) -> None:
        """x has the length n, and the dual m."""
        self.settings = settings
        self.backend = backend
        self.device = device
        self.elsewhere = backends.resolve(backend, device) != "numba"
        room = pacing.log_room(items) if settings.stage_by_stage else 0
        self.state = State.blank(items, entries, n, m, room, self.elsewhere)
        self.events: list[Array] = []
        self.curves: list[Array] = []

    def advance(self, items: Array) -> None:
        """Call the kernel."""
        raise NotImplementedError

    def network_of(self, item: int) -> tuple[object, Array]:
        """A key that items share if their atoms are the same, and those atoms."""
        raise NotImplementedError

    def answer(self, items: Array) -> None:
        """See to all that they ask, apart from spikes."""
        raise NotImplementedError

    def close(self, items: Array) -> None:
        """Give the best points of items that did not end as optimal their true residuals."""
        raise NotImplementedError

    def solve(self) -> Outcome:
        self.run(np.arange(len(self.state.records)))
        return self.outcome()

    def run(self, chosen: Array) -> None:
        """Take those items to their end. All others have reached theirs."""
        records = self.state.records
        items = chosen
        asks = records["asks"]
        status = records["status"]
        while len(items):
            stages = records["stages"].copy() if self.settings.stage_by_stage else None
            self.advance(items)
            if self.elsewhere:
                self._spike_elsewhere(np.flatnonzero(asks == SPIKES))
            if np.count_nonzero(asks):
                self.answer(np.flatnonzero(asks & ~SPIKES))
                asks &= SPIKES
            if stages is not None:
                self._record(np.flatnonzero(records["stages"] > stages))
            if not np.count_nonzero(status) and np.count_nonzero(records["begun"]) == len(records):
                return  # all are optimal
            (items,) = (((status == UNCONVERGED) & ~records["ended"]) | ~records["begun"]).nonzero()
        unsolved = chosen[status[chosen] != 0]
        if len(unsolved):
            self.close(unsolved)

    def _spike_elsewhere(self, items: Array) -> None:
        """Items run together if they share their atoms, their spike cost and their window."""
        records = self.state.records
        groups = dict[object, list[int]]()
        for item in items:
            key, _ = self.network_of(item)
            groups.setdefault((key, _spike_cost(records[item]), records[item].brief), []).append(item)
        for group in groups.values():
            self._spike_together(np.array(group))
        self.advance(items)

    def _spike_together(self, items: Array) -> None:
        records, *_, exchange, log = self.state
        settings = self.settings
        first = records[items[0]]
        _, atoms = self.network_of(items[0])
        wiring = DenseWiring(torch.from_numpy(atoms).to(self.device))
        wiring.window = pacing.BRIEF_WINDOW if first.brief else pacing.WINDOW
        margin, spiking = (wiring.rows.new_tensor(part[items]).float() for part in (exchange.margin, exchange.spiking))
        budget = min(settings.budget - int(records["steps"][items].min()), settings.stage_budget)
        if not atoms.size:
            records["fired"][items] = 0
            records["failed"][items] = False
            return
        firing = wiring.fire(margin, spiking, _spike_cost(first), budget, log.shape[1], self.backend)
        positive, negative = firing.rates.unbind(1)
        exchange.rates[items] = on_host(positive - negative)
        records["fired"][items] = on_host(firing.fired)
        records["failed"][items] = on_host(firing.failed)
        time, place, neuron = on_host(firing.events).T
        for number in np.unique(place):
            own = place == number
            log[items[int(number)], : own.sum()] = np.c_[time[own], neuron[own]]

    def _record(self, items: Array) -> None:
        records = self.state.records
        log = self.state.log
        raw = self.state.points.figures[RAW]
        if not len(items):
            return
        place, spike = (np.arange(log.shape[1]) < records["fired"][items, None]).nonzero()
        time, neuron = log[items[place], spike].T
        self.events.append(np.c_[len(self.curves) + time, items[place], neuron])
        self.curves.append(np.stack([records["steps"], raw[:, RESIDUAL], raw[:, OBJECTIVE]]))

    def outcome(self) -> Outcome:
        records = self.state.records
        x, dual, figures = self.state.points
        items = Items(
            x=x[BEST],
            objective=figures[BEST, :, OBJECTIVE],
            dual=dual[BEST],
            residual=figures[BEST, :, RESIDUAL],
            status=records["status"],
            raw=x[RAW],
            raw_objective=figures[RAW, :, OBJECTIVE],
            steps=records["steps"],
            slid=records["slid"],
        )
        history = History.of(self.events, self.curves, len(records)) if self.settings.stage_by_stage else None
        return Outcome(items, self.settings.budget, history)
