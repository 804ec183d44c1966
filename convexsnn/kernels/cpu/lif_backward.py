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
    Filters,
    Stored,
    constants_of,
    filters_of,
    folded,
    group_size,
    matrix_like,
    within,
)
from convexsnn.kernels.cpu.lif_undo import (
    G_ADAPTATION,
    G_BIAS,
    G_FADE,
    G_FILTERED_BIAS,
    G_SYNAPSE,
    G_THRESHOLD,
    G_TURN,
    NEURON_SUMS,
    Block,
    Given,
    Group,
    Now,
    begin,
    undo_adaptation,
    undo_firing,
    undo_synapse,
    undo_taping,
    undo_update,
)
from convexsnn.kernels.cpu.products import ROWS, multiply
from convexsnn.kernels.cpu.simd import LANES, allocating, array, copy_row, inline, kernel, zero_row, zero_rows
from convexsnn.kernels.cpu.spike_sums import add_outer
from convexsnn.kernels.cpu.threads import summed_over_batch
from convexsnn.kernels.cpu.vectors import lanes_of
from convexsnn.kernels.lif_types import (
    PHASE,
    RAW_ADAPTATION,
    RAW_DECAY,
    RAW_SYNAPSE,
    THRESHOLD,
    LIFCotangent,
    LIFGradients,
    LIFOptions,
    LIFProblem,
    constant_rows,
    through_input,
)
from convexsnn.kernels.status import overflow_status
from convexsnn.kernels.surrogate_codes import SurrogateCode

_BLOCK_ROWS = 256  # enough for each neuron to have fired in many, and few enough for the second-level cache


class _Items(NamedTuple):
    """The gradients that each item has. One that is not wanted has length 0."""

    current: Array
    state: Array
    s: Array


class _Sums(NamedTuple):
    """The gradients that are summed over the items, as in ``LIFGradients``."""

    input_weight: Array
    bias: Array
    recurrent_weight: Array
    constants: Array


@inline
def _empty_block(block: Block, layer: Stored, rows: int, binary_rows: int) -> None:
    """Add the first ``rows`` to the sums. In those beyond ``binary_rows``, spikes may be any numbers."""
    N = len(layer.threshold)
    if len(layer.weight):
        multiply(block.incoming, block.x[:rows].T, block.g_current, N, True)
    if len(layer.recurrent):
        add_outer(block.outgoing, block.s[:binary_rows], block.g_current, N, block.lists, block.counts)
    if len(layer.recurrent) and len(layer.s) and binary_rows < rows:
        multiply(block.outgoing, block.s[binary_rows:rows, :N].T, block.g_current[binary_rows:], N, True)
    for kind in range(len(block.neurons)):
        for i in range(N):
            block.all_neurons[kind, i] += block.neurons[kind, i]
            block.neurons[kind, i] = 0


@inline
def _run_group(
    first: int,
    stop: int,
    given: Given,
    layer: Stored,
    constants: Constants,
    filters: Filters,
    recurrent: Array,
    group: Group,
    block: Block,
    result: _Items,
) -> None:
    steps, items, row, N = len(given.tape), stop - first, 0, len(layer.threshold)
    weighted = len(layer.weight) or len(layer.recurrent)  # if not, no row has to wait in the block
    begin(group, given, constants, Now(steps - 1, first, items, row))
    for t in range(steps - 1, -1, -1):
        now = Now(t, first, items, row if weighted else 0)
        if len(given.g_tape):
            undo_taping(group, given.g_tape, now)
        undo_firing(group, block, given, now)
        if layer.current:
            undo_synapse(group, block, given, layer, filters, now)
        if layer.adaptation:
            undo_adaptation(group, block, given, layer, constants, filters, now)
        if len(layer.recurrent):
            multiply(group.g_s, block.g_current[row : row + items, :N], recurrent, N, False)
        undo_update(group, block, given, layer, constants, now, result.current)
        if len(layer.weight):
            inputs, kept = layer.x[t, first:stop], block.x[row : row + items]
            copy_row(inputs.reshape(inputs.size), kept.reshape(inputs.size))
        row += items
        if t == 0 or row + items > len(block.x):
            _empty_block(block, layer, row, row if t else row - items)
            row = 0
    for place in range(items if len(result.s) else 0):
        copy_row(group.g_s[place], result.s[first + place])
        for part in range(layer.parts):
            copy_row(group.g_state[part, place], result.state[first + place, part])


@inline
def _finish(block: Block, layer: Stored, constants: Constants, sums: _Sums) -> None:
    """From the constants as the kernels use them to how they are stored."""
    found = block.all_neurons
    copy_row(found[G_FILTERED_BIAS if layer.current else G_BIAS], sums.bias)
    copy_row(found[G_THRESHOLD], sums.constants[THRESHOLD])
    for i in range(len(layer.threshold)):
        g_size, (_, slope) = found[G_FADE, i], folded(layer.raw_decay[i])
        if len(layer.phase):
            g_size = g_size * math.cos(layer.phase[i]) + found[G_TURN, i] * math.sin(layer.phase[i])
            sums.constants[PHASE, i] = found[G_TURN, i] * constants.fade[i] - found[G_FADE, i] * constants.turn[i]
        sums.constants[RAW_DECAY, i] = slope * g_size
    for i in range(len(layer.raw_synapse)):
        _, slope = folded(layer.raw_synapse[i])
        sums.constants[RAW_SYNAPSE, i] = slope * found[G_SYNAPSE, i]
    for row in range(len(layer.raw_adaptation)):
        for i in range(len(layer.threshold)):
            _, slope = within(layer, row, i)
            sums.constants[RAW_ADAPTATION + row, i] = slope * found[G_ADAPTATION + row, i]
    for transposed, gradient in ((block.incoming, sums.input_weight), (block.outgoing, sums.recurrent_weight)):
        for i in range(len(gradient)):
            for k in range(gradient.shape[1]):
                gradient[i, k] = transposed[k, i]


