"""The rows of a fit in standard units, dealt into folds, with the line that each fit starts from."""

from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.regression import line, losses
from convexsnn.regression.options import Options

FOLDS = 5
_TINY = 1e-100  # keeps a ratio of two losses finite, where both are 0
NEVER_HELD = -1
ALL_ROWS = -1  # the place of the group that leaves out nothing
LEAST_ROWS = 2 * FOLDS  # with fewer, nothing but the line is tried
_MOST_CROSS_VALIDATED = 10_000  # rows. Beyond it, one fold chooses as well as five.
_MOST_HELD = 20_000
_CONSTANT = 1e-14  # a relative deviation that is only rounding
_LEAST_UNIT = 1e-9  # of the target's deviation, for data that lie on a line
_WILD = 1000  # widths of the target. Beyond it only a value's side counts for a quantile, and its size would harm.
_REPEATED_DESIGN = 1.5  # distinct rows for each distinct x


class Scaling(NamedTuple):
    centre: Array
    deviation: Array  # 0 for a constant column

    @staticmethod
    def of(values: Array, weights: Array) -> "Scaling":
        size = np.maximum(np.abs(values).max(0), np.finfo(float).tiny)  # so that no square overflows
        shrunk = values / size
        centre = shrunk[0] + np.average(shrunk - shrunk[0], 0, weights)
        deviation = np.sqrt(np.average((shrunk - centre) ** 2, 0, weights))
        return Scaling(centre * size, np.where(deviation > _CONSTANT, deviation * size, 0))

    @property
    def factor(self) -> Array:
        return np.divide(1, self.deviation, out=np.zeros_like(self.deviation), where=self.deviation > 0)

    def standard(self, values: Array) -> Array:
        return (values - self.centre) * self.factor

    def design(self, values: Array) -> Array:
        """In standard units, and with a last column of ones."""
        return np.column_stack([self.standard(values), np.ones(len(values))])


def _merged(x: Array, y: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Equal rows as one, so that neither their order nor a copy in another fold can change the fit."""
    rows = np.column_stack([x, y])[weights > 0]
    order = np.lexsort(rows.T[::-1])
    rows, weights = rows[order], weights[weights > 0][order]
    differs = rows[1:] != rows[:-1]
    firsts = np.flatnonzero(np.r_[True, differs.any(1)])
    rows, weights = rows[firsts], np.add.reduceat(weights, firsts)
    # With a few levels of x and of y, equal rows are separate observations, and each fold needs its share of them.
    if len(rows) >= _REPEATED_DESIGN * (1 + differs[:, :-1].any(1).sum()):
        copies = weights.clip(1, 10 * FOLDS).astype(int)
        rows, weights = rows.repeat(copies, axis=0), (weights / copies).repeat(copies)
    return rows[:, :-1], rows[:, -1], weights


def _bulk(y: Array) -> tuple[float, float]:
    """The middle and the width of most values. Each counts once, or many zeros would leave no width."""
    low, middle, high = np.quantile(np.unique(y), [0.1, 0.5, 0.9])
    return middle, high - low


class Problem:
    """A *group* of fits leaves out the fold of its own number. The last group leaves out nothing.

    Attributes:
        x: standardised, with a last column of ones. The rows that some group leaves out come first.
        y: standardised.
        lines: each group's linear fit, within the signs that were asked for.
        free_lines: the same without those signs.
        unit: the size of what the line leaves over, in which the planes are learned.
    """

    def __init__(self, x: Array, y: Array, weights: Array, options: Options, seed: int, validation: float) -> None:
        x, y, weights = _merged(x, y, weights)
        order = np.random.default_rng(seed).permutation(len(x))
        x, y, weights = x[order], y[order], weights[order] / weights.max()
        if options.quantile is not None:
            middle, width = _bulk(y)
            y = y.clip(middle - _WILD * width, middle + _WILD * width)
        self.options, self.weights = options, weights / weights.mean()
        self.inputs, self.output = Scaling.of(x, weights), Scaling.of(y[:, None], weights)
        self.x, self.y = self.inputs.design(x), self.output.standard(y[:, None])[:, 0]
        self.signs = np.append(options.signs, 0)
        self._deal(validation)
        self.lines = self._lines(self.signs)
        self.free_lines = self._lines(np.zeros_like(self.signs)) if self.signs.any() else self.lines
        misses = self.held_misses(self.lines)
        spread = losses.mean(misses - np.median(misses), self.held_weights, None) ** 0.5
        if options.quantile is not None:
            spread = min(spread, _bulk(self.y)[1] / 4)  # about a deviation, if there are no wild values
        self.unit = max(spread, _LEAST_UNIT)

    def _deal(self, validation: float) -> None:
        rows = len(self.x)
        self.folds, self.held = min(FOLDS, rows), rows
        if rows > _MOST_CROSS_VALIDATED:
            self.folds, self.held = 1, min(max(round(validation * rows), 1), _MOST_HELD)
        self.fold = np.full(rows, NEVER_HELD)
        self.fold[: self.held] = np.arange(self.held) % self.folds
        self.held_weights = self.weights[: self.held]

    def _lines(self, signs: Array) -> Array:
        kept = [(self.fold != group) | (len(self.x) == 1) for group in range(self.folds + 1)]
        return np.stack([line.fit(self.x[k], self.y[k], self.weights[k], signs, self.options.quantile) for k in kept])

    def held_misses(self, lines: Array) -> Array:
        """For each row that is left out, its target less the line of the group that left it out."""
        held = slice(self.held)
        return self.y[held] - (self.x[held] * lines[self.fold[held]]).sum(1)

    def held_loss(self, misses: Array) -> Array:
        """Of each row that is left out, once a quantile is calibrated."""
        quantile = self.options.quantile
        return losses.of_each(misses - losses.calibration(misses, self.held_weights, quantile), quantile)

    def score(self, misses: Array) -> float:
        return float(np.average(self.held_loss(misses), weights=self.held_weights))

    def score_ratio(self, misses: Array, others: Array) -> float:
        return (self.score(misses) + _TINY) / (self.score(others) + _TINY)

    def standard_errors(self, misses: Array, others: Array) -> float:
        """By how many the loss of ``misses`` exceeds that of ``others``, on the same rows."""
        excess = (self.held_loss(misses) - self.held_loss(others)) * self.held_weights
        return float(excess.mean() / max(excess.std() / len(excess) ** 0.5, _TINY))
