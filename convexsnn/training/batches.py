"""Batches as a pure function of (seed, step), so that resuming and DDP change nothing."""

import math
from collections.abc import Iterator

import lightning
import numpy as np
import torch
from torch import Tensor


class Batches(lightning.LightningDataModule):
    """The steps of a run, from ``first`` on. Each yields its number and its global batch's row indices."""

    def __init__(self, rows: int, batch_size: int, epochs: int, seed: int) -> None:
        super().__init__()
        self.rows, self.seed = rows, seed
        self.per_epoch = math.ceil(rows / batch_size)
        self.first, self.total = 0, epochs * self.per_epoch

    def train_dataloader(self) -> "Batches":
        return self

    def __len__(self) -> int:
        return max(self.total - self.first, 0)

    def __iter__(self) -> Iterator[tuple[int, Tensor]]:
        parts: tuple[Tensor, ...] = ()
        for step in range(self.first, self.total):
            epoch, place = divmod(step, self.per_epoch)
            if place == 0 or not parts:
                order = np.random.default_rng([self.seed, epoch]).permutation(self.rows)
                parts = torch.from_numpy(order).tensor_split(self.per_epoch)
            yield step, parts[place]

    def seed_step(self, step: int, skip: int) -> None:
        """Seed torch for one step, and pass over the noise keys of the ``skip`` items of lower ranks."""
        seed = int(np.random.SeedSequence([self.seed, step, 1]).generate_state(1)[0])
        torch.default_generator.manual_seed(seed)
        if torch.cuda.is_initialized():
            torch.cuda.manual_seed(seed + skip)
        torch.randint(2**62, (skip,))
