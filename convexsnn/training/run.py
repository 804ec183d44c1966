"""One run, from its configuration to the files in its folder."""

import csv
import io
import json
import logging
import sys
import threading
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import lightning
import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf

from convexsnn import _files, _versioned, storage
from convexsnn.errors import SimulationError
from convexsnn.training import devices, experiments, slurm
from convexsnn.training.batches import Batches
from convexsnn.training.callbacks import Checkpoints, Curves
from convexsnn.training.configuration import CHECKPOINT, CHECKPOINT_VERSION, is_main_process
from convexsnn.training.experiments.base import Experiment
from convexsnn.training.learner import Learner
from convexsnn.training.tracking import Tracker, WandbTracker


class _Resumed(NamedTuple):
    """What a checkpoint holds beside the learner's state."""

    stopped_early: bool = False
    tracker_id: str | None = None


def run(cfg: DictConfig, command: list[str]) -> None:
    """``command`` is the overrides, by which a requeued job knows its run."""
    with slurm.time_warning() as out_of_time:
        stopped_by = _run(cfg, command, out_of_time)
    if stopped_by and not is_main_process():
        sys.exit(0)
    if stopped_by and out_of_time.is_set():
        print(slurm.requeue(), file=sys.stderr)
    if stopped_by:
        sys.exit(128 + stopped_by)


def _run(cfg: DictConfig, command: list[str], out_of_time: threading.Event) -> int:
    """Returns the signal that stopped the run, or 0 if it finished."""
    began, folder, placement = time.monotonic(), Path(cfg.output_dir), devices.place(cfg)
    torch.manual_seed(cfg.seed)
    experiment = experiments.build(cfg)
    learner, resumed = _learner(experiment) if experiment.rows else (None, _Resumed())
    tracker = Tracker(resumed.tracker_id)
    if is_main_process():
        folder.mkdir(parents=True, exist_ok=True)
        _files.write_text(folder / "config.yaml", OmegaConf.to_yaml(cfg))
        if cfg.logger.name == "wandb":
            tracker = WandbTracker(cfg, resumed.tracker_id)
    failed, stopped_by = True, 0
    try:
        checkpoints = None
        if learner is not None:
            checkpoints = Checkpoints(learner, Curves(learner, tracker, resumed.stopped_early), out_of_time)
        if is_main_process():
            if checkpoints is not None:
                checkpoints.save()
            slurm.note_run(folder, command)
        if checkpoints is not None:
            stopped_by = _fit(checkpoints, placement)
        if is_main_process() and not stopped_by:
            _report(experiment, learner, tracker, began)
        failed = False
    finally:
        tracker.close(failed)
    return stopped_by


def _learner(experiment: Experiment) -> tuple[Learner, _Resumed]:
    """The learner, restored if the run resumes."""
    cfg = experiment.cfg
    learner = Learner(experiment, Batches(experiment.rows, cfg.data.batch_size, cfg.trainer.max_epochs, cfg.seed))
    if cfg.resume is None:
        return learner, _Resumed()
    path = Path(cfg.resume) / CHECKPOINT
    saved = _versioned.read(path, "checkpoint", CHECKPOINT_VERSION)
    try:
        learner.restore(saved)
        return learner, _Resumed(bool(saved["stopped_early"]), saved.get("tracker_id"))
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, or does not fit this run's data: {error!r}") from None


def _trainer(cfg: DictConfig, placement: devices.Placement, callbacks: list[lightning.Callback]) -> lightning.Trainer:
    for name in ("lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"lightning\.")
    return lightning.Trainer(
        accelerator=placement.accelerator,
        devices=placement.devices,
        plugins=placement.environment,
        num_nodes=cfg.trainer.num_nodes,
        strategy=cfg.trainer.strategy,
        # Under SLURM, Lightning would load any hpc_ckpt file in its root, which by default is the working folder.
        default_root_dir=(Path(cfg.output_dir) / CHECKPOINT).parent,
        max_epochs=1,  # Batches counts the epochs, so that a run can resume from any step
        callbacks=callbacks,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
    )


def _fit(checkpoints: Checkpoints, placement: devices.Placement) -> int:
    """Returns the signal that stopped the training, or 0."""
    learner, curves = checkpoints.learner, checkpoints.curves
    cfg = learner.experiment.cfg
    trainer = _trainer(cfg, placement, [curves, checkpoints])
    if learner.batches.rows // learner.batches.per_epoch < trainer.world_size:
        raise ValueError(f"data.batch_size is shared by {trainer.world_size} processes, and is too small for that")
    try:
        if len(learner.batches) and not curves.stopped_early:
            trainer.fit(learner, datamodule=learner.batches)
    except SimulationError as error:
        advice = "Try a lower rule.lr. " if learner.steps else ""
        verb = "diverged" if learner.steps else "failed"
        raise SimulationError(
            f"Training {verb} at step {learner.steps + 1}. {error} {advice}The last good checkpoint is kept."
        ) from None
    finally:
        curves.close()
        checkpoints.close()
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
    if checkpoints.received and is_main_process():
        print(f"Stopped after step {learner.steps}. Continue with resume={cfg.output_dir}", file=sys.stderr)
    if learner.best and not checkpoints.received:
        learner.model.load_state_dict(learner.best["model"])
    return checkpoints.received


def _report(experiment: Experiment, learner: Learner | None, tracker: Tracker, began: float) -> None:
    cfg, folder = experiment.cfg, Path(experiment.cfg.output_dir)
    experiment.move_to(torch.device("cpu"))
    experiment.model.eval()
    storage.save(experiment.export(), folder / "model.pt", experiment.metadata)
    if learner is not None and learner.history:
        table = io.StringIO()
        writer = csv.DictWriter(table, learner.history[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(learner.history)
        _files.write_text(folder / "curves.csv", table.getvalue())
    if experiment.arrays:
        with _files.atomic(folder / "solution.npz") as file:
            np.savez(file, allow_pickle=False, **{name: value.numpy() for name, value in experiment.arrays.items()})
    torch.manual_seed(cfg.seed + 1)
    with torch.no_grad():
        metrics, figures = experiment.test()
    _files.write_text(folder / "metrics.json", json.dumps(metrics, indent=2, allow_nan=False) + "\n")
    (folder / "figures").mkdir(exist_ok=True)
    for name, figure in figures.items():
        with _files.atomic(folder / "figures" / f"{name.split('/')[-1]}.png") as file:
            figure.savefig(file, format="png", dpi=110, bbox_inches="tight")
    tracker.log_figures(figures, 0 if learner is None else learner.steps)
    tracker.log_result(metrics, folder / "model.pt")

    print(f"\n{cfg.name} (rule={cfg.rule.name}, seed={cfg.seed}) took {time.monotonic() - began:.0f} s")
    for name, value in metrics.items():
        print(f"  {name:<{max(map(len, metrics))}}  {value:.5g}")
    for warning in experiment.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"The model, metrics and figures are in {folder}")
