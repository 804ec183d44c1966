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


class _Block(threading.local):
    """What a thread has put off."""

    def __init__(self) -> None:
        self.depth = 0
        self.calls: collections.deque[_Call] = collections.deque()
        self.on_host: list[Callable[[], None]] = []
        self.advice: collections.deque[Callable[[], None]] = collections.deque(maxlen=_EXPLAINED)
        self.highest: dict[torch.device, Tensor] = {}  # of the codes of the calls that are not kept


_block = _Block()
# The highest code of the calls in CUDA graphs. It belongs to no block, since any thread may replay them at any time.
_replayed: dict[torch.device, Tensor] = {}


def active() -> bool:
    return _block.depth > 0


def capturing() -> bool:
    """Whether work is going into a CUDA graph, and has not run."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def _code_on(device: torch.device, codes: dict[torch.device, Tensor]) -> Tensor:
    if device not in codes:
        if capturing():  # the graph would clear it at each replay
            raise RuntimeError("Call the layer once before capturing it in a CUDA graph.")
        with torch.inference_mode(False):
            codes[device] = torch.zeros((), dtype=torch.int64, device=device)
    return codes[device]


def _keep_only_code(status: Tensor, codes: dict[torch.device, Tensor]) -> None:
    highest = _code_on(status.device, codes)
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
        _code_on(status.device, _replayed)
    if not active():
        code = max(status.tolist()) if status.numel() <= _SHORT else int(status.max())
        if code != DONE:
            _announce(code, [_Call(status, explain)])
        return
    if status.is_cuda and capturing():
        _keep_only_code(status, _replayed)
        return
    _block.calls.append(_Call(status, explain))
    if len(_block.calls) > _EXPLAINED:
        _keep_only_code(_block.calls.popleft().status, _block.highest)


def on_host(check: Callable[..., None], *tensors: Tensor) -> None:
    """Call ``check(*tensors)``, which needs their values on the host, now or on leaving ``deferred_checks``."""
    if not active():
        check(*tensors)
        return
    # An optimizer may change them first. But a copy made inside a graph holds nothing until a replay.
    kept = tensors if capturing() else [value.detach().clone() for value in tensors]
    _block.on_host.append(lambda: check(*kept))


def advise(check: Callable[[], None]) -> None:
    """As ``on_host``, for a check that can only warn. It copies nothing, and only a block's last ones are made."""
    if active():
        _block.advice.append(check)
    else:
        check()


def _take_all() -> tuple[list[_Call], list[Callable[[], None]]]:
    """Oldest first, and none is left pending."""
    codes = [*_replayed.values(), *_block.highest.values()]
    calls = [_Call(highest[None].clone(), None) for highest in codes] + list(_block.calls)
    checks = [*_block.on_host, *_block.advice]
    for pending in (_block.calls, _block.on_host, _block.advice):
        pending.clear()
    for highest in codes:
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

    Until then the results of a call that failed mean nothing. It holds for the thread that enters it, and of nested
    blocks only the outermost raises. Options and shapes are still checked at once.
    """
    _block.depth += 1
    leave: Callable[[], object] = _settle  # a failed call may be why the block itself raised
    try:
        # Autograd would run a GPU's backward pass on a thread of its own, which is outside the block.
        with torch.autograd.set_multithreading_enabled(False):
            yield
    except (KeyboardInterrupt, SystemExit):
        leave = _take_all
        raise
    finally:
        _block.depth -= 1
        if not active() and not capturing():
            with torch.no_grad():
                leave()
