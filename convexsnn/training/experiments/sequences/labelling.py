"""The network, the loss and the judging that ``ecg`` and ``sequences`` share."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from convexsnn import penalties
from convexsnn.layers import Stack
from convexsnn.training.experiment import Experiment, Figures, Metrics
from convexsnn.training.experiments.common import confusion_figure, real
from convexsnn.training.experiments.sequences import figures, network
from convexsnn.training.experiments.sequences.data import NO_LABEL, Labelled

_DECAY_PACE = 0.15  # of rule.lr: useful decays span about that much of the range from 0 to 1


class Judged(NamedTuple):
    confusion: Tensor  # counts, (true class, predicted class)
    brier: float  # the mean squared error of the probabilities
    rates: Tensor  # spikes a step, (layers, N)

    @property
    def accuracy(self) -> float:
        return int(self.confusion.trace()) / int(self.confusion.sum())


class Labelling(Experiment):
    """A subclass calls ``begin`` with data that are scaled already."""

    model: Stack
    monitor = "fit/brier"  # smoother than the accuracy on few items, and unlike the cross-entropy it is bounded
    adaptation_power: float  # see network.build
    constants_pace = 1.0  # of rule.lr, for biases and adaptation

    def begin(self, train: Labelled, validation: Labelled, test: Labelled, classes: list[str], each_step: bool) -> None:
        self.x, self.target = train
        self.x_validation, self.labels_validation = validation
        self.test_data, self.classes, self.each_step = test, classes, each_step
        self.labels_an_item = float((train.labels != NO_LABEL).sum() / len(train.x)) if each_step else 1.0
        self.metadata.update(classes=classes, labels="each step" if each_step else "each item")
        self.model = network.build(self.cfg.model, train.x.shape[-1], len(classes), self.adaptation_power)
        self.scaling: list[nn.Module] = []  # from the user's units to those of the data here

    def parameter_groups(self) -> list[dict[str, Any]]:
        named, lr = dict(self.model.named_parameters()), self.cfg.rule.lr
        weights = [named.pop(name) for name in list(named) if name.endswith("weight")]
        decays = [named.pop(name) for name in list(named) if name.endswith(("raw_decay", "raw_synapse"))]
        return [
            {"params": weights, "lr": lr},
            {"params": decays, "lr": _DECAY_PACE * lr, "weight_decay": 0.0},
            {"params": list(named.values()), "lr": self.constants_pace * lr, "weight_decay": 0.0},
        ]

    def varied(self, data: Labelled) -> Labelled:
        """A batch as training is to see it."""
        return data

    def _run(self, data: Labelled) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The scores ``(rows, classes)`` of each step or each item, their labels, and each layer's spikes."""
        run = self.model.simulate(real(data.x.transpose(0, 1).contiguous()), record=())
        labels = data.labels.T
        if self.each_step:
            return run.output.flatten(0, 1), labels.flatten(), run.spikes
        within = (labels != NO_LABEL)[..., None]
        return (run.output * within).sum(0) / within.sum(0), labels[0], run.spikes

    def loss(self, x: Tensor, target: Tensor) -> Tensor:
        scores, labels, spikes = self._run(self.varied(Labelled(x, target)))
        # Classes first is several times faster on a CPU, when they are few.
        total = nn.functional.cross_entropy(scores.T[None], labels[None], reduction="sum")
        loss = total / (len(x) * self.labels_an_item)  # a divisor that does not depend on how a batch is shared out
        weight = self.cfg.model.rate_penalty
        return loss + weight * penalties.firing_rate(spikes) if weight else loss

    def judge(self, data: Labelled) -> Judged:
        classes = len(self.classes)
        confusion, squares, fired, steps = data.labels.new_zeros(classes**2), 0.0, [], 0
        for piece in data.pieces():
            scores, labels, spikes = self._run(piece)
            scores, labels = scores[labels != NO_LABEL], labels[labels != NO_LABEL]
            confusion += torch.bincount(classes * labels + scores.argmax(1), minlength=classes**2)
            squares += float((scores.softmax(1) - nn.functional.one_hot(labels, classes)).square().sum())
            counted = piece.labels.T != NO_LABEL
            fired.append(torch.stack([layer[counted].sum(0) for layer in spikes]))
            steps += int(counted.sum())
        return Judged(confusion.reshape(classes, -1), squares / int(confusion.sum()), torch.stack(fired).sum(0) / steps)

    def validate(self) -> Metrics:
        judged = self.judge(Labelled(self.x_validation, self.labels_validation))
        return {"fit/accuracy": judged.accuracy, "fit/brier": judged.brier, **_activity(judged.rates)}

    @torch.no_grad()
    def _raster(self, item: Labelled) -> Figures:
        x, labels = item.trimmed()
        run = self.model.simulate(real(x.transpose(0, 1)), record=())
        return {"activity/raster": figures.raster(x[0], run, labels[0], self.classes, self.each_step)}

    def progress_figures(self) -> Figures:
        training = self.model.training
        self.model.eval()
        found = self._raster(Labelled(self.x_validation[:1], self.labels_validation[:1]))
        self.model.train(training)
        return found

    def export(self) -> nn.Module:
        return Stack(
            *self.scaling, *(layer for layer in copy.deepcopy(self.model) if not isinstance(layer, nn.Dropout))
        )

    def test(self) -> tuple[Metrics, Figures]:
        judged = self.judge(self.test_data)
        seen = self.target if self.each_step else self.target[:, 0]
        commonest = torch.bincount(seen[seen != NO_LABEL]).argmax()
        metrics = {
            "test/accuracy": judged.accuracy,
            "test/baseline_accuracy": int(judged.confusion[commonest].sum()) / int(judged.confusion.sum()),
            "test/items": len(self.test_data.x),
            **_activity(judged.rates),
        }
        counted = "test steps" if self.each_step else "test items"
        return metrics, {
            "fit/confusion": confusion_figure(judged.confusion, self.classes, counted),
            "activity/firing_rates": figures.firing_rates(judged.rates),
            **self._raster(self.test_data.items(slice(1))),
        }


def _activity(rates: Tensor) -> Metrics:
    return {"activity/firing_rate": float(rates.mean()), "activity/silent": float((rates == 0).double().mean())}
