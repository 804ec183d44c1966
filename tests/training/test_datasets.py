"""A user's own Dataset, and which end of a score is kept."""

import json
import os
import shutil
import signal
import sys
import time
import tracemalloc

import pandas as pd
import pytest
import torch
from forks import Script, train_on_two_ranks
from helpers import ROOT, command, signal_at, weights

from convexsnn.training.batches import Batches

SHAPES = ("--config-dir", "conf", "experiment=shapes", "trainer.progress_bar=false")
SHORT = ("data.pictures=20", "data.batch_size=16", "trainer.max_epochs=3", "model.num_neurons=12")
MORE = """
import random, time
import numpy as np, torch
from torch.utils.data import DataLoader, Dataset, TensorDataset
from convexsnn.training import Experiment


class Noisy(Dataset):
    def __len__(self):
        return 50

    def __getitem__(self, row):
        draws = [torch.rand(()).item(), np.random.rand(), random.random()]
        return torch.tensor([row / 50, *draws]), torch.tensor([row / 25])


class Line(Experiment):
    def __init__(self, cfg):
        super().__init__(cfg)
        self.model = torch.nn.Linear(4, 1)
        self.dataset = self.items()

    def items(self):
        return Noisy()

    def loss(self, x, target):
        return (self.model(x) - target).square().mean()

    def validate(self):
        return {"fit/score": -(self.model.weight[0, 0] - 2).abs().item()}

    def test(self):
        return {"test/score": self.validate()["fit/score"]}, {}


class Jittery(Line):
    def loss(self, x, target):
        return super().loss(x + np.random.rand() + random.random(), target)


class Slow(Line):
    def loss(self, x, target):
        time.sleep(0.05)
        return super().loss(x, target)


class InTensors(Line):
    def __init__(self, cfg):
        super().__init__(cfg)
        self.x, self.target = torch.rand(50, 4), torch.rand(50, 1)
        self.dataset = "a name, as an older program may have"


class Wrapped(InTensors):
    def __init__(self, cfg):
        super().__init__(cfg)
        self.dataset = TensorDataset(self.x, self.target)
        self.x = self.target = torch.empty(0)


class Ragged(Line):
    def items(self):
        return [(torch.ones(1 + row % 4), torch.ones(1)) for row in range(50)]


class Padded(Ragged):
    def collate(self, items):
        x = torch.stack([torch.nn.functional.pad(x, (0, 4 - len(x))) for x, _ in items])
        return {"x": x}, torch.stack([target for _, target in items])

    def loss(self, x, target):
        return super().loss(x["x"], target)


class Broken(Noisy):
    def __getitem__(self, row):
        return open("missing.png") if row == 7 else super().__getitem__(row)


def with_items(make):
    return type("Odd", (Line,), {"items": lambda self: make()})


Unreadable, Empty, Streamed = with_items(Broken), with_items(list), with_items(lambda: DataLoader(Noisy()))
Unlabelled = with_items(lambda: [torch.ones(4)] * 50)


class Lowest(Line):
    monitor = "fit/score"


class Highest(Lowest):
    maximize = True
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "examples/own_dataset", tmp_path / "mine", ignore=shutil.ignore_patterns("data"))
    (folder / "more.py").write_text(MORE)
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield folder
    for name in ("shapes", "more"):
        sys.modules.pop(name, None)


def run(folder, *arguments):
    command(*SHAPES, f"output_dir={folder}", *arguments)
    return json.loads((folder / "metrics.json").read_text())


def assert_same_weights(first, second, tolerance=0):
    torch.testing.assert_close(weights(first), weights(second), rtol=0, atol=tolerance)


def test_the_example_learns_from_files_and_keeps_its_best_weights(tmp_path, capsys):
    assert run(tmp_path / "run", "trainer.max_epochs=8")["test/accuracy"] > 0.8
    best = torch.load(tmp_path / "run/checkpoints/last.ckpt", weights_only=True)["best"]["score"]
    assert best == pytest.approx(pd.read_csv(tmp_path / "run/curves.csv")["fit/accuracy"].max())
    assert "Warning" not in capsys.readouterr().err


def test_neither_the_workers_nor_a_pause_change_the_weights(tmp_path):
    options = (*SHORT, "_target_=more.Jittery", "trainer.accumulate_grad_batches=2")
    run(tmp_path / "alone", *options, "data.num_workers=0")
    with signal_at(2, signal.SIGINT), pytest.raises(SystemExit):
        run(tmp_path / "cut", *options, "data.num_workers=2")
    run(tmp_path / "cut", "_target_=more.Jittery", f"resume={tmp_path / 'cut'}", "data.num_workers=1")
    assert_same_weights(tmp_path / "cut", tmp_path / "alone")


def test_nor_do_the_ranks(folder, tmp_path):
    options = (*SHORT, "_target_=more.Line")
    run(tmp_path / "one", *options, "data.num_workers=0")
    train_on_two_ranks(tmp_path / "two", *SHAPES, *options, "data.num_workers=1", cwd=folder)
    assert_same_weights(tmp_path / "two", tmp_path / "one", 1e-5)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM], ids=lambda number: number.name)
def test_a_signal_to_all_its_processes_loses_nothing(number, folder, tmp_path):
    options = (*SHAPES, "_target_=more.Slow")
    length = ("data.batch_size=25", "trainer.max_epochs=30")
    child = Script(ROOT / "train.py", *options, *length, f"output_dir={tmp_path / 'cut'}", cwd=folder)
    path = tmp_path / "cut/checkpoints/last.ckpt"
    while child.process.is_alive() and not (path.exists() and torch.load(path, weights_only=True)["step"]):
        time.sleep(0.05)
    os.killpg(child.process.pid, number)
    said = child.result(timeout=60).stderr
    assert 0 < torch.load(path, weights_only=True)["step"] < 60 and "Traceback" not in said
    command(*options, f"resume={tmp_path / 'cut'}")
    run(tmp_path / "whole", "_target_=more.Line", *length)
    assert_same_weights(tmp_path / "cut", tmp_path / "whole")


def test_a_dataset_gives_the_weights_that_its_tensors_do(tmp_path):
    run(tmp_path / "tensors", *SHORT, "_target_=more.InTensors")
    run(tmp_path / "dataset", *SHORT, "_target_=more.Wrapped")
    assert_same_weights(tmp_path / "dataset", tmp_path / "tensors")


def test_a_collate_function_makes_the_batches(tmp_path):
    run(tmp_path / "run", *SHORT, "_target_=more.Padded", "rule.lr=0.1")
    loss = pd.read_csv(tmp_path / "run/curves.csv")["fit/loss"]
    assert loss.iloc[-1] < loss[0] / 2


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("_target_=more.Ragged", "(?s)could not be collated.*set self.collate"),
        ("_target_=more.Unreadable", "^error: Item 7 of Broken could not be read. FileNotFoundError.*missing.png"),
        ("_target_=more.Empty", "dataset has no items"),
        ("_target_=more.Streamed", "must be a map-style Dataset"),
        ("_target_=more.Unlabelled", r"must be pairs \(x, target\)"),
        ("data.num_workers=-1", "data.num_workers"),
    ],
)
def test_mistakes_are_named(argument, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        run(tmp_path / "run", *SHORT, argument)


def test_the_highest_score_is_kept_or_else_the_run_says_that_it_was_not(tmp_path, capsys):
    highest = run(tmp_path / "high", *SHORT, "_target_=more.Highest")["test/score"]
    assert "Warning" not in capsys.readouterr().err
    lowest = run(tmp_path / "low", *SHORT, "_target_=more.Lowest")["test/score"]
    assert "set maximize = True in Lowest" in capsys.readouterr().err
    curve = pd.read_csv(tmp_path / "low/curves.csv")["fit/score"][1:]
    assert (lowest, highest) == pytest.approx((curve.min(), curve.max())) and lowest < highest


def test_the_order_of_a_large_dataset_is_a_shuffle_that_takes_no_memory():
    rows = 2**20 + 12_345
    batches = Batches(rows, 100_000, epochs=2, seed=0, in_memory=False)
    first, second = (torch.cat([batches.rows_of(11 * epoch + k) for k in range(11)]) for epoch in range(2))
    assert torch.equal(first.sort().values, torch.arange(rows))
    related = torch.stack([first, second, first.roll(1), torch.arange(rows)]).double().corrcoef() - torch.eye(4)
    assert related.abs().max() < 0.01
    tracemalloc.start()
    some = Batches(10**12, 64, epochs=1, seed=0, in_memory=False).rows_of(10**9)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(some.unique()) == 64 and some.max() < 10**12 and peak < 10**6
