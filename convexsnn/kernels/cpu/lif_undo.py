"""One step of ``lif`` backwards, for the items in hand. The helpers undo those of the forward pass, last first."""

from typing import NamedTuple

from convexsnn._arrays import Array
from convexsnn.kernels.convex.cpu.surrogates import pull_back
from convexsnn.kernels.cpu.lif_layer import Constants, Filters, Stored, after_reset, share_kept
from convexsnn.kernels.cpu.simd import inline
from convexsnn.kernels.cpu.vectors import Vector, above, lanes_of, load, load_part, prefetch, spread, store, store_part
from convexsnn.kernels.lif_types import ADAPTATION_ROWS, COUPLING, HARD, JUMP, RATE, SOFT, SUBTRACT
from convexsnn.kernels.surrogate_codes import COMPETITIVE, SurrogateCode

# The rows of the sums for each neuron: the gradients of the constants as the kernels use them.
G_FADE, G_TURN, G_THRESHOLD, G_BIAS, G_FILTERED_BIAS, G_SYNAPSE, G_ADAPTATION = range(7)
NEURON_SUMS = G_ADAPTATION + ADAPTATION_ROWS


class Given(NamedTuple):
    """A gradient of length 0 stands for zeros."""

    tape: Array
    g_spikes: Array
    g_last: Array
    g_last_s: Array
    g_tape: Array
    surrogate: SurrogateCode


class Group(NamedTuple):
    """Rows for the items in hand, padded to whole vectors. The flat ones are the same memory again."""

    g_state: Array  # (parts, rows, neurons), apart from the voltage's way through this step's spikes
    g_s: Array
    g_adapting: Array  # of the voltage after the reset, and of the spikes, through the adaptation: (2, rows, neurons)
    margin: Array
    flat_g_s: Array
    flat_margin: Array


_BY_VOLTAGE, _BY_SPIKES = range(2)  # in ``g_adapting``


class Block(NamedTuple):
    """A row for each item in hand, of each of the last few steps, and the sums that they go into."""

    g_current: Array
    x: Array
    s: Array  # that reached the step
    lists: Array  # for ``add_outer``, as is the next
    counts: Array
    neurons: Array  # the sums for each neuron over the block
    all_neurons: Array  # and over all blocks, in float64
    incoming: Array  # the gradient of the input weights, transposed, as is the next
    outgoing: Array


class Now(NamedTuple):
    step: int
    first: int  # item
    items: int
    row: int  # of the first item in the block


@inline
def _add_to(sums: Array, row: int, i: int, value: Vector) -> None:
    store(sums, (row, i), load(sums, (row, i)) + value)


@inline
def _or_zeros(values: Array, place: tuple[int, ...]) -> Vector:
    return load_part(values, place) if len(values) else spread(values, 0)


@inline
def _before(given: Given, layer: Stored, t: int, item: int, part: int, i: int) -> Vector:
    """A part of the state as step t found it."""
    return load_part(given.tape, (t - 1, item, part, i)) if t else _or_zeros(layer.state, (item, part, i))


@inline
def _spikes_before(layer: Stored, constants: Constants, t: int, item: int, i: int, re: Vector) -> Vector:
    return above(re, load(constants.threshold, i)) if t else _or_zeros(layer.s, (item, i))


@inline
def begin(group: Group, given: Given, constants: Constants, now: Now) -> None:
    _, _, parts, neurons = given.tape.shape
    for row in range(now.items):
        item = now.first + row
        for i in range(0, neurons, lanes_of(group.g_s)):
            g_s = _or_zeros(given.g_spikes, (now.step, item, i)) + _or_zeros(given.g_last_s, (item, i))
            store(group.g_s, (row, i), g_s)
            store(group.margin, (row, i), load_part(given.tape, (now.step, item, 0, i)) - load(constants.threshold, i))
            for part in range(parts):
                store(group.g_state, (part, row, i), _or_zeros(given.g_last, (item, part, i)))


@inline
def undo_taping(group: Group, g_tape: Array, now: Now) -> None:
    _, _, parts, neurons = g_tape.shape
    for row in range(now.items):
        for part in range(parts):
            for i in range(0, neurons, lanes_of(g_tape)):
                seed = load_part(g_tape, (now.step, now.first + row, part, i))
                store(group.g_state, (part, row, i), load(group.g_state, (part, row, i)) + seed)


@inline
def undo_firing(group: Group, block: Block, given: Given, now: Now) -> None:
    """Complete the voltage's gradient. It goes in the block too: without filters, it is that of the step's current."""
    width = group.g_s.shape[1]
    length = width if given.surrogate.kind == COMPETITIVE else now.items * width
    for start in range(0, now.items * width, length):
        pull_back(given.surrogate, group.flat_margin[start : start + length], group.flat_g_s[start : start + length])
    for i in range(0, width, lanes_of(group.g_s)):
        g_threshold = g_bias = spread(group.g_s, 0)
        for row in range(now.items):
            g_margin = load(group.g_s, (row, i))
            g_re = load(group.g_state, (0, row, i)) + g_margin
            store(group.g_state, (0, row, i), g_re)
            store(block.g_current, (now.row + row, i), g_re)
            g_threshold, g_bias = g_threshold - g_margin, g_bias + g_re
        _add_to(block.neurons, G_THRESHOLD, i, g_threshold)
        _add_to(block.neurons, G_BIAS, i, g_bias)


