"""Classify a user's sequences, or each of their steps."""

import math
import sys
import zlib

import torch
from omegaconf import DictConfig
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.training.configuration import is_main_process
from convexsnn.training.experiment import Figures, Metrics
from convexsnn.training.experiments.common import held_back, real
from convexsnn.training.experiments.sequences import baseline, reading, units
from convexsnn.training.experiments.sequences.data import NO_LABEL, Labelled
from convexsnn.training.experiments.sequences.labelling import Labelling

_STEPS, _LEAST_EPOCHS = 1500, 10  # the length of a run, unless trainer.max_epochs is given
_MOST_SCALED_BY = 2**23  # numbers that the scaling is estimated from; torch's quantile takes no more than twice that
_MOST_JUDGINGS = 60  # of the validation data in a run of that length


def _split_by_class(classes: Tensor, test: float, validation: float) -> tuple[Tensor, ...]:
    """As ``held_back``, but each part has its share of each class, and the training part has every class."""
    sizes = [len(part) for part in held_back(len(classes), test=test, validation=validation)]
    progress = torch.empty(len(classes))  # of each item through its class, in a random order
    for label in classes.unique():
        (members,) = (classes == label).nonzero().T
        order = torch.randperm(len(members))
        progress[members] = torch.where(order == len(members) - 1, 1, (order + torch.rand(())) / len(members))
    if sizes[-1] < len(classes.unique()):
        raise ValueError("Holding back data.test and data.validation leaves fewer items to train on than classes")
    return progress.argsort().split(sizes)


def _some_steps(x: Tensor, lengths: Tensor, rows: Tensor) -> Tensor:
    """``(steps, K)``, at random from within those items."""
    item, step = (torch.arange(x.shape[1]) < lengths[rows, None]).nonzero().T
    chosen = torch.randperm(len(item))[: max(_MOST_SCALED_BY // x.shape[2], 1)]
    return x[rows[item[chosen]], step[chosen]]


class OwnSequences(Labelling):
    # Strong adaptation cancels a slow or steady input. The ECG does not have one, but spike rates and spectra do.
    adaptation_power = 4.0
    constants_pace = 0.3

    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        settings = cfg.data
        _checks.number("data.noise", settings.noise)
        found = reading.read(settings.path, None if settings.ignore is None else str(settings.ignore))
        if is_main_process():  # now, and not after a run that the user would have stopped
            print(f"Read {settings.path} as {found.summary()}.", file=sys.stderr)
            for doubt in found.doubts:
                print(f"Warning: {doubt}.", file=sys.stderr)
        x, labels = found.data
        checksum = zlib.crc32(labels.numpy().data, zlib.crc32(x.numpy().data))
        if settings.checksum not in (None, checksum):
            raise ValueError(f"{settings.path} no longer holds the numbers that this run began with")
        settings.checksum = checksum
        if found.each_step:
            test, validation, train = held_back(len(x), test=settings.test, validation=settings.validation)
        else:
            test, validation, train = _split_by_class(labels[:, 0], settings.test, settings.validation)
        scaling = nn.Sequential(*units.scaling(_some_steps(x, torch.from_numpy(found.lengths), train)))
        within = torch.arange(x.shape[1]) < torch.from_numpy(found.lengths)[:, None]

        def scaled(rows: Tensor) -> Labelled:
            pieces = [real(scaling(piece.x.double())) for piece in found.data.items(rows).pieces()]
            values = torch.cat(pieces).masked_fill_(~within[rows, :, None], 0)
            _checks.finite(**{f"x in {settings.path}, once scaled as the training items are,": values})
            return Labelled(values, labels[rows]).trimmed()

        self.begin(scaled(train), scaled(validation), scaled(test), found.classes, found.each_step)
        self.scaling = list(scaling)
        self._note_unseen_classes()
        self._choose_length()

    def _note_unseen_classes(self) -> None:
        counts = torch.bincount(self.target[self.target != NO_LABEL], minlength=len(self.classes))
        if unseen := [name for name, count in zip(self.classes, counts, strict=True) if not count]:
            self.warnings.append(f"No training item has the class {' or '.join(unseen)}, so it was not learned.")

    def _choose_length(self) -> None:
        trainer = self.cfg.trainer
        if trainer.max_epochs is None:
            per_epoch = math.ceil(len(self.x) / (self.cfg.data.batch_size * trainer.accumulate_grad_batches))
            trainer.max_epochs = max(_STEPS // per_epoch, _LEAST_EPOCHS)
        if trainer.evaluate_every is None:
            trainer.evaluate_every = max(trainer.max_epochs // _MOST_JUDGINGS, 1)

    def varied(self, data: Labelled) -> Labelled:
        x, labels = data.trimmed()
        noise = self.cfg.data.noise
        return Labelled(x + noise * torch.randn_like(x) if noise else x, labels)

    def test(self) -> tuple[Metrics, Figures]:
        metrics, figures = super().test()
        train = Labelled(self.x, self.target)
        linear = baseline.linear_accuracy(train, self.test_data, len(self.classes), self.each_step)
        if metrics["test/accuracy"] <= metrics["test/baseline_accuracy"] or metrics["test/accuracy"] < linear:
            self.warnings.append(
                "The network is no better than a baseline: the commonest class, or a linear classifier."
            )
        return {"test/accuracy": metrics["test/accuracy"], "test/linear_accuracy": linear, **metrics}, figures
