"""``reference.boundary``. The sums go over only the neurons that fired."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.convex.boundary_types import (
    ERROR,
    FIRED,
    LEAST_SPREAD,
    MEMORY,
    SAMPLES,
    SQUARE,
    TINY,
    Learner,
    Pace,
    Samples,
    X,
)
from convexsnn.kernels.convex.cpu.network import Stored, neuron_weights
from convexsnn.kernels.convex.types import Layer
from convexsnn.kernels.cpu.compiling import inline, kernel, leaf
from convexsnn.kernels.cpu.simd import LANES, all_finite, array, arrays, dot
from convexsnn.kernels.cpu.vectors import lanes_of, list_above, load_part, spread
from convexsnn.kernels.status import NOT_FINITE

_ALL_FREE = np.ones((0, 0), np.bool_)


@inline
def _add_sample(sums: Array, samples: Any, item: int, F: Array, G: Array, stored: Stored, active: Array) -> None:
    x, rates, count = samples.x[item], samples.rates[item], 0
    square, features = dot(x, x), len(x)
    for i in range(0, len(rates), lanes_of(rates)):
        count = list_above(active, count, i, load_part(rates, i), spread(rates, 0))
    for neuron in active[:count]:
        row, cost = sums[neuron], stored.cost * samples.filter_time * rates[neuron]
        error = dot(F[neuron], x) - stored.threshold[neuron] - dot(G[neuron], samples.target[item]) - cost
        row[FIRED] += 1
        row[ERROR] += error
        row[SQUARE] += square
        for k in range(features):
            row[X + k] += x[k]
            row[X + features + k] += error * x[k]


@kernel
def _add_samples(sums: Array, samples: Any, F: Array, stored: Stored, status: Array) -> None:
    G, unread, active = np.empty_like(stored.raw), np.empty_like(stored.bias), np.empty(len(F) + LANES, np.uint32)
    for neuron in range(len(G)):
        neuron_weights(stored, neuron, G[neuron], unread)
    used = 0
    for item in range(len(status)):
        if not all_finite(samples.target[item]):
            status[item] = NOT_FINITE
        elif all_finite(samples.readout[item]):
            _add_sample(sums, samples, item, F, G, stored, active)
            used += 1
    for neuron in range(len(G)):
        sums[neuron, SAMPLES] += used


def boundary_sums(sums: Tensor, samples: Samples, layer: Layer) -> tuple[Tensor, Tensor]:
    total, status = array(sums).copy(), np.zeros(samples.x.shape[0], np.int64)
    _add_samples(total, arrays(samples), array(layer.weights.forward_weight), Stored.of(layer), status)
    return torch.from_numpy(total), torch.from_numpy(status)


@inline
def _move(neuron: int, sums: Array, learner: Any, pace: Pace, free: Array) -> None:
    """For a neuron that fired."""
    mean, share, features = learner.mean[neuron], 1 / sums[FIRED], learner.mean.shape[1]
    x, error_x = sums[X : X + features], sums[X + features : X + 2 * features]
    error, square, weight = share * sums[ERROR], share * sums[SQUARE], 1 - (1 - MEMORY) * learner.seen[neuron]
    for k in range(features):
        mean[k] += weight * (share * x[k] - mean[k])
    about_mean = not len(free) or free[neuron, -1]  # with T fixed, a boundary can turn only about 0
    scatter = square + about_mean * (dot(mean, mean) - 2 * share * dot(mean, x))
    learner.variance[neuron] += weight * (scatter - learner.variance[neuron])
    bound, shift = max(learner.variance[neuron], scatter) + LEAST_SPREAD * square + TINY, pace.lr * error
    for k in range(features):
        if not len(free) or free[neuron, k]:
            pivot = about_mean * mean[k]
            turn = -pace.lr * (share * error_x[k] - error * pivot) / bound
            learner.forward_weight[neuron, k] += turn
            shift += turn * pivot
    learner.threshold[neuron] += shift
    learner.seen[neuron], learner.idle[neuron] = 1, 0


@leaf
def _step(sums: Array, learner: Any, pace: Pace, free: Array) -> None:
    for neuron in range(len(sums)):
        if sums[neuron, FIRED] > 0:
            _move(neuron, sums[neuron], learner, pace, free)
            continue
        learner.idle[neuron] += 1
        if learner.idle[neuron] >= pace.patience:
            learner.threshold[neuron] -= pace.drift


def boundary_step(sums: Tensor, before: Learner, pace: Pace, free: Tensor | None) -> Learner:
    after: Any = Learner._make([array(value).copy() for value in before])
    _step(array(sums), after, pace, _ALL_FREE if free is None else array(free))
    return Learner(*map(torch.from_numpy, after))
