"""The Lightning module: one training step, for gradients and local rules alike."""

import copy
from typing import Any

import lightning
import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.errors import RunawayError
from convexsnn.ops.deferred import deferred_checks
from convexsnn.training import options
from convexsnn.training.batches import Batch, Batches
from convexsnn.training.experiment import Experiment, Metrics, Schedule, move


class Learner(lightning.LightningModule):
    """Holds all that changes during training, which ``progress`` and ``restore`` carry across a pause."""

    def __init__(self, experiment: Experiment) -> None:
        super().__init__()
        # Under DDP an automatic step must return a loss, and a local rule has none.
        self.automatic_optimization = False
        self.experiment, self.model, self.cfg = experiment, experiment.model, experiment.cfg
        settings = self.cfg.trainer
        rows_a_step = self.cfg.data.batch_size * settings.accumulate_grad_batches
        self.batches = Batches(len(experiment.x), rows_a_step, settings.max_epochs, self.cfg.seed)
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
        self.headline: Metrics = {}  # for the progress bar
        self.best: dict[str, Any] = {}
        self.out_of_patience = False
        self.watched = True  # by a callback or a logger of the user's

    @property
    def steps(self) -> int:
        return self.batches.next_step

    def train_dataloader(self) -> Batches:
        return self.batches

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
        loop: Any = self.trainer.fit_loop
        epochs = self.steps // self.batches.per_epoch
        # Callbacks read these as trainer.current_epoch and trainer.global_step.
        loop.epoch_progress.current.processed = loop.epoch_progress.current.completed = epochs
        loop.epoch_loop.manual_optimization.optim_step_progress.total.completed = self.steps
        loop.epoch_loop.on_load_checkpoint({"_batches_that_stepped": self.steps})  # and this is their loggers' step
        self._set_rates()

    def _set_rates(self) -> None:
        """Those of the next step, which callbacks read before it begins."""
        for group, rate in zip(self.optimizer.param_groups, self.base_rates, strict=True):
            group["lr"] = rate * self.schedule.factor(self.steps)

    def training_step(self, batch: Batch) -> Tensor:
        shares = batch.rows.tensor_split(self.trainer.world_size)
        self.batches.seed_step(batch.step, skip=sum(map(len, shares[: self.global_rank])))
        self.optimizer.zero_grad()
        pieces = min(self.pieces, *map(len, shares))  # as many on every rank
        mine, mean_share = shares[self.global_rank], len(batch.rows) / len(shares)  # DDP averages the ranks evenly
        with deferred_checks():  # it is left before the weights change
            losses = [
                self._learn_from(rows, mean_share) * (len(rows) / len(mine)) for rows in mine.tensor_split(pieces)
            ]
        self.last_loss = torch.stack(losses).sum()
        self.optimizers().step()  # type: ignore[union-attr]
        if not _checks.all_finite(torch.stack([self.last_loss, *(p.detach().sum() for p in self.parameters())])):
            raise RunawayError("The loss or the weights are no longer finite.")
        self.batches.next_step = batch.step + 1
        self._set_rates()
        return self.last_loss

    def _learn_from(self, rows: Tensor, mean_share: float) -> Tensor:
        loss = self.experiment.loss(self.experiment.x[rows], self.experiment.target[rows])
        if loss.requires_grad:
            with _checks.full_precision(self.device):  # Lightning's autocast covers the whole step
                self.manual_backward(loss * (len(rows) / mean_share))
        return loss.detach()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.longest_gradient is not None:
            torch.nn.utils.clip_grad_norm_(self.parameters(), self.longest_gradient)

    def on_train_batch_end(self, *_: Any) -> None:
        """Validation goes by the run's own steps. Lightning counts from where this process began."""
        due = self.steps % self.evaluate_every == 0 or self.steps == self.batches.total
        self.trainer.limit_val_batches = int(due and self.watched)
        if due and not self.watched:  # Lightning's validation loop and self.log can cost as much as two small steps
            self.model.eval()
            self._validate()
            self.model.train()

    def validation_step(self, _: int) -> None:
        self._validate()
        # Lightning gives "step" to the loggers as their step.
        for name, value in self.history[-1].items():
            self.log(name, float(value), prog_bar=name in self.headline, batch_size=1)

    @torch.no_grad()
    def _validate(self) -> None:
        self.batches.seed_step(self.steps, 0)  # every rank gets the same figures, and so stops at the same step
        with _checks.full_precision(self.device):  # as the saved model will run
            found = {**self.experiment.validate(), "fit/loss": float(self.last_loss)}
        metrics = {name: float(value) for name, value in found.items()}
        self.history.append({"step": self.steps, "epoch": self.steps / self.batches.per_epoch, **metrics})
        self.headline = dict([next(iter(metrics.items()))])
        self._keep_if_best(metrics)

    def _keep_if_best(self, metrics: Metrics) -> None:
        monitor, patience = self.experiment.monitor, self.cfg.trainer.patience
        if monitor is None:
            return
        if monitor not in metrics:
            raise ValueError(f"monitor is {monitor!r}, but validate gives {', '.join(metrics)}")
        if not self.best or metrics[monitor] < self.best["score"]:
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
