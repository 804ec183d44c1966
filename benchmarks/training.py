"""How much of a training run goes into anything but spikes."""

import contextlib
import io
import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path
from typing import Any
from unittest import mock

from common import data_folder, once, standings, start

import convexsnn as cs
from convexsnn.kernels.cpu import backend as cpu
from convexsnn.training.cli import main
from convexsnn.training.learner import Learner

TRAIN = Path(__file__).parents[1] / "train.py"


def paraboloid() -> None:
    """Medians over the steps of a real run."""
    parts = {
        "kernel": (cpu, "layer_trial"),
        "observe": (cs.BoundaryRule, "observe"),
        "step": (cs.BoundaryRule, "step"),
        "whole": (Learner, "training_step"),
    }
    seen: dict[str, list[float]] = {name: [] for name in parts}

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)  # Lightning reads the signature
        def call(*args: Any) -> Any:
            seconds, result = once(partial(function, *args))
            seen[name].append(seconds)
            return result

        return call

    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        for name, (owner, function) in parts.items():
            stack.enter_context(mock.patch.object(owner, function, timed(name, getattr(owner, function))))
        arguments = ["experiment=paraboloid", "trainer.progress_bar=false", f"output_dir={folder}"]
        stack.enter_context(mock.patch.object(sys, "argv", [str(TRAIN), *arguments]))
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        main()
    median = {name: statistics.median(times) for name, times in seen.items()}
    times = {
        "the spike kernel": median["kernel"],
        "the rule's observe and step": median["observe"] + median["step"],
        "the whole training step": median["whole"],
    }
    standings("A step of experiment=paraboloid", times)


def fashion_mnist() -> None:
    """The whole command over three seeds, after a short run that fills Numba's cache."""

    def run(*options: str) -> float:
        with tempfile.TemporaryDirectory() as folder:
            arguments = ["experiment=fashion_mnist", f"data.root={data_folder()}", f"output_dir={folder}", *options]
            subprocess.run([sys.executable, TRAIN, *arguments], check=True, capture_output=True)
            return json.loads(Path(folder, "metrics.json").read_text())["test/accuracy"]

    run("trainer.max_epochs=1", "data.validation=0.9")
    times, accuracy = {}, {}
    for hidden in ("relu", "convex"):
        runs = [once(partial(run, f"model.hidden={hidden}", f"seed={seed}")) for seed in range(3)]
        times[hidden] = min(seconds for seconds, _ in runs)
        accuracy[hidden] = ", ".join(f"{share:.2%}" for _, share in runs)
    standings("experiment=fashion_mnist, by model.hidden", times, test_accuracy=accuracy)


if __name__ == "__main__":
    start(__doc__, paraboloid, fashion_mnist)
