"""Threads over the batch.

Numba's own pools either change torch's thread count or die in a forked child, so the kernels release
the GIL and run on plain threads.
"""

import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

_WORTH_A_THREAD = 300_000  # arithmetic operations; waking a thread costs about as much
_PIECE = 200_000_000  # Python regains control, and so sees Ctrl-C, after about this many
_pool: ThreadPoolExecutor


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max_workers=1024, thread_name_prefix="convexsnn")  # started on demand


_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def over_batch(work: Callable[[int, int], object], items: int, cost: float, pieces: int = 4) -> None:
    """Call ``work(first, stop)`` on pieces of ``range(items)``, until one returns true.

    Args:
        cost: a rough count of the operations for one item.
        pieces: for each thread. More of them even out items of unequal cost.
    """
    threads = max(1, min(torch.get_num_threads(), items, int(items * cost / _WORTH_A_THREAD)))
    size = items if threads == 1 else -(-items // (pieces * threads))
    size = max(1, min(size, 4 * int(_PIECE / 4 / max(cost, 1))))
    firsts, stopped = itertools.count(0, size), False

    def drain() -> None:
        nonlocal stopped
        try:
            while not stopped and (first := next(firsts)) < items:
                if work(first, min(first + size, items)):
                    stopped = True
        except BaseException:
            stopped = True
            raise

    helpers = [_pool.submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
