"""``reference.polish``, in float64 and on the list of the neurons that take part."""

from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.convex.ramp_types import FLAT, LARGEST_MULTIPLIER, ROUNDS_A_NEURON
from convexsnn.kernels.cpu.compiling import allocating, inline, outlined
from convexsnn.kernels.cpu.simd import larger
from convexsnn.kernels.cpu.vectors import lanes_of, load, spread, store, total

_PADDING = 8  # the widest vector of float64


class Face(NamedTuple):
    """From ``neurons`` on, each has an entry for each neuron that takes part."""

    rows: Array  # U, padded
    columns: Array  # Uᵀ, padded to four vectors
    cost: Array
    readout: Array  # Uᵀ times what was last multiplied, padded
    left: Array  # of each neuron's demand, padded as the columns are
    neurons: Array
    a: Array
    residual: Array
    direction: Array
    moved: Array


@inline
def _widen(face: Face, rows: Array, shrink: Array, cost: float) -> None:
    for neuron in range(len(rows)):
        face.cost[neuron] = cost * shrink[neuron] * shrink[neuron]
        for k in range(rows.shape[1]):
            face.rows[neuron, k] = face.columns[k, neuron] = rows[neuron, k]


@allocating
def blank_face(rows: Array, shrink: Array, cost: float) -> Face:
    """For the unit ``rows``, which ``shrink`` has made so, and the spike cost before that."""
    (N, M), width = rows.shape, len(shrink)
    outputs = M + -M % _PADDING
    a, residual, direction, moved = np.zeros(N), np.zeros(N), np.zeros(N), np.zeros(N)
    matrices = np.zeros((N, outputs)), np.zeros((M, width))
    neurons = np.zeros(N, np.int64)
    face = Face(*matrices, np.zeros(N), np.zeros(outputs), np.zeros(width), neurons, a, residual, direction, moved)
    _widen(face, rows, shrink, cost)
    return face


@inline
def join(face: Face, size: int, neuron: int, a: float) -> int:
    """Returns the new number of neurons that take part."""
    for place in range(size):
        if face.neurons[place] == neuron:
            return size
    face.neurons[size], face.a[size] = neuron, a
    return size + 1


@inline
def _drop(face: Face, size: int, place: int) -> int:
    last = size - 1
    face.neurons[place], face.a[place], face.residual[place] = face.neurons[last], face.a[last], face.residual[last]
    return last


@inline
def _read_out(face: Face, size: int, values: Array) -> None:
    readout = face.readout
    for k in range(0, len(readout), lanes_of(readout)):
        held = spread(readout, 0)
        for place in range(size):
            held += spread(readout, values[place]) * load(face.rows, (face.neurons[place], k))
        store(readout, k, held)


@inline
def _multiply(face: Face, size: int, values: Array) -> None:
    """``moved = (UUᵀ + C) values``."""
    readout = face.readout
    _read_out(face, size, values)
    for place in range(size):
        neuron, held = face.neurons[place], spread(readout, 0)
        for k in range(0, len(readout), lanes_of(readout)):
            held += load(readout, k) * load(face.rows, (neuron, k))
        face.moved[place] = total(held) + face.cost[neuron] * values[place]


@inline
def _start_afresh(face: Face, size: int) -> float:
    """Returns the residual's square."""
    square = 0.0
    for place in range(size):
        face.direction[place] = face.residual[place]
        square += face.residual[place] * face.residual[place]
    return square


@outlined
def slide(face: Face, size: int, demand: Array, rounding: float) -> tuple[int, bool]:
    """Returns the number of neurons that are left, and whether their multipliers stayed bounded."""
    a, residual, direction, moved = face.a, face.residual, face.direction, face.moved
    _multiply(face, size, a)
    for place in range(size):
        residual[place] = demand[face.neurons[place]] - moved[place]
    square = _start_afresh(face, size)
    for _ in range(ROUNDS_A_NEURON * (size + 1)):
        if square <= rounding * rounding / 4:
            break
        _multiply(face, size, direction)
        curvature, length, longest, room, first = 0.0, 0.0, 0.0, np.inf, 0
        for place in range(size):
            along = direction[place]
            curvature, length, longest = (
                curvature + along * moved[place],
                length + along * along,
                max(longest, abs(along)),
            )
            if along < 0 and a[place] < -along * room:
                room, first = a[place] / -along, place
        best = square / curvature if curvature > FLAT * length else np.inf
        step, earlier, square = min(best, room), square, 0.0
        if not step * longest < LARGEST_MULTIPLIER:
            return size, False
        for place in range(size):
            a[place] = max(a[place] + step * direction[place], 0.0)
            residual[place] -= step * moved[place]
            square += residual[place] * residual[place]
        if room < best:
            size = _drop(face, size, first)
            square = _start_afresh(face, size)
        else:
            for place in range(size):
                direction[place] = residual[place] + square / earlier * direction[place]
    for place in range(size - 1, -1, -1):  # one that joined may not have had to move
        if a[place] == 0:
            size = _drop(face, size, place)
    return size, True


@inline
def largest_miss(face: Face, size: int, demand: Array) -> tuple[float, float, float]:
    """Fill in ``left``. Returns its highest entry, its largest size among those that take part, and their sum of a."""
    left, columns, lanes = face.left, face.columns, lanes_of(face.left)
    _read_out(face, size, face.a)
    for i in range(0, len(left), 4 * lanes):  # four sums in registers hide each other's latency
        of_a = of_b = of_c = of_d = spread(left, 0)
        for k in range(len(columns)):
            weight = spread(left, face.readout[k])
            of_a += weight * load(columns, (k, i))
            of_b += weight * load(columns, (k, i + lanes))
            of_c += weight * load(columns, (k, i + 2 * lanes))
            of_d += weight * load(columns, (k, i + 3 * lanes))
        store(left, i, of_a)
        store(left, i + lanes, of_b)
        store(left, i + 2 * lanes, of_c)
        store(left, i + 3 * lanes, of_d)
    for i in range(len(face.a)):
        left[i] = demand[i] - left[i]
    highest, off, multipliers = 0.0, 0.0, 0.0
    for place in range(size):
        neuron = face.neurons[place]
        left[neuron] -= face.cost[neuron] * face.a[place]
        off, multipliers = max(off, abs(left[neuron])), multipliers + face.a[place]
    for i in range(len(face.a)):
        highest = larger(highest, left[i])
    return highest, off, multipliers
