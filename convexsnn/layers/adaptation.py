"""The constants of adaptation (Baronig et al. 2025), and how a layer stores them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.cells.leaky import ADAPTATION_ROWS, RATE, adaptation_within


class Adaptation(NamedTuple):
    """A current w that follows a neuron's voltage and spikes slowly, and opposes them::

        w_t = β w_{t-1} + (1 - β) (coupling · r_{t-1} + jump · s_{t-1}),    β = exp(-1 / time)

    r is the voltage after its reset. Each field is one of:

    - a range ``(lowest, highest)``, from which each neuron draws its value, and within which it learns;
    - a number, which then stays as it is;
    - a tensor with a value for each neuron, which learns between the lowest and the highest of those.

    With ``coupling`` at most twice the shortest ``time``, the voltage is stable for every decay.
    """

    time: Any = (60.0, 300.0)  # in steps
    coupling: Any = (0.0, 120.0)  # makes the voltage resonate
    jump: Any = (0.0, 240.0)  # makes a neuron tire


def _rate(time: Tensor) -> Tensor:
    return -torch.expm1(-1 / time)


def _range(name: str, given: Any) -> tuple[float, float]:
    if isinstance(given, Tensor) and given.numel() and not given.is_complex():
        ends = [given.min().item(), given.max().item()]
    else:
        ends = list(given) if isinstance(given, Sequence) else [given, given]
    if len(ends) != 2:
        raise ValueError(f"adaptation.{name} must be (lowest, highest), a number or a tensor; got {given!r}")
    for end in ends:
        _checks.number(f"adaptation.{name}", end, positive=name == "time")
    low, high = map(float, ends)
    if low > high:
        raise ValueError(f"adaptation.{name} must be (lowest, highest), got {given!r}")
    return low, high


def stored(adaptation: Adaptation, like: Tensor) -> tuple[Tensor, Tensor]:
    """The raw constants, each row of the shape of ``like``, and their ranges, as the kernels take them."""
    ranges = Adaptation._make(_range(name, given) for name, given in adaptation._asdict().items())
    if max(ranges.coupling) > 2 * min(ranges.time):
        raise ValueError(
            f"adaptation.coupling must be at most twice the shortest time, {2 * min(ranges.time):g}, "
            f"or the voltage could diverge; got up to {max(ranges.coupling):g}"
        )
    values = like.new_empty(ADAPTATION_ROWS, *like.shape)
    for row, (name, given) in enumerate(adaptation._asdict().items()):
        if not isinstance(given, Tensor):
            values[row].uniform_(*ranges[row])
        elif _checks.broadcasts(given.shape, like.shape):
            values[row] = given.detach()
        else:
            raise ValueError(f"adaptation.{name} must have shape {tuple(like.shape)}, got {tuple(given.shape)}")
    values[RATE] = _rate(values[RATE])
    ends = torch.tensor(ranges, dtype=torch.float64, device="cpu")
    ends[RATE] = _rate(ends[RATE]).flip(0)
    ends = ends.to(like)
    low, high = ends.T.reshape(2, ADAPTATION_ROWS, *[1] * like.dim())
    return torch.where(high > low, (values - low) / (high - low), 0).clamp(0, 1), ends


def values(raw: Tensor, ranges: Tensor) -> Adaptation:
    rate, coupling, jump = adaptation_within(raw, ranges)
    return Adaptation(-1 / torch.log1p(-rate), coupling, jump)
