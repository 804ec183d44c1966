"""The outputs of a fused time-stepping kernel, which are the same on every device."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from convexsnn.kernels.types import Adjoint, Cotangent, Input, Record, State, Trace

_HUGE_PAGE = 2**21  # bytes


def _copy(value: Tensor) -> Tensor:
    return value.detach().clone(memory_format=torch.contiguous_format)


def large_empty(like: Tensor, *shape: int) -> Tensor:
    """``like.new_empty(shape)``. NumPy asks for huge pages, without which page faults can outlast a fused kernel."""
    size = math.prod(shape) * like.element_size()
    if like.device.type != "cpu" or size < _HUGE_PAGE:
        return like.new_empty(shape)
    block = np.empty(size + 2 * _HUGE_PAGE, np.uint8)
    aligned = block[-block.ctypes.data % _HUGE_PAGE :][:size]
    return torch.from_numpy(aligned.view(like.new_empty(0).numpy().dtype).reshape(shape))


def empty_trace(inp: Input, state: State, record: Record) -> Trace:
    """A trace for a kernel to fill, holding a copy of ``state`` for it to advance."""
    steps, (y, z, pending, key) = len(inp.x), state
    return Trace(
        y.new_zeros(y.shape),
        z.new_zeros(z.shape),
        y.new_empty(steps * record.readout, *y.shape),
        z.new_empty(steps * record.spikes, *z.shape),
        z.new_empty(steps * record.voltage, *z.shape),
        z.new_empty(steps * record.margin, *z.shape),
        key.new_zeros(0, 3),
        State(_copy(y), _copy(z), _copy(pending), _copy(key)),
        key.new_zeros(key.shape),
        key.new_zeros(key.shape),
    )


def run_steps(launch: Callable[[Trace, Tensor, Tensor], None], inp: Input, state: State, record: Record) -> Trace:
    """Run ``launch(trace, log, fired)`` and tidy up after it.

    The kernel treats ``pending`` as a ring. It writes ``step * N + neuron`` for each spike to ``log``
    while there is room, and counts them all in ``fired``; a log that was too short costs a second run.
    """
    steps, (batch, neurons) = len(inp.x), state.inhibition.shape
    room = steps + 4096 if record.events else 0
    while True:
        trace = empty_trace(inp, state, record)
        log, fired = trace.status.new_empty(batch, room), torch.zeros_like(trace.status)
        if batch:
            launch(trace, log, fired)
        if not record.events or not batch or trace.status.any():
            break
        if (most := int(fired.max())) <= room:
            item, place = (torch.arange(most, device=log.device) < fired[:, None]).nonzero().T
            code = log[item, place]
            code = ((code // neurons * batch + item) * neurons + code % neurons).sort().values
            rows = torch.stack([code // (batch * neurons), code // neurons % batch, code % neurons], dim=1)
            trace = trace._replace(events=rows)
            break
        room = most
    y, z, ring, key = trace.state
    return trace._replace(state=State(y, z, ring.roll(-steps, 1), key + steps))


def empty_adjoint(grad: Cotangent, steps: int) -> Adjoint:
    """Zeroed sums, and the last state's gradient (``pending`` as a ring) for a kernel to carry back."""
    y, z = grad.last_readout, grad.last_inhibition
    (batch, neurons), outputs = z.shape, y.shape[1]
    drive, threshold, pull, own = z.new_zeros(4, batch, neurons)
    encoder, decoder = z.new_zeros(2, batch, outputs, neurons)
    ring = _copy(grad.last_pending.roll(steps, 1))
    return Adjoint(drive, threshold, pull, own, encoder, decoder, y.new_zeros(y.shape), _copy(y), _copy(z), ring)


def lif_gradients(spikes: Tensor, g_last: Tensor) -> tuple[Tensor, ...]:
    """For a LIF kernel to fill: the gradients of the current, u and s, then each item's for λ and ϑ."""
    g_s, g_threshold = spikes.new_zeros(spikes.shape[1:]), spikes.new_zeros(spikes.shape[1:])
    return large_empty(spikes, *spikes.shape), _copy(g_last), g_s, spikes.new_zeros(g_last.shape), g_threshold
