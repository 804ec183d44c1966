"""The outputs of the fused kernels, which are the same on every device."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.status import SATURATED
from convexsnn.kernels.steps_types import Record, StepsProblem, StepsResult

_HUGE_PAGE = 2**21  # bytes
_SPARE_ROOM = 4096  # in a log, beyond a spike a step: for the burst at an input's onset


def contiguous_copy(value: Tensor) -> Tensor:
    return value.detach().clone(memory_format=torch.contiguous_format)


def large_array(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """``np.empty``, aligned to the huge pages that NumPy asks for. Without them, page faults can outlast a kernel."""
    size = math.prod(shape) * dtype.itemsize
    if size < _HUGE_PAGE:
        return np.empty(shape, dtype)
    block = np.empty(size + 2 * _HUGE_PAGE, np.uint8)
    return block[-block.ctypes.data % _HUGE_PAGE :][:size].view(dtype).reshape(shape)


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


def with_events(
    run: Callable[[int], tuple[StepsResult, Tensor, SpikeLog]], problem: StepsProblem, record: Record
) -> tuple[StepsResult, Tensor]:
    """``steps``, from a function that runs it with so much room in its log. A log too short costs a second run."""
    (batch, neurons, _), room = problem.sizes(), problem.clock.length + _SPARE_ROOM if record.events else 0
    result, status, log = run(room)
    if not record.events or not batch or status.max() > SATURATED:
        return result, status
    if (most := int(log.fired.max())) > room:
        result, status, log = run(most)
    return result._replace(events=log.events(neurons)), status
