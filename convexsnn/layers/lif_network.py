"""A stack of LIF layers."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.layers.lif import LIF, LIFState


class LIFNetwork(nn.Module):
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

    def forward(self, x: Tensor, state: Sequence[LIFState] | None = None) -> tuple[Tensor, tuple[LIFState, ...]]:
        """The last layer's spikes for x ``(time, *, K)``, and one state for each layer."""
        results = list(self._through(x, state))
        return results[-1][0], tuple(state for _, state in results)

    def all_spikes(self, x: Tensor) -> Tensor:
        """Every layer's spikes side by side, from rest: ``(time, *, N1 + N2 + ...)``."""
        return torch.cat([spikes for spikes, _ in self._through(x, None)], dim=-1)

    def _through(self, x: Tensor, state: Sequence[LIFState] | None) -> Iterator[tuple[Tensor, LIFState]]:
        if state is not None and (isinstance(state, LIFState) or len(state) != len(self.layers)):
            raise ValueError(f"state must hold one state for each of the {len(self.layers)} layers")
        spikes = x
        for depth, layer in enumerate(self.layers):
            given = torch.cat([spikes, x.to(spikes.dtype)], dim=-1) if self.skip and depth else spikes
            spikes, last = layer(given, None if state is None else state[depth])
            yield spikes, last
