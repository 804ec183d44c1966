"""Torch's OpenMP threads: borrowing them, and ending them before a fork.

A forked child would wait for ever, in torch's own operations too, on threads that it does not have. The fork may come
before any kernel is loaded, so this module is imported with the package. It does not import torch itself.
"""

import ctypes
import functools
import os
import sys
from collections.abc import Callable
from pathlib import Path

_SOFT_PAUSE = 1  # omp_pause_soft: end the idle threads, and keep the settings
_Job = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_IMPORTED_BY = os.getpid()


@functools.cache
def _library() -> ctypes.CDLL | None:
    torch = sys.modules["torch"]
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    try:
        library = ctypes.CDLL(str(Path(str(torch.__file__)).parent / "lib" / "libtorch_cpu.so"))
        parallel, _ = library.GOMP_parallel, library.omp_pause_resource_all
    except (OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = [_Job, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return library


def _end_idle_threads() -> None:
    if "torch.backends.openmp" in sys.modules and (library := _library()) is not None:
        library.omp_pause_resource_all(_SOFT_PAUSE)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_end_idle_threads)


def available() -> bool:
    """False in a forked child, where a team that another thread was using at the fork may be left over."""
    return _library() is not None and os.getpid() == _IMPORTED_BY


def run_on_team(job: Callable[[], None], threads: int) -> None:
    """Run ``job`` once on each of torch's threads. OpenMP would end those that a smaller team leaves out."""
    library = _library()
    assert library is not None
    library.GOMP_parallel(_Job(lambda _: job()), None, sys.modules["torch"].get_num_threads(), 0)
