"""Backpropagation through ``lif``, fused over time. A few items go back through all steps together.

The currents' gradients gather in a block that stays in the cache. Whenever that is full, it is added to the weights'.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.buffers import large_array
from convexsnn.kernels.cpu.lif_layer import (
    MOST_FEATURES,
    Constants,
    Stored,
    constants_of,
    decay_size,
    group_size,
    matrix_like,
)
from convexsnn.kernels.cpu.products import ROWS, multiply
from convexsnn.kernels.cpu.simd import LANES, allocating, array, copy_row, inline, kernel, zero_row, zero_rows
from convexsnn.kernels.cpu.spike_sums import add_outer
from convexsnn.kernels.cpu.surrogates import pull_back
from convexsnn.kernels.cpu.threads import summed_over_batch
from convexsnn.kernels.cpu.vectors import Vector, above, lanes_of, load, load_part, prefetch, spread, store, store_part
from convexsnn.kernels.lif_types import (
    CONSTANTS,
    PHASE,
    RAW_DECAY,
    THRESHOLD,
    LIFCotangent,
    LIFGradients,
    LIFOptions,
    LIFProblem,
    through_input,
)
from convexsnn.kernels.status import overflow_status
from convexsnn.kernels.surrogate_codes import COMPETITIVE, SurrogateCode

_BLOCK_ROWS = 256  # enough for each neuron to have fired in many, and few enough for the second-level cache
_FADE, _TURN, _THRESHOLD, _BIAS, _NEURON_SUMS = range(5)  # the rows of the sums for each neuron, and their number


class _Given(NamedTuple):
    """A gradient of length 0 stands for zeros."""

    voltages: Array
    g_spikes: Array
    g_re: Array  # of the last state, as are the next two
    g_im: Array
    g_s: Array
    surrogate: SurrogateCode


class _Items(NamedTuple):
    """The gradients that each item has. One that is not wanted has length 0."""

    current: Array
    re: Array  # of the first state, as are the next two
    im: Array
    s: Array


class _Sums(NamedTuple):
    """The gradients that are summed over the items, as in ``LIFGradients``."""

    input_weight: Array
    bias: Array
    recurrent_weight: Array
    constants: Array


class _Group(NamedTuple):
    """Rows for the items in hand, padded to whole vectors. The flat ones are the same memory again."""

    g_re: Array  # of the voltage, apart from its way through this step's spikes
    g_im: Array
    g_s: Array
    margin: Array
    flat_g_s: Array
    flat_margin: Array


class _Block(NamedTuple):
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


class _Now(NamedTuple):
    step: int
    first: int  # item
    items: int
    row: int  # of the first item in the block


@inline
def _add_to(sums: Array, row: int, i: int, value: Vector) -> None:
    store(sums, (row, i), load(sums, (row, i)) + value)


@inline
def _seed(grad: Array, item: int, i: int) -> Vector:
    return load_part(grad, (item, i)) if len(grad) else spread(grad, 0)


@inline
def _begin(group: _Group, given: _Given, constants: Constants, now: _Now) -> None:
    neurons, g_spikes = given.voltages.shape[-1], given.g_spikes
    for row in range(now.items):
        item = now.first + row
        for i in range(0, neurons, lanes_of(group.g_s)):
            g_s = load_part(g_spikes, (now.step, item, i)) if len(g_spikes) else spread(g_spikes, 0)
            store(group.g_s, (row, i), g_s + _seed(given.g_s, item, i))
            store(group.g_re, (row, i), _seed(given.g_re, item, i))
            store(group.g_im, (row, i), _seed(given.g_im, item, i))
            re = load_part(given.voltages, (now.step, item, 0, i))
            store(group.margin, (row, i), re - load(constants.threshold, i))


@inline
def _undo_firing(group: _Group, block: _Block, given: _Given, now: _Now, g_currents: Array) -> None:
    """Put the gradient of the step's current in the block."""
    width = group.g_s.shape[1]
    length = width if given.surrogate.kind == COMPETITIVE else now.items * width
    for start in range(0, now.items * width, length):
        pull_back(given.surrogate, group.flat_margin[start : start + length], group.flat_g_s[start : start + length])
    for i in range(0, width, lanes_of(group.g_s)):
        g_threshold = g_bias = spread(group.g_s, 0)
        for row in range(now.items):
            g_margin = load(group.g_s, (row, i))
            g_current = load(group.g_re, (row, i)) + g_margin
            store(block.g_current, (now.row + row, i), g_current)
            g_threshold, g_bias = g_threshold - g_margin, g_bias + g_current
        _add_to(block.neurons, _THRESHOLD, i, g_threshold)
        _add_to(block.neurons, _BIAS, i, g_bias)
    for row in range(now.items if len(g_currents) else 0):
        for i in range(0, width, lanes_of(group.g_s)):
            store_part(g_currents, (now.step, now.first + row, i), load(block.g_current, (now.row + row, i)))


