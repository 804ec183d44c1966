"""What the two time loops share. A tile has neurons on its first axis and items on its second.

Where neurons act on each other, a program holds all neurons of its items, in as many tiles as that takes. Otherwise
the programs spread over batch × neurons. Each is then one warp with one tile, and needs no barrier.
"""

import functools
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.cells.gpu.printing import function_of
from convexsnn.kernels.cells.plan import KEPT_PROGRAMS, Plan
from convexsnn.kernels.cells.types import CellProblem
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.tiles import Value, is_finite

_WARP = 32  # threads. With one entry each, no value ever has to pass between them.
_WARP_NEURONS = 128  # of a program that holds all neurons: a thread loads four at once
_MOST_SHARED = 1024  # neurons in a tile of several items, whose threads then need all 255 registers


class Shape(NamedTuple):
    """The compile-time sizes: of the tiles, and of the plan's groups."""

    BLOCK: int
    TILES: int
    ITEMS: int
    NUMBERS: int
    CONSTANTS: int
    VARIABLES: int
    TAPED: int
    RECORDED: int


class Layer(NamedTuple):
    numbers: Value
    constants: Value
    T: Value
    B: Value
    N: Value
    strips: Value  # programs side by side along the neurons


class Tile(NamedTuple):
    at: Value  # the neurons, (BLOCK, 1)
    item: Value  # (1, ITEMS)
    place: Value  # in a (batch, N) tensor
    live: Value


@functools.lru_cache(KEPT_PROGRAMS)
def _numbers(plan: Plan, dtype: torch.dtype, device: torch.device) -> Tensor:
    """They are copied to the device once."""
    return torch.tensor(plan.numbers, dtype=dtype, device=device)


def arguments_of(problem: CellProblem, plan: Plan, coupled: bool, items: int = 1) -> dict[str, Any]:
    """What both launches take. If ``coupled``, each program holds all neurons of so many ``items``."""
    (T, B, N), constants = problem.sizes(), problem.constants
    block = min(triton.next_power_of_2(N), tiles.MOST_NEURONS)
    if coupled:
        block = min(block, _MOST_SHARED) if items > 1 else block
        strips, warps = 1, max(block // _WARP_NEURONS, 1)
    else:
        block = min(block, _WARP)
        items, strips, warps = _WARP // block, triton.cdiv(N, block), 1
    groups = len(plan.numbers), len(constants), len(plan.names.variables), plan.taped, len(plan.recorded)
    return {
        "programs": triton.cdiv(B, items) * strips,
        "num_warps": warps,
        "first": problem.state,
        "DERIVE": function_of(plan.routines.derive),
        **Layer(_numbers(plan, constants.dtype, constants.device), constants, T, B, N, strips)._asdict(),
        **Shape(block, triton.cdiv(N, block * strips), items, *groups)._asdict(),
    }


@triton.jit
def tile_of(layer: Layer, tile: Value, S: tl.constexpr) -> Tile:
    program = tl.program_id(0).to(tl.int64)
    at = (program % layer.strips + tile) * S.BLOCK + tl.arange(0, S.BLOCK)[:, None]
    item = program // layer.strips * S.ITEMS + tl.arange(0, S.ITEMS)[None, :]
    return Tile(at, item, item * layer.N + at, (at < layer.N) & (item < layer.B))


@triton.jit
def load_group(pointer: Value, offset: Value, apart: Value, layer: Layer, tile: Tile, COUNT: tl.constexpr) -> Value:
    """A tile from each of so many (batch, N) tensors, so far ``apart``. ``pointer`` may be None, for zeros."""
    group: Value = ()
    for k in tl.static_range(COUNT):
        if pointer is None:
            group += (tl.zeros(tile.place.shape, layer.numbers.dtype.element_ty),)
        else:
            group += (tl.load(pointer + offset + k * apart + tile.place, tile.live, 0),)
    return group


@triton.jit
def store_group(group: Value, pointer: Value, apart: Value, tile: Tile) -> None:
    for k in tl.static_range(len(group)):
        tl.store(pointer + k * apart + tile.place, group[k], tile.live)


@triton.jit
def put_aside(group: Value, pointer: Value, layer: Layer, tile: Tile, S: tl.constexpr) -> None:
    """With the barriers of ``tiles.keep``, if other tiles are to take this one's registers."""
    if S.TILES > 1:
        tl.debug_barrier()
    store_group(group, pointer, layer.B * layer.N, tile)
    if S.TILES > 1:
        tl.debug_barrier()


@triton.jit
def numbers_of(layer: Layer, S: tl.constexpr) -> Value:
    numbers: Value = ()
    for k in tl.static_range(S.NUMBERS):
        numbers += (tl.broadcast_to(tl.load(layer.numbers + k), (S.BLOCK, S.ITEMS)),)
    return numbers


@triton.jit
def constants_of(layer: Layer, tile: Tile, S: tl.constexpr) -> Value:
    """In the tile's shape, so that the values lie where they are used."""
    return load_group(layer.constants, -tile.item * layer.N, layer.N, layer, tile, S.CONSTANTS)


@triton.jit
def spoiled(found: Value, group: Value, tile: Tile) -> Value:
    """Adds to a mask those places where any of the group is not finite."""
    for k in tl.static_range(len(group)):
        found |= tile.live & ~is_finite(group[k])
    return found


@triton.jit
def anywhere(mask: Value) -> Value:
    return tl.max(mask.to(tl.int32)) > 0
