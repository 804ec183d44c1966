"""What the two LIF kernels share. A tile has neurons on its first axis and items on its second.

Where neurons act on each other, a program holds all neurons of its items, in as many tiles as that takes. Otherwise
the programs spread over batch × neurons. Each is then one warp with one tile, and needs no barrier.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.tiles import Value

_WARP = 32  # threads. With one entry each, no value ever has to pass between them.
_WARP_NEURONS = 128  # of a program that holds all neurons: a thread loads four at once
_MOST_SHARED = 1024  # neurons in a tile of several items, whose threads then need all 255 registers


class Shape(NamedTuple):
    """The compile-time sizes. ``tiles.fetch`` and ``tiles.keep`` take it as their ``Tiling``."""

    BLOCK: int
    TILES: int
    ITEMS: int


class Layer(NamedTuple):
    raw_decay: Value
    phase: Value  # or None
    threshold: Value
    B: Value
    N: Value
    strips: Value  # programs side by side along the neurons


class Tile(NamedTuple):
    at: Value  # the neurons, (BLOCK, 1)
    item: Value  # (1, ITEMS)
    place: Value  # in a (batch, N) tensor
    live: Value


class Constants(NamedTuple):
    fade: Value  # the decay's real part
    turn: Value  # its imaginary part
    threshold: Value
    raw_fade: Value  # the derivative of the fade for the raw decay
    raw_turn: Value


def layout(batch: int, neurons: int, coupled: bool, items: int = 1) -> tuple[int, dict[str, int]]:
    """The number of programs, and their arguments. If ``coupled``, each holds all neurons of so many ``items``."""
    block = min(triton.next_power_of_2(neurons), tiles.MOST_NEURONS)
    if coupled:
        block = min(block, _MOST_SHARED) if items > 1 else block
        strips, warps = 1, max(block // _WARP_NEURONS, 1)
    else:
        block = min(block, _WARP)
        items, strips, warps = _WARP // block, triton.cdiv(neurons, block), 1
    sizes = {"BLOCK": block, "TILES": triton.cdiv(neurons, block * strips), "ITEMS": items}
    return triton.cdiv(batch, items) * strips, {"strips": strips, **sizes, "num_warps": warps}


@triton.jit
def tile_of(layer: Layer, tile: Value, S: tl.constexpr) -> Tile:
    program = tl.program_id(0).to(tl.int64)
    at = (program % layer.strips + tile) * S.BLOCK + tl.arange(0, S.BLOCK)[:, None]
    item = program // layer.strips * S.ITEMS + tl.arange(0, S.ITEMS)[None, :]
    return Tile(at, item, item * layer.N + at, (at < layer.N) & (item < layer.B))


@triton.jit
def constants_of(layer: Layer, tile: Tile) -> Constants:
    """The decay is as in ``reference.decay``."""
    at = tile.place - tile.item * layer.N  # in the tile's shape, so that the values lie where they are used
    raw, threshold = tl.load(layer.raw_decay + at, tile.live, 0), tl.load(layer.threshold + at, tile.live, 0)
    folded = raw - 2 * tl.floor(raw * 0.5)
    size, slope = tl.where(folded > 1, 2 - folded, folded), tl.where(folded > 1, -1, 1).to(raw.dtype)
    constants = Constants(size, tl.zeros_like(size), threshold, slope, tl.zeros_like(size))
    if layer.phase is not None:
        phase = tl.load(layer.phase + at, tile.live, 0)
        cosine, sine = tl.cos(phase), tl.sin(phase)
        constants = Constants(size * cosine, size * sine, threshold, slope * cosine, slope * sine)
    return constants


@triton.jit
def or_zeros(pointer: Value, place: Value, live: Value, real: tl.constexpr) -> Value:
    """``pointer`` may be None."""
    return tl.zeros(place.shape, real) if pointer is None else tl.load(pointer + place, live, 0)


@triton.jit
def after_reset(u: Value, s: Value, drop: Value, HARD: tl.constexpr) -> Value:
    """One part of a voltage, which a soft reset lowers by ``drop``."""
    return (1 - s) * u if HARD else u - drop * s
