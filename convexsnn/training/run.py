"""One run, from its configuration to the files in its folder."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning
import torch
from omegaconf import DictConfig, OmegaConf

from convexsnn import _files
from convexsnn.training import (
    checkpoint_file,
    devices,
    experiments,
    fitting,
    loggers,
    options,
    report,
    scores,
    slurm,
    user_code,
)
from convexsnn.training.activity import SpikingActivity
from convexsnn.training.animation import Snapshots, is_animated
from convexsnn.training.checkpoints import Checkpoints, state_key
from convexsnn.training.configuration import is_main_process
from convexsnn.training.dashboard import Dashboard, RunActivity
from convexsnn.training.experiment import training_items
from convexsnn.training.learner import Learner
from convexsnn.training.signals import Signals
from convexsnn.training.wandb_run import WandbRun

_ANIMATION = Path("figures", "learning.gif")
_SNAPSHOTS = "the loop's"  # its name among the callbacks in a checkpoint, which no key of a user's can be


class _Run:
    """The constructor does all that can refuse a configuration, and writes nothing."""

    def __init__(self, cfg: DictConfig) -> None:
        self.cfg, self.folder, self.began = cfg, Path(cfg.output_dir), time.monotonic()
        self.placement = devices.place(cfg)
        self.callbacks = user_code.instances(cfg, "callbacks", lightning.Callback)
        self.loggers = loggers.without_wandb(cfg)
        torch.manual_seed(cfg.seed)
        self.experiment = experiments.build(cfg)
        fitting.refuse_idle_options(self.experiment, self.placement)
        self.learner = Learner(self.experiment) if training_items(self.experiment) else None
        self.snapshots = Snapshots(self.learner) if self.learner and is_animated(self.experiment) else None
        self.callback_states: dict[str, Any] = {}
        self.tracker_id: str | None = None
        self.wandb: WandbRun | None = None
        if self.learner is not None:
            self._check_shares(self.learner)
        if self.learner is not None and cfg.resume is not None:
            self._restore(self.learner, Path(cfg.resume))

    def _check_shares(self, learner: Learner) -> None:
        processes = self.placement.devices * self.cfg.trainer.num_nodes
        if learner.batches.rows // learner.batches.per_epoch < processes:
            raise ValueError(f"data.batch_size is shared by {processes} processes, and is too small for that")

    def _restore(self, learner: Learner, folder: Path) -> None:
        saved = checkpoint_file.read(folder)
        try:
            learner.restore(saved)
            self.callback_states, self.tracker_id = dict(saved["callbacks"]), saved["tracker_id"]
            if self.snapshots and (state := self.callback_states.get(state_key(_SNAPSHOTS, self.snapshots))):
                self.snapshots.load_state_dict(state)  # now, since a finished run takes no step
        except (KeyError, TypeError, RuntimeError) as error:
            path = folder / checkpoint_file.CHECKPOINT
            raise ValueError(f"{path} is damaged, or does not fit this run's data: {error!r}") from None

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """The folder, and the run in wandb, which is closed as a failure only after an exception."""
        if is_main_process():
            self.folder.mkdir(parents=True, exist_ok=True)
            _files.write_text(self.folder / "config.yaml", OmegaConf.to_yaml(self.cfg))
        if is_main_process() and self.cfg.logger.name == "wandb":
            self.wandb = WandbRun(self.cfg, self.tracker_id)
            self.tracker_id = self.wandb.id
            self.loggers.insert(0, self.wandb.logger())
        failed = True
        try:
            yield
            failed = False
        finally:
            if self.wandb is not None:
                self.wandb.close(failed)

    def train(self, learner: Learner, command: list[str], out_of_time: threading.Event) -> int:
        """Returns the signal that stopped the training, or 0."""
        stateful = {**self.callbacks, **({_SNAPSHOTS: self.snapshots} if self.snapshots else {})}
        checkpoints = Checkpoints(learner, stateful, self.callback_states, self.tracker_id)
        is_logged = bool(self.loggers) or self.cfg.logger.name == "wandb"  # on every rank
        learner.watched = is_logged or bool(self.callbacks)
        signals = Signals(out_of_time)
        callbacks = [*stateful.values(), *self._for_loggers(learner), signals, checkpoints]
        trainer = fitting.build_trainer(learner, self.placement, callbacks, self.loggers)
        if is_main_process():
            checkpoints.save()
            slurm.note_run(self.folder, command)
        if not learner.finished():
            with contextlib.closing(signals):
                fitting.fit(trainer, learner)
        if is_main_process() and (signals.received or not learner.finished()):
            print(f"Stopped after step {learner.steps}. Continue with resume={self.folder}", file=sys.stderr)
        return signals.received

    def _for_loggers(self, learner: Learner) -> list[lightning.Callback]:
        if not self.loggers:
            return []
        has_own = any(isinstance(callback, SpikingActivity) for callback in self.callbacks.values())
        return [Dashboard(learner)] if has_own else [Dashboard(learner), RunActivity(learner)]

    def finish(self) -> None:
        learner, experiment = self.learner, self.experiment
        if learner is not None and learner.best:
            learner.model.load_state_dict(learner.best["model"])
            if doubt := scores.doubt_of_kept_end(experiment, learner.history, learner.best["score"]):
                experiment.warnings.append(doubt)
        experiment.model.eval()
        saved = report.save_model(experiment, self.folder)
        history, step = ([], 0) if learner is None else (learner.history, learner.steps)
        if self.snapshots is not None:
            self.snapshots.save(self.folder / _ANIMATION)
            loggers.log_animation(self.loggers, "fit/learning", self.folder / _ANIMATION, step)
        metrics = report.save_results(experiment, history, self.loggers, step)
        if self.wandb is not None:
            self.wandb.log_model(saved)
        report.print_summary(experiment, metrics, time.monotonic() - self.began)


@contextlib.contextmanager
def _default_dtype(cfg: DictConfig) -> Iterator[None]:
    """With ``trainer.precision=64``, the experiment makes its data and its model in float64 from the start."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64 if options.precision(cfg) == "64-true" else before)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def run(cfg: DictConfig, command: list[str]) -> None:
    """``command`` is the overrides, by which a requeued job knows its run."""
    stopped_by = 0
    with slurm.time_warning() as out_of_time, _default_dtype(cfg), (current := _Run(cfg)).opened():
        if current.learner is not None:
            stopped_by = current.train(current.learner, command, out_of_time)
        elif is_main_process():
            slurm.note_run(current.folder, command)
        if is_main_process() and not stopped_by:
            current.finish()
    if stopped_by and is_main_process() and out_of_time.is_set():
        print(slurm.requeue(), file=sys.stderr)
    if stopped_by:
        sys.exit(128 + stopped_by if is_main_process() else 0)