@inline
def undo_synapse(group: Group, block: Block, given: Given, layer: Stored, filters: Filters, now: Now) -> None:
    """Put the gradient of the step's current in the block."""
    t, part = now.step, layer.current
    for i in range(0, len(layer.threshold), lanes_of(layer.threshold)):
        gain, synapse = load(filters.gain, i), load(filters.synapse, i)
        g_fade = g_bias = g_synapse = spread(layer.threshold, 0)
        for row in range(now.items):
            item = now.first + row
            prefetch(given.tape, (t - 2, item, part, i))
            g_re = load(group.g_state, (0, row, i))
            g_current = load(group.g_state, (part, row, i)) + gain * g_re
            store(block.g_current, (now.row + row, i), g_current)
            store(group.g_state, (part, row, i), synapse * g_current)
            g_bias += g_current
            if layer.averaged:
                g_fade -= g_re * load_part(given.tape, (t, item, part, i))
            if len(layer.raw_synapse):
                g_synapse += g_current * _before(given, layer, t, item, part, i)
        _add_to(block.neurons, G_FADE, i, g_fade)
        _add_to(block.neurons, G_FILTERED_BIAS, i, g_bias)
        _add_to(block.neurons, G_SYNAPSE, i, g_synapse)


@inline
def undo_adaptation(
    group: Group, block: Block, given: Given, layer: Stored, constants: Constants, filters: Filters, now: Now
) -> None:
    t, part = now.step, layer.adaptation
    for i in range(0, len(layer.threshold), lanes_of(layer.threshold)):
        gain = load(filters.gain, i)
        rate = load(filters.adaptation, (RATE, i))
        coupling = load(filters.adaptation, (COUPLING, i))
        jump = load(filters.adaptation, (JUMP, i))
        g_fade = g_rate = g_coupling = g_jump = spread(layer.threshold, 0)
        for row in range(now.items):
            item = now.first + row
            prefetch(given.tape, (t - 2, item, part, i))
            re = _before(given, layer, t, item, 0, i)
            s = _spikes_before(layer, constants, t, item, i, re)
            a = after_reset(layer, constants, i, re, s)
            g_re = load(group.g_state, (0, row, i))
            g_w = load(group.g_state, (part, row, i)) - gain * g_re
            g_aim = rate * g_w  # of the value that w relaxes to
            store(group.g_state, (part, row, i), g_w - g_aim)
            store(group.g_adapting, (_BY_VOLTAGE, row, i), coupling * g_aim)
            store(group.g_adapting, (_BY_SPIKES, row, i), jump * g_aim)
            g_fade += g_re * load_part(given.tape, (t, item, part, i))
            g_rate += g_w * (coupling * a + jump * s - _before(given, layer, t, item, part, i))
            g_coupling += g_aim * a
            g_jump += g_aim * s
        _add_to(block.neurons, G_FADE, i, g_fade)
        _add_to(block.neurons, G_ADAPTATION + RATE, i, g_rate)
        _add_to(block.neurons, G_ADAPTATION + COUPLING, i, g_coupling)
        _add_to(block.neurons, G_ADAPTATION + JUMP, i, g_jump)


@inline
def undo_update(
    group: Group, block: Block, given: Given, layer: Stored, constants: Constants, now: Now, g_currents: Array
) -> None:
    """Carry the voltage's gradient through the leak and the reset. ``g_s`` has what came through the recurrence.

    It also fills this step of ``g_currents``, unless that is empty. In a loop of its own, that would wait for memory.
    """
    model, t = layer.threshold, now.step
    zero, wipes, attached = spread(model, 0), spread(model, layer.reset == HARD), spread(model, not layer.detached)
    for row in range(now.items):
        item = now.first + row
        for i in range(0, len(model), lanes_of(model)):
            threshold, fade = load(constants.threshold, i), load(constants.fade, i)
            prefetch(given.tape, (t - 2, item, 0, i))
            prefetch(given.g_spikes, (t - 2, item, i))
            if len(g_currents):
                store_part(g_currents, (t, item, i), load(block.g_current, (now.row + row, i)))
                prefetch(g_currents, (t - 1, item, i))
            re = _before(given, layer, t, item, 0, i)
            s = _spikes_before(layer, constants, t, item, i, re)
            kept, a = share_kept(layer, s), after_reset(layer, constants, i, re, s)
            g_re = load(group.g_state, (0, row, i))
            g_a, g_fade, g_reset = fade * g_re, g_re * a, zero
            g_s = _or_zeros(given.g_spikes, (t - 1, item, i)) if t else zero
            if layer.im:
                im = _before(given, layer, t, item, layer.im, i)
                b, turn, g_im = kept * im, load(constants.turn, i), load(group.g_state, (layer.im, row, i))
                g_a, g_b = g_a + turn * g_im, fade * g_im - turn * g_re
                g_fade, g_reset = g_fade + g_im * b, wipes * g_b * im
                store(group.g_state, (layer.im, row, i), kept * g_b)
                _add_to(block.neurons, G_TURN, i, g_im * a - g_re * b)
            if layer.adaptation:
                g_a += load(group.g_adapting, (_BY_VOLTAGE, row, i))
                g_s += load(group.g_adapting, (_BY_SPIKES, row, i))
            _add_to(block.neurons, G_FADE, i, g_fade)
            if layer.reset == SOFT:
                _add_to(block.neurons, G_THRESHOLD, i, zero - g_a * s)
            elif layer.reset == SUBTRACT:
                _add_to(block.neurons, G_THRESHOLD, i, zero - g_re * s)
                g_reset += g_re * threshold
            if len(layer.recurrent):
                g_s += load(group.g_s, (row, i))
                store(block.s, (now.row + row, i), s)
            g_reset += g_a * (wipes * re + load(constants.drop, i))
            store(group.g_s, (row, i), g_s - attached * g_reset)
            store(group.g_state, (0, row, i), kept * g_a)
            store(group.margin, (row, i), re - threshold)
