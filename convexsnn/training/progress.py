"""Lightning's progress bar, stretched over the whole run."""

import contextlib
import sys
from typing import Any

from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm

from convexsnn.training.learner import Learner


class RunProgressBar(TQDMProgressBar):
    """An epoch can be a single step, so a bar for each would show nothing, and be redrawn hundreds of times."""

    def __init__(self, learner: Learner) -> None:
        super().__init__()
        self.learner = learner

    def init_train_tqdm(self) -> Tqdm:
        batches, name = self.learner.batches, self.learner.cfg.name
        options = {"unit": "step", "mininterval": 0.5, "disable": self.is_disabled, "file": sys.stderr}
        return Tqdm(desc=name, total=batches.total, initial=batches.next_step, **options)

    def init_validation_tqdm(self) -> Tqdm:
        return Tqdm(disable=True)

    def on_train_epoch_start(self, *_: Any) -> None:
        pass

    def on_train_epoch_end(self, *_: Any) -> None:
        pass

    def on_train_batch_end(self, *_: Any) -> None:
        self.train_progress_bar.set_postfix(self.learner.headline, refresh=False)
        self.train_progress_bar.update()

    def on_validation_end(self, *_: Any) -> None:
        self.reset_dataloader_idx_tracker()

    def on_train_end(self, *_: Any) -> None:
        self.train_progress_bar.set_postfix(self.learner.headline, refresh=False)
        self.train_progress_bar.close()

    def on_exception(self, *_: Any) -> None:
        with contextlib.suppress(TypeError):  # there is no bar before the training starts
            self.train_progress_bar.close()
