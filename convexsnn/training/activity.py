"""A Lightning callback that logs what the spiking layers of any model do."""

import warnings
from collections.abc import Callable
from typing import Any

import lightning
import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.analysis.use import spiking_layers
from convexsnn.layers import observing
from convexsnn.training.loggers import log_histograms


class _Tally:
    """Of one layer."""

    def __init__(self) -> None:
        self.rates: Tensor | None = None  # summed over the items
        self.spikes: Tensor | float = 0.0
        self.items = 0

    def add(self, rates: Tensor, time: float) -> None:
        summed = rates.sum(0, dtype=torch.float32)
        if self.rates is not None and self.rates.shape != summed.shape:  # as for images of another size
            self.rates, self.spikes, self.items = None, 0.0, 0
        self.rates = summed if self.rates is None else self.rates + summed
        self.spikes = self.spikes + summed.sum() * time
        self.items += len(rates)


class SpikingActivity(lightning.Callback):
    """Logs each spiking layer's dead neurons, its spikes an item and its firing rates, from the training batches.

    The names are ``spikes/<layer>/dead_share``, ``per_item`` and ``firing_rates``, with the layer's name in the module.
    The last is a histogram for wandb and TensorBoard, in spikes a second or a step. A trial's spikes are counted from
    ``settle`` on. The first batch is logged at step 0. Without a logger it does nothing.

    Args:
        every_n_steps: how often it logs.
        batches: how many steps before each of those it counts. A neuron is dead if it fired in none of them.
    """

    def __init__(self, every_n_steps: int = 50, batches: int = 8) -> None:
        _checks.count("every_n_steps", every_n_steps)
        _checks.count("batches", batches)
        self.every_n_steps = every_n_steps
        self.batches = batches
        self._tallies: dict[str, _Tally] = {}
        self._stops: list[Callable[[], None]] = []
        self._step = 0  # at the start of the present batch

    def _model(self, module: lightning.LightningModule) -> torch.nn.Module:
        return module

    def _next_logged(self, step: int) -> int:
        """The first step after this one at which it logs."""
        return (step // self.every_n_steps + 1) * self.every_n_steps

    def on_train_batch_start(self, trainer: lightning.Trainer, module: lightning.LightningModule, *_: Any) -> None:
        """Begin to observe, if this batch counts."""
        self._step = step = trainer.global_step
        is_counted = step == 0 or self._next_logged(step) - step <= self.batches
        if not (is_counted and trainer.loggers and trainer.is_global_zero):
            return
        for name, layer in spiking_layers(self._model(module)).items():
            tally = self._tallies.setdefault(name or "layer", _Tally())
            self._stops.append(observing.observe(layer, tally.add))

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        """Log, if that is due."""
        self._stop_observing()
        step = trainer.global_step
        is_due = step >= self._next_logged(self._step)
        if self._tallies and self._step == 0 < step:
            self._log(trainer, 0)
        if self._tallies and is_due:
            self._log(trainer, step)
        if is_due or (self._step == 0 < step and self.every_n_steps > self.batches):
            self._tallies = {}

    def on_exception(self, *_: Any) -> None:
        """Leave no layer observed."""
        self._stop_observing()

    def _stop_observing(self) -> None:
        while self._stops:
            self._stops.pop()()

    def _log(self, trainer: lightning.Trainer, step: int) -> None:
        metrics = {}
        histograms = {}
        for name, tally in self._tallies.items():
            if tally.rates is not None and tally.items:
                metrics[f"spikes/{name}/dead_share"] = float((tally.rates == 0).float().mean())
                metrics[f"spikes/{name}/per_item"] = float(tally.spikes) / tally.items
                histograms[f"spikes/{name}/firing_rates"] = tally.rates / tally.items
        if not metrics:
            self._saw_nothing()
            return
        for logger in trainer.loggers:
            logger.log_metrics(metrics, step)
        log_histograms(trainer.loggers, histograms, step)

    def _saw_nothing(self) -> None:
        warnings.warn("SpikingActivity saw no spiking layer run. It cannot see inside torch.compile.", stacklevel=2)
