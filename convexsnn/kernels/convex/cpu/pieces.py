"""``reference.pieces``, inside a kernel. Its table is ``(M, columns, H)``, so that loops run along the pieces."""

from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.convex.piece_types import CENTRE, FLOOR, POWER, SLOPES, SQUARINGS, UNIT, VALUE
from convexsnn.kernels.cpu.compiling import helper
from convexsnn.kernels.cpu.simd import like

SHARES, DISTANCES, OFFSETS = range(3)  # the rows of a blend: φ, |δ|², and M of δ


def table_of(pieces: Tensor) -> Array:
    """Always a copy."""
    return pieces.detach().permute(1, 2, 0).numpy().copy()


@helper
def find_blend(table: Array, y: Array, blend: Array) -> None:
    shares, distances, zero = blend[SHARES], blend[DISTANCES], like(y[0], 0)
    for h in range(len(distances)):
        distances[h] = zero
    for m in range(len(y)):
        centre, unit, offsets, here = table[m, CENTRE], table[m, UNIT], blend[OFFSETS + m], y[m]
        for h in range(len(offsets)):
            offsets[h] = (here - centre[h]) * unit[h]
            distances[h] += offsets[h] * offsets[h]
    total, reach, floor = zero, like(zero, 2 * POWER), like(zero, FLOOR)
    for h in range(len(shares)):
        share = reach / (reach + distances[h])
        for _ in range(SQUARINGS):
            share *= share
        shares[h] = share + floor
        total += share + floor
    scale = like(zero, 1) / total
    for h in range(len(shares)):
        shares[h] *= scale


@helper
def _weighted(shares: Array, weights: Array) -> float:
    total = like(shares[0], 0)
    for h in range(len(shares)):
        total += shares[h] * weights[h]
    return total


@helper
def add_push(table: Array, blend: Array, x: Array, push: Array) -> None:
    shares, outputs = blend[SHARES], len(push)
    for m in range(outputs):
        total = _weighted(shares, table[m, VALUE])
        for j in range(outputs):
            slopes, offsets = table[m, SLOPES + j], blend[OFFSETS + j]
            for h in range(len(shares)):
                total += shares[h] * slopes[h] * offsets[h]
        for k in range(len(x)):
            total += x[k] * _weighted(shares, table[m, SLOPES + outputs + k])
        push[m] += total
