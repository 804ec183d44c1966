"""The code that a ``DynamicSNN`` chooses for itself: where its neurons point, and how far out they fire."""

import torch
from torch import Tensor

_ROWS_AT_ONCE = 1024  # of the N × N overlaps


def spread_directions(neurons: int, dimensions: int, turned: bool) -> Tensor:
    """Unit rows, ``(N, M)``, in frames of 2M. A frame has both ways along each axis of one orthonormal basis.

    The first frame has the axes of z itself. The others are ``turned`` at random, which saves spikes. With a delay they
    had better not be, since a reserve then stands right behind the neuron that it relieves. Each frame is shuffled, so
    that losing every second neuron, say, leaves no direction bare.
    """
    frames = -(-neurons // (2 * dimensions))
    bases = torch.eye(dimensions, dtype=torch.float64).repeat(frames, 1, 1)
    if turned:
        bases[1:] = torch.linalg.qr(torch.randn_like(bases[1:])).Q
    order = torch.rand(frames, 2 * dimensions).argsort(1)
    return torch.cat([bases, -bases], dim=1).take_along_dim(order[..., None], dim=1).flatten(0, 1)[:neurons]


def overlap_with_earlier(directions: Tensor) -> Tensor:
    """``(N,)``: how far one spike of each earlier, like-tuned neuron lowers a neuron's voltage in all, in jumps.

    With a delay, like-tuned neurons do not hear each other in time. They fire together, overshoot, and their opposites
    answer. So each neuron's threshold is raised by all that the earlier ones can fire within the delay. It then fires
    only if it would still have to once it had heard them. The first frame is not raised at all, and does the work
    for as long as it can keep up; the others are its reserves.
    """
    sums = []
    for first in range(0, len(directions), _ROWS_AT_ONCE):
        rows = directions[first : first + _ROWS_AT_ONCE]
        sums.append((rows @ directions[: first + len(rows)].T).clamp(min=0).tril(first - 1).sum(1))
    return torch.cat(sums)


def usual_overlap(neurons: int, dimensions: int) -> float:
    """About the last of ``overlap_with_earlier``, which is one for each frame if they are not turned."""
    return neurons / (2 * dimensions)
