"""What the two fast back ends share around ``steps_backward``: the buffers, and the sums over the batch."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels.convex.steps_types import Cotangent, First, Record, StepsGradients, StepsProblem, StepsResult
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
    inflow: Tensor  # of what currents add in each step, (steps, batch, N); it has length 0 in a run without any


# It reruns a problem with ``tape_for``, fills the gradients, and returns that run. If x changes, it writes each step's
# gradient of the drive over the run's margins.
CarryBack = Callable[[StepsProblem, Seeds, ItemGradients], StepsResult]
# From the sums over the batch of ``neurons`` and ``bias`` to the stored weights' gradients, and a status.
Finish = Callable[[Tensor, Tensor], tuple[WeightGradients, Tensor]]


def tape_for(problem: StepsProblem) -> Record:
    return Record(readout=problem.is_fed_back(), spikes=True, margin=True)


def _of_items(problem: StepsProblem, grad: Cotangent, part: slice) -> tuple[StepsProblem, Cotangent]:
    def cut(name: str, value: Tensor | None) -> Tensor | None:
        return None if value is None else value[:, part] if name in Record._fields else value[part]

    first = First(*(None if value is None else value[part] for value in problem.first))
    some = problem._replace(x=problem.x[..., part, :], first=first, conditions=problem.conditions.of_items(part))
    return some, Cotangent(*map(cut, grad._fields, grad))


def _zeros(like: Tensor, *shapes: tuple[int, ...]) -> list[Tensor]:
    """Cut from one block, which takes one launch. Each starts on a multiple of 16 entries, as kernels prefer."""
    sizes = [math.prod(shape) for shape in shapes]
    rooms = [size + -size % 16 for size in sizes]
    parts = like.new_zeros(sum(rooms)).split(rooms)
    return [part[:size].view(shape) for part, size, shape in zip(parts, sizes, shapes, strict=True)]


def _prepare(problem: StepsProblem, grad: Cotangent) -> tuple[Seeds, ItemGradients]:
    (batch, N, M), clock = problem.sizes(), problem.clock
    shapes = ((batch, N), (batch, MATRICES + 2 * M, N), (batch, M), (batch, M), (batch, N), (batch, clock.delay, N))
    has_inflow = problem.is_fed_back() or problem.conditions.current is not None
    inflow = (clock.length * has_inflow, batch, N)
    no_mean, no_rates, unrecorded, *blank = _zeros(problem.x, (batch, M), (batch, N), (0, 0, 0), *shapes, inflow)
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
    """The gradients from some items. The first four are sums over them."""

    forward_weight: Tensor
    neurons: Tensor
    bias: Tensor
    feedback: Tensor
    x: Tensor
    readout: Tensor
    inhibition: Tensor
    pending: Tensor
    current: Tensor

    def joined(self, other: "_Piece", problem: StepsProblem) -> "_Piece":
        """``problem`` has the items of both."""
        current = problem.conditions.current
        axes = {"x": -2, "readout": 0, "inhibition": 0, "pending": 0}
        if current is not None and current.shape[1] > 1:
            axes["current"] = 1
        pairs = zip(self._fields, self, other, strict=True)
        return _Piece(*(torch.cat([a, b], axes[name]) if name in axes else a + b for name, a, b in pairs))


def _through_feedback(problem: StepsProblem, encoder: Tensor, readout: Tensor, items: ItemGradients) -> Tensor:
    """The gradient of W in ``GWy``. That of G is added to the first item's."""
    feedback, (batch, _, outputs) = problem.conditions.feedback, problem.sizes()
    if feedback is None:
        return problem.x.new_empty(0)
    first = problem.first.readout
    first = problem.rest_factor() * problem.layer.weights.bias.expand(batch, -1) if first is None else first
    earlier = torch.cat([first[None], readout])[:-1]
    g_slow = earlier.flatten(0, 1).T @ items.inflow.flatten(0, 1)  # of (GW)ᵀ
    items.neurons[:1, MATRICES : MATRICES + outputs] += feedback @ g_slow
    return (g_slow @ encoder).T


def _carry_piece(carry_back: CarryBack, encoder: Tensor, problem: StepsProblem, grad: Cotangent, size: int) -> _Piece:
    """Halves the batch until no more than ``size`` items are left."""
    batch, _, _ = problem.sizes()
    if batch > size:
        middle = size * math.ceil(batch / size / 2)
        parts = (slice(0, middle), slice(middle, batch))
        left, right = (_carry_piece(carry_back, encoder, *_of_items(problem, grad, part), size) for part in parts)
        return left.joined(right, problem)
    seeds, items = _prepare(problem, grad)
    rerun = carry_back(problem, seeds, items)
    g_feedback = _through_feedback(problem, encoder, rerun.readout, items)
    g_drive = items.drive if problem.is_constant() else rerun.margin
    if problem.is_fed_back():
        g_drive = items.inflow
    F, grouped, current = problem.layer.weights.forward_weight, problem.is_grouped(), problem.conditions.current
    span = problem.layer.dyn.span(problem.layer.dyn.dt)
    return _Piece(
        forward_weight=torch.empty_like(F) if grouped else g_drive.flatten(0, -2).T @ problem.x.flatten(0, -2),
        neurons=items.neurons.sum(0),
        bias=items.bias.sum(0),
        feedback=g_feedback,
        x=g_drive.clone() if grouped else g_drive @ F,
        readout=items.readout,
        inhibition=items.inhibition,
        pending=items.pending,
        current=F.new_empty(0) if current is None else span * items.inflow.sum_to_size(current.shape),
    )


def through_steps(
    carry_back: CarryBack, finish: Finish, encoder: Tensor, problem: StepsProblem, grad: Cotangent
) -> tuple[StepsGradients, Tensor]:
    """``steps_backward``, from a back end's two kernels and its G."""
    if problem.conditions.pieces is not None:
        raise NotImplementedError(
            "The fused kernels cannot carry a surrogate gradient back through pieces. Differentiate only the readout, "
            "with gradient='implicit', or use backend='reference'."
        )
    (_, neurons, _), device = problem.sizes(), problem.x.device.type
    threads = torch.get_num_threads()
    size = threads * max(1, _TAPE_SIZE[device] // max(threads * problem.clock.length * neurons, 1))
    whole = _carry_piece(carry_back, encoder, problem, grad, size)
    stored, status = finish(whole.neurons, whole.bias)
    at_rest = problem.first.readout is None
    # Copies, since an op's outputs may not share their memory.
    state = (
        value.new_empty(0) if at_rest else value.clone() for value in (whole.readout, whole.inhibition, whole.pending)
    )
    of_conditions = whole.current, whole.feedback.contiguous(), problem.x.new_empty(0)
    return StepsGradients._make([whole.x, whole.forward_weight, *stored, *state, *of_conditions]), status
