"""What the convex network's kernels take and return. ``State`` is public, and pickles name it by this module."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn._export import exportable

# How an item's simulation ended.
DONE, OVER_BUDGET, STUCK = 0, 1, 2

# Above this many neurons the N × N matrix leaves the cache, and each spike rebuilds its own row.
MATRIX_LIMIT = 1536


def burst_window(neurons: int) -> int:
    """Spikes at one instant between two checks that the largest margin is still falling.

    An item is ``STUCK`` when, at the pace of its last window, the budget would not bring it to zero.
    """
    return 1024 + 4 * neurons


class Network(NamedTuple):
    encoder: Tensor  # G, (N, M)
    decoder: Tensor  # D, (M, N)
    threshold: Tensor  # where each neuron fires, (N,); infinite if it is silenced
    bias: Tensor  # b, (M,)

    def self_inhibition(self) -> Tensor:
        """``G_i · D_i``: how far a neuron's own spike lowers its voltage, before the spike cost."""
        return (self.encoder * self.decoder.T).sum(1)

    def matrix(self, spike_cost: float) -> Tensor:
        """``(GD + μI)ᵀ``, whose row i is what a spike of neuron i takes from each voltage. Empty for a large N."""
        if len(self.threshold) > MATRIX_LIMIT:
            return self.bias.new_empty(0, len(self.threshold))
        matrix = self.decoder.T @ self.encoder.T
        matrix.diagonal().add_(spike_cost)
        return matrix


class Dynamics(NamedTuple):
    leak: float
    spike_cost: float
    noise: float
    dt: float
    max_spikes: float

    def span(self, time: float) -> float:
        """The integral of ``exp(-leak t)`` from 0 to ``time``."""
        return time if self.leak == 0 else -math.expm1(-self.leak * time) / self.leak

    def step_constants(self) -> tuple[float, float, float]:
        """The decay, the span and the noise's standard deviation over one step."""
        spread = self.noise * math.sqrt(self.dt * (2 * self.leak or 1))
        return math.exp(-self.leak * self.dt), self.span(self.dt), spread


@exportable
class State(NamedTuple):
    """All that a ``ConvexSNN`` carries from one step to the next."""

    readout: Tensor  # y, (batch, M)
    inhibition: Tensor  # Fx - V, (batch, N): Gy, plus the spike cost and the noise
    pending: Tensor  # spikes still under way, oldest first, (batch, delay steps, N)
    noise_key: Tensor  # int64, (batch,); it counts the steps from a random start

    def detach(self) -> "State":
        """The same state without its autograd graph, for truncated backpropagation."""
        return State(*(value.detach() for value in self))


class Input(NamedTuple):
    """The feed-forward voltage at step t is ``drive + x[t] @ weight.T``. Constant input has K = 0."""

    drive: Tensor  # (batch, N)
    x: Tensor  # (steps, batch, K)
    weight: Tensor  # (N, K)


class Record(NamedTuple):
    """What to keep of every step."""

    readout: bool = False
    spikes: bool = False
    voltage: bool = False
    events: bool = False
    margin: bool = False  # where the surrogate is taken: just before the step's last spike


class StepsGradients(NamedTuple):
    """One tensor for each differentiable part of a ``StepsProblem``: its gradient, or the part itself."""

    drive: Tensor
    x: Tensor
    weight: Tensor
    encoder: Tensor
    decoder: Tensor
    threshold: Tensor
    bias: Tensor
    readout: Tensor
    inhibition: Tensor
    pending: Tensor


class StepsProblem(NamedTuple):
    """A network with its input and its first state."""

    inp: Input
    net: Network
    state: State
    dyn: Dynamics
    start: int  # the first step that counts towards the mean and the counts

    def differentiable(self) -> StepsGradients:
        return StepsGradients(*self.inp, *self.net, self.state.readout, self.state.inhibition, self.state.pending)

    @staticmethod
    def of(parts: StepsGradients, key: Tensor, dyn: Dynamics, start: int) -> "StepsProblem":
        inp = Input(parts.drive, parts.x, parts.weight)
        net = Network(parts.encoder, parts.decoder, parts.threshold, parts.bias)
        return StepsProblem(inp, net, State(parts.readout, parts.inhibition, parts.pending, key), dyn, start)


