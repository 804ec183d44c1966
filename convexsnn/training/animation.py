"""The animation of a run, for an experiment that can draw a frame."""

import copy
from pathlib import Path
from typing import Any

import lightning

from convexsnn import _files
from convexsnn.training.experiment import Experiment
from convexsnn.training.learner import Learner

_FRAMES = 40  # at most. They lie closer at the start, where the weights move most.
_FRAME_TIME, _LAST_FRAME_TIME = 150, 2000  # in milliseconds


def is_animated(experiment: Experiment) -> bool:
    return type(experiment).animation_frame is not Experiment.animation_frame


class Snapshots(lightning.Callback):
    """Keeps the weights at some steps. They are its state, so that a resumed run has them too."""

    def __init__(self, learner: Learner) -> None:
        self.learner = learner
        self.steps = {round((learner.batches.total + 1) ** (k / (_FRAMES - 1))) - 1 for k in range(_FRAMES)}
        self.weights: dict[int, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"weights": self.weights}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.weights = dict(state["weights"])

    def on_train_batch_start(self, *_: Any) -> None:
        if self.learner.steps in self.steps:
            self.weights[self.learner.steps] = copy.deepcopy(self.learner.model.state_dict())

    def save(self, path: Path) -> None:
        """It ends with the model as it is, and leaves it so."""
        learner = self.learner
        last = copy.deepcopy(learner.model.state_dict())
        kept_at = learner.best.get("step", learner.steps)
        earlier = sorted((step, weights) for step, weights in self.weights.items() if step < kept_at)
        frames = []
        for step, weights in [*earlier, (kept_at, last)]:
            learner.model.load_state_dict(weights)
            frames.append(learner.experiment.animation_frame(step))
        first, *others = frames
        times = [_FRAME_TIME] * len(others) + [_LAST_FRAME_TIME]
        path.parent.mkdir(exist_ok=True)
        with _files.atomic(path) as file:
            first.save(file, format="GIF", save_all=True, append_images=others, duration=times, loop=0)
