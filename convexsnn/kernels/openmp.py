"""Torch's OpenMP threads: borrowing them, and ending them before a fork.

A forked child would wait for ever, in torch's own operations too, on threads that it does not have. The fork may come
before any kernel is loaded, so this module is imported with the package.
"""

import ctypes
import os
import sys
from collections.abc import Callable
from pathlib import Path

import torch

_SOFT_PAUSE = 1  # omp_pause_soft: end the idle threads, and keep the settings
_Job = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def _load() -> ctypes.CDLL | None:
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    try:
        library = ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"))
        parallel, pause = library.GOMP_parallel, library.omp_pause_resource_all
    except (OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = [_Job, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    os.register_at_fork(before=lambda: pause(_SOFT_PAUSE))
    return library


_library, _loaded_by = _load(), os.getpid()


def available() -> bool:
    """False in a forked child, where a team that another thread was using at the fork may be left over."""
    return _library is not None and os.getpid() == _loaded_by


def run_on_team(job: Callable[[], None], threads: int) -> None:
    """Run ``job`` once on each of torch's threads. OpenMP would end those that a smaller team leaves out."""
    assert _library is not None
    _library.GOMP_parallel(_Job(lambda _: job()), None, torch.get_num_threads(), 0)
