"""``reference.lif``, fused over time and with the input's product. A few items go through all steps together."""

from typing import Any, NamedTuple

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
    after_reset,
    constants_of,
    filters_of,
    group_size,
    matrix_like,
    share_kept,
)
from convexsnn.kernels.cpu.products import multiply
from convexsnn.kernels.cpu.simd import LANES, all_finite, allocating, copy_row, inline, kernel, like
from convexsnn.kernels.cpu.spike_sums import add_rows
from convexsnn.kernels.cpu.threads import FAILED, over_batch
from convexsnn.kernels.cpu.vectors import (
    above,
    lanes_of,
    list_above,
    load,
    load_part,
    prefetch,
    store,
    store_part,
)
from convexsnn.kernels.lif_types import COUPLING, JUMP, RATE, SUBTRACT, LIFOptions, LIFProblem, LIFResult, result_shapes
from convexsnn.kernels.status import DONE, NOT_FINITE, of_one_call

_FEW = 4  # steps of all items together, up to which transposing the weights would cost more than using them


class _Weights(NamedTuple):
    """Transposed and padded, so that a row holds what one source adds to the currents. Empty for ``_FEW`` steps."""

    incoming: Array
    outgoing: Array


class _Group(NamedTuple):
    """Padded rows for the items in hand."""

    current: Array
    state: Array  # (parts, rows, neurons)
    s: Array
    fired: Array  # a list of the neurons
    counts: Array  # the length of each list


@allocating
def _transposed(matrix: Array) -> Array:
    rows, columns = matrix.shape
    result = matrix_like(matrix, columns if rows else 0, rows)
    for first in range(0, rows, LANES):  # a few cache lines of each row at a time
        for k in range(columns):
            for i in range(first, min(first + LANES, rows)):
                result[k, i] = matrix[i, k]
    return result


@inline
def _add_dots(current: Array, sources: Array, weight: Array) -> None:
    """``current += sources @ weight.T``."""
    for item in range(len(sources)):
        for i in range(len(weight)):
            total = like(current[item, i], 0)
            for k in range(weight.shape[1]):
                total += weight[i, k] * sources[item, k]
            current[item, i] += total


@inline
def _gather_current(group: _Group, layer: Stored, weights: _Weights, t: int, first: int, stop: int) -> None:
    """All but the bias."""
    x, current, neurons = layer.x[t, first:stop], group.current, len(layer.threshold)
    if len(weights.incoming):
        multiply(current, x, weights.incoming, neurons, False)
    elif len(layer.weight):
        current[: len(x)] = 0
        _add_dots(current, x, layer.weight)
    else:
        for item in range(len(x)):
            for i in range(0, neurons, lanes_of(current)):
                store(current, (item, i), load_part(x, (item, i)))
    if not len(weights.outgoing):
        _add_dots(current, group.s[: len(x)], layer.recurrent)
    elif t:
        for item in range(len(x)):
            add_rows(current[item], weights.outgoing, group.fired[item, : group.counts[item]], neurons)
    elif len(layer.s):  # a user's state may hold any numbers
        multiply(current, layer.s[first:stop], weights.outgoing, neurons, True)


@inline
def _filter(group: _Group, layer: Stored, constants: Constants, filters: Filters, items: int) -> None:
    """Take the current through the synapse and the adaptation, and leave in its place what it adds to the voltage."""
    for i in range(0, len(layer.threshold), lanes_of(layer.threshold)):
        bias = load(filters.bias, i)
        synapse = load(filters.synapse, i)
        gain = load(filters.gain, i)
        rate = load(filters.adaptation, (RATE, i))
        coupling = load(filters.adaptation, (COUPLING, i))
        jump = load(filters.adaptation, (JUMP, i))
        for row in range(items):
            drive = synapse * load(group.state, (layer.current, row, i)) + (load(group.current, (row, i)) + bias)
            store(group.state, (layer.current, row, i), drive)
            if layer.adaptation:
                s = load(group.s, (row, i))
                a = after_reset(layer, constants, i, load(group.state, (0, row, i)), s)
                w = load(group.state, (layer.adaptation, row, i))
                w += rate * (coupling * a + jump * s - w)
                store(group.state, (layer.adaptation, row, i), w)
                drive -= w
            store(group.current, (row, i), gain * drive)


