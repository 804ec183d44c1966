"""When a kernel's status is read: at once, or on leaving ``deferred_checks``."""

import collections
import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels.status import DONE
from convexsnn.ops import diagnosis

# Called with a status code and the first item that has it. It raises the exact cause, if it can find it.
Explain = Callable[[int, int], None]
_EXPLAINED = 16  # the latest calls, whose inputs are kept so that their failures can be explained
_SHORT = 1024  # up to this length, Python finds the highest code faster than another operation would


class _Call(NamedTuple):
    status: Tensor
    explain: Explain | None


class _Pending:
    """One for the process, since autograd runs a GPU's backward pass on a thread of its own."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.depth = 0
        self.calls: collections.deque[_Call] = collections.deque()
        self.on_host: list[Callable[[], None]] = []
        # The highest code of the calls that are not kept. It outlives a block, since a captured graph writes to it.
        self.highest: dict[torch.device, Tensor] = {}


_pending = _Pending()


def active() -> bool:
    return _pending.depth > 0


def capturing() -> bool:
    """Whether work is going into a CUDA graph, and has not run."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def _highest(device: torch.device) -> Tensor:
    if device not in _pending.highest:
        if capturing():  # the graph would clear it at each replay
            raise RuntimeError("Call the layer once before capturing it in a CUDA graph.")
        with torch.inference_mode(False):
            _pending.highest[device] = torch.zeros((), dtype=torch.int64, device=device)
    return _pending.highest[device]


def _keep_only_code(status: Tensor) -> None:
    highest = _highest(status.device)
    torch.maximum(highest, status.max(), out=highest)


def _announce(code: int, calls: list[_Call]) -> None:
    for status, explain in calls:
        if explain is not None and len(items := (status == code).nonzero()):
            explain(code, int(items[0]))
            break
    diagnosis.announce(code)


def report(status: Tensor, explain: Explain | None = None) -> None:
    """Raise or warn of what a kernel's status tells, now or on leaving ``deferred_checks``."""
    if not status.numel():
        return
    if status.is_cuda:
        _highest(status.device)
    if not active():
        code = max(status.tolist()) if status.numel() <= _SHORT else int(status.max())
        if code != DONE:
            _announce(code, [_Call(status, explain)])
        return
    with _pending.lock:
        if status.is_cuda and capturing():
            _keep_only_code(status)
            return
        _pending.calls.append(_Call(status, explain))
        if len(_pending.calls) > _EXPLAINED:
            _keep_only_code(_pending.calls.popleft().status)


def on_host(check: Callable[..., None], *tensors: Tensor) -> None:
    """Call ``check(*tensors)``, which needs their values on the host, now or on leaving ``deferred_checks``."""
    if not active():
        check(*tensors)
        return
    # An optimizer may change them first. But a copy made inside a graph holds nothing until a replay.
    kept = tensors if capturing() else [value.detach().clone() for value in tensors]
    _pending.on_host.append(lambda: check(*kept))


def _take_all() -> tuple[list[_Call], list[Callable[[], None]]]:
    """Oldest first, and none is left pending."""
    with _pending.lock:
        calls = [_Call(highest[None].clone(), None) for highest in _pending.highest.values()] + list(_pending.calls)
        checks, _pending.on_host = _pending.on_host, []
        _pending.calls.clear()
        for highest in _pending.highest.values():
            highest.zero_()
    return calls, checks


def _settle() -> None:
    calls, checks = _take_all()
    for check in checks:
        check()
    announced = {DONE}
    for call in calls:
        if (code := int(call.status.max())) not in announced:
            announced.add(code)
            _announce(code, calls)


@contextlib.contextmanager
def deferred_checks() -> Iterator[None]:
    """Inside this block, layers never wait for their device, and the first failure is raised on leaving it.

    Until then the results of a call that failed mean nothing. It holds for all threads of the process, and of nested
    blocks only the outermost raises. Options and shapes are still checked at once.
    """
    with _pending.lock:
        _pending.depth += 1
    leave: Callable[[], object] = _settle  # a failed call may be why the block itself raised
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        leave = _take_all
        raise
    finally:
        with _pending.lock:
            _pending.depth -= 1
        if not active() and not capturing():
            with torch.no_grad():
                leave()
