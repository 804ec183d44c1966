"""Telling the user why a first solve takes so long."""

import logging
from typing import Any

from numba.core import event

_log = logging.getLogger("convexsnn")


class _Notice(event.Listener):
    def __init__(self, kernel: Any) -> None:
        self.kernel = kernel

    def on_start(self, happening: event.Event) -> None:
        if happening.data["dispatcher"] is self.kernel:
            _log.warning("convexsnn is compiling this solver, for a minute or two. Later runs load it from a cache.")

    def on_end(self, happening: event.Event) -> None:
        pass


def announce_compiling(kernel: Any) -> None:
    """Numba sends the event only if the kernel is not in its cache."""
    event.register("numba:compile", _Notice(kernel))
