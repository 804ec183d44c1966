"""The Lightning module: one training step, for gradients and local rules alike."""

import copy
import math
from typing import Any

import lightning
import torch
from torch import Tensor

from convexsnn.errors import RunawayError
from convexsnn.training.batches import Batches
from convexsnn.training.experiments.base import Experiment

_SCHEDULES = {
    "constant": lambda done: 1.0,
    "linear": lambda done: 1 - done,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "exponential": lambda done: math.exp(-0.75 * done),  # the paper's exp(-0.001 epoch) over 750 epochs
}


class Learner(lightning.LightningModule):
    """Holds all that changes during training, which ``progress`` and ``restore`` carry across a pause."""

    def __init__(self, experiment: Experiment, batches: Batches) -> None:
        super().__init__()
        # Under DDP an automatic step must return a loss, and a local rule has none.
        self.automatic_optimization = False
        self.experiment, self.batches, self.model = experiment, batches, experiment.model
        self.settings = experiment.cfg.rule
        self.rule = experiment.local_rule(self._factor, lambda step: step / max(batches.total, 1))
        groups = experiment.parameter_groups()
        self.base_rates = [group["lr"] for group in groups]
        decay = self.settings.get("weight_decay", 0.0)
        self.optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=decay, fused=True)
        self.steps = 0
        self.history: list[dict[str, float]] = []
        self.best: dict[str, Any] = {}

    def _factor(self, step: int) -> float:
        return float(_SCHEDULES[self.settings.schedule](step / max(self.batches.total, 1)))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.rule is not None:
            self.rule.attach(self.optimizer)
        self.optimizer.load_state_dict(self.optimizer.state_dict())  # moves restored moments to the device
        return self.optimizer

    def on_fit_start(self) -> None:
        self.experiment.move_to(self.device)
        self.model.train()

    def training_step(self, batch: tuple[int, Tensor]) -> None:
        step, rows = batch
        shares = rows.tensor_split(self.trainer.world_size)
        mine = shares[self.global_rank]
        self.batches.seed_step(step, sum(map(len, shares[: self.global_rank])))
        x, target = self.experiment.batch(mine)
        for group, rate in zip(self.optimizer.param_groups, self.base_rates, strict=True):
            group["lr"] = rate * self._factor(step)
        self.optimizer.zero_grad()
        loss = self.experiment.loss(x, target, self.rule)
        if loss.requires_grad:
            self.manual_backward(loss * (len(mine) * len(shares) / len(rows)))  # DDP averages the ranks evenly
        self.last_loss = loss.detach()
        self.optimizers().step()  # type: ignore[union-attr]
        if not torch.stack([self.last_loss, *(p.detach().sum() for p in self.parameters())]).sum().isfinite():
            raise RunawayError("The loss or the weights are no longer finite.")
        self.steps = step + 1

    def note(self, metrics: dict[str, float]) -> bool:
        """Keep a row of the curves, and the weights if they are the best. True means it is time to stop."""
        self.history.append({"step": self.steps, "epoch": self.steps / self.batches.per_epoch, **metrics})
        monitor, patience = self.experiment.monitor, self.experiment.cfg.trainer.patience
        if monitor is None:
            return False
        if not self.best or metrics[monitor] < self.best["score"]:
            self.best = {"score": metrics[monitor], "step": self.steps, "model": copy.deepcopy(self.model.state_dict())}
        return patience is not None and self.steps - self.best["step"] >= patience * self.batches.per_epoch

    def progress(self) -> dict[str, Any]:
        return {
            "step": self.steps,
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
        self.steps = self.batches.first = int(saved["step"])
        self.history, self.best = list(saved["history"]), dict(saved["best"])
