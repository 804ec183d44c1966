"""``kernels.status``, as a Triton kernel can read it."""

import triton.language as tl

from convexsnn.kernels import status

DONE = tl.constexpr(status.DONE)
BEHIND = tl.constexpr(status.BEHIND)
PING_PONG = tl.constexpr(status.PING_PONG)
SATURATED = tl.constexpr(status.SATURATED)
GRADIENT_OVERFLOW = tl.constexpr(status.GRADIENT_OVERFLOW)
NOT_FINITE = tl.constexpr(status.NOT_FINITE)
OVERFLOW = tl.constexpr(status.OVERFLOW)
MISALIGNED = tl.constexpr(status.MISALIGNED)
UNSOLVED = tl.constexpr(status.UNSOLVED)
OVER_BUDGET = tl.constexpr(status.OVER_BUDGET)
STUCK = tl.constexpr(status.STUCK)
UNPOLISHED = tl.constexpr(status.UNPOLISHED)
UNEXCITED = tl.constexpr(status.UNEXCITED)
UNINHIBITED = tl.constexpr(status.UNINHIBITED)
