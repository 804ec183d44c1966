"""Stopping after the step in which a signal came."""

import signal
import threading
from typing import Any

import lightning
import torch

from convexsnn._distributed import sum_over_ranks

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Signals(lightning.Callback):
    """``received`` is the signal that stopped the training, or 0. ``out_of_time`` is set by SLURM's warning."""

    def __init__(self, out_of_time: threading.Event) -> None:
        self.out_of_time, self.received = out_of_time, 0
        self._previous = {number: signal.getsignal(number) for number in _SIGNALS}

    def _on_signal(self, number: int, _: Any) -> None:
        if self.received == number == signal.SIGINT:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self.received = number

    def on_train_start(self, *_: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                signal.signal(number, self._on_signal)

    def on_train_batch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule, *_: Any) -> None:
        signalled, warned = bool(self.received), self.out_of_time.is_set()
        if trainer.world_size > 1:  # one rank's signal stops them all
            signalled, warned = sum_over_ranks(torch.tensor([signalled, warned], device=module.device).int()) > 0
        if warned:
            self.out_of_time.set()
        if signalled or warned:
            self.received = self.received or (signal.SIGUSR1 if warned else signal.SIGTERM)
            trainer.should_stop = True

    def close(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in self._previous.items():
                signal.signal(number, handler)
