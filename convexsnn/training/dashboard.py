"""What a run tells its loggers beside the curves. Without a logger, none of this runs."""

import math
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import WandbLogger
from torch import Tensor

from convexsnn import _checks
from convexsnn.training import loggers, scores
from convexsnn.training.activity import SpikingActivity
from convexsnn.training.experiment import Metrics
from convexsnn.training.learner import Learner

_POINTS = 40  # in a run, at most. A plot shows no more, and histograms fill a logger's storage.
_DIAGNOSES = 5  # beside the one at the start. They may take a simulation each.


def _interval(learner: Learner, points: int) -> int:
    """In steps: a whole number of validations."""
    return learner.evaluate_every * max(math.ceil(learner.batches.total / learner.evaluate_every / points), 1)


class RunActivity(SpikingActivity):
    """At the dashboard's points, and with the layers' names in the experiment's model."""

    def __init__(self, learner: Learner) -> None:
        super().__init__(_interval(learner, _POINTS))
        self.learner = learner

    def _model(self, module: lightning.LightningModule) -> torch.nn.Module:
        return self.learner.model

    def _next_logged(self, step: int) -> int:
        return min(super()._next_logged(step), self.learner.batches.total)

    def _saw_nothing(self) -> None:
        """An experiment may well train without spikes."""


class Dashboard(lightning.Callback):
    """Logs the rates in force, the size of an update, the weights' histograms, and the experiment's own extras."""

    def __init__(self, learner: Learner) -> None:
        self.learner = learner
        self.every = _interval(learner, _POINTS)
        self.diagnose_every = _interval(learner, _DIAGNOSES)
        self.figures = learner.cfg.logger.get("figures", 0)
        self.figures_logged = self._figures_due()
        self.marked: set[str] = set()
        self.before: dict[str, Tensor] = {}  # the weights, during a step that is logged

    def _figures_due(self) -> int:
        return int(self.learner.schedule.done(self.learner.steps) * self.figures)

    def _is_due(self, step: int, every: int) -> bool:
        return step % every == 0 or step == self.learner.batches.total

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        step = self.learner.steps
        if not trainer.is_global_zero:
            return
        if step == 0:
            self._log_weights(trainer)
            self._diagnose(trainer)
        if step == 0 or self._is_due(step + 1, self.every):
            self.rates = self._rates()
            self.before = {name: value.detach().clone() for name, value in self.learner.model.named_parameters()}

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if not self.before:
            return
        learner = self.learner
        step = learner.steps
        metrics = self.rates | self._updates()
        self.before = {}
        if step == 1:  # with the first loss, the point before any training is complete
            self._mark(trainer, learner.history[0] if learner.history else {})
            start = {name: value for row in learner.history[:1] for name, value in row.items() if name != "step"}
            self._log(trainer, start | metrics, 0)
        if self._is_due(step, self.every):
            self._log(trainer, metrics, step)
            self._log_weights(trainer)

    def on_validation_epoch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if not trainer.is_global_zero:
            return
        learner = self.learner
        self._mark(trainer, learner.history[-1])
        if self._is_due(learner.steps, self.diagnose_every):
            self._diagnose(trainer)
        if self._figures_due() > self.figures_logged:
            self.figures_logged = self._figures_due()
            with torch.no_grad(), _checks.full_precision(learner.device):
                loggers.log_figures(trainer.loggers, learner.experiment.progress_figures(), learner.steps)

    def _log(self, trainer: lightning.Trainer, metrics: Metrics, step: int) -> None:
        for logger in trainer.loggers if metrics else ():
            logger.log_metrics(metrics, step)

    def _rates(self) -> Metrics:
        """Those that the coming step will use."""
        learner = self.learner
        of_rule = learner.rule.rates_in_force() if hasattr(learner.rule, "rates_in_force") else {}
        rates = {f"rates/rule_{name}": value for name, value in of_rule.items()}
        if learner.experiment.uses_gradients:
            distinct = dict.fromkeys(learner.base_rates)
            factor = learner.schedule.factor(learner.steps)
            rates |= {f"rates/lr{f'_{k}' if k else ''}": rate * factor for k, rate in enumerate(distinct)}
        return rates

    def _updates(self) -> Metrics:
        """The length of the step in all weights together, and in each that is trained."""
        now = {name: value for name, value in self.learner.model.named_parameters() if value.requires_grad}
        sizes = {f"update/{name}": float((value.detach() - self.before[name]).norm()) for name, value in now.items()}
        return {"update/size": math.hypot(*sizes.values()), **sizes}

    def _log_weights(self, trainer: lightning.Trainer) -> None:
        named = self.learner.model.named_parameters()
        trained = {f"weights/{name}": value for name, value in named if value.requires_grad and value.numel() > 1}
        loggers.log_histograms(trainer.loggers, trained, self.learner.steps)

    def _diagnose(self, trainer: lightning.Trainer) -> None:
        learner = self.learner
        with learner.evaluating():
            found = learner.experiment.progress_metrics()
        self._log(trainer, {name: float(value) for name, value in found.items()}, learner.steps)

    def _mark(self, trainer: lightning.Trainer, row: Metrics) -> None:
        """Tell wandb which value of each curve to show in its tables, beside the last."""
        experiment = self.learner.experiment
        for name in row.keys() - self.marked - {"step"}:
            self.marked.add(name)
            higher = experiment.maximize if name == experiment.monitor else scores.higher_is_better(name)
            options: dict[str, Any] = {"summary": {True: "max,last", False: "min,last", None: "last"}[higher]}
            if name in ("epoch", *experiment.internal_metrics):
                options = {"summary": "none", "hidden": True}
            for logger in trainer.loggers:
                if isinstance(logger, WandbLogger):
                    logger.experiment.define_metric(name, step_metric=loggers.WANDB_STEP, step_sync=True, **options)
