"""Label each step of an electrocardiogram with its part of the heartbeat."""

import torch
from omegaconf import DictConfig

from convexsnn import _checks
from convexsnn.training.experiment import Figures, Metrics
from convexsnn.training.experiments.common import held_back
from convexsnn.training.experiments.sequences import qt_database, variations
from convexsnn.training.experiments.sequences.data import NO_LABEL, Labelled
from convexsnn.training.experiments.sequences.labelling import Labelling


class ECG(Labelling):
    """A step without a label counts as class 0, as in the published figures."""

    adaptation_power = 2.0  # chosen on training records that were held back

    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        _checks.below_one("data.stretch", cfg.data.stretch)
        _checks.below_one("data.swap_leads", cfg.data.swap_leads)
        train, test = qt_database.load(cfg.data.root, cfg.data.download)
        if not (train.published and test.published):
            self.warnings.append(f"The files in {cfg.data.root} do not have the checksums of the published ones.")
        known = Labelled(train.x, train.y.argmax(2))
        held, kept = held_back(len(known.x), validation=cfg.data.validation)
        self.labelled = test.y.any(2)
        classes = [str(label) for label in range(qt_database.CLASSES)]
        self.begin(known.items(kept), known.items(held), Labelled(test.x, test.y.argmax(2)), classes, each_step=True)

    def varied(self, data: Labelled) -> Labelled:
        settings = self.cfg.data
        if settings.stretch:
            data = variations.stretched(data, settings.stretch)
        return variations.with_leads_swapped(data, settings.swap_leads)

    def test(self) -> tuple[Metrics, Figures]:
        metrics, figures = super().test()
        if self.labelled.any():
            labels = torch.where(self.labelled, self.test_data.labels, NO_LABEL)
            metrics["test/labelled_accuracy"] = self.judge(Labelled(self.test_data.x, labels)).accuracy
        return metrics, figures
