"""The affine pieces of a network with feedback, as the kernels take them.

They are one tensor, ``(H, M, columns)``. Piece h adds ``φ_h(y) (value + slopes @ δ + input_weights @ x)`` to what a
step feeds back, where ``δ = (y - centre) · unit``. The shares φ are proportional to ``(1 + |δ|² / 2p)⁻ᵖ``, and sum to
1. That is nearly a Gaussian, but takes no exponential, and so vectorises.
"""

CENTRE, UNIT, VALUE, SLOPES = range(4)  # the columns. M slopes are followed by K input weights.
SQUARINGS = 3
POWER = 2**SQUARINGS  # p
FLOOR = 1e-30  # added to each share, so that they sum to 1 even where all others underflow


def piece_columns(outputs: int, features: int) -> int:
    return SLOPES + outputs + features
