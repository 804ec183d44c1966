import contextlib
import importlib.util
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import convexsnn as cs

ROOT = Path(__file__).parents[1]
needs_triton = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="Triton is not installed")
FAST = ["numba", pytest.param("triton", marks=needs_triton)]
SMALL = ("model.num_neurons=8", "data.grid=12", "data.batch_size=50", "trainer.max_epochs=3")  # a run of nine steps
SURROGATES = [getattr(cs.surrogates, name)() for name in cs.surrogates.__all__]


def device_of(backend):
    """Triton runs on a GPU when there is one, and in its interpreter otherwise."""
    return "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"


def random_layer(neurons, outputs, inputs=4, dtype=torch.float64, **options):
    G = torch.nn.functional.normalize(torch.rand(neurons, outputs, dtype=dtype), dim=1)
    F, T = torch.randn(neurons, inputs, dtype=dtype), 2 * torch.rand(neurons, dtype=dtype) - 1
    return cs.ConvexSNN.from_weights(F, G, T, **options)


def output_of(result):
    """Without the state, if the layer returned one."""
    return result[0] if isinstance(result, tuple) else result


def relative(value, truth):
    return float(((value - truth).norm() / truth.norm()).detach())


def assert_all_close(got, wanted, tolerance=1e-8):
    for index, (a, b) in enumerate(zip(got, wanted, strict=True)):
        scale = tolerance * max(1.0, float(b.detach().abs().max())) if b.numel() else 0
        torch.testing.assert_close(a.cpu(), b.cpu(), rtol=0, atol=scale, msg=lambda m, i=index: f"item {i}: {m}")


def blocks(page, language):
    """The code blocks of a Markdown file."""
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def clean_environment(**extra):
    """Without what the tests have set for themselves. Bytecode may be kept, since many processes import the same."""
    left_out = "WANDB_", "SLURM_", "TRITON_INTERPRET", "PYTHONDONTWRITEBYTECODE"
    environment = {k: v for k, v in os.environ.items() if not k.startswith(left_out)}
    return {**environment, **extra}


def python(*arguments, cwd=ROOT, **environment):
    """Runs Python in a new process."""
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=clean_environment(**environment),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=500,
    )


def command(*arguments):
    """Runs the training command in this process, which saves the start-up time."""
    from convexsnn.training.cli import main

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["train.py", *map(str, arguments)])
        main()


def train(folder, *arguments):
    command(f"output_dir={folder}", "trainer.progress_bar=false", *arguments)
    return json.loads((folder / "metrics.json").read_text())


def read_offline_run(folder):
    """The records of wandb's log, which has LevelDB's framing."""
    import wandb
    from wandb.proto.wandb_internal_pb2 import Record

    wandb.teardown()  # its service may still be writing
    (path,) = folder.glob("wandb/offline-run-*/run-*.wandb")
    data, at, parts, records = path.read_bytes(), 7, b"", []
    while at + 7 <= len(data):
        size, kind = int.from_bytes(data[at + 4 : at + 6], "little"), data[at + 6]
        parts, at = parts + data[at + 7 : at + 7 + size], at + 7 + size
        at += -at % 32768 if -at % 32768 < 7 else 0
        if kind in (1, 4):
            records, parts = [*records, Record.FromString(parts)], b""
    return records


def logged_keys(folder):
    """Of an offline wandb run, each as often as it was logged."""
    return [item.key or item.nested_key[0] for record in read_offline_run(folder) for item in record.history.item]


def weights(folder):
    return torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["state_dict"]


@contextlib.contextmanager
def signal_at(step, number):
    """Raises a signal in this process during a training step."""
    from convexsnn.training.learner import Learner

    original = Learner.training_step

    def interrupted(self, batch):
        if batch.step == step:
            signal.raise_signal(number)
        return original(self, batch)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Learner, "training_step", interrupted)
        yield
