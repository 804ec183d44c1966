"""``reference.sites``.

A large image must spread over the whole device, so it takes a launch for each phase of a sweep. A small one would leave
the device idle between thousands of launches, so one program takes it through many sweeps.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.tiles import Number, Tiling, Value, highest, neurons_of, real_of
from convexsnn.kernels.solvers.reference.sites import sweep
from convexsnn.kernels.solvers.types import SitesNetwork, SitesState

_FEW_SITES = 16  # in a phase, up to which one program visits them all. A launch should cost about as much.
_LAUNCH_VISITS = 2**16  # to sites by one program. Between launches, Python sees Ctrl-C.


class _Image(NamedTuple):
    """Pointers to one item's state, and the sizes."""

    margin: Value
    counts: Value
    fired: Value
    log: Value
    table: Value
    N: Value
    height: Value
    width: Value
    tall: Value  # the table, as is the next
    wide: Value
    settle: Value
    room: Value


@triton.jit
def _of_item(whole: _Image, item: Value) -> _Image:
    margin, counts, fired, log, table, N, height, width, tall, wide, settle, room = whole
    margin += item * (height + tall - 1) * (width + wide - 1) * N
    counts += item * height * width * N
    return _Image(
        margin, counts, fired + item, log + item * room * 2, table, N, height, width, tall, wide, settle, room
    )


@triton.jit
def _site(image: _Image, y: Value, x: Value) -> Value:
    """Its margins. The place is counted with the border."""
    return image.margin + (y * (image.width + image.wide - 1) + x) * image.N