@inline
def _undo_update(group: _Group, block: _Block, given: _Given, layer: Stored, constants: Constants, now: _Now) -> None:
    """Carry the current's gradient through the leak and the reset. ``g_s`` has what came through the recurrence."""
    model, t, turns = layer.threshold, now.step, len(layer.phase) > 0
    zero, one, attached = spread(model, 0), spread(model, 1), spread(model, not layer.detached)
    wipes, subtracts = spread(model, layer.hard), spread(model, not layer.hard)
    for row in range(now.items):
        item = now.first + row
        for i in range(0, len(model), lanes_of(model)):
            threshold, fade = load(constants.threshold, i), load(constants.fade, i)
            g_re = load(block.g_current, (now.row + row, i))
            prefetch(given.voltages, (t - 2, item, 0, i))
            prefetch(given.g_spikes, (t - 2, item, i))
            re = load_part(given.voltages, (t - 1, item, 0, i)) if t else _seed(layer.re, item, i)
            s = above(re, threshold) if t else _seed(layer.s, item, i)
            kept, drop = one - wipes * s, subtracts * threshold
            a, g_a = kept * re - drop * s, fade * g_re
            g_fade, g_reset = g_re * a, zero
            if turns:
                im = load_part(given.voltages, (t - 1, item, 1, i)) if t else _seed(layer.im, item, i)
                b, turn, g_im = kept * im, load(constants.turn, i), load(group.g_im, (row, i))
                g_a, g_b = g_a + turn * g_im, fade * g_im - turn * g_re
                g_fade, g_reset = g_fade + g_im * b, wipes * g_b * im
                store(group.g_im, (row, i), kept * g_b)
                _add_to(block.neurons, _TURN, i, g_im * a - g_re * b)
            _add_to(block.neurons, _FADE, i, g_fade)
            if not layer.hard:
                _add_to(block.neurons, _THRESHOLD, i, zero - g_a * s)
            g_s = load_part(given.g_spikes, (t - 1, item, i)) if t and len(given.g_spikes) else zero
            if len(layer.recurrent):
                g_s += load(group.g_s, (row, i))
                store(block.s, (now.row + row, i), s)
            store(group.g_s, (row, i), g_s - attached * (g_reset + g_a * (wipes * re + drop)))
            store(group.g_re, (row, i), kept * g_a)
            store(group.margin, (row, i), re - threshold)


@inline
def _empty_block(block: _Block, layer: Stored, rows: int, binary_rows: int) -> None:
    """Add the first ``rows`` to the sums. In those beyond ``binary_rows``, spikes may be any numbers."""
    N = len(layer.threshold)
    if len(layer.weight):
        multiply(block.incoming, block.x[:rows].T, block.g_current, N, True)
    if len(layer.recurrent):
        add_outer(block.outgoing, block.s[:binary_rows], block.g_current, N, block.lists, block.counts)
    if len(layer.recurrent) and len(layer.s) and binary_rows < rows:
        multiply(block.outgoing, block.s[binary_rows:rows, :N].T, block.g_current[binary_rows:], N, True)
    for kind in range(_NEURON_SUMS):
        for i in range(N):
            block.all_neurons[kind, i] += block.neurons[kind, i]
            block.neurons[kind, i] = 0


@inline
def _run_group(
    first: int,
    stop: int,
    given: _Given,
    layer: Stored,
    constants: Constants,
    recurrent: Array,
    group: _Group,
    block: _Block,
    result: _Items,
) -> None:
    steps, items, row, N = len(given.voltages), stop - first, 0, len(layer.threshold)
    _begin(group, given, constants, _Now(steps - 1, first, items, row))
    for t in range(steps - 1, -1, -1):
        now = _Now(t, first, items, row)
        _undo_firing(group, block, given, now, result.current)
        if len(layer.recurrent):
            multiply(group.g_s, block.g_current[row : row + items, :N], recurrent, N, False)
        _undo_update(group, block, given, layer, constants, now)
        if len(layer.weight):
            inputs, kept = layer.x[t, first:stop], block.x[row : row + items]
            copy_row(inputs.reshape(inputs.size), kept.reshape(inputs.size))
        row += items
        if t == 0 or row + items > len(block.x):
            _empty_block(block, layer, row, row if t else row - items)
            row = 0
    for held, wanted in ((group.g_re, result.re), (group.g_im, result.im), (group.g_s, result.s)):
        for place in range(items if len(wanted) else 0):
            copy_row(held[place], wanted[first + place])