class Tape(NamedTuple):
    """What a run recorded of each step, ``(steps, batch, N)``, for the way back."""

    spikes: Tensor
    margin: Tensor


class StepsResult(NamedTuple):
    """What was not recorded has length 0."""

    mean: Tensor  # of the readout from step ``start`` on, (batch, M)
    counts: Tensor  # spikes from step ``start`` on, (batch, N)
    readout: Tensor
    spikes: Tensor
    voltage: Tensor
    margin: Tensor
    events: Tensor  # (step, item, neuron) rows, one a spike, in order
    state: State
    status: Tensor  # (batch,)
    saturated: Tensor  # steps that ended with a neuron above threshold, (batch,)

    def differentiable(self) -> "Cotangent":
        last = (self.state.readout, self.state.inhibition, self.state.pending)
        return Cotangent(self.mean, self.counts, self.readout, self.spikes, self.voltage, *last)


class TrialStart(NamedTuple):
    """Between spikes a margin m follows ``dm/dt = speed - λm``."""

    margin: Tensor  # (batch, N)
    speed: Tensor  # dm/dt at threshold, (batch, N)


class Window(NamedTuple):
    """The times between which a trial is read out. It ends at ``duration``."""

    settle: float
    duration: float

    def in_steps(self, dt: float) -> tuple[int, int]:
        """The first step that is read out, and the number of steps."""
        steps = max(1, round(self.duration / dt))
        return min(round(self.settle / dt), steps - 1), steps


class TrialResult(NamedTuple):
    mean: Tensor  # of D r, from ``settle`` on, (batch, M)
    counts: Tensor  # spikes from ``settle`` on, (batch, N)
    status: Tensor  # (batch,)
    fired: Tensor  # all spikes, (batch,)
    log: Tensor  # float64 (time, neuron) of the first spikes, (batch, room, 2)

    @staticmethod
    def empty(margin: Tensor, outputs: int, room: int) -> "TrialResult":
        batch = len(margin)
        status, fired = margin.new_zeros(2, batch, dtype=torch.int64)
        log = margin.new_zeros(batch, room, 2, dtype=torch.float64)
        return TrialResult(margin.new_zeros(batch, outputs), margin.new_zeros(margin.shape), status, fired, log)


class Cotangent(NamedTuple):
    """One tensor for each differentiable part of a ``StepsResult``: the loss's gradient, or the part itself."""

    mean: Tensor
    counts: Tensor
    readout: Tensor
    spikes: Tensor
    voltage: Tensor
    last_readout: Tensor
    last_inhibition: Tensor
    last_pending: Tensor

    def named(self) -> Iterator[tuple[str, Tensor]]:
        return zip(self._fields, self, strict=True)

    @staticmethod
    def item_axis(name: str) -> int:
        return 1 if name in Record._fields else 0  # what is recorded has time first


class ItemGradients(NamedTuple):
    """What a fused backward kernel fills, before any sum over the batch."""

    drive: Tensor  # (batch, N)
    threshold: Tensor  # (batch, N)
    pull: Tensor  # for G b, (batch, N)
    own: Tensor  # for G_i · D_i, (batch, N)
    encoder: Tensor  # (batch, M, N)
    decoder: Tensor  # (batch, M, N)
    bias: Tensor  # (batch, M)
    readout: Tensor  # for the first state, as are the next two
    inhibition: Tensor
    pending: Tensor


def surrogate_scales(net: Network, dyn: Dynamics, delay_steps: int) -> tuple[Tensor, Tensor]:
    """``(unit, gain)``, such that the surrogate gives ``ds = gain * J(unit * margin) (gain * dV)``.

    Margins are measured in each neuron's own reset. The two equal gains keep the loop through the
    recurrent weights symmetric, and a delay lowers them because late feedback would otherwise ring.
    """
    reset = (net.self_inhibition() + dyn.spike_cost).detach().abs()
    unit = 1 / torch.where(reset > 0, reset, 1)
    return unit, (unit / (1 + delay_steps)).sqrt()
