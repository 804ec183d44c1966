"""What the two fast back ends share around their backward kernels: the buffers, and the sums over the batch."""

from collections.abc import Callable

import torch
from torch import Tensor

from convexsnn.kernels.buffers import contiguous_copy, large_empty
from convexsnn.kernels.lif_types import LIFCotangent, LIFItemGradients, Neurons
from convexsnn.kernels.types import (
    Cotangent,
    Input,
    ItemGradients,
    Network,
    Record,
    State,
    StepsGradients,
    StepsProblem,
    StepsResult,
    Tape,
)

# The steps are rerun for a few items at a time, so that a tape has about this many elements.
_TAPE_SIZE = {"cpu": 2**22, "cuda": 2**27}


def _of_items(problem: StepsProblem, grad: Cotangent, part: slice) -> tuple[StepsProblem, Cotangent]:
    inp = Input(problem.inp.drive[part], problem.inp.x[:, part], problem.inp.weight)
    state = State(*(value[part] for value in problem.state))
    own = {name: value.narrow(Cotangent.item_axis(name), part.start, len(inp.drive)) for name, value in grad.named()}
    return problem._replace(inp=inp, state=state), Cotangent(**own)


def _blank_item_gradients(grad: Cotangent, steps: int) -> ItemGradients:
    """Zeroed sums, and the last state's gradient for a kernel to carry back, with ``pending`` as a ring."""
    y, z = grad.last_readout, grad.last_inhibition
    (batch, neurons), outputs = z.shape, y.shape[1]
    drive, threshold, pull, own = z.new_zeros(4, batch, neurons)
    encoder, decoder = z.new_zeros(2, batch, outputs, neurons)
    first_state = map(contiguous_copy, (y, z, grad.last_pending.roll(steps, 1)))
    return ItemGradients(drive, threshold, pull, own, encoder, decoder, y.new_zeros(y.shape), *first_state)


def _add_items(total: StepsGradients, part: slice, items: ItemGradients, net: Network) -> None:
    own, pull = items.own.sum(0), items.pull.sum(0)
    total.encoder.add_((items.encoder.sum(0) + own * net.decoder + pull * net.bias[:, None]).T)
    total.decoder.add_(items.decoder.sum(0) + own * net.encoder.T)
    total.threshold.add_(items.threshold.sum(0))
    total.bias.add_(items.bias.sum(0) + pull @ net.encoder)
    total.drive[part] = items.drive
    total.readout[part] = items.readout
    total.inhibition[part] = items.inhibition
    total.pending[part] = items.pending


def through_steps(
    steps: Callable[[StepsProblem, Record], StepsResult],
    carry_back: Callable[[StepsProblem, Tape, Cotangent, ItemGradients], None],
    problem: StepsProblem,
    grad: Cotangent,
) -> StepsGradients:
    """``steps_backward``, from a back end's ``steps`` and its kernel that fills ``ItemGradients``.

    If the input changes over time, that kernel also turns the tape's margins into each step's gradient of Fx.
    """
    length, batch, features = problem.inp.x.shape
    total = StepsGradients(*(value.new_zeros(value.shape) for value in problem.differentiable()))
    threads, neurons = torch.get_num_threads(), len(problem.net.threshold)
    size = threads * max(1, _TAPE_SIZE[problem.inp.x.device.type] // max(threads * length * neurons, 1))
    for first in range(0, batch, size):
        part = slice(first, first + size)
        piece, seeds = _of_items(problem, grad, part)
        rerun = steps(piece, Record(spikes=True, margin=True))
        tape, items = Tape(rerun.spikes, rerun.margin), _blank_item_gradients(seeds, length)
        carry_back(piece, tape, seeds, items)
        _add_items(total, part, items, problem.net)
        if features:
            total.x[:, part] = tape.margin @ piece.inp.weight
            total.weight.add_(tape.margin.flatten(0, 1).T @ piece.inp.x.flatten(0, 1))
    return total


def through_lif(
    carry_back: Callable[[Tensor, LIFItemGradients], None],
    outer_sum: Callable[[Tensor, Tensor], Tensor],
    neurons: Neurons,
    voltages: Tensor,
    grad: LIFCotangent,
) -> Neurons:
    """``lif_backward``, from a back end's ``gradsᵀ spikes`` and its kernel that fills the spikes and the gradients.

    The spikes are found again from the voltages, since the caller may have changed those that it was given.
    """
    spikes = large_empty(voltages, *grad.spikes.shape)
    items = LIFItemGradients(
        current=large_empty(spikes, *spikes.shape),
        decay=spikes.new_zeros(neurons.u.shape),
        threshold=spikes.new_zeros(neurons.s.shape),
        u=contiguous_copy(grad.last_voltage),
        s=spikes.new_zeros(neurons.s.shape),
    )
    carry_back(spikes, items)
    recurrent = torch.zeros_like(neurons.recurrent)
    if len(neurons.recurrent):
        later = outer_sum(spikes[:-1].flatten(0, 1), items.current[1:].flatten(0, 1))
        recurrent = torch.addmm(later, items.current[0].T, neurons.s)
    return Neurons(items.current, recurrent, items.decay.sum(0), items.threshold.sum(0), items.u, items.s)