@inline
def _update(group: _Group, layer: Stored, constants: Constants, t: int, first: int, stop: int, result: Any) -> None:
    """Reset, leak, integrate and fire."""
    for row in range(stop - first):
        item, count = first + row, 0
        for i in range(0, len(layer.threshold), lanes_of(layer.threshold)):
            s, threshold, fade = load(group.s, (row, i)), load(constants.threshold, i), load(constants.fade, i)
            a = after_reset(layer, constants, i, load(group.state, (0, row, i)), s)
            re = fade * a + (load(group.current, (row, i)) + load(constants.bias, i))
            if layer.im:
                b, turn = share_kept(layer, s) * load(group.state, (layer.im, row, i)), load(constants.turn, i)
                re -= turn * b
                store(group.state, (layer.im, row, i), fade * b + turn * a)
            if layer.reset == SUBTRACT:
                re -= threshold * s
            s = above(re, threshold)
            store(group.state, (0, row, i), re)
            store(group.s, (row, i), s)
            store_part(result.spikes, (t, item, i), s)
            prefetch(result.spikes, (t + 1, item, i))
            if len(result.tape):
                store_part(result.tape, (t, item, 0, i), re)
                prefetch(result.tape, (t + 1, item, 0, i))
            if len(layer.recurrent):
                count = list_above(group.fired[row], count, i, re, threshold)
        group.counts[row] = count


@inline
def _tape_other_parts(group: _Group, tape: Array, t: int, first: int, stop: int) -> None:
    _, _, parts, neurons = tape.shape
    for row in range(stop - first):
        for part in range(1, parts):
            for i in range(0, neurons, lanes_of(tape)):
                store_part(tape, (t, first + row, part, i), load(group.state, (part, row, i)))
                prefetch(tape, (t + 1, first + row, part, i))


@inline
def _take_up(group: _Group, layer: Stored, first: int, stop: int) -> None:
    for row in range(stop - first):
        group.s[row] = 0
        if len(layer.s):
            copy_row(layer.s[first + row], group.s[row])
        for part in range(layer.parts):
            group.state[part, row] = 0
            if len(layer.state):
                copy_row(layer.state[first + row, part], group.state[part, row])


@inline
def _hand_back(group: _Group, result: Any, first: int, stop: int) -> bool:
    """Returns whether all is finite. A voltage that is not stays so, and the last one speaks for the whole run."""
    finite = True
    neurons = result.last_s.shape[1]
    for row in range(stop - first):
        copy_row(group.s[row], result.last_s[first + row])
        for part in range(len(group.state)):
            last = result.last[first + row, part * neurons : (part + 1) * neurons]
            copy_row(group.state[part, row], last)
            finite &= all_finite(last)
    return finite


@inline
def _run_group(
    first: int,
    stop: int,
    layer: Stored,
    constants: Constants,
    filters: Filters,
    weights: _Weights,
    group: _Group,
    result: Any,
) -> bool:
    _take_up(group, layer, first, stop)
    for t in range(len(layer.x)):
        _gather_current(group, layer, weights, t, first, stop)
        if layer.current:
            _filter(group, layer, constants, filters, stop - first)
        _update(group, layer, constants, t, first, stop, result)
        if layer.parts > 1 and len(result.tape):
            _tape_other_parts(group, result.tape, t, first, stop)
    return _hand_back(group, result, first, stop)


@allocating
def _blank_group(layer: Stored, items: int) -> _Group:
    model, N = layer.threshold, len(layer.threshold)
    current, s = matrix_like(model, items, N), matrix_like(model, items, N)
    state = matrix_like(model, layer.parts * items, N)[: layer.parts * items].reshape(layer.parts, items, s.shape[1])
    return _Group(current, state, s, np.empty((items, N + LANES), np.uint32), np.empty(items, np.int64))


@kernel
def _run(first: int, stop: int, layer: Stored, result: Any) -> bool:
    """Returns whether anything is not finite."""
    transposes = len(layer.threshold) if layer.x.shape[0] * layer.x.shape[1] > _FEW else 0
    weights = _Weights(_transposed(layer.weight[:transposes]), _transposed(layer.recurrent[:transposes]))
    constants, size = constants_of(layer), group_size(stop - first, layer)
    filters = filters_of(layer, constants)
    group = _blank_group(layer, size)
    finite = all_finite(layer.threshold) and all_finite(layer.recurrent.ravel())
    for start in range(first, stop, size):
        finite &= _run_group(start, min(start + size, stop), layer, constants, filters, weights, group, result)
    return not finite


def lif(neurons: LIFProblem, options: LIFOptions, keep_tape: bool) -> tuple[LIFResult, Tensor]:
    if neurons.x.shape[-1] > MOST_FEATURES:
        neurons = neurons._replace(x=neurons.current(), input_weight=None, bias=None)
    layer, (steps, batch, N) = Stored.of(neurons, options), neurons.sizes()
    shapes = result_shapes(neurons, options, keep_tape)
    result: Any = LIFResult._make([large_array(shape, layer.x.dtype) for shape in shapes])
    weights = layer.weight.size + layer.recurrent.size
    cost = steps * (5 * N * layer.parts + weights / 10)

    def work(first: int, stop: int) -> int:
        return FAILED if _run(first, stop, layer, result) else stop

    if failed := over_batch(work, batch, cost, pieces=1, setup=weights):
        for value in result:
            value.fill(np.nan)
    return LIFResult(*map(torch.from_numpy, result)), of_one_call(NOT_FINITE if failed else DONE)