@triton.jit
def _inhibit(image: _Image, y: Value, x: Value, neuron: Value, S: tl.constexpr) -> None:
    offset, N = tl.zeros((), tl.int64), image.N
    while offset < image.tall * image.wide:
        site = _site(image, y + offset // image.wide, x + offset % image.wide)
        row = image.table + (offset * N + neuron) * N
        for tile in range(S.TILES):
            at = neurons_of(tile, S)
            tl.store(site + at, tl.load(site + at, at < N, 0) - tl.load(row + at, at < N, 0), at < N)
        offset += 1


@triton.jit
def _visit(image: _Image, y: Value, x: Value, t: Value, S: tl.constexpr) -> Value:
    """Fire the site's highest neuron if that is above threshold, and tell whether it was."""
    site, N = _site(image, y + image.tall // 2, x + image.wide // 2), image.N
    top, neuron = tl.zeros((), site.dtype.element_ty), tl.zeros((), tl.int32)
    for tile in range(S.TILES):
        at = neurons_of(tile, S)
        top, neuron = highest(tl.load(site + at, at < N, 0), at, N, top, neuron)
    if top > 0:
        _inhibit(image, y, x, neuron, S)
        index, place = (y * image.width + x) * N + neuron, tl.atomic_add(image.fired, 1, sem="relaxed")
        tl.atomic_add(image.counts + index, 1.0, t >= image.settle, sem="relaxed")
        tl.store(image.log + place * 2, t.to(tl.float64), place < image.room)
        tl.store(image.log + place * 2 + 1, index.to(tl.float64), place < image.room)
        tl.debug_barrier()
    return top > 0


@tiles.kernel
def _sites_phase(
    margin: Value,
    counts: Value,
    fired: Value,
    log: Value,
    table: Value,
    live: Value,
    N: Value,
    height: Number,
    width: Number,
    tall: Number,
    wide: Number,
    settle: Number,
    room: Number,
    first_y: Number,
    first_x: Number,
    t: Number,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """One program for each site of the phase, in each item. Their neighbourhoods are disjoint."""
    S: tl.constexpr = Tiling(BLOCK, TILES, ROWS)
    program = tl.program_id(0).to(tl.int64)
    down = tl.cdiv(height - first_y, tall)
    across = tl.cdiv(width - first_x, wide)
    item = program // (down * across)
    image = _of_item(_Image(margin, counts, fired, log, table, N, height, width, tall, wide, settle, room), item)
    if tl.load(live + item) != 0:
        _visit(image, first_y + program // across % down * tall, first_x + program % across * wide, t, S)


@triton.jit
def _leak(image: _Image, rest: Value, kept: Value, moved: Value, S: tl.constexpr) -> None:
    place, N = tl.zeros((), tl.int64), image.N
    while place < image.height * image.width:
        site = _site(image, place // image.width + image.tall // 2, place % image.width + image.wide // 2)
        for tile in range(S.TILES):
            at = neurons_of(tile, S)
            leaked = kept * tl.load(site + at, at < N, 0) + moved * tl.load(rest + place * N + at, at < N, 0)
            tl.store(site + at, leaked, at < N)
        place += 1
    tl.debug_barrier()


@triton.jit
def _sweep(image: _Image, t: Value, S: tl.constexpr) -> Value:
    """Returns the number of spikes."""
    phase, spikes = tl.zeros((), tl.int64), tl.zeros((), tl.int64)
    while phase < image.tall * image.wide:
        y = phase // image.wide
        while y < image.height:
            x = phase % image.wide
            while x < image.width:
                spikes += _visit(image, y, x, t, S).to(tl.int64)
                x += image.wide
            y += image.tall
        phase += 1
    return spikes


@tiles.kernel
def _sites(
    margin: Value,
    counts: Value,
    fired: Value,
    log: Value,
    table: Value,
    rest: Value,
    steps_done: Value,
    leaked: Value,
    N: Value,
    height: Number,
    width: Number,
    tall: Number,
    wide: Number,
    settle: Number,
    room: Number,
    kept: Number,
    moved: Number,
    budget: Number,
    steps: Number,
    sweeps: Number,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """One program an item, for so many sweeps from where the last launch ended, which may be within a step."""
    S: tl.constexpr = Tiling(BLOCK, TILES, ROWS)
    real: tl.constexpr = margin.dtype.element_ty
    item, turn = tl.program_id(0).to(tl.int64), tl.zeros((), tl.int64)
    image = _of_item(_Image(margin, counts, fired, log, table, N, height, width, tall, wide, settle, room), item)
    t, goes_on, total = tl.load(steps_done + item), tl.load(leaked + item) != 0, tl.load(image.fired)
    tl.debug_barrier()
    while (t < steps) & (turn < sweeps):
        if ~goes_on:
            _leak(image, rest + item * height * width * N, real_of(kept, real), real_of(moved, real), S)
        before = total
        if total <= budget:
            total += _sweep(image, t, S)
        goes_on = total > before
        t, turn = tl.where(goes_on, t, t + 1), turn + 1
    tl.store(steps_done + item, t)
    tl.store(leaked + item, goes_on.to(tl.int64))


def sites(state: SitesState, net: SitesNetwork, steps: int) -> None:
    (items, height, width, n), (tall, wide) = net.rest.shape, net.table.shape[:2]
    sizes = {"N": n, "height": height, "width": width, "tall": tall, "wide": wide, "room": state.log.shape[1]}
    shared = {**state._asdict(), "table": net.table.contiguous(), "settle": net.settle, **sizes, **tiles.layout(n)}

    def sites_from(first_y: int, first_x: int) -> int:
        return triton.cdiv(height - first_y, tall) * triton.cdiv(width - first_x, wide)

    def fire(step: int, live: Tensor, first_y: int, first_x: int) -> None:
        programs = items * sites_from(first_y, first_x)
        tiles.launch(_sites_phase, programs, live=live, first_y=first_y, first_x=first_x, t=step, **shared)

    if sites_from(0, 0) > _FEW_SITES:
        sweep(state, net, steps, fire)
        return
    steps_done, leaked = torch.zeros_like(state.fired), torch.zeros_like(state.fired)
    while (steps_done < steps).any():
        tiles.launch(
            _sites,
            items,
            rest=net.rest,
            steps_done=steps_done,
            leaked=leaked,
            **tiles.scalars(kept=net.decay, moved=1 - net.decay),
            budget=net.budget,
            steps=steps,
            sweeps=max(_LAUNCH_VISITS // (height * width), 1),
            **shared,
        )
