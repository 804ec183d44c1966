"""``reference.lif``, fused over time and with the input's product. A few items go through all steps together."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.buffers import large_array
from convexsnn.kernels.cpu.lif_layer import MOST_FEATURES, Constants, Stored, constants_of, group_size, matrix_like
from convexsnn.kernels.cpu.products import multiply
from convexsnn.kernels.cpu.simd import LANES, all_finite, allocating, copy_row, inline, kernel, like
from convexsnn.kernels.cpu.spike_sums import add_rows
from convexsnn.kernels.cpu.threads import over_batch
from convexsnn.kernels.cpu.vectors import (
    above,
    lanes_of,
    list_above,
    load,
    load_part,
    prefetch,
    spread,
    store,
    store_part,
)
from convexsnn.kernels.lif_types import LIFOptions, LIFProblem, LIFResult, result_shapes
from convexsnn.kernels.status import DONE, NOT_FINITE

_FEW = 4  # steps of all items together, up to which transposing the weights would cost more than using them


class _Weights(NamedTuple):
    """Transposed and padded, so that a row holds what one source adds to the currents. Empty for ``_FEW`` steps."""

    incoming: Array
    outgoing: Array


class _Group(NamedTuple):
    """Padded rows for the items in hand."""

    current: Array
    re: Array
    im: Array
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
def _update(group: _Group, layer: Stored, constants: Constants, t: int, first: int, stop: int, result: Any) -> None:
    """Reset, leak, integrate and fire."""
    model, turns, keeps = layer.threshold, len(layer.phase) > 0, len(result.voltages) > 0
    one, wipes, subtracts = spread(model, 1), spread(model, layer.hard), spread(model, not layer.hard)
    for row in range(stop - first):
        item, count = first + row, 0
        for i in range(0, len(model), lanes_of(model)):
            s, threshold, fade = load(group.s, (row, i)), load(constants.threshold, i), load(constants.fade, i)
            kept = one - wipes * s
            a = kept * load(group.re, (row, i)) - subtracts * threshold * s
            re = fade * a + (load(group.current, (row, i)) + load(constants.bias, i))
            if turns:
                b, turn = kept * load(group.im, (row, i)), load(constants.turn, i)
                re, im = re - turn * b, fade * b + turn * a
                store(group.im, (row, i), im)
                if keeps:
                    store_part(result.voltages, (t, item, 1, i), im)
            s = above(re, threshold)
            store(group.re, (row, i), re)
            store(group.s, (row, i), s)
            store_part(result.spikes, (t, item, i), s)
            prefetch(result.spikes, (t + 1, item, i))
            if keeps:
                store_part(result.voltages, (t, item, 0, i), re)
                prefetch(result.voltages, (t + 1, item, 0, i))
            if len(layer.recurrent):
                count = list_above(group.fired[row], count, i, re, threshold)
        group.counts[row] = count


@inline
def _take_up(held: Array, given: Array, first: int, stop: int) -> None:
    for row in range(stop - first):
        held[row] = 0
        if len(given):
            copy_row(given[first + row], held[row])


@inline
def _hand_back(held: Array, last: Array, first: int, stop: int) -> bool:
    """Returns whether all is finite. A voltage that is not stays so, and the last one speaks for the whole run."""
    finite = True
    for row in range(stop - first if len(last) else 0):
        copy_row(held[row], last[first + row])
        finite &= all_finite(last[first + row])
    return finite


@inline
def _run_group(
    first: int, stop: int, layer: Stored, constants: Constants, weights: _Weights, group: _Group, result: Any
) -> bool:
    _take_up(group.re, layer.re, first, stop)
    _take_up(group.im, layer.im, first, stop)
    _take_up(group.s, layer.s, first, stop)
    for t in range(len(layer.x)):
        _gather_current(group, layer, weights, t, first, stop)
        _update(group, layer, constants, t, first, stop, result)
    _hand_back(group.s, result.last_s, first, stop)
    return _hand_back(group.re, result.last_re, first, stop) & _hand_back(group.im, result.last_im, first, stop)


@allocating
def _blank_group(model: Array, items: int) -> _Group:
    N = len(model)
    current, s = matrix_like(model, items, N), matrix_like(model, items, N)
    re, im = matrix_like(model, items, N), matrix_like(model, items, N)
    return _Group(current, re, im, s, np.empty((items, N + LANES), np.uint32), np.empty(items, np.int64))


@kernel
def _run(first: int, stop: int, layer: Stored, result: Any) -> bool:
    """Returns whether anything is not finite."""
    transposes = len(layer.threshold) if layer.x.shape[0] * layer.x.shape[1] > _FEW else 0
    weights = _Weights(_transposed(layer.weight[:transposes]), _transposed(layer.recurrent[:transposes]))
    constants, size = constants_of(layer), group_size(stop - first, len(layer.threshold))
    group = _blank_group(layer.threshold, size)
    finite = all_finite(layer.threshold) and all_finite(layer.recurrent.ravel())
    for start in range(first, stop, size):
        finite &= _run_group(start, min(start + size, stop), layer, constants, weights, group, result)
    return not finite


def lif(neurons: LIFProblem, reset: LIFOptions, keep_voltages: bool) -> tuple[LIFResult, Tensor]:
    if neurons.x.shape[-1] > MOST_FEATURES:
        neurons = neurons._replace(x=neurons.current(), input_weight=None, bias=None)
    layer, (steps, batch, _, N) = Stored.of(neurons, reset), neurons.sizes()
    result: Any = LIFResult._make(large_array(shape, layer.x.dtype) for shape in result_shapes(neurons, keep_voltages))
    weights = layer.weight.size + layer.recurrent.size
    cost = steps * (5 * N + weights / 10)
    if failed := over_batch(lambda first, stop: _run(first, stop, layer, result), batch, cost, pieces=1, setup=weights):
        for value in result:
            value.fill(np.nan)
    status = np.array([NOT_FINITE if failed else DONE])
    return LIFResult(*map(torch.from_numpy, result)), torch.from_numpy(status)
