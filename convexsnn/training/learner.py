"""The Lightning module: one training step, for gradients and local rules alike."""

import contextlib
import copy
import math
from collections.abc import Iterable, Iterator
from typing import Any

import lightning
import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.errors import RunawayError
from convexsnn.ops.deferred import deferred_checks
from convexsnn.training import loop_state, options
from convexsnn.training.batches import Batch, Batches, Share
from convexsnn.training.experiment import Experiment, Metrics, Schedule, dataset_of, move, training_items
from convexsnn.training.loading import LoadedBatch, Loader, seed_numpy_and_python


class Learner(lightning.LightningModule):
    """Holds all that changes during training, which ``progress`` and ``restore`` carry across a pause."""

    def __init__(self, experiment: Experiment) -> None:
        super().__init__()
        # Under DDP an automatic step must return a loss, and a local rule has none.
        self.automatic_optimization = False
        self.experiment, self.model, self.cfg = experiment, experiment.model, experiment.cfg
        settings = self.cfg.trainer
        rows_a_step = self.cfg.data.batch_size * settings.accumulate_grad_batches
        self.dataset = dataset_of(experiment)
        in_memory = self.dataset is None
        self.batches = Batches(training_items(experiment), rows_a_step, settings.max_epochs, self.cfg.seed, in_memory)
        self.loader: Loader | None = None
        # Read once, since each look into the config costs a few percent of a small step.
        self.pieces, self.longest_gradient = settings.accumulate_grad_batches, settings.gradient_clip_val
        self.evaluate_every = settings.evaluate_every * self.batches.per_epoch
        self.schedule = Schedule(self.cfg.rule.schedule, self.batches.total)
        self.rule = experiment.rule = experiment.local_rule(self.schedule)
        groups = experiment.parameter_groups()
        self.base_rates = [group["lr"] for group in groups]
        self.optimizer = torch.optim.AdamW(
            groups,
            betas=(0.9, 0.99),
            weight_decay=self.cfg.rule.get("weight_decay", 0.0),
            fused=options.precision(self.cfg) != "16-mixed",  # fused, it would unscale the gradients after the clipping
        )
        self.history: list[dict[str, float]] = []
        self.untrained: Metrics | None = None  # the figures at step 0, until the first loss completes them
        self.headline: Metrics = {}  # for the progress bar
        self.best: dict[str, Any] = {}
        self.out_of_patience = False
        self.watched = True  # by a callback or a logger of the user's

    @property
    def steps(self) -> int:
        return self.batches.next_step

    def train_dataloader(self) -> Batches | Loader:
        self.share = Share(self.global_rank, self.trainer.world_size, self.pieces)
        if self.dataset is None:
            return self.batches
        workers = self.cfg.data.get("num_workers", 0)  # an older run has no such key
        pinned = self.device.type == "cuda"
        self.loader = Loader(self.dataset, self.experiment.collate, self.batches, self.share, workers, pinned)
        return self.loader

    def close(self) -> None:
        if self.loader is not None:
            self.loader.close()

    def val_dataloader(self) -> list[int]:
        return [0]  # the experiment holds its own data

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.rule is not None:
            self.rule.attach(self.optimizer)
        self.optimizer.load_state_dict(self.optimizer.state_dict())  # moves restored moments to the device
        return self.optimizer

    def on_fit_start(self) -> None:
        move(self.experiment, self.device)
        self.model.train()
        loop_state.go_to(self.trainer, self.steps, epoch=self.steps // self.batches.per_epoch)
        self._set_rates()
        if not self.steps:
            self._judge_untrained()

    def _judge_untrained(self) -> None:
        """It leaves no trace in the model, in case ``validate`` keeps something there."""
        weights = copy.deepcopy(self.model.state_dict())
        try:
            with self.evaluating():
                self.untrained = {name: float(value) for name, value in self.experiment.validate().items()}
        except Exception as error:  # it may read what only ``loss`` sets. A true fault shows at the next validation.
            self.experiment.warnings.append(f"The curves have no point at step 0, where validate raised {error!r}.")
        self.model.load_state_dict(weights)

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        """In the precision of the saved model. Every rank gets the same figures, and so stops at the same step."""
        self.batches.seed_step(self.steps, 0)
        modes = {module: module.training for module in self.model.modules()}
        self.model.eval()
        try:
            with torch.no_grad(), _checks.full_precision(self.device):
                yield
        finally:
            for module, training in modes.items():
                module.training = training

    def _set_rates(self) -> None:
        """Those of the next step, which callbacks read before it begins."""
        for group, rate in zip(self.optimizer.param_groups, self.base_rates, strict=True):
            group["lr"] = rate * self.schedule.factor(self.steps)

    def training_step(self, batch: Batch | LoadedBatch) -> Tensor:
        experiment = self.experiment
        pieces = self.share.pieces_of(batch.rows)
        if isinstance(batch, LoadedBatch):
            seed_numpy_and_python(self.batches.seed, batch.step)
            data: Iterable[Any] = batch.pieces
        else:
            data = ((experiment.x[rows], experiment.target[rows]) for rows in pieces)
        self.batches.seed_step(batch.step, skip=self.share.rows_before(batch.rows))
        self.optimizer.zero_grad()
        mine = sum(map(len, pieces))
        mean_share = len(batch.rows) / self.share.ranks  # DDP averages the ranks evenly
        with deferred_checks():  # it is left before the weights change
            losses = [
                self._learn_from(x, target, len(rows) / mean_share) * (len(rows) / mine)
                for rows, (x, target) in zip(pieces, data, strict=True)
            ]
        self.last_loss = torch.stack(losses).sum()
        self.optimizers().step()  # type: ignore[union-attr]
        if not _checks.all_finite(torch.stack([self.last_loss, *(p.detach().sum() for p in self.parameters())])):
            raise RunawayError("The loss or the weights are no longer finite.")
        if self.untrained is not None:
            self._note(self.untrained)
            self.untrained = None
        self.batches.next_step = batch.step + 1
        self._set_rates()
        return self.last_loss

    def _learn_from(self, x: Any, target: Any, weight: float) -> Tensor:
        loss = self.experiment.loss(x, target)
        if loss.requires_grad:
            with _checks.full_precision(self.device):  # Lightning's autocast covers the whole step
                self.manual_backward(loss * weight)
        return loss.detach()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.longest_gradient is not None:
            torch.nn.utils.clip_grad_norm_(self.parameters(), self.longest_gradient)

    def on_train_batch_end(self, *_: Any) -> None:
        is_last = self.steps == self.batches.total
        is_due = is_last or self.steps % self.evaluate_every == 0
        if self.watched:
            loop_state.settle_last_validation(self.trainer, is_due, is_last)
        elif is_due:  # Lightning's validation loop and self.log can cost as much as two small steps
            self._validate()

    def validation_step(self, _: int) -> None:
        self._validate()
        # Lightning gives "step" to the loggers as their step.
        for name, value in self.history[-1].items():
            self.log(name, float(value), prog_bar=name in self.headline, batch_size=1)

    def _validate(self) -> None:
        with self.evaluating():
            metrics = self._note(self.experiment.validate())
        self._keep_if_best(metrics)

    def _note(self, found: Metrics) -> Metrics:
        """Add a point to the curves, with the latest loss."""
        metrics = {name: float(value) for name, value in found.items()} | {"fit/loss": float(self.last_loss)}
        self.history.append({"step": self.steps, "epoch": self.steps / self.batches.per_epoch, **metrics})
        self.headline = dict([next(iter(metrics.items()))])
        return metrics

    def _keep_if_best(self, metrics: Metrics) -> None:
        monitor, patience = self.experiment.monitor, self.cfg.trainer.patience
        if monitor is None:
            return
        if monitor not in metrics:
            raise ValueError(f"monitor is {monitor!r}, but validate gives {', '.join(metrics)}")
        sign = -1 if self.experiment.maximize else 1
        if not self.best or sign * metrics[monitor] < sign * self.best["score"] or math.isnan(self.best["score"]):
            self.best = {"score": metrics[monitor], "step": self.steps, "model": copy.deepcopy(self.model.state_dict())}
        if patience is not None and self.steps - self.best["step"] >= patience * self.batches.per_epoch:
            self.out_of_patience = self.trainer.should_stop = True

    def finished(self) -> bool:
        return self.out_of_patience or self.steps >= self.batches.total

    def progress(self) -> dict[str, Any]:
        return {
            "step": self.steps,
            "stopped_early": self.out_of_patience,
            "state_dict": self.model.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "rule": None if self.rule is None else self.rule.state_dict(),
            "history": self.history,
            "best": self.best,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.model.load_state_dict(saved["state_dict"])
        self.optimizer.load_state_dict(saved["optimizer"])
        if self.rule is not None:
            self.rule.load_state_dict(saved["rule"])
        self.batches.next_step, self.out_of_patience = int(saved["step"]), bool(saved["stopped_early"])
        self.history, self.best = list(saved["history"]), dict(saved["best"])
