"""Classify a user's sequences, or each of their steps."""

import math
import sys
import zlib

import torch
from omegaconf import DictConfig
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.layers.scaling import Compress
from convexsnn.training.configuration import is_main_process
from convexsnn.training.experiment import Figures, Metrics
from convexsnn.training.experiments.common import real
from convexsnn.training.experiments.sequences import baseline, reading, splitting, units
from convexsnn.training.experiments.sequences.data import NO_LABEL, Labelled
from convexsnn.training.experiments.sequences.labelling import Labelling

_STEPS, _LEAST_EPOCHS = 1500, 10  # the length of a run, unless trainer.max_epochs is given
_MOST_SCALED_BY = 2**23  # numbers that the scaling is estimated from; torch's quantile takes no more than twice that
_MOST_JUDGINGS = 60  # of the validation data in a run of that length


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
        if not isinstance(compress := settings.get("compress", True), bool):
            raise ValueError(f"data.compress must be true or false, got {compress!r}")
        ignore = None if settings.ignore is None else str(settings.ignore)
        # A run that began before there was a test_path must go on with the split that it began with.
        found = reading.read(settings.path, ignore, settings.get("test_path"), plain="test_path" not in settings)
        if is_main_process():  # now, and not after a run that the user would have stopped
            print(f"Read {settings.path} as {found.summary()}.", file=sys.stderr)
            for doubt in found.doubts:
                print(f"Warning: {doubt}.", file=sys.stderr)
        x, labels = found.data
        checksum = zlib.crc32(labels.numpy().data, zlib.crc32(x.numpy().data))
        for sides in (found.is_test, found.groups):
            checksum = checksum if sides is None else zlib.crc32(sides.tobytes(), checksum)
        if settings.checksum not in (None, checksum):
            raise ValueError(f"{settings.path} no longer holds the numbers that this run began with")
        settings.checksum = checksum
        test, validation, train = splitting.split(found, settings.test, settings.validation)
        scaling = nn.Sequential(*units.scaling(_some_steps(x, torch.from_numpy(found.lengths), train), compress))
        within = torch.arange(x.shape[1]) < torch.from_numpy(found.lengths)[:, None]

        def scaled(rows: Tensor) -> Labelled:
            pieces = [real(scaling(piece.x.double())) for piece in found.data.items(rows).pieces()]
            values = torch.cat(pieces).masked_fill_(~within[rows, :, None], 0)
            _checks.finite(**{f"x in {settings.path}, once scaled as the training items are,": values})
            return Labelled(values, labels[rows]).trimmed()

        self.begin(scaled(train), scaled(validation), scaled(test), found.classes, found.each_step)
        self.scaling = [*([nn.Flatten()] if found.frame else []), *scaling]
        self._note_obstacles_to_nir()
        self._note_unseen_classes()
        self._choose_length()

    def _note_obstacles_to_nir(self) -> None:
        """Before the run, since each takes another one."""
        keys = {
            "adaptation": "model.adaptation=false" * self.cfg.model.adaptation,
            "compressed features": "data.compress=false" * any(isinstance(part, Compress) for part in self.scaling),
        }
        if (obstacles := {cause: key for cause, key in keys.items() if key}) and is_main_process():
            causes, changes = " or ".join(obstacles), " ".join(obstacles.values())
            print(f"Note: this model cannot go to NIR, which has no {causes}. With {changes} it can.", file=sys.stderr)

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
