"""What the training loop needs from an experiment."""

import math
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from PIL.Image import Image
from torch import Tensor, nn
from torch.utils.data import Dataset

Metrics = dict[str, float]
Figures = dict[str, Figure]  # by their name in a logger; the last part names the file

_FACTORS = {
    "constant": lambda done: 1.0,
    "linear": lambda done: 1 - done,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "exponential": lambda done: math.exp(-0.75 * done),  # the paper's exp(-0.001 epoch) over 750 epochs
}


class Schedule(NamedTuple):
    """How rates fall over a run."""

    shape: str  # rule.schedule
    steps: int  # of the whole run

    def done(self, step: int) -> float:
        """The share of the run that lies before ``step``."""
        return step / max(self.steps, 1)

    def factor(self, step: int) -> float:
        """What a rate is multiplied by at ``step``."""
        return float(_FACTORS[self.shape](self.done(step)))


class Experiment:
    """Data, a model, and how to judge it.

    A subclass sets ``model`` in its constructor, and either ``x`` and ``target`` or a ``dataset``. It defines
    ``loss``, ``validate`` and ``test``. Torch is seeded before the constructor and before each step. A checkpoint
    holds the model, the optimizer and the rule, so keep nothing else that changes during training.

    Attributes:
        cfg: the run's configuration.
        model: the module to train.
        x: the training inputs, one row an example. Without these or a ``dataset``, only ``test`` runs.
        target: their targets. Every tensor attribute is moved to the run's device.
        dataset: in place of those two, a map-style torch ``Dataset`` of ``(x, target)``. Torch, NumPy and ``random``
            are seeded before each item is read, so it may augment with any of them.
        collate: a function from a list of its items to a batch's ``(x, target)``. By default they are stacked.
        rule: what ``local_rule`` returned, for ``loss`` to call.
        monitor: a metric of ``validate``. The weights where it was lowest are kept, and ``trainer.patience`` uses it.
        maximize: True keeps those where it was highest.
        internal_metrics: metrics of ``validate`` that say nothing to a reader, and are left out of the plots.
        uses_gradients: False if a local rule does all the learning.
        metadata: strings to store in ``model.pt``.
        warnings: printed at the end of the run.
        arrays: saved as ``solution.npz``.
    """

    model: nn.Module
    rule: Any = None
    dataset: Dataset[Any] | None = None
    collate: Any = None
    monitor: str | None = None
    maximize: bool = False
    internal_metrics: tuple[str, ...] = ()
    uses_gradients: bool = True

    def __init__(self, cfg: DictConfig) -> None:
        self.cfg = cfg
        self.x, self.target = torch.empty(0), torch.empty(0)
        self.metadata: dict[str, str | list[str]] = {"experiment": cfg.name}
        self.warnings: list[str] = []
        self.arrays: dict[str, Tensor] = {}

    def loss(self, x: Tensor, target: Tensor) -> Tensor:
        """The mean loss of some rows. It is differentiated if it has a graph."""
        raise NotImplementedError

    def validate(self) -> Metrics:
        """Figures on held-out data, for the curves and the loggers. The first is shown on the progress bar."""
        raise NotImplementedError

    def test(self) -> tuple[Metrics, Figures]:
        """The final metrics and figures, by name. It runs on the CPU, without gradients."""
        raise NotImplementedError

    def local_rule(self, schedule: Schedule) -> Any:
        """A ``BoundaryRule`` or ``STDP`` that is to step with the optimizer. By default there is none."""
        return None

    def parameter_groups(self) -> list[dict[str, Any]]:
        """AdamW's groups, each with its ``lr`` before the schedule. By default, every parameter at ``rule.lr``."""
        return [{"params": [p for p in self.model.parameters() if p.requires_grad], "lr": self.cfg.rule.lr}]

    def progress_figures(self) -> Figures:
        """Figures to log a few times during training."""
        return {}

    def progress_metrics(self) -> Metrics:
        """Figures that are too costly for ``validate``. They are measured a few times, and only for a logger."""
        return {}

    def animation_frame(self, step: int) -> Image:
        """A picture of the model as it is. If you define this, the run leaves ``figures/learning.gif``."""
        raise NotImplementedError

    def export(self) -> nn.Module:
        """The module to save, if it is not ``model``: say, with the data's scaling built in."""
        return self.model


def dataset_of(experiment: Experiment) -> Any:
    """The ``dataset`` that it trains on, or None. Beside ``x``, or without a loss, that attribute is its own affair."""
    has_loss = type(experiment).loss is not Experiment.loss
    return experiment.dataset if has_loss and not len(experiment.x) else None


def training_items(experiment: Experiment) -> int:
    dataset = dataset_of(experiment)
    return len(experiment.x if dataset is None else dataset)


def move(experiment: Experiment, device: torch.device) -> None:
    """Move the model and every tensor attribute, so that no batch crosses to the device later."""
    experiment.model.to(device)
    tensors = {name: value.to(device) for name, value in vars(experiment).items() if isinstance(value, Tensor)}
    vars(experiment).update(tensors)
