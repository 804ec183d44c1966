"""How much of a training run goes into anything but spikes."""

import contextlib
import io
import statistics
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from typing import Any
from unittest import mock

from common import TRAIN, duration, once, run_command, standings, start, table

import convexsnn as cs
from convexsnn.kernels.cpu import backend as cpu
from convexsnn.training import SpikingActivity, report
from convexsnn.training.cli import main
from convexsnn.training.dashboard import Dashboard
from convexsnn.training.learner import Learner
from convexsnn.training.wandb_run import WandbRun


def _timed(function: Callable[..., Any], times: list[float]) -> Callable[..., Any]:
    @wraps(function)  # Lightning reads the signature
    def call(*args: Any, **options: Any) -> Any:
        seconds, result = once(partial(function, *args, **options))
        times.append(seconds)
        return result

    return call


def _train(options: Sequence[str], timed: Mapping[tuple[Any, str], list[float]]) -> None:
    """In this process. Each call of an owner's function adds its time to that list."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        for (owner, function), times in timed.items():
            stack.enter_context(mock.patch.object(owner, function, _timed(getattr(owner, function), times)))
        arguments = [*options, "trainer.progress_bar=false", f"output_dir={folder}"]
        stack.enter_context(mock.patch.object(sys, "argv", [str(TRAIN), *arguments]))
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        main()


def paraboloid() -> None:
    """Medians over the steps of a real run."""
    parts = {
        "kernel": (cpu, "layer_trial"),
        "observe": (cs.BoundaryRule, "observe"),
        "step": (cs.BoundaryRule, "step"),
        "whole": (Learner, "training_step"),
    }
    seen: dict[str, list[float]] = {name: [] for name in parts}
    _train(["experiment=paraboloid"], {part: seen[name] for name, part in parts.items()})
    median = {name: statistics.median(times) for name, times in seen.items()}
    times = {
        "the spike kernel": median["kernel"],
        "the rule's observe and step": median["observe"] + median["step"],
        "the whole training step": median["whole"],
    }
    standings("A step of experiment=paraboloid", times)


def loggers() -> None:
    """The time inside the calls that only a logger causes. Whole runs vary by more than that. wandb runs offline."""
    parts: list[tuple[Any, str]] = [(WandbRun, name) for name in ("__init__", "log_model", "close")] + [
        (report, "log_figures")
    ]
    parts += [(owner, f"on_train_batch_{end}") for owner in (Dashboard, SpikingActivity) for end in ("start", "end")]
    parts += [(Dashboard, "on_validation_epoch_end"), (Learner, "log")]

    def logging_time(*options: str) -> float:
        spent: list[float] = []
        _train(options, dict.fromkeys(parts, spent))
        return sum(spent)

    def whole_time(*options: str) -> float:
        with run_command(*options) as run:
            return run.seconds

    choices = {"csv": (), "tensorboard": (), "wandb": ("logger.mode=offline",)}
    rows = []
    for experiment in ("experiment=paraboloid", "experiment=pixel_classifier"):
        spent = [logging_time(experiment, f"logger={name}", *more) for name, more in choices.items()]
        rows.append((experiment, *map(duration, (whole_time(experiment), *spent))))
    table("What logging adds to a run", ["", "the command without a logger", *choices], rows)


if __name__ == "__main__":
    start(__doc__, paraboloid, loggers)
