"""``reference.sites``, visiting only the sites that a leak or a spike has left above threshold."""

from typing import Any, NamedTuple

import numpy as np

from convexsnn.kernels.cpu.compiling import inline, kernel
from convexsnn.kernels.cpu.simd import LANES, Array, arrays, find, larger, like
from convexsnn.kernels.cpu.threads import over_batch
from convexsnn.kernels.solvers.types import SitesNetwork, SitesState


class _Grid(NamedTuple):
    """One item. The first two have the border."""

    margin: Array
    suspect: Array  # sites that may hold a neuron above threshold
    row: Array  # padded, for one site's margins


@inline
def _leak(grid: _Grid, rest: Array, net: Any) -> None:
    (height, width, n), (tall, wide) = rest.shape, net.table.shape[:2]
    kept, moved = like(grid.row[0], net.decay), like(grid.row[0], 1 - net.decay)
    for y in range(height):
        for x in range(width):
            site, top = grid.margin[y + tall // 2, x + wide // 2], like(kept, 0)
            for i in range(n):
                m = kept * site[i] + moved * rest[y, x, i]
                site[i] = m
                top = larger(top, m)
            grid.suspect[y + tall // 2, x + wide // 2] = top > 0


@inline
def _highest(grid: _Grid, y: int, x: int) -> int:
    """The neuron furthest above threshold at a site, counted with the border; -1 if there is none."""
    n, top = grid.margin.shape[2], like(grid.row[0], 0)
    for i in range(n):
        grid.row[i] = grid.margin[y, x, i]
        top = larger(top, grid.row[i])
    grid.suspect[y, x] = False
    return find(grid.row, top, n) if top > 0 else -1


@inline
def _inhibit(grid: _Grid, table: Array, y: int, x: int, neuron: int) -> None:
    tall, wide, _, n = table.shape
    for dy in range(tall):
        for dx in range(wide):
            top = like(grid.row[0], 0)
            for i in range(n):
                m = grid.margin[y + dy, x + dx, i] - table[dy, dx, neuron, i]
                grid.margin[y + dy, x + dx, i] = m
                top = larger(top, m)
            grid.suspect[y + dy, x + dx] = top > 0


@inline
def _sweep(grid: _Grid, state: Any, net: Any, t: int, item: int) -> None:
    (_, height, width, n), (tall, wide) = net.rest.shape, net.table.shape[:2]
    for phase in range(tall * wide):
        for y in range(phase // wide, height, tall):
            for x in range(phase % wide, width, wide):
                if not grid.suspect[y + tall // 2, x + wide // 2]:
                    continue
                neuron = _highest(grid, y + tall // 2, x + wide // 2)
                if neuron < 0:
                    continue
                _inhibit(grid, net.table, y, x, neuron)
                state.counts[item, y, x, neuron] += t >= net.settle
                place = state.fired[item]
                if place < state.log.shape[1]:
                    state.log[item, place, 0], state.log[item, place, 1] = t, (y * width + x) * n + neuron
                state.fired[item] += 1


@inline
def _step_item(item: int, state: Any, net: Any, t: int, suspect: Array, row: Array) -> None:
    grid, before = _Grid(state.margin[item], suspect, row), -1
    _leak(grid, net.rest[item], net)
    while before < state.fired[item] <= net.budget:
        before = state.fired[item]
        _sweep(grid, state, net, t, item)


@kernel
def _step(first: int, stop: int, state: Any, net: Any, t: int) -> None:
    _, height, width, n = state.margin.shape
    suspect, row = np.zeros((height, width), np.bool_), np.full(n + -n % LANES, -np.inf, state.margin.dtype)
    for item in range(first, stop):
        _step_item(item, state, net, t, suspect, row)


def sites(state: SitesState, net: SitesNetwork, steps: int) -> None:
    written, given = arrays(state), arrays(net)

    def work(first: int, stop: int) -> None:
        for t in range(steps):  # back in Python after each step, which sees Ctrl-C
            _step(first, stop, written, given, t)

    over_batch(work, len(net.rest), 10 * steps * net.rest[0].numel())
