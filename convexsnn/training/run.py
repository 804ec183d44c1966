"""One run, from its configuration to the files in its folder."""

import csv
import io
import json
import logging
import sys
import time
import warnings
from pathlib import Path

import lightning
import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf

from convexsnn import _files, storage
from convexsnn.errors import SimulationError
from convexsnn.kernels import backends
from convexsnn.training import experiments
from convexsnn.training.batches import Batches
from convexsnn.training.callbacks import Checkpoints, Curves
from convexsnn.training.configuration import CHECKPOINT, CHECKPOINT_VERSION, is_main_process
from convexsnn.training.experiments.base import Experiment
from convexsnn.training.learner import Learner
from convexsnn.training.tracking import Tracker, WandbTracker


def run(cfg: DictConfig) -> None:
    began, folder = time.monotonic(), Path(cfg.output_dir)
    if cfg.trainer.accelerator == "gpu" and not torch.cuda.is_available():
        raise ValueError("trainer=gpu needs a CUDA device, and torch finds none: use trainer=cpu")
    torch.manual_seed(cfg.seed)
    experiment = experiments.build(cfg)
    learner, finished = _learner(experiment) if experiment.rows else (None, True)
    tracker = Tracker()
    if is_main_process():
        folder.mkdir(parents=True, exist_ok=True)
        _files.write_text(folder / "config.yaml", OmegaConf.to_yaml(cfg))
        if cfg.logger.name == "wandb":
            tracker = WandbTracker(cfg)
    failed = True
    try:
        if learner is not None:
            _fit(learner, tracker, finished)
        if is_main_process():
            _report(experiment, learner, tracker, began)
        failed = False
    finally:
        tracker.close(failed)


def _learner(experiment: Experiment) -> tuple[Learner, bool]:
    """The learner, restored if the run resumes, and whether it had already stopped early."""
    cfg = experiment.cfg
    learner = Learner(experiment, Batches(experiment.rows, cfg.data.batch_size, cfg.trainer.max_epochs, cfg.seed))
    if cfg.resume is None:
        return learner, False
    path = Path(cfg.resume) / CHECKPOINT
    saved = _files.read_versioned(path, "checkpoint", CHECKPOINT_VERSION)
    try:
        learner.restore(saved)
        return learner, bool(saved["stopped_early"])
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, or does not fit this run's data: {error!r}") from None


def _uses_cuda(cfg: DictConfig) -> bool:
    """``accelerator=auto`` takes a GPU only if the model's kernels can run there."""
    if cfg.trainer.accelerator != "auto" or not torch.cuda.is_available():
        return bool(cfg.trainer.accelerator == "gpu")
    backend = cfg.model.get("backend", "auto")
    if backend == "auto" and (fault := backends.triton_fault(torch.device("cuda"))) is not None:
        if is_main_process():
            print(f"Training on the CPU, although there is a GPU: {fault}.", file=sys.stderr)
        return False
    return bool(backend != "numba")


def _trainer(cfg: DictConfig, callbacks: list[lightning.Callback]) -> lightning.Trainer:
    for name in ("lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"lightning\.")
    settings, cuda = cfg.trainer, _uses_cuda(cfg)
    devices = settings.devices
    if devices == "auto":
        devices = 1 if settings.strategy == "auto" else torch.cuda.device_count() if cuda else 2
    return lightning.Trainer(
        accelerator="cuda" if cuda else "cpu",
        devices=devices,
        num_nodes=settings.num_nodes,
        strategy=settings.strategy,
        max_epochs=1,  # Batches counts the epochs, so that a run can resume from any step
        callbacks=callbacks,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
    )


def _fit(learner: Learner, tracker: Tracker, finished: bool) -> None:
    cfg = learner.experiment.cfg
    curves = Curves(learner, tracker)
    curves.stopped_early = finished
    checkpoints = Checkpoints(learner, curves)
    trainer = _trainer(cfg, [curves, checkpoints])
    if learner.batches.rows // learner.batches.per_epoch < trainer.world_size:
        raise ValueError(f"data.batch_size is shared by {trainer.world_size} processes, and is too small for that")
    if is_main_process():
        checkpoints.save()
    try:
        if len(learner.batches) and not finished:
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
    if checkpoints.received:
        if is_main_process():
            print(f"Stopped after step {learner.steps}. Continue with resume={cfg.output_dir}", file=sys.stderr)
        sys.exit(128 + checkpoints.received if is_main_process() else 0)
    if learner.best:
        learner.model.load_state_dict(learner.best["model"])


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
