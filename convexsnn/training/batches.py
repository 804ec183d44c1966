"""Batches as a pure function of (seed, step), so that resuming and DDP change nothing."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Batch(NamedTuple):
    step: int
    rows: Tensor  # of the whole step, over all processes


class Batches:
    """The data loader: iterating gives the rest of the epoch that ``next_step`` lies in."""

    def __init__(self, rows: int, rows_a_step: int, epochs: int, seed: int) -> None:
        self.rows, self.seed = rows, seed
        self.per_epoch = math.ceil(rows / rows_a_step)
        self.total, self.next_step = epochs * self.per_epoch, 0

    def __len__(self) -> int:
        return self.per_epoch

    def __iter__(self) -> Iterator[Batch]:
        epoch, first = divmod(self.next_step, self.per_epoch)
        order = np.random.default_rng([self.seed, epoch]).permutation(self.rows)
        parts = torch.from_numpy(order).tensor_split(self.per_epoch)
        for place in range(first, self.per_epoch):
            yield Batch(epoch * self.per_epoch + place, parts[place])

    def seed_step(self, step: int, skip: int) -> None:
        """Seed torch for one step, and pass over the noise keys of the ``skip`` items of lower ranks."""
        seed = int(np.random.SeedSequence([self.seed, step, 1]).generate_state(1)[0])
        torch.default_generator.manual_seed(seed)
        if torch.cuda.is_initialized():
            torch.cuda.manual_seed(seed + skip)
        torch.randint(2**62, (skip,))
