"""What the kernels of the balanced ``BoundaryRule`` take and return. Its statistics are in the widest dtype."""

from typing import NamedTuple

import torch
from torch import Tensor

MEMORY = 0.2  # the weight of the latest step in a neuron's running mean and variance of its input
# A neuron whose inputs all but coincide cannot tell how to turn, so their spread counts as at least this share of |x|².
LEAST_SPREAD = 1e-6
TINY = 1e-30  # keeps 0 / 0 away from a neuron that has never fired
FIRED, ERROR, SQUARE, X = range(4)  # the first columns of packed ``Sums``. Saved rules depend on the order.
SAMPLES = -1  # and the last


class Samples(NamedTuple):
    """Trials and what they should have given. One whose readout or target is not finite is left out."""

    x: Tensor  # (batch, K)
    target: Tensor  # (batch, M)
    readout: Tensor
    rates: Tensor  # (batch, N)
    filter_time: float  # a neuron's filtered spikes r are this times its rate


class Sums(NamedTuple):
    """Each neuron's sums over the samples in which it fired. Kernels take them packed, as the columns of one tensor."""

    fired: Tensor  # (N,), as are the next two
    error: Tensor
    square: Tensor  # of |x|²
    x: Tensor  # (N, K), as is the next
    error_x: Tensor
    samples: Tensor  # all that were observed, whether it fired or not, (N,)

    def packed(self) -> Tensor:
        return torch.column_stack(self)

    @staticmethod
    def unpacked(columns: Tensor, features: int) -> "Sums":
        fired, error, square, x, error_x, samples = columns.split([1, 1, 1, features, features, 1], dim=1)
        return Sums(fired[:, 0], error[:, 0], square[:, 0], x, error_x, samples[:, 0])


def sum_columns(features: int) -> int:
    return X + 2 * features + 1


class Learner(NamedTuple):
    """All that a step changes: each neuron's plane, and what it remembers."""

    forward_weight: Tensor
    threshold: Tensor
    mean: Tensor  # of its input, (N, K)
    variance: Tensor
    seen: Tensor  # 1 once it has fired
    idle: Tensor  # the steps since it last did


class Pace(NamedTuple):
    lr: float
    drift: float
    patience: int
