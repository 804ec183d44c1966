"""Batches as a pure function of (seed, step), so that resuming and DDP change nothing."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array

_MOST_LISTED = 2**20  # items of a data set whose order is written out, in 8 MB. That of more is computed as needed.
_ROUNDS = 6  # of Feistel's network. Four make it look random; the others make up for a simple round function.
_ODD = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, whose multiples spread evenly


class Batch(NamedTuple):
    step: int
    rows: Tensor  # of the whole step, over all processes


class Share(NamedTuple):
    """One process's part in a step."""

    rank: int
    ranks: int
    pieces: int  # whose gradients are accumulated

    def pieces_of(self, rows: Tensor) -> tuple[Tensor, ...]:
        """Every rank has as many."""
        return rows.tensor_split(self.ranks)[self.rank].tensor_split(min(self.pieces, len(rows) // self.ranks))

    def rows_before(self, rows: Tensor) -> int:
        """Those of the lower ranks."""
        return _start_of_part(self.rank, self.ranks, len(rows))


def _start_of_part(place: int, parts: int, length: int) -> int:
    """As ``tensor_split`` cuts."""
    size, longer = divmod(length, parts)
    return place * size + min(place, longer)


def _permuted(places: Array, count: int, keys: Array) -> Array:
    """Some entries of a permutation of ``range(count)``.

    Feistel's network permutes a power of four. What it takes beyond ``count`` goes through it again.
    """
    half = np.uint64(-(-count.bit_length() // 2))
    mask = (np.uint64(1) << half) - np.uint64(1)
    values = places.astype(np.uint64)
    pending = np.ones(len(values), bool)
    while pending.any():
        left = values[pending] >> half
        right = values[pending] & mask
        for key in keys:
            mixed = (right ^ key) * _ODD
            mixed = (mixed ^ (mixed >> np.uint64(32))) * _ODD
            left, right = right, left ^ (mixed >> (np.uint64(64) - half))
        values[pending] = (left << half) | right
        pending = values >= count
    return values.astype(np.int64)


class Batches:
    """The data loader for rows that are held in tensors. Iterating gives the rest of the epoch of ``next_step``."""

    def __init__(self, rows: int, rows_a_step: int, epochs: int, seed: int, in_memory: bool = True) -> None:
        self.rows, self.seed = rows, seed
        self.per_epoch = math.ceil(rows / rows_a_step)
        self.total, self.next_step = epochs * self.per_epoch, 0
        self._is_listed = in_memory or rows <= _MOST_LISTED
        self._order: tuple[int, Array] | None = None  # of one epoch

    def __len__(self) -> int:
        return self.per_epoch

    def __iter__(self) -> Iterator[Batch]:
        for step in self.rest_of_epoch():
            yield Batch(step, self.rows_of(step))

    def rest_of_epoch(self) -> range:
        return range(self.next_step, (self.next_step // self.per_epoch + 1) * self.per_epoch)

    def rows_of(self, step: int) -> Tensor:
        epoch, place = divmod(step, self.per_epoch)
        first, stop = (_start_of_part(part, self.per_epoch, self.rows) for part in (place, place + 1))
        if not self._is_listed:
            keys = np.random.SeedSequence([self.seed, epoch]).generate_state(_ROUNDS, np.uint64)
            return torch.from_numpy(_permuted(np.arange(first, stop), self.rows, keys))
        if self._order is None or self._order[0] != epoch:
            self._order = epoch, np.random.default_rng([self.seed, epoch]).permutation(self.rows)
        _, order = self._order
        return torch.from_numpy(order[first:stop].copy())

    def seed_step(self, step: int, skip: int) -> None:
        """Seed torch for one step, and pass over the noise keys of the ``skip`` items of lower ranks."""
        seed = int(np.random.SeedSequence([self.seed, step, 1]).generate_state(1)[0])
        torch.default_generator.manual_seed(seed)
        if torch.cuda.is_initialized():
            torch.cuda.manual_seed(seed + skip)
        torch.randint(2**62, (skip,))
