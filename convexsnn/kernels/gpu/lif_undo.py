"""One step of ``lif`` backwards, for a tile."""

from typing import NamedTuple

import triton
import triton.language as tl

from convexsnn.kernels.gpu.lif_layer import (
    HARD,
    SOFT,
    SUBTRACT,
    Constants,
    Filters,
    Layer,
    State,
    Tile,
    after_reset,
    load_state,
    or_zeros,
    wiped,
)
from convexsnn.kernels.gpu.tiles import Value


class Tape(NamedTuple):
    """Pointers. All but the first may be None."""

    states: Value
    first: Value
    first_s: Value
    g_spikes: Value
    g_states: Value


class Gradients(NamedTuple):
    """A tile of each. Those of the constants are sums over the steps so far."""

    state: State
    s: Value
    fade: Value  # of the decay's real part
    turn: Value  # of its imaginary part
    threshold: Value
    filters: Filters


@triton.jit
def plus(a: State, b: State) -> State:
    return State(a.re + b.re, a.im + b.im, a.current + b.current, a.adaptation + b.adaptation)


@triton.jit
def at_step(pointer: Value, layer: Layer, tile: Tile, t: Value, K: tl.constexpr) -> State:
    """From ``(time, batch, parts, N)``. It is zeros if t is -1."""
    return load_state(pointer, t * layer.B * K.PARTS * layer.N, tile.live & (t >= 0), layer, tile, K)


@triton.jit
def _before(
    tape: Tape, layer: Layer, tile: Tile, constants: Constants, t: Value, K: tl.constexpr
) -> tuple[State, Value]:
    """The state and the spikes, as step t found them."""
    state = at_step(tape.states, layer, tile, t - 1, K)
    s = ((state.re > constants.threshold) & (t > 0)).to(state.re.dtype)
    if tape.first is not None:
        state = plus(state, load_state(tape.first, 0, tile.live & (t == 0), layer, tile, K))
        s += or_zeros(tape.first_s, tile.place, tile.live & (t == 0), s.dtype)
    return state, s


@triton.jit
def undo_step(
    held: Gradients,
    now: State,
    tape: Tape,
    layer: Layer,
    tile: Tile,
    constants: Constants,
    filters: Filters,
    t: Value,
    K: tl.constexpr,
) -> tuple[Gradients, Value, Value]:
    """From the whole gradient of the state ``now`` to those before step t, but for the way through the recurrence.

    Also returns the gradient of the step's input current, and the spikes that reached the step.
    """
    old, s = _before(tape, layer, tile, constants, t, K)
    g_re, g_im, g_c, g_w = held.state
    g_synapse, g_rate, g_coupling, g_jump = held.filters
    a = after_reset(old.re, s, layer, constants, K)
    g_a, g_s, g_reset = constants.fade * g_re, tl.zeros_like(s), tl.zeros_like(s)
    g_fade, g_turn, g_threshold = held.fade + g_re * a, held.turn, held.threshold
    if K.RESET == SUBTRACT:
        g_reset += g_re * constants.threshold
        g_threshold -= g_re * s
    if K.IM > 0:
        b = wiped(old.im, s, K)
        g_fade += g_im * b
        g_turn += g_im * a - g_re * b
        g_a += constants.turn * g_im
        g_b = constants.fade * g_im - constants.turn * g_re
        g_im = wiped(g_b, s, K)
        if K.RESET == HARD:
            g_reset += g_b * old.im

    g_drive = g_re
    if K.AVERAGED:
        g_drive = (1 - constants.fade) * g_re
        g_fade -= g_re * (now.current - now.adaptation)
    if K.ADAPTATION > 0:
        g_w -= g_drive
        g_aim = filters.rate * g_w  # of the value that w relaxes to
        g_rate += g_w * (filters.coupling * a + filters.jump * s - old.adaptation)
        g_coupling += g_aim * a
        g_jump += g_aim * s
        g_a += filters.coupling * g_aim
        g_s += filters.jump * g_aim
        g_w -= g_aim
    if K.CURRENT > 0:
        g_drive += g_c
        g_synapse += g_drive * old.current
        g_c = filters.synapse * g_drive

    if K.RESET == HARD:
        g_reset += g_a * (old.re + constants.drop)
    if K.RESET == SOFT:
        g_reset += g_a * constants.threshold
        g_threshold -= g_a * s
    if not K.DETACHED:
        g_s -= g_reset
    g_state = State(wiped(g_a, s, K), g_im, g_c, g_w)
    return (
        Gradients(g_state, g_s, g_fade, g_turn, g_threshold, Filters(g_synapse, g_rate, g_coupling, g_jump)),
        g_drive,
        s,
    )
