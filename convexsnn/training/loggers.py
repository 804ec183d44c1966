"""A run's Lightning loggers, and the figures that some of them can take."""

from collections.abc import Sequence
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger
from omegaconf import DictConfig

from convexsnn import _checks
from convexsnn.training import user_code
from convexsnn.training.experiment import Figures
from convexsnn.training.learner import Learner


def without_wandb(cfg: DictConfig) -> list[Logger]:
    """The loggers that write nothing until they are used. wandb's starts a run, and so comes later."""
    loggers: list[Logger] = []
    if cfg.logger.name == "csv":
        loggers.append(CSVLogger(cfg.output_dir, name="csv"))
    if cfg.logger.name == "tensorboard":
        try:
            loggers.append(TensorBoardLogger(cfg.output_dir, name="tensorboard", version="", default_hp_metric=False))
        except ModuleNotFoundError:
            raise ValueError("logger=tensorboard needs that package: pip install tensorboard") from None
    return [*loggers, *user_code.instances(cfg, "loggers", Logger).values()]


def log_figures(loggers: Sequence[Logger], figures: Figures, step: int) -> None:
    for logger in loggers:
        for name, figure in figures.items():
            if isinstance(logger, WandbLogger):
                logger.log_image(name, [figure], step=step)
            elif isinstance(logger, TensorBoardLogger):
                logger.experiment.add_figure(name, figure, step, close=False)


class ProgressFigures(lightning.Callback):
    """Logs the experiment's figures ``logger.figures`` times in a run."""

    def __init__(self, learner: Learner) -> None:
        self.learner, self.times = learner, learner.cfg.logger.get("figures", 0)
        self.logged = self._due()

    def _due(self) -> int:
        return int(self.learner.schedule.done(self.learner.steps) * self.times)

    def on_validation_epoch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if trainer.is_global_zero and self._due() > self.logged:
            self.logged = self._due()
            with torch.no_grad(), _checks.full_precision(self.learner.device):
                log_figures(trainer.loggers, self.learner.experiment.progress_figures(), self.learner.steps)
