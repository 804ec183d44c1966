"""Saving a run as it goes, so that it can go on exactly."""

import io
import sys
import time
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins import Precision
from omegaconf import OmegaConf

from convexsnn.training import checkpoint_file
from convexsnn.training.learner import Learner

_SECONDS_APART = 1  # an epoch can be a single step, and a save waits for the disk


def _is_plain(state: dict[str, Any]) -> bool:
    """Whether a checkpoint that holds ``state`` could be read without running code."""
    buffer = io.BytesIO()
    try:
        torch.save(state, buffer)
        torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    except Exception:
        return False
    return True


def state_key(name: str, callback: lightning.Callback) -> str:
    return f"{name}:{type(callback).__qualname__}"


class Checkpoints(lightning.Callback):
    """Saves at the end of an epoch and of the training, with the state of the user's callbacks."""

    def __init__(
        self, learner: Learner, callbacks: dict[str, lightning.Callback], states: dict[str, Any], tracker_id: str | None
    ) -> None:
        self.learner, self.states, self.tracker_id = learner, dict(states), tracker_id
        self.stateful: dict[str, lightning.Callback | Precision] = {
            state_key(name, callback): callback for name, callback in callbacks.items()
        }
        self._started, self._saved_at = False, -float("inf")

    def on_fit_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.stateful["precision"] = trainer.precision_plugin  # it has the gradients' scale
        for key, owner in self.stateful.items():
            if key in self.states:
                owner.load_state_dict(self.states[key])
        self._started = True

    def _gather_states(self) -> None:
        for key, owner in list(self.stateful.items()):
            state = owner.state_dict()
            if state and _is_plain(state):
                self.states[key] = state
            elif state:
                print(f"Warning: the state of {key} is more than plain data, and is not saved.", file=sys.stderr)
                del self.stateful[key]

    def save(self) -> None:
        if self._started:
            self._gather_states()
        cfg = self.learner.cfg
        content = {"config": OmegaConf.to_container(cfg), "tracker_id": self.tracker_id, "callbacks": self.states}
        checkpoint_file.write(Path(cfg.output_dir), {**content, **self.learner.progress()})
        self._saved_at = time.monotonic()

    def on_train_epoch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if trainer.is_global_zero and time.monotonic() - self._saved_at > _SECONDS_APART:
            self.save()

    def on_train_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if trainer.is_global_zero:
            self.save()
