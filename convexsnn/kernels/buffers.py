"""The outputs of a fused time-stepping kernel, which are the same on every device."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexsnn.kernels.types import Record, State, StepsProblem, StepsResult

_HUGE_PAGE = 2**21  # bytes
_SPARE_ROOM = 4096  # in a log, beyond a spike a step: for the burst at an input's onset


def contiguous_copy(value: Tensor) -> Tensor:
    return value.detach().clone(memory_format=torch.contiguous_format)


def large_empty(like: Tensor, *shape: int) -> Tensor:
    """``like.new_empty(shape)``. NumPy asks for huge pages, without which page faults can outlast a fused kernel."""
    size = math.prod(shape) * like.element_size()
    if like.device.type != "cpu" or size < _HUGE_PAGE:
        return like.new_empty(shape)
    block = np.empty(size + 2 * _HUGE_PAGE, np.uint8)
    aligned = block[-block.ctypes.data % _HUGE_PAGE :][:size]
    return torch.from_numpy(aligned.view(like.new_empty(0).numpy().dtype).reshape(shape))


def blank_result(problem: StepsProblem, record: Record) -> StepsResult:
    """For a kernel to fill, with a copy of the first state for it to advance."""
    steps, (y, z, _, key) = len(problem.inp.x), problem.state
    return StepsResult(
        mean=y.new_zeros(y.shape),
        counts=z.new_zeros(z.shape),
        readout=y.new_empty(steps * record.readout, *y.shape),
        spikes=z.new_empty(steps * record.spikes, *z.shape),
        voltage=z.new_empty(steps * record.voltage, *z.shape),
        margin=z.new_empty(steps * record.margin, *z.shape),
        events=key.new_zeros(0, 3),
        state=State(*map(contiguous_copy, problem.state)),
        status=key.new_zeros(key.shape),
        saturated=key.new_zeros(key.shape),
    )


class SpikeLog(NamedTuple):
    codes: Tensor  # step · N + neuron for each spike, while there is room, (batch, room)
    fired: Tensor  # all spikes, (batch,)

    def events(self, neurons: int) -> Tensor:
        """(step, item, neuron) rows, in order."""
        batch, places = len(self.fired), torch.arange(int(self.fired.max()), device=self.fired.device)
        item, place = (places < self.fired[:, None]).nonzero().T
        code = self.codes[item, place]
        code = ((code // neurons * batch + item) * neurons + code % neurons).sort().values
        return torch.stack([code // (batch * neurons), code // neurons % batch, code % neurons], dim=1)


def run_steps(launch: Callable[[StepsResult, SpikeLog], None], problem: StepsProblem, record: Record) -> StepsResult:
    """Run a kernel that treats ``pending`` as a ring, and tidy up after it. A log too short costs a second run."""
    steps, (batch, neurons) = len(problem.inp.x), problem.state.inhibition.shape
    room = steps + _SPARE_ROOM if record.events else 0
    while True:
        result = blank_result(problem, record)
        log = SpikeLog(result.status.new_empty(batch, room), torch.zeros_like(result.status))
        if batch:
            launch(result, log)
        if not record.events or not batch or result.status.any():
            break
        if (most := int(log.fired.max())) <= room:
            result = result._replace(events=log.events(neurons))
            break
        room = most
    y, z, ring, key = result.state
    return result._replace(state=State(y, z, ring.roll(-steps, 1), key + steps))
