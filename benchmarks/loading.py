"""A data set that takes 1 ms an item to read, in our loop and in a plain one. Run it with ``--threads 2``."""

import contextlib
import io
import signal
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import torch
from common import duration, peak_megabytes, start, table
from omegaconf import DictConfig
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

import convexsnn as cs
from convexsnn.training import Experiment
from convexsnn.training.cli import main

CONFIG = Path(__file__).parents[1] / "examples/own_dataset/conf"
BATCH, WORKERS, STEPS, WARM_UP = 64, 2, 120, 20
READING = 1e-3  # seconds
began: list[float] = []  # each step of the latest run


class Slow(Dataset[tuple[Tensor, int]]):
    computing = False  # as in decoding; otherwise it waits, as for a disk

    def __init__(self, items: int) -> None:
        self.items = items

    def __len__(self) -> int:
        return self.items

    def __getitem__(self, row: int) -> tuple[Tensor, int]:
        until = time.thread_time() + READING
        while self.computing and time.thread_time() < until:
            pass
        time.sleep(0 if self.computing else READING)
        return torch.randn(256), row % 10


def network() -> nn.Module:
    return nn.Sequential(cs.ConvexSNN(256, 32, 96, tolerance=0.02), nn.Linear(32, 10))


class Timed(Experiment):
    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        self.model = network()
        self.dataset = Slow(cfg.data.pictures)

    def loss(self, x: Tensor, target: Tensor) -> Tensor:
        began.append(time.perf_counter())
        if len(began) == STEPS:
            signal.raise_signal(signal.SIGINT)
        return nn.functional.cross_entropy(self.model(x), target)

    def validate(self) -> dict[str, float]:
        return {}

    def test(self) -> tuple[dict[str, float], dict]:
        return {}, {}


def ours(items: int) -> None:
    began.clear()
    options = [f"data.pictures={items}", f"data.batch_size={BATCH}", f"data.num_workers={WORKERS}"]
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["--config-dir", str(CONFIG), "experiment=shapes", "_target_=__main__.Timed", *options]
        command = ["train.py", *arguments, "trainer.progress_bar=false", f"output_dir={folder}"]
        quiet = contextlib.redirect_stderr(io.StringIO())
        with mock.patch.object(sys, "argv", command), quiet, contextlib.suppress(SystemExit):
            main()
    assert len(began) == STEPS


def plain(items: int) -> None:
    began.clear()
    model = network()
    optimizer = torch.optim.AdamW(model.parameters(), 0.01, fused=True)
    for _, (x, target) in zip(range(STEPS), DataLoader(Slow(items), BATCH, True, num_workers=WORKERS), strict=False):
        began.append(time.perf_counter())
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), target).backward()
        optimizer.step()


def steps() -> None:
    rows = []
    for kind, Slow.computing in (("waiting", False), ("computing", True)):
        times: dict[object, list[float]] = {ours: [], plain: []}
        for run in (ours, plain) * 3:
            run(100_000)
            times[run].append((began[-1] - began[WARM_UP]) / (STEPS - 1 - WARM_UP))
        mine, theirs = map(min, times.values())
        rows.append((kind, duration(mine), duration(theirs), theirs / mine))
    table(f"A step of {BATCH} items, with {WORKERS} workers", ["reading is", "ours", "plain torch", "ratio"], rows)


def memory() -> None:
    ours(10_000)
    rows = ((f"{items:,}", f"{peak_megabytes(partial(ours, items)):.0f} MB") for items in (10**4, 10**6, 10**10))
    table("What a run adds to the main process's memory", ["items", "at its peak"], rows)


if __name__ == "__main__":
    start(__doc__, steps, memory)
