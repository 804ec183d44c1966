"""Threads over the batch.

Numba's own pools either change torch's thread count or die in a forked child, so the kernels just release
the GIL. They borrow torch's OpenMP threads, which spin for milliseconds after each torch operation and would
take the cores from any others. Without those, and in a forked child, they run on plain threads.
"""

import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import torch

from convexsnn import _openmp

_WORTH_A_THREAD = 300_000  # arithmetic operations; waking a thread costs about as much
_PIECE = 200_000_000  # Python regains control, and so sees Ctrl-C, after about this many
_SETUP_SHARE = 0.05  # of the work, that may go into starting pieces
SPIKE_COST = 100  # operations, beside a pass over the neurons
FAILED = -1  # from a piece of work, to stop all the others
Sums = TypeVar("Sums")
# It may return ``FAILED``, or the first item that it has left undone, from which it is then called again.
Work = Callable[[int, int], int | None]
Team = Callable[[Callable[[], None], int], None]  # runs a job once on each of so many threads, this one included


def _plain_team() -> Team:
    pool = ThreadPoolExecutor(max_workers=1024, thread_name_prefix="convexsnn")  # started on demand

    def run(job: Callable[[], None], threads: int) -> None:
        helpers = [pool.submit(job) for _ in range(threads - 1)]
        job()
        wait([helper for helper in helpers if not helper.cancel()])

    return run


_team: Team = _openmp.run_on_team if _openmp.available() else _plain_team()


def _after_fork() -> None:
    global _team
    _team = _plain_team()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def spikes_a_call(neurons: int, setup: float) -> int:
    """The spikes after which a kernel returns between two items. How many an item takes is known only by running it."""
    return int(max(_PIECE, setup / _SETUP_SHARE) / (neurons + SPIKE_COST)) + 1


def threads_for(items: int, cost: float) -> int:
    """How many are worth waking for items of so many operations each."""
    return min(items, max(1, min(torch.get_num_threads(), int(items * cost / _WORTH_A_THREAD))))


def over_batch(work: Work, items: int, cost: float, pieces: int = 4, setup: float = 0.0) -> bool:
    """Call ``work(first, stop)`` on pieces of ``range(items)``, until one fails. Returns whether one did.

    Args:
        cost: a rough count of the operations for one item.
        pieces: the most for each thread. More of them even out items of unequal cost.
        setup: the operations that each piece takes beside those for its items.
    """
    total, stopped = items * cost, False

    def finish(first: int, stop: int) -> None:
        nonlocal stopped
        while first < stop and not stopped:
            reached = work(first, stop)
            if reached == FAILED:
                stopped = True
            first = stop if reached is None else reached

    if total < _WORTH_A_THREAD:
        finish(0, items)
        return stopped
    threads = threads_for(items, cost)
    pieces = max(1, min(pieces, int(_SETUP_SHARE * total / threads / max(setup, 1))))
    size = items if threads == 1 else -(-items // (pieces * threads))
    size = max(1, min(size, 4 * int(max(_PIECE, setup / _SETUP_SHARE) / 4 / cost)))
    firsts = itertools.count(0, size)
    errors: list[BaseException] = []

    def drain() -> None:
        nonlocal stopped
        try:
            while not stopped and (first := next(firsts)) < items:
                finish(first, min(first + size, items))
        except BaseException as error:
            stopped = True
            errors.append(error)

    if threads > 1:
        _team(drain, threads)
    drain()
    if errors:
        raise errors[0]
    return stopped


def summed_over_batch(
    work: Callable[[int, int, Sums], object], zeros: Callable[[], Sums], items: int, cost: float, setup: float
) -> Sums:
    """``over_batch``, where each piece fills its own ``zeros()``, a named tuple of arrays. Returns their sum."""
    total: Any = zeros()
    others: dict[int, Any] = {}

    def piece(first: int, stop: int) -> None:
        work(first, stop, others.setdefault(first, zeros()) if first else total)

    over_batch(piece, items, cost, pieces=1, setup=setup)
    for first in sorted(others):  # in order, so that rounding does not depend on which thread was faster
        for whole, part in zip(total, others[first], strict=True):
            whole += part
    return total
