"""The solvers' own loop and slide without spikes: each stage lets in the one constraint that is violated most."""

from collections.abc import Callable
from typing import Any
from unittest import mock

from convexsnn.kernels.cpu.records import compiled
from convexsnn.solve.core import spikes
from convexsnn.solve.core.algebra import larger


class MostViolatedFirst(spikes.CompiledNetwork):
    @compiled
    def plan(self) -> None:
        self.stage.brief = True

    @compiled
    def fire(self) -> None:
        top = 0.0
        for entry in range(self.lone, len(self.margins)):
            top = larger(top, self.margins[entry])
        self.stage.spikes = 1
        for entry in range(len(self.margins) - 1, -1, -1):
            if self.margins[entry] >= top and self.margins[entry] > 0:
                self.fired[entry] = self.margins[entry] * (
                    1 if self.overlaps[entry] > self.positive_cost[entry] else -1
                )
                break


def without_spikes(run: Callable[[], Any]) -> Callable[[], Any]:
    """A ``PreparedQP`` keeps the networks of its first call."""

    def patched() -> Any:
        with mock.patch.object(spikes, "CompiledNetwork", MostViolatedFirst):
            return run()

    return patched
