"""Sequences with a class for each step, as the experiments hold them."""

from typing import NamedTuple

from torch import Tensor

NO_LABEL = -100  # for padding too. It is the label that torch's cross-entropy ignores.
_STEPS_A_PIECE = 2**16
_NUMBERS_A_PIECE = 2**24  # of its input, which is copied in float64


class Labelled(NamedTuple):
    """A class of a whole item stands at each of its steps, and so tells its length too."""

    x: Tensor  # (items, time, K)
    labels: Tensor  # (items, time)

    def items(self, rows: Tensor | slice) -> "Labelled":
        return Labelled(self.x[rows], self.labels[rows])

    def trimmed(self) -> "Labelled":
        """Without the steps after the last label of any item."""
        steps = int((self.labels != NO_LABEL).any(0).nonzero().max()) + 1
        return Labelled(self.x[:, :steps], self.labels[:, :steps])

    def pieces(self) -> list["Labelled"]:
        """Few enough steps each that the activity of a network on them fits in memory."""
        items = max(min(_STEPS_A_PIECE, _NUMBERS_A_PIECE // self.x.shape[2]) // self.x.shape[1], 1)
        return [Labelled(*piece) for piece in zip(self.x.split(items), self.labels.split(items), strict=True)]
