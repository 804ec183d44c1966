"""``reference.sites``, with a launch for each phase of a sweep, since one image must spread over the whole device."""

import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.tiles import Tiling, Value, highest, neurons_of
from convexsnn.kernels.reference.sites import sweep
from convexsnn.kernels.solver_types import SitesNetwork, SitesState


@triton.jit
def _highest(site: Value, N: Value, S: tl.constexpr) -> tuple[Value, Value]:
    top, neuron = tl.zeros((), site.dtype.element_ty), tl.zeros((), tl.int32)
    for tile in range(S.TILES):
        at = neurons_of(tile, S)
        top, neuron = highest(tl.load(site + at, at < N, 0), at, N, top, neuron)
    return top, neuron


@triton.jit
def _inhibit(site: Value, row: Value, N: Value, S: tl.constexpr) -> None:
    for tile in range(S.TILES):
        at = neurons_of(tile, S)
        tl.store(site + at, tl.load(site + at, at < N, 0) - tl.load(row + at, at < N, 0), at < N)


@triton.jit
def _sites(
    margin: Value,
    counts: Value,
    fired: Value,
    log: Value,
    table: Value,
    live: Value,
    N: Value,
    height: Value,
    width: Value,
    first_y: Value,
    first_x: Value,
    down: Value,
    across: Value,
    t: Value,
    settle: Value,
    room: Value,
    TALL: tl.constexpr,
    WIDE: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """One program for each of ``down × across`` sites an item, whose neighbourhoods are disjoint."""
    S: tl.constexpr = Tiling(BLOCK, TILES, ROWS)
    program, bordered = tl.program_id(0).to(tl.int64), width + WIDE - 1
    item = program // (down * across)
    y, x = first_y + program // across % down * TALL, first_x + program % across * WIDE
    corner = margin + ((item * (height + TALL - 1) + y) * bordered + x) * N  # of the neighbourhood
    top, neuron = _highest(corner + (TALL // 2 * bordered + WIDE // 2) * N, N, S)
    if (top > 0) & (tl.load(live + item) != 0):
        for offset in range(TALL * WIDE):
            neighbour = corner + (offset // WIDE * bordered + offset % WIDE) * N
            _inhibit(neighbour, table + (offset * N + neuron.to(tl.int64)) * N, N, S)
        index, place = (y * width + x) * N + neuron, tl.atomic_add(fired + item, 1, sem="relaxed")
        tl.atomic_add(counts + item * height * width * N + index, 1.0, t >= settle, sem="relaxed")
        tl.store(log + (item * room + place) * 2, t + tl.zeros((), tl.float64), place < room)
        tl.store(log + (item * room + place) * 2 + 1, index.to(tl.float64), place < room)


def sites(state: SitesState, net: SitesNetwork, steps: int) -> None:
    (items, height, width, n), (tall, wide), table = net.rest.shape, net.table.shape[:2], net.table.contiguous()

    def fire(step: int, live: Tensor, first_y: int, first_x: int) -> None:
        down, across = triton.cdiv(height - first_y, tall), triton.cdiv(width - first_x, wide)
        tiles.launch(
            _sites,
            items * down * across,
            **state._asdict(),
            table=table,
            live=live,
            N=n,
            height=height,
            width=width,
            first_y=first_y,
            first_x=first_x,
            down=down,
            across=across,
            t=step,
            settle=net.settle,
            room=state.log.shape[1],
            TALL=tall,
            WIDE=wide,
            **tiles.layout(n),
        )

    sweep(state, net, steps, fire)
