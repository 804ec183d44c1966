"""What the kernels of the two rules that learn in time take and return.

Each runs a ``StepsProblem`` one item after another, and changes its own copy of the weights as it goes.
"""

from typing import NamedTuple

from torch import Tensor

from convexsnn.kernels.convex.steps_types import StepsResult

# A piece learns at half its rate at this |δ|² + |x|², and ever slower beyond. So no outlier moves it by over so many
# times the rate.
FAR = 3.0


class Level(NamedTuple):
    """Pieces whose shares sum to 1."""

    pieces: Tensor
    free: Tensor  # like them: 1 where an entry may change, and else 0
    rate: float


class DynamicsLesson(NamedTuple):
    """The problem itself has no pieces.

    With the error ε of the step before, a step feeds back ``correction @ ε`` and the pieces' push at ``y + pull · ε``.
    Each weight then moves by its level's rate times the new error, its piece's share, and what it multiplied.
    """

    shared: Level  # of one piece. The two levels' pushes add up.
    local: Level
    inputs: Tensor  # of the pieces, (steps, batch, K)
    target: Tensor  # (steps, batch, M)
    error: Tensor  # before the first step, (batch, M)
    correction: Tensor  # (M, M)
    limit: Tensor  # (M,): a push or an error beyond it has diverged
    pull: float


class BalanceLesson(NamedTuple):
    """The problem's decoder is the identity, so its readout is r and its G is -Ω. It has no delay, bias or cost.

    After a step, its spikes are replayed in order. For one of neuron k, with V and r as they were just before it,
    ``F_k += forward_rate (αx - F_k)`` and ``Ω[:, k] -= rate (β (V + μr) + Ω[:, k] + μ e_k)``.
    """

    free_forward: Tensor  # 1 where an entry of F may change, and else 0
    free_recurrent: Tensor  # the same for Ω
    rate: float
    forward_rate: float
    alpha: float
    beta: float
    mu: float


class Learned(NamedTuple):
    run: StepsResult  # with its readout recorded
    weights: tuple[Tensor, ...]  # the pieces of both levels; or F and G
    status: Tensor  # for each item. The first that fails stops the rest.
