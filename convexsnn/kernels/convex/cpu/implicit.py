"""``reference.implicit``. Each item's system is solved in float64, on its active neurons alone."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.convex.cpu.cholesky import SPARE_COLUMNS, solve_in_place
from convexsnn.kernels.convex.cpu.network import Stored, neuron_weights, unstretched
from convexsnn.kernels.convex.ramp_types import Solved
from convexsnn.kernels.convex.reference.implicit import GIVE, REFINEMENTS
from convexsnn.kernels.convex.reference.network import ASIDE, CENTER
from convexsnn.kernels.convex.types import AveragesCotangent, ImplicitGradients, Layer
from convexsnn.kernels.cpu.compiling import allocating, helper, kernel
from convexsnn.kernels.cpu.simd import LANES, array, copy_row, dot, empty, fill, zero_rows, zeros
from convexsnn.kernels.cpu.threads import summed_over_batch
from convexsnn.kernels.cpu.vectors import lanes_of, list_above, load_part, spread
from convexsnn.kernels.status import MISALIGNED, UNSOLVED

_USUAL_ACTIVE = 8  # neurons of an item, to judge whether threads are worth waking
_MOST_REMEMBERED = 512  # neurons whose overlaps are kept from item to item, in 2 MB


class _Given(NamedTuple):
    mean: Array
    rates: Array
    firmness: Array
    g_mean: Array  # of length 0 in place of zeros, as is the next
    g_rates: Array
    curvature: float
    solves: int  # for each item: more than one to take back what gave way


class _Network(NamedTuple):
    """In float64."""

    encoder: Array
    decoder: Array  # Dᵀ
    squares: Array  # |G_i|²
    jumps: Array
    overlaps: Array  # GGᵀ, with NaN where no item has needed it yet; or empty


class _System(NamedTuple):
    """``λp + Gᵀw = force`` and ``Sw - Gp = offset``, for one item. Of the first four, ``size`` entries are in use."""

    active: Array
    give: Array  # S
    offset: Array
    w: Array
    p: Array  # it starts as the force
    matrix: Array  # room for min(N, M) rows and columns
    scales: Array


class _Sums(NamedTuple):
    """Gradients over some items: those of the network in float64, and in the end those of the stored weights."""

    encoder: Array
    threshold: Array
    bias: Array


@helper
def _add(into: Array, scale: float, row: Array) -> None:
    for k in range(len(into)):
        into[k] += scale * row[k]


@helper
def _derive(stored: Stored, net: _Network) -> bool:
    """Returns whether the decoder is aligned."""
    aligned = True
    for neuron in range(len(net.jumps)):
        row, column = net.encoder[neuron], net.decoder[neuron]
        neuron_weights(stored, neuron, row, column)
        net.squares[neuron], net.jumps[neuron] = dot(row, row), stored.jump
        if len(stored.decoder):
            jump, aside = dot(row, column) / net.squares[neuron], 0.0
            for k in range(len(row)):
                across = column[k] - jump * row[k]
                aside += across * across
            aligned &= jump > 0 and math.sqrt(aside) <= ASIDE * math.sqrt(dot(column, column))
            net.jumps[neuron] = jump
    return aligned


@helper
def _list_active(system: _System, firmness: Array) -> int:
    size = 0
    for i in range(0, len(firmness), lanes_of(firmness)):
        size = list_above(system.active, size, i, load_part(firmness, i), spread(firmness, 0))
    fill(system.w[:size], 0)
    return size


@helper
def _pose(system: _System, size: int, given: _Given, net: _Network, softness: float, item: int) -> None:
    """The offset takes back what the constraints gave way in the last solve."""
    for a in range(size):
        neuron = system.active[a]
        giving = GIVE * net.squares[neuron] / given.firmness[item, neuron]
        system.give[a] = giving + softness / net.jumps[neuron]
        system.offset[a] = given.g_rates[item, neuron] / net.jumps[neuron] if len(given.g_rates) else 0.0
        system.offset[a] += giving * system.w[a]
    for k in range(len(system.p)):
        system.p[k] = given.g_mean[item, k] if len(given.g_mean) else 0.0


@helper
def _overlap(net: _Network, first: int, second: int) -> float:
    if not len(net.overlaps):
        return dot(net.encoder[first], net.encoder[second])
    if np.isnan(net.overlaps[first, second]):
        net.overlaps[first, second] = dot(net.encoder[first], net.encoder[second])
    return net.overlaps[first, second]


@helper
def _solve_for_neurons(system: _System, size: int, net: _Network, curvature: float) -> bool:
    """``(λS + GGᵀ) w = λ offset + G force``. Returns whether it worked, as does the next."""
    active, give, offset, w, p, matrix, scales = system
    for a in range(size):
        for b in range(a, size):
            matrix[a, b] = _overlap(net, active[a], active[b])
        matrix[a, a] += curvature * give[a]
        w[a] = curvature * offset[a] + dot(net.encoder[active[a]], p)
    solved = solve_in_place(matrix, w[:size], scales)
    for a in range(size):
        _add(p, -w[a], net.encoder[active[a]])
    for k in range(len(p)):
        p[k] *= 1 / curvature
    return solved


@helper
def _solve_for_outputs(system: _System, size: int, encoder: Array, curvature: float) -> bool:
    """``(λI + GᵀS⁻¹G) p = force - GᵀS⁻¹ offset``."""
    active, give, offset, w, p, matrix, scales = system
    for k in range(len(p)):
        fill(matrix[k, : len(p)], 0)
        matrix[k, k] = curvature
    for a in range(size):
        row, stiffness = encoder[active[a]], 1 / give[a]
        for k in range(len(p)):
            _add(matrix[k, k : len(p)], stiffness * row[k], row[k:])
        _add(p, -stiffness * offset[a], row)
    solved = solve_in_place(matrix, p, scales)
    for a in range(size):
        w[a] = (offset[a] + dot(encoder[active[a]], p)) / give[a]
    return solved


@helper
def _add_item(sums: _Sums, system: _System, size: int, given: _Given, net: _Network, item: int, g_drive: Array) -> None:
    fill(g_drive, 0)
    for a in range(size):
        neuron, w = system.active[a], system.w[a]
        multiplier = given.rates[item, neuron] * net.jumps[neuron]
        for k in range(len(system.p)):
            sums.encoder[neuron, k] += multiplier * system.p[k] - w * given.mean[item, k]
        g_drive[neuron] = w
        sums.threshold[neuron] -= w
    _add(sums.bias, -1.0, system.p)


@helper
def _to_raw_encoder(stored: Stored, net: _Network, sums: _Sums, row: Array, g_raw: Array) -> None:
    """``reference.network.stored_gradients``. It spoils ``sums.encoder``."""
    centring = CENTER * stored.centered * (1 if len(stored.decoder) else 2)  # a tied D counts twice in G_i · D_i
    for neuron in range(len(g_raw)):
        grad = sums.encoder[neuron]
        _add(grad, centring * sums.threshold[neuron], net.decoder[neuron])
        length = unstretched(stored, neuron, row)
        stretch = max(stored.floor[neuron] / length, 1.0)
        if stretch > 1:  # a stretched row can only turn
            _add(grad, -dot(row, grad) / (length * length), row)
        for k in range(len(row)):
            flipped = stored.inhibitory & (stored.raw[neuron, k] < 0)
            g_raw[neuron, k] = -stretch * grad[k] if flipped else stretch * grad[k]


@helper
def _run_items(
    first: int,
    stop: int,
    given: _Given,
    stored: Stored,
    net: _Network,
    system: _System,
    sums: _Sums,
    g_drive: Array,
    result: _Sums,
    status: Array,
) -> None:
    if not _derive(stored, net):
        fill(status[first:stop], MISALIGNED)
    for item in range(first, stop):
        size, solved = _list_active(system, given.firmness[item]), True
        for _ in range(given.solves):
            _pose(system, size, given, net, stored.cost / given.curvature, item)
            if size <= len(system.p):
                solved &= _solve_for_neurons(system, size, net, given.curvature)
            else:
                solved &= _solve_for_outputs(system, size, net.encoder, given.curvature)
        if not solved and not status[item]:
            status[item] = UNSOLVED
        _add_item(sums, system, size, given, net, item, g_drive[item])
    _to_raw_encoder(stored, net, sums, system.p, result.encoder)
    copy_row(sums.threshold, result.threshold)
    copy_row(sums.bias, result.bias)


@allocating
def _doubles(length: int) -> Array:
    return zeros((length,), np.float64)


@allocating
def _blank_system(neurons: int, outputs: int) -> _System:
    give, offset, w = _doubles(neurons), _doubles(neurons), _doubles(neurons)
    most = min(neurons, outputs)
    active, matrix = empty((neurons + LANES,), np.uint32), zero_rows(w, most, most + SPARE_COLUMNS)
    return _System(active, give, offset, w, _doubles(outputs), matrix, _doubles(most))


@kernel
def _run(first: int, stop: int, given: _Given, stored: Stored, g_drive: Array, result: _Sums, status: Array) -> None:
    N, M = stored.raw.shape
    kept = N if N <= _MOST_REMEMBERED and (stop - first) * M > N else 0  # few short rows are not worth it
    overlaps = empty((kept, kept), np.float64)
    for neuron in range(kept):
        fill(overlaps[neuron], np.nan)
    net = _Network(empty((N, M), np.float64), empty((N, M), np.float64), _doubles(N), _doubles(N), overlaps)
    sums = _Sums(zeros((N, M), np.float64), _doubles(N), _doubles(M))
    _run_items(first, stop, given, stored, net, _blank_system(N, M), sums, g_drive, result, status)


def implicit(
    trial: Solved, grad: AveragesCotangent, layer: Layer, curvature: float, exact: bool
) -> tuple[ImplicitGradients, Tensor]:
    mean, rates, stored = array(trial.mean), array(trial.rates), Stored.of(layer)
    g_mean = mean[:0] if grad.mean is None else array(grad.mean)
    g_rates = rates[:0] if grad.rates is None else array(grad.rates)
    given = _Given(mean, rates, array(trial.firmness_or_rates()), g_mean, g_rates, curvature, 1 + REFINEMENTS * exact)
    (batch, N), M = rates.shape, mean.shape[1]
    g_drive, status = np.empty_like(rates), np.zeros(batch, np.int64)

    def no_sums() -> _Sums:
        return _Sums(np.zeros((N, M), mean.dtype), np.zeros(N, mean.dtype), np.zeros(M, mean.dtype))

    def work(first: int, stop: int, result: _Sums) -> None:
        _run(first, stop, given, stored, g_drive, result, status)

    total = summed_over_batch(work, no_sums, batch, N + 4 * M * _USUAL_ACTIVE**2, setup=stored.raw.size)
    return ImplicitGradients(*map(torch.from_numpy, (g_drive, *total))), torch.from_numpy(status)
