"""What happens between training steps: curves, figures, checkpoints, signals and the progress bar."""

import signal
import threading
import time
from pathlib import Path
from typing import Any

import lightning
import torch
from omegaconf import OmegaConf
from tqdm import tqdm

from convexsnn import _versioned
from convexsnn._distributed import sum_over_ranks
from convexsnn.training.configuration import CHECKPOINT, CHECKPOINT_VERSION
from convexsnn.training.learner import Learner
from convexsnn.training.tracking import Tracker

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Curves(lightning.Callback):
    """Evaluates on held-out data, shows progress, and stops early when the experiment asks for that."""

    def __init__(self, learner: Learner, tracker: Tracker, stopped_early: bool) -> None:
        self.learner, self.tracker = learner, tracker
        self.bar: Any = None
        self.stopped_early = stopped_early

    def on_train_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        cfg, batches = self.learner.experiment.cfg, self.learner.batches
        hidden = not (trainer.is_global_zero and cfg.trainer.progress_bar)
        self.bar = tqdm(
            desc=cfg.name, total=batches.total, initial=batches.first, unit="step", disable=hidden, mininterval=0.5
        )

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        learner, batches = self.learner, self.learner.batches
        self.bar.update()
        every = learner.experiment.cfg.trainer.evaluate_every * batches.per_epoch
        if learner.steps % every and learner.steps != batches.total:
            return
        batches.seed_step(learner.steps, 0)  # every rank gets the same figures, and so stops at the same step
        learner.model.eval()
        with torch.no_grad():
            metrics = {**learner.experiment.validate(), "fit/loss": float(learner.last_loss)}
            self.stopped_early = trainer.should_stop = learner.note(metrics)
            self.tracker.log(learner.history[-1], learner.steps)
            if self.tracker.wants_figures(learner.steps / batches.total):
                self.tracker.log_figures(learner.experiment.progress_figures(), learner.steps)
        learner.model.train()
        name = next(iter(metrics))
        self.bar.set_postfix({name: f"{metrics[name]:.4g}"}, refresh=False)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


class Checkpoints(lightning.Callback):
    """Saves at the end of an epoch, at most once a second, and after the step in which a signal came."""

    def __init__(self, learner: Learner, curves: Curves, out_of_time: threading.Event) -> None:
        self.learner, self.curves, self.out_of_time = learner, curves, out_of_time
        self.received = 0
        self._saved_at = -float("inf")
        self._previous = {number: signal.getsignal(number) for number in _SIGNALS}

    def save(self) -> None:
        cfg = self.learner.experiment.cfg
        content = {
            "config": OmegaConf.to_container(cfg),
            "stopped_early": self.curves.stopped_early,
            "tracker_id": self.curves.tracker.id,
        }
        path = Path(cfg.output_dir) / CHECKPOINT
        path.parent.mkdir(exist_ok=True)
        _versioned.write(path, "checkpoint", CHECKPOINT_VERSION, {**content, **self.learner.progress()})
        self._saved_at = time.monotonic()

    def _on_signal(self, number: int, _: Any) -> None:
        if self.received == number == signal.SIGINT:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self.received = number

    def on_train_start(self, *_: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                signal.signal(number, self._on_signal)

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        signalled, warned = bool(self.received), self.out_of_time.is_set()
        if trainer.world_size > 1:  # one rank's signal stops them all
            signalled, warned = sum_over_ranks(torch.tensor([signalled, warned], device=self.learner.device).int()) > 0
        if warned:
            self.out_of_time.set()
        if signalled or warned:
            self.received = self.received or (signal.SIGUSR1 if warned else signal.SIGTERM)
            trainer.should_stop = True
        due = self.learner.steps % self.learner.batches.per_epoch == 0 and time.monotonic() - self._saved_at > 1
        if trainer.is_global_zero and (due or trainer.should_stop or self.learner.steps == self.learner.batches.total):
            self.save()

    def close(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in self._previous.items():
                signal.signal(number, handler)
