"""Reading a user's ``Dataset``, so that neither the workers nor the ranks change what a step sees."""

import contextlib
import multiprocessing
import random
import signal
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, default_collate

from convexsnn.training.batches import Batches, Share

Collate = Callable[[list[Any]], Any]
_OF_ITEM, _OF_COLLATING, _OF_LOSS = 2, 3, 4  # set these seeds apart from each other, and from a step's own
# A terminal or SLURM sends these to every process. The main one must be able to finish its step first.
_STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]


class LoadedBatch(NamedTuple):
    step: int
    rows: Tensor  # of the whole step, over all processes
    pieces: Sequence[Any]  # this process's, each as (x, target)


def _seed_all(*key: int) -> None:
    """Each generator that an augmentation may draw from."""
    of_torch, of_numpy, of_python = np.random.SeedSequence(key).generate_state(3).tolist()
    torch.default_generator.manual_seed(of_torch)
    np.random.seed(of_numpy)
    random.seed(of_python)


def seed_numpy_and_python(seed: int, step: int) -> None:
    """Without workers, reading has drawn from these, which a loss must not notice."""
    _seed_all(seed, step, _OF_LOSS)


class _Steps(Dataset[LoadedBatch | ValueError]):
    """One process's part of each step of the run."""

    def __init__(self, dataset: Dataset[Any], collate: Collate | None, batches: Batches, share: Share) -> None:
        self.dataset = dataset
        self.collate = collate or default_collate
        self.batches = batches
        self.share = share

    def _item(self, step: int, row: int) -> Any:
        _seed_all(self.batches.seed, step, _OF_ITEM, row)
        try:
            return self.dataset[row]
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise ValueError(f"Item {row} of {type(self.dataset).__name__} could not be read. {cause}") from error

    def _piece(self, step: int, rows: list[int]) -> tuple[Any, Any]:
        items = [self._item(step, row) for row in rows]
        _seed_all(self.batches.seed, step, _OF_COLLATING, rows[0])
        try:
            batch = self.collate(items)
        except (RuntimeError, TypeError) as error:
            advice = "If they differ in shape, set self.collate to a function that pads them"
            raise ValueError(f"The items of step {step + 1} could not be collated: {error}. {advice}.") from error
        if not isinstance(batch, Sequence) or len(batch) != 2:
            raise ValueError("The dataset's items, or else what collate makes of them, must be pairs (x, target)")
        x, target = batch
        return x, target

    def __getitem__(self, step: int) -> LoadedBatch | ValueError:
        """An error is handed back, since torch would bury its message in a worker's traceback."""
        rows = self.batches.rows_of(step)
        try:
            return LoadedBatch(step, rows, [self._piece(step, piece.tolist()) for piece in self.share.pieces_of(rows)])
        except ValueError as error:
            return error


def _as_it_is(batch: Any) -> Any:
    return batch


def _leave_signals_to_the_main_process(_: int) -> None:
    for number in _STOPPING:
        signal.signal(number, signal.SIG_IGN)


class Loader:
    """Like ``Batches``, iterating gives the rest of the present epoch. But the workers read on into the next one."""

    def __init__(
        self, dataset: Dataset[Any], collate: Collate | None, batches: Batches, share: Share, workers: int, pinned: bool
    ) -> None:
        self.batches = batches
        before = set(multiprocessing.active_children())
        loader = DataLoader(
            _Steps(dataset, collate, batches, share),
            sampler=range(batches.next_step, batches.total),
            batch_size=None,
            collate_fn=_as_it_is,
            num_workers=workers,
            worker_init_fn=_leave_signals_to_the_main_process,
            pin_memory=pinned,
        )
        self._stream: Iterator[LoadedBatch | ValueError] = iter(loader)
        self._workers = set(multiprocessing.active_children()) - before

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[LoadedBatch]:
        for _ in self.batches.rest_of_epoch():
            batch = next(self._stream)
            if isinstance(batch, ValueError):
                raise batch
            yield batch

    def close(self) -> None:
        self._stream = iter(())  # torch now asks the workers to stop
        for worker in self._workers:  # one that is still reading would ignore anything less
            with contextlib.suppress(RuntimeError):  # torch's complaint that a worker was killed
                worker.kill()
                worker.join()
