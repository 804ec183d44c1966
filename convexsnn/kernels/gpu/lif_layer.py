"""What the two LIF kernels share. A tile has neurons on its first axis and items on its second.

Where neurons act on each other, a program holds all neurons of its items, in as many tiles as that takes. Otherwise
the programs spread over batch × neurons. Each is then one warp with one tile, and needs no barrier.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from convexsnn.kernels import lif_types
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.tiles import Value

HARD, SOFT, SUBTRACT = map(tl.constexpr, (lif_types.HARD, lif_types.SOFT, lif_types.SUBTRACT))
RATE, COUPLING, JUMP = map(tl.constexpr, (lif_types.RATE, lif_types.COUPLING, lif_types.JUMP))
_WARP = 32  # threads. With one entry each, no value ever has to pass between them.
_WARP_NEURONS = 128  # of a program that holds all neurons: a thread loads four at once
_MOST_SHARED = 1024  # neurons in a tile of several items, whose threads then need all 255 registers


class Shape(NamedTuple):
    """The compile-time sizes. ``tiles.fetch`` and ``tiles.keep`` take it as their ``Tiling``."""

    BLOCK: int
    TILES: int
    ITEMS: int


class Kind(NamedTuple):
    """The ``LIFOptions`` and the ``Parts``, at compile time."""

    RESET: int
    DETACHED: bool
    AVERAGED: bool
    IM: int
    CURRENT: int
    ADAPTATION: int
    PARTS: int


class Layer(NamedTuple):
    """Pointers to the constants, of which all but the decay and the threshold may be None, and the sizes."""

    raw_decay: Value
    phase: Value
    threshold: Value
    raw_synapse: Value
    raw_adaptation: Value
    adaptation_range: Value
    reset_voltage: Value
    B: Value
    N: Value
    strips: Value  # programs side by side along the neurons


class Tile(NamedTuple):
    at: Value  # the neurons, (BLOCK, 1)
    item: Value  # (1, ITEMS)
    place: Value  # in a (batch, N) tensor
    live: Value
    in_state: Value  # the place of the voltage in a (batch, parts, N) tensor


class Constants(NamedTuple):
    fade: Value  # the decay's real part
    turn: Value  # its imaginary part
    threshold: Value
    drop: Value  # what a spike takes from the voltage before the leak, once a hard reset has wiped it
    raw_fade: Value  # the derivative of the fade for the raw decay
    raw_turn: Value


class Filters(NamedTuple):
    """The constants between the input and the voltage, or their derivatives for the raw ones. Absent ones are zeros."""

    synapse: Value
    rate: Value
    coupling: Value
    jump: Value


def arguments_of(neurons: lif_types.LIFProblem, options: lif_types.LIFOptions) -> dict[str, Any]:
    """What both kernels take of the problem, but for its input and its weights."""
    constants = {name: getattr(neurons, name) for name in Layer._fields if name in neurons._fields}
    kind = Kind(*options, *neurons.parts(options))
    T, B, N = neurons.sizes()
    return {**constants, "first": neurons.state, "first_s": neurons.s, "T": T, "B": B, "N": N, **kind._asdict()}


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
def tile_of(layer: Layer, tile: Value, S: tl.constexpr, K: tl.constexpr) -> Tile:
    program = tl.program_id(0).to(tl.int64)
    at = (program % layer.strips + tile) * S.BLOCK + tl.arange(0, S.BLOCK)[:, None]
    item = program // layer.strips * S.ITEMS + tl.arange(0, S.ITEMS)[None, :]
    return Tile(at, item, item * layer.N + at, (at < layer.N) & (item < layer.B), item * K.PARTS * layer.N + at)


@triton.jit
def _of_neurons(pointer: Value, layer: Layer, tile: Tile) -> Value:
    """In the tile's shape, so that the values lie where they are used."""
    return tl.load(pointer + tile.place - tile.item * layer.N, tile.live, 0)


@triton.jit
def _folded(raw: Value) -> tuple[Value, Value]:
    """As in ``reference.decay``, and its derivative."""
    size = raw - 2 * tl.floor(raw * 0.5)
    reflected = size > 1
    slope = tl.where(reflected, -1, 1).to(raw.dtype)
    return tl.where(reflected, 2 - size, size), slope


