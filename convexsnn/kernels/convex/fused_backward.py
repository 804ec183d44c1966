"""What the two fast back ends share around ``steps_backward``: the buffers, and the sums over the batch."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels.convex.steps_types import Cotangent, First, Record, StepsGradients, StepsProblem
from convexsnn.kernels.convex.types import WeightGradients

# The steps are rerun for a few items at a time, so that a tape has about this many elements.
_TAPE_SIZE = {"cpu": 2**22, "cuda": 2**27}
# The rows of ``ItemGradients.neurons``: the gradients of the threshold, G b and G_i · D_i, then M each for Gᵀ and D.
THRESHOLD, PULL, OWN, MATRICES = range(4)


class Seeds(NamedTuple):
    """The loss's gradient for what a run gave on its way. The last three have length 0 in place of zeros."""

    mean: Tensor
    rates: Tensor
    readout: Tensor
    spikes: Tensor
    voltage: Tensor


class ItemGradients(NamedTuple):
    """What a fused backward kernel fills, before any sum over the batch. All start at zero, apart from the state's."""

    drive: Tensor  # over all steps, (batch, N)
    neurons: Tensor  # (batch, MATRICES + 2 M, N)
    bias: Tensor  # apart from its way through G b, (batch, M)
    readout: Tensor  # it starts as the last state's, and is carried back to the first's, as are the next two
    inhibition: Tensor
    pending: Tensor  # a ring: the spikes that arrive in step t have the slot t % delay


# It reruns a problem and fills the gradients. If x changes, it returns each step's gradient of Fx.
CarryBack = Callable[[StepsProblem, Seeds, ItemGradients], Tensor]
# From the sums over the batch of ``neurons`` and ``bias`` to the stored weights' gradients, and a status.
Finish = Callable[[Tensor, Tensor], tuple[WeightGradients, Tensor]]


def _of_items(problem: StepsProblem, grad: Cotangent, part: slice) -> tuple[StepsProblem, Cotangent]:
    def cut(name: str, value: Tensor | None) -> Tensor | None:
        return None if value is None else value[:, part] if name in Record._fields else value[part]

    first = First(*(None if value is None else value[part] for value in problem.first))
    if (silenced := problem.silenced_items()) is not None:
        weights = problem.layer.weights._replace(silenced=silenced[part])
        problem = problem._replace(layer=problem.layer._replace(weights=weights))
    return problem._replace(x=problem.x[..., part, :], first=first), Cotangent(*map(cut, grad._fields, grad))


def _zeros(like: Tensor, *shapes: tuple[int, ...]) -> list[Tensor]:
    """Cut from one block, which takes one launch. Each starts on a multiple of 16 entries, as kernels prefer."""
    sizes = [math.prod(shape) for shape in shapes]
    rooms = [size + -size % 16 for size in sizes]
    parts = like.new_zeros(sum(rooms)).split(rooms)
    return [part[:size].view(shape) for part, size, shape in zip(parts, sizes, shapes, strict=True)]


def _prepare(problem: StepsProblem, grad: Cotangent) -> tuple[Seeds, ItemGradients]:
    (batch, N, M), clock = problem.sizes(), problem.clock
    shapes = ((batch, N), (batch, MATRICES + 2 * M, N), (batch, M), (batch, M), (batch, N), (batch, clock.delay, N))
    no_mean, no_rates, unrecorded, *blank = _zeros(problem.x, (batch, M), (batch, N), (0, 0, 0), *shapes)
    items = ItemGradients(*blank)
    if grad.last_readout is not None:
        items.readout.copy_(grad.last_readout)
    if grad.last_inhibition is not None:
        items.inhibition.copy_(grad.last_inhibition)
    if grad.last_pending is not None and clock.delay:
        items = items._replace(pending=grad.last_pending.roll(clock.length, 1).contiguous())
    absent = Seeds(no_mean, no_rates, unrecorded, unrecorded, unrecorded)
    seeds = (zeros if (given := getattr(grad, name)) is None else given for name, zeros in absent._asdict().items())
    return Seeds(*seeds), items


class _Piece(NamedTuple):
    """The gradients from some items. The first three are sums over them."""

    forward_weight: Tensor
    neurons: Tensor
    bias: Tensor
    x: Tensor
    readout: Tensor
    inhibition: Tensor
    pending: Tensor

    def joined(self, other: "_Piece") -> "_Piece":
        sums = (self.forward_weight + other.forward_weight, self.neurons + other.neurons, self.bias + other.bias)
        state = (
            torch.cat([getattr(self, name), getattr(other, name)]) for name in ("readout", "inhibition", "pending")
        )
        return _Piece(*sums, torch.cat([self.x, other.x], dim=-2), *state)


def _carry_piece(carry_back: CarryBack, problem: StepsProblem, grad: Cotangent, size: int) -> _Piece:
    """Halves the batch until no more than ``size`` items are left."""
    batch, _, _ = problem.sizes()
    if batch > size:
        middle = size * math.ceil(batch / size / 2)
        parts = (slice(0, middle), slice(middle, batch))
        left, right = (_carry_piece(carry_back, *_of_items(problem, grad, part), size) for part in parts)
        return left.joined(right)
    seeds, items = _prepare(problem, grad)
    each_step = carry_back(problem, seeds, items)
    g_drive = items.drive if problem.is_constant() else each_step
    F, grouped = problem.layer.weights.forward_weight, problem.is_grouped()
    return _Piece(
        forward_weight=torch.empty_like(F) if grouped else g_drive.flatten(0, -2).T @ problem.x.flatten(0, -2),
        neurons=items.neurons.sum(0),
        bias=items.bias.sum(0),
        x=g_drive.clone() if grouped else g_drive @ F,
        readout=items.readout,
        inhibition=items.inhibition,
        pending=items.pending,
    )


def through_steps(
    carry_back: CarryBack, finish: Finish, problem: StepsProblem, grad: Cotangent
) -> tuple[StepsGradients, Tensor]:
    """``steps_backward``, from a back end's two kernels."""
    (_, neurons, _), device = problem.sizes(), problem.x.device.type
    threads = torch.get_num_threads()
    size = threads * max(1, _TAPE_SIZE[device] // max(threads * problem.clock.length * neurons, 1))
    whole = _carry_piece(carry_back, problem, grad, size)
    stored, status = finish(whole.neurons, whole.bias)
    at_rest = problem.first.readout is None
    # Copies, since an op's outputs may not share their memory.
    state = (
        value.new_empty(0) if at_rest else value.clone() for value in (whole.readout, whole.inhibition, whole.pending)
    )
    return StepsGradients(whole.x, whole.forward_weight, *stored, *state), status
