"""``reference.polish``, in float64, for an item whose neurons all fit in one tile."""

from typing import NamedTuple

import triton
import triton.language as tl

from convexsnn.kernels.convex import ramp_types
from convexsnn.kernels.gpu.tiles import Value

_ROUNDS_A_NEURON = tl.constexpr(ramp_types.ROUNDS_A_NEURON)
_FLAT, _LARGEST_MULTIPLIER = tl.constexpr(ramp_types.FLAT), tl.constexpr(ramp_types.LARGEST_MULTIPLIER)


class Face(NamedTuple):
    rows: Value  # a pointer to Uᵀ, (M, N)
    cost: Value  # of each neuron
    at: Value  # all neurons
    N: Value
    M: Value


@triton.jit
def chunk_of(face: Face, first: Value, CHUNK: tl.constexpr) -> Value:
    """So many rows of Uᵀ."""
    k = first + tl.arange(0, CHUNK)[:, None]
    at = face.at[None, :]
    return tl.load(face.rows + k * face.N + at, (k < face.M) & (at < face.N), 0).to(tl.float64)


@triton.jit
def effect(face: Face, a: Value, CHUNK: tl.constexpr) -> Value:
    """``(UUᵀ + C) a``."""
    total, first = face.cost * a, tl.zeros((), tl.int32)
    while first < face.M:
        rows = chunk_of(face, first, CHUNK)
        total += tl.sum(rows * tl.sum(rows * a[None, :], 1)[:, None], 0)
        first += CHUNK
    return total


@triton.jit
def slide(
    face: Face, demand: Value, a: Value, free: Value, rounding: Value, CHUNK: tl.constexpr
) -> tuple[Value, Value]:
    """Returns the multipliers, and whether they stayed bounded."""
    residual = tl.where(free, demand - effect(face, a, CHUNK), 0)
    direction, square = residual, tl.sum(residual * residual, 0)
    rounds, bounded = (tl.sum(free.to(tl.int32), 0) + 1) * _ROUNDS_A_NEURON, tl.full((), 1, tl.int1)
    while (rounds > 0) & bounded & (square > rounding * rounding / 4):
        moved = tl.where(free, effect(face, direction, CHUNK), 0)
        curvature = tl.sum(direction * moved, 0)
        best = tl.where(curvature > tl.sum(direction * direction, 0) * _FLAT, square / curvature, float("inf"))
        rooms = tl.where(direction < 0, -a / direction, float("inf"))
        room, first = tl.min(rooms, 0, return_indices=True)
        step = tl.minimum(best, room)
        bounded = step * tl.max(tl.abs(direction), 0) < _LARGEST_MULTIPLIER
        step, blocked = tl.where(bounded, step, 0), room < best
        free &= face.at != tl.where(blocked, first, -1)
        a = tl.where(free, tl.maximum(a + step * direction, 0), 0)
        residual = tl.where(free, residual - step * moved, 0)
        next_square = tl.sum(residual * residual, 0)
        direction = residual + tl.where(blocked, 0, next_square / square) * direction
        square, rounds = next_square, rounds - 1
    return a, bounded