@allocating
def _blank_group(layer: Stored, items: int) -> Group:
    model = layer.threshold
    rows, width = items + -items % ROWS, len(model) + -len(model) % lanes_of(model)
    size = rows * width
    g_s, margin = zero_row(model, size)[:size], zero_row(model, size)[:size]
    g_state = _planes(model, layer.parts, items, width)
    g_adapting = _planes(model, 2 if layer.adaptation else 0, items, width)
    return Group(g_state, g_s.reshape(rows, width), g_adapting, margin.reshape(rows, width), g_s, margin)


@allocating
def _planes(model: Array, planes: int, rows: int, width: int) -> Array:
    size = planes * rows * width
    return zero_row(model, size)[:size].reshape(planes, rows, width)


@allocating
def _blank_block(layer: Stored, items: int, steps: int) -> Block:
    model, sources = layer.threshold, len(layer.recurrent)
    N, features = len(model), layer.weight.shape[1] if len(layer.weight) else 0
    rows = items * min(max(_BLOCK_ROWS // items, 1), steps)
    sums = NEURON_SUMS if layer.current else G_FILTERED_BIAS
    return Block(
        matrix_like(model, rows if features or sources else items, N),
        np.empty((rows, features), model.dtype),
        matrix_like(model, rows if sources else 0, N),
        np.empty((sources + 1, max(rows, N) + LANES), np.uint32),
        np.empty(sources, np.uint32),
        zero_rows(model, sums, N),
        np.zeros((sums, N)),
        matrix_like(model, features, N),
        matrix_like(model, sources, N),
    )


@kernel
def _run(first: int, stop: int, given: Given, layer: Stored, result: _Items, sums: _Sums) -> None:
    model, constants = layer.threshold, constants_of(layer)
    filters = filters_of(layer, constants)
    recurrent, size = matrix_like(model, len(layer.recurrent), len(model)), group_size(stop - first, layer)
    for i in range(len(layer.recurrent)):
        copy_row(layer.recurrent[i], recurrent[i])
    group = _blank_group(layer, size)
    block = _blank_block(layer, size, len(given.tape))
    for start in range(first, stop, size):
        _run_group(start, min(start + size, stop), given, layer, constants, filters, recurrent, group, block, result)
    _finish(block, layer, constants, sums)


def _given(tape: Array, grad: LIFCotangent, surrogate: SurrogateCode) -> Given:
    no_tape = tape[:0]
    *_, parts, N = tape.shape
    return Given(
        tape,
        no_tape.reshape(0, 1, 1) if grad.spikes is None else array(grad.spikes),
        (no_tape if grad.last is None else array(grad.last)).reshape(-1, parts, N),
        no_tape.reshape(0, 1) if grad.last_s is None else array(grad.last_s),
        no_tape if grad.tape is None else array(grad.tape),
        surrogate,
    )


def lif_backward(
    neurons: LIFProblem, options: LIFOptions, surrogate: SurrogateCode, tape: Tensor, grad: LIFCotangent, wants_x: bool
) -> tuple[LIFGradients, Tensor]:
    steps, batch, N = neurons.sizes()
    fused = neurons.input_weight is not None and neurons.x.shape[-1] <= MOST_FEATURES
    layer = Stored.of(neurons if fused else neurons._replace(x=neurons.x[:0], input_weight=None, bias=None), options)
    dtype, given = layer.threshold.dtype, _given(array(tape), grad, surrogate)
    g_current = large_array((steps * (wants_x or not fused), batch, N), dtype)
    items = _Items(g_current, np.empty_like(layer.state), np.empty_like(layer.s))
    shapes = (layer.weight.shape, layer.bias.shape, layer.recurrent.shape, (constant_rows(neurons.parts(options)), N))

    def zeros() -> _Sums:
        return _Sums(*(np.zeros(shape, dtype) for shape in shapes))

    def work(first: int, stop: int, sums: _Sums) -> None:
        _run(first, stop, given, layer, items, sums)

    weights = layer.weight.size + layer.recurrent.size
    sums = summed_over_batch(work, zeros, batch, steps * (10 * N * layer.parts + weights / 4), setup=weights)
    arrays = {
        "x": np.empty(0, dtype),
        "input_weight": sums.input_weight if fused else np.empty(0, dtype),
        "bias": sums.bias,
        "recurrent_weight": np.empty(0, dtype) if neurons.recurrent_weight is None else sums.recurrent_weight,
        "constants": sums.constants,
        "state": np.empty(0, dtype) if neurons.state is None else items.state.reshape(batch, layer.parts * N),
        "s": np.empty(0, dtype) if neurons.s is None else items.s,
    }
    found = {name: torch.from_numpy(value) for name, value in arrays.items()}
    if not fused:
        found |= through_input(neurons, torch.from_numpy(g_current), wants_x)
    elif wants_x:
        found["x"] = torch.from_numpy(g_current) @ torch.from_numpy(layer.weight)
    # Whatever overflows in the large gradients has reached those of the constants. NumPy sees that sooner than torch.
    doubtful = [] if np.isfinite(sums.constants).all() else [found["constants"]]
    return LIFGradients(**found), overflow_status(grad, doubtful)
