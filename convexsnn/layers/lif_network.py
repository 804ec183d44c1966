"""A stack of LIF layers."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.layers import _chaining
from convexsnn.layers.lif import LIF
from convexsnn.layers.records import NetworkRun


class LIFNetwork(_chaining.Network):
    """Each layer receives the spikes that the one before it fired in the same step.

    Args:
        sizes: ``[K, N1, N2, ...]``.
        skip: every later layer also receives the input, after those spikes on the last axis.
        options: for each ``LIF``.
    """

    def __init__(self, sizes: Sequence[int], skip: bool = False, **options: Any) -> None:
        super().__init__()
        if not isinstance(sizes, Sequence) or len(sizes) < 2:
            raise ValueError(f"sizes must list the input's size and at least one layer's, got {sizes!r}")
        for size in sizes:
            _checks.count("sizes", size)
        self.skip = bool(skip)
        self.layers: Any = nn.ModuleList(
            LIF(before + (sizes[0] if skip and depth else 0), after, **options)
            for depth, (before, after) in enumerate(itertools.pairwise(sizes))
        )

    @property
    def in_features(self) -> int:
        return int(self.layers[0].in_features)

    def _run(self, x: Tensor, state: Sequence[Any] | None, record: tuple[str, ...] | None) -> NetworkRun:
        results = list(self._through(x, state, record))
        runs = {name: run for result in results for name, run in result.layers.items()}
        return NetworkRun(results[-1].output, tuple(result.state for result in results), runs)

    def all_spikes(self, x: Tensor) -> Tensor:
        """Every layer's spikes side by side, from rest: ``(time, *, N1 + N2 + ...)``."""
        return torch.cat([result.output for result in self._through(x, None, None)], dim=-1)

    def _through(
        self, x: Tensor, state: Sequence[Any] | None, record: tuple[str, ...] | None
    ) -> Iterator[_chaining.Passed]:
        spikes, states = x, _chaining.states_for(list(self.layers), state)
        for depth, (layer, first) in enumerate(zip(self.layers, states, strict=True)):
            given = torch.cat([spikes, x.to(spikes.dtype)], dim=-1) if self.skip and depth else spikes
            result = _chaining.through(f"layers.{depth}", layer, given, first, record)
            spikes = result.output
            yield result