@triton.jit
def constants_of(layer: Layer, tile: Tile, K: tl.constexpr) -> Constants:
    threshold = _of_neurons(layer.threshold, layer, tile)
    size, slope = _folded(_of_neurons(layer.raw_decay, layer, tile))
    zeros = tl.zeros_like(size)
    drop = threshold if K.RESET == SOFT else zeros
    if K.RESET == HARD and layer.reset_voltage is not None:
        drop = -_of_neurons(layer.reset_voltage, layer, tile)
    constants = Constants(size, zeros, threshold, drop, slope, zeros)
    if layer.phase is not None:
        phase = _of_neurons(layer.phase, layer, tile)
        cosine, sine = tl.cos(phase), tl.sin(phase)
        constants = Constants(size * cosine, size * sine, threshold, drop, slope * cosine, slope * sine)
    return constants


@triton.jit
def _within(layer: Layer, tile: Tile, ROW: tl.constexpr) -> tuple[Value, Value]:
    """A constant of adaptation, and its derivative."""
    size, slope = _folded(_of_neurons(layer.raw_adaptation + ROW * layer.N, layer, tile))
    low = tl.load(layer.adaptation_range + 2 * ROW)
    span = tl.load(layer.adaptation_range + 2 * ROW + 1) - low
    return low + span * size, span * slope


@triton.jit
def filters_of(layer: Layer, tile: Tile) -> tuple[Filters, Filters]:
    """The constants, and their derivatives."""
    zeros = tl.zeros(tile.place.shape, layer.threshold.dtype.element_ty)
    synapse, d_synapse = zeros, zeros
    if layer.raw_synapse is not None:
        synapse, d_synapse = _folded(_of_neurons(layer.raw_synapse, layer, tile))
    values, slopes = Filters(synapse, zeros, zeros, zeros), Filters(d_synapse, zeros, zeros, zeros)
    if layer.raw_adaptation is not None:
        rate, d_rate = _within(layer, tile, RATE)
        coupling, d_coupling = _within(layer, tile, COUPLING)
        jump, d_jump = _within(layer, tile, JUMP)
        values, slopes = Filters(synapse, rate, coupling, jump), Filters(d_synapse, d_rate, d_coupling, d_jump)
    return values, slopes


@triton.jit
def or_zeros(pointer: Value, place: Value, live: Value, real: tl.constexpr) -> Value:
    """``pointer`` may be None."""
    return tl.zeros(place.shape, real) if pointer is None else tl.load(pointer + place, live, 0)


@triton.jit
def wiped(u: Value, s: Value, K: tl.constexpr) -> Value:
    """One part of a voltage, as a hard reset leaves it."""
    return (1 - s) * u if K.RESET == HARD else u


@triton.jit
def after_reset(re: Value, s: Value, layer: Layer, constants: Constants, K: tl.constexpr) -> Value:
    re = wiped(re, s, K)
    if K.RESET == SOFT or layer.reset_voltage is not None:
        re -= constants.drop * s
    return re


class State(NamedTuple):
    """A tile of each part of the state, or of its gradient. Absent parts are zeros, which no kernel reads."""

    re: Value
    im: Value
    current: Value
    adaptation: Value


@triton.jit
def load_state(pointer: Value, offset: Value, live: Value, layer: Layer, tile: Tile, K: tl.constexpr) -> State:
    """From ``(batch, parts, N)`` at so many elements beyond a ``pointer``, which may be None for zeros."""
    real: tl.constexpr = layer.threshold.dtype.element_ty
    place = offset + tile.in_state
    return State(
        or_zeros(pointer, place, live, real),
        or_zeros(pointer if K.IM > 0 else None, place + K.IM * layer.N, live, real),
        or_zeros(pointer if K.CURRENT > 0 else None, place + K.CURRENT * layer.N, live, real),
        or_zeros(pointer if K.ADAPTATION > 0 else None, place + K.ADAPTATION * layer.N, live, real),
    )


@triton.jit
def store_state(state: State, pointer: Value, layer: Layer, tile: Tile, K: tl.constexpr) -> None:
    place = pointer + tile.in_state
    tl.store(place, state.re, tile.live)
    if K.IM > 0:
        tl.store(place + K.IM * layer.N, state.im, tile.live)
    if K.CURRENT > 0:
        tl.store(place + K.CURRENT * layer.N, state.current, tile.live)
    if K.ADAPTATION > 0:
        tl.store(place + K.ADAPTATION * layer.N, state.adaptation, tile.live)
