"""The outputs of the fused kernels, which are the same on every device."""

import collections
import contextlib
import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.convex.steps_types import Record, StepsProblem, StepsResult
from convexsnn.kernels.status import SATURATED

_HUGE_PAGE = 2**21  # bytes
_LARGEST_SPARE = 2**26  # bytes: enough for a small convolution's maps over a batch and 25 steps
_spare: collections.deque[Array] = collections.deque(maxlen=4)  # as many as a pass of two LIF layers needs
_SPARE_ROOM = 4096  # in a log, beyond a spike a step: for the burst at an input's onset


def contiguous_copy(value: Tensor) -> Tensor:
    return value.detach().clone(memory_format=torch.contiguous_format)


def _block_of(size: int) -> Array:
    """A spare block of so many bytes, or else a new one."""
    with contextlib.suppress(IndexError):  # another thread has taken the last
        for _ in range(len(_spare)):
            if len(block := _spare.popleft()) == size:
                return block
            _spare.append(block)
    return np.empty(size, np.uint8)


def large_array(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """``np.empty``, without the page faults that can outlast a kernel.

    It is aligned to the huge pages that NumPy asks for, and takes the memory of an earlier one that is no longer used.
    """
    size = math.prod(shape) * dtype.itemsize
    if size < _HUGE_PAGE:
        return np.empty(shape, dtype)
    block = _block_of(size + 2 * _HUGE_PAGE)
    start = -block.ctypes.data % _HUGE_PAGE
    lent = np.frombuffer(block.data[start : start + size], dtype)  # every view of it keeps it alive, not the block
    if size <= _LARGEST_SPARE:
        weakref.finalize(lent, _spare.append, block)
    return lent.reshape(shape)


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
