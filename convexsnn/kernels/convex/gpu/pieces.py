"""``reference.pieces``, for use inside a kernel."""

import triton
import triton.language as tl

from convexsnn.kernels.convex import piece_types
from convexsnn.kernels.gpu.tiles import Value

_CENTRE, _UNIT = tl.constexpr(piece_types.CENTRE), tl.constexpr(piece_types.UNIT)
_VALUE, _SLOPES = tl.constexpr(piece_types.VALUE), tl.constexpr(piece_types.SLOPES)
_SQUARINGS, _POWER = tl.constexpr(piece_types.SQUARINGS), tl.constexpr(piece_types.POWER)
_FLOOR = tl.constexpr(piece_types.FLOOR)
_AT_ONCE = tl.constexpr(32)  # pieces, one for each lane of a warp


@triton.jit
def push_of(pieces: Value, y: Value, x: Value, H: Value, M: Value, K: tl.constexpr, ROWS: tl.constexpr) -> Value:
    """``x`` points to the step's input."""
    m, columns = tl.arange(0, ROWS), _SLOPES + M + K
    push, total, first = tl.zeros_like(y), tl.zeros((), y.dtype), tl.zeros_like(H)
    while first < H:
        h = first + tl.arange(0, _AT_ONCE)
        rows, live = pieces + (h[:, None] * M + m[None, :]) * columns, (h[:, None] < H) & (m[None, :] < M)
        offsets = (y[None, :] - tl.load(rows + _CENTRE, live, 0)) * tl.load(rows + _UNIT, live, 0)
        shares = 2 * _POWER / (2 * _POWER + tl.sum(offsets * offsets, 1))
        for _ in tl.static_range(_SQUARINGS):
            shares *= shares
        shares = tl.where(h < H, shares + _FLOOR, 0)
        own = tl.load(rows + _VALUE, live, 0)
        for j in range(ROWS):
            offset = tl.sum(tl.where(m[None, :] == j, offsets, 0), 1)
            own += tl.load(rows + _SLOPES + j, live & (j < M), 0) * offset[:, None]
        for k in range(K):
            own += tl.load(rows + _SLOPES + M + k, live, 0) * tl.load(x + k)
        push, total, first = push + tl.sum(shares[:, None] * own, 0), total + tl.sum(shares, 0), first + _AT_ONCE
    return push / total
