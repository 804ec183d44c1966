"""What the convex network's kernels take and return. ``State`` is public, and pickles name it by this module."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks

# Up to this many neurons a kernel keeps the N × N recurrent matrix. Beyond, it would leave the cache, and spikes build
# their own rows.
MATRIX_LIMIT = 1536
# Stands in for a silenced neuron's infinite distance from threshold, which times a wait of 0 would be NaN.
NEVER = 1e30
# A speed below this never gets a neuron to threshold, and its reciprocal would overflow float32.
SLOWEST = 1e-30
# A trial's margins grow by exp(leak · time), and are scaled back after this many time constants, long before overflow.
LONGEST_EPOCH = 8.0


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


class Dynamics(NamedTuple):
    leak: float
    spike_cost: float
    noise: float
    dt: float
    max_spikes: float
    paired: bool = False  # whether it is one output of a DaleSNN, whose readout is (y_E, y_I)

    def check_every(self, neurons: int) -> int:
        """The ``burst_window``. A pair's margins rise until inhibition takes over, and its bursts always end."""
        return int(self.max_spikes) + 1 if self.paired else burst_window(neurons)

    def span(self, time: float) -> float:
        """The integral of ``exp(-leak t)`` from 0 to ``time``."""
        return time if self.leak == 0 else -math.expm1(-self.leak * time) / self.leak

    def step_constants(self) -> tuple[float, float, float]:
        """The decay, the span and the noise's standard deviation over one step."""
        spread = self.noise * math.sqrt(self.dt * (2 * self.leak or 1))
        return math.exp(-self.leak * self.dt), self.span(self.dt), spread


class Weights(NamedTuple):
    """A layer's tensors as it stores them, in the dtype of the run."""

    forward_weight: Tensor
    raw_encoder: Tensor
    encoder_floor: Tensor
    threshold: Tensor
    bias: Tensor
    fixed_decoder: Tensor | None
    silenced: Tensor | None  # bool, (N,)


class Derivation(NamedTuple):
    """The options that turn ``Weights`` into a ``Network``, beside the spike cost."""

    inhibitory: bool
    jump: float
    centered: bool


class Layer(NamedTuple):
    weights: Weights
    how: Derivation
    dyn: Dynamics


class WeightGradients(NamedTuple):
    """Those of the stored weights that make up the ``Network``."""

    raw_encoder: Tensor
    threshold: Tensor
    bias: Tensor
    fixed_decoder: Tensor  # empty if there is none


class TrialStart(NamedTuple):
    """Between spikes a margin m follows ``dm/dt = speed - λm``."""

    margin: Tensor  # (batch, N)
    speed: Tensor  # dm/dt at threshold, (batch, N)


class Window(NamedTuple):
    """The times between which a trial is read out. It ends at ``duration``."""

    settle: float
    duration: float

    def curvature(self, leak: float) -> float:
        """λ for derivatives. Along a free direction a linear program drifts by -b t, as if it had a leak of 1 / t."""
        return leak or 2 / (self.settle + self.duration)

    def rest_factor(self, leak: float) -> float:
        """Without spikes, the mean readout is this times b."""
        return -1 / self.curvature(leak)


class TrialResult(NamedTuple):
    counts: Tensor  # spikes from ``settle`` on, (batch, N)
    status: Tensor  # (batch,)
    fired: Tensor  # all spikes, (batch,)
    log: Tensor  # (time, neuron) of the first spikes in the widest dtype, (batch, room, 2)

    @staticmethod
    def empty(margin: Tensor, room: int) -> "TrialResult":
        batch = len(margin)
        status, fired = (margin.new_zeros(batch, dtype=torch.int64) for _ in range(2))
        log = margin.new_zeros(batch, room, 2, dtype=_checks.widest_dtype(margin.device))
        return TrialResult(margin.new_zeros(margin.shape), status, fired, log)


class Averages(NamedTuple):
    """A layer's trial, from ``settle`` to ``duration``."""

    mean: Tensor  # of the readout, (batch, M); NaN for an item that failed
    rates: Tensor  # (batch, N)


class AveragesCotangent(NamedTuple):
    """The loss's gradient for ``Averages``. None stands for zeros."""

    mean: Tensor | None
    rates: Tensor | None


class ImplicitGradients(NamedTuple):
    drive: Tensor  # (batch, N)
    raw_encoder: Tensor
    threshold: Tensor
    bias: Tensor
