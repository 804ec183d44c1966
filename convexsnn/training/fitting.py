"""Lightning's ``Trainer``, set up from a configuration."""

import logging
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from omegaconf import DictConfig

from convexsnn.errors import SimulationError
from convexsnn.training import options
from convexsnn.training.checkpoint_file import CHECKPOINT
from convexsnn.training.devices import Placement
from convexsnn.training.experiment import Experiment, training_items
from convexsnn.training.learner import Learner
from convexsnn.training.progress import RunProgressBar


def refuse_idle_options(experiment: Experiment, placement: Placement) -> None:
    """Raise for an option of the trainer that would do nothing here."""
    cfg, settings, precision = experiment.cfg, experiment.cfg.trainer, options.precision(experiment.cfg)
    for_gradients = {"gradient_clip_val": settings.gradient_clip_val is not None, "precision": "mixed" in precision}
    for_steps = {
        "accumulate_grad_batches": settings.accumulate_grad_batches != 1,
        "max_time": settings.max_time is not None,
    }
    if not training_items(experiment):
        idle, cause = {**for_gradients, **for_steps}, f"experiment={cfg.name} trains nothing"
    else:
        idle, cause = {} if experiment.uses_gradients else for_gradients, f"rule={cfg.rule.name} uses no gradients"
    for key in (key for key, given in idle.items() if given):
        raise ValueError(f"trainer.{key}={settings[key]} has no meaning here, since {cause}")
    if not training_items(experiment) and any(cfg.callbacks.values()):
        raise ValueError(f"callbacks would never be called, since {cause}")
    if precision == "16-mixed" and placement.accelerator == "cpu":
        raise ValueError("trainer.precision=16-mixed needs a GPU: on the CPU, use bf16-mixed")


def build_trainer(
    learner: Learner, placement: Placement, callbacks: list[lightning.Callback], loggers: list[Logger]
) -> lightning.Trainer:
    for name in ("lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"lightning\.")
    cfg, settings = learner.cfg, learner.cfg.trainer
    if settings.progress_bar and not any(isinstance(callback, ProgressBar) for callback in callbacks):
        callbacks = [*callbacks, RunProgressBar(learner)]
    several = settings.strategy == "ddp" or placement.devices * settings.num_nodes > 1
    precision: Any = options.precision(cfg)
    return lightning.Trainer(
        accelerator=placement.accelerator,
        devices=placement.devices,
        plugins=placement.environment,
        num_nodes=settings.num_nodes,
        strategy="ddp_find_unused_parameters_true" if several else "auto",  # a local rule gives its layer no gradient
        precision=precision,
        max_epochs=settings.max_epochs,
        max_time=dict(settings.max_time) if isinstance(settings.max_time, DictConfig) else settings.max_time,
        callbacks=callbacks,
        logger=loggers or False,
        enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
        enable_progress_bar=any(isinstance(callback, ProgressBar) for callback in callbacks),
        enable_model_summary=False,
        use_distributed_sampler=False,
        val_check_interval=learner.evaluate_every,
        limit_val_batches=int(learner.watched),
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        inference_mode=False,
        # Under SLURM, Lightning would load any hpc_ckpt file in its root, which by default is the working folder.
        default_root_dir=(Path(cfg.output_dir) / CHECKPOINT).parent,
    )


def fit(trainer: lightning.Trainer, learner: Learner) -> None:
    try:
        trainer.fit(learner)
    except SimulationError as error:
        advice = "Try a lower rule.lr. " if learner.steps else ""
        verb = "diverged" if learner.steps else "failed"
        raise SimulationError(
            f"Training {verb} at step {learner.steps + 1}. {error} {advice}The last good checkpoint is kept."
        ) from None
    finally:
        learner.close()
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