@inline
def _finish(block: _Block, layer: Stored, constants: Constants, sums: _Sums) -> None:
    found = block.all_neurons
    copy_row(found[_BIAS], sums.bias)
    copy_row(found[_THRESHOLD], sums.constants[THRESHOLD])
    for i in range(len(layer.threshold)):
        g_size, (_, slope) = found[_FADE, i], decay_size(np.float64(layer.raw_decay[i]))
        if len(layer.phase):
            g_size = g_size * math.cos(layer.phase[i]) + found[_TURN, i] * math.sin(layer.phase[i])
            sums.constants[PHASE, i] = found[_TURN, i] * constants.fade[i] - found[_FADE, i] * constants.turn[i]
        sums.constants[RAW_DECAY, i] = slope * g_size
    for transposed, gradient in ((block.incoming, sums.input_weight), (block.outgoing, sums.recurrent_weight)):
        for i in range(len(gradient)):
            for k in range(gradient.shape[1]):
                gradient[i, k] = transposed[k, i]


@allocating
def _blank_group(model: Array, items: int) -> _Group:
    rows, width = items + -items % ROWS, len(model) + -len(model) % lanes_of(model)
    size = rows * width
    g_re, g_im = zero_row(model, size)[:size], zero_row(model, size)[:size]
    g_s, margin = zero_row(model, size)[:size], zero_row(model, size)[:size]
    shape = (rows, width)
    return _Group(g_re.reshape(shape), g_im.reshape(shape), g_s.reshape(shape), margin.reshape(shape), g_s, margin)


@allocating
def _blank_block(layer: Stored, rows: int) -> _Block:
    model, sources = layer.threshold, len(layer.recurrent)
    N, features = len(model), layer.weight.shape[1] if len(layer.weight) else 0
    return _Block(
        matrix_like(model, rows, N),
        np.empty((rows, features), model.dtype),
        matrix_like(model, rows if sources else 0, N),
        np.empty((sources + 1, max(rows, N) + LANES), np.uint32),
        np.empty(sources, np.uint32),
        zero_rows(model, _NEURON_SUMS, N),
        np.zeros((_NEURON_SUMS, N)),
        matrix_like(model, features, N),
        matrix_like(model, sources, N),
    )


@kernel
def _run(first: int, stop: int, given: _Given, layer: Stored, result: _Items, sums: _Sums) -> None:
    model, constants = layer.threshold, constants_of(layer)
    recurrent, size = matrix_like(model, len(layer.recurrent), len(model)), group_size(stop - first, len(model))
    for i in range(len(layer.recurrent)):
        copy_row(layer.recurrent[i], recurrent[i])
    group = _blank_group(model, size)
    block = _blank_block(layer, size * min(max(_BLOCK_ROWS // size, 1), len(given.voltages)))
    for start in range(first, stop, size):
        _run_group(start, min(start + size, stop), given, layer, constants, recurrent, group, block, result)
    _finish(block, layer, constants, sums)


def lif_backward(
    neurons: LIFProblem,
    reset: LIFOptions,
    surrogate: SurrogateCode,
    voltages: Tensor,
    grad: LIFCotangent,
    wants_x: bool,
) -> tuple[LIFGradients, Tensor]:
    steps, batch, _, N = neurons.sizes()
    fused = neurons.input_weight is not None and neurons.x.shape[-1] <= MOST_FEATURES
    layer = Stored.of(neurons if fused else neurons._replace(x=neurons.x[:0], input_weight=None, bias=None), reset)
    dtype, no_rows = layer.threshold.dtype, layer.threshold[None][:0]
    g_last = (no_rows if value is None else array(value) for value in (grad.last_re, grad.last_im, grad.last_s))
    g_re, g_im, g_s = g_last
    g_spikes = layer.x[:0] if grad.spikes is None else array(grad.spikes)
    given = _Given(array(voltages), g_spikes, g_re, g_im, g_s, surrogate)
    g_current = large_array((steps * (wants_x or not fused), batch, N), dtype)
    items = _Items(g_current, np.empty_like(layer.re), np.empty_like(layer.im), np.empty_like(layer.s))

    def zeros() -> _Sums:
        shapes = (layer.weight.shape, layer.bias.shape, layer.recurrent.shape, (len(CONSTANTS), N))
        return _Sums(*(np.zeros(shape, dtype) for shape in shapes))

    def work(first: int, stop: int, sums: _Sums) -> None:
        _run(first, stop, given, layer, items, sums)

    weights = layer.weight.size + layer.recurrent.size
    sums = summed_over_batch(work, zeros, batch, steps * (10 * N + weights / 4), setup=weights)
    found = {
        name: torch.from_numpy(value if value.size or getattr(neurons, name, None) is not None else value.reshape(0))
        for name, value in (*sums._asdict().items(), ("re", items.re), ("im", items.im), ("s", items.s))
    }
    found["x"] = voltages.new_empty(0)
    if not fused:
        found |= through_input(neurons, torch.from_numpy(g_current), wants_x)
    elif wants_x:
        found["x"] = torch.from_numpy(g_current) @ torch.from_numpy(layer.weight)
    # Whatever overflows in the large gradients has reached those of the constants.
    return LIFGradients(**found), overflow_status(grad, [found["constants"]])
