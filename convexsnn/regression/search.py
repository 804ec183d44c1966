"""Choosing a fit's size and its stopping point by cross-validation, in one run of training.

Every candidate trains on each fold's complement and on all rows, side by side. So the weights for all rows are at hand
at whichever step the folds find best.
"""

import itertools
import math
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn._arrays import Array, on_host
from convexsnn.regression import losses
from convexsnn.regression.candidate import Candidate, Size, Weights
from convexsnn.regression.options import SHAPES
from convexsnn.regression.planes import Planes
from convexsnn.regression.problem import ALL_ROWS, LEAST_ROWS, Problem

# These were chosen on a dozen tables of 60 to 2,000 rows. Halving or doubling one moves the errors by a few percent.
RATE = 0.1  # Adam's, before it falls linearly to 0
_SMALL = Size(terms=2, planes=2, sparsity=4.0)
_MEDIUM = Size(terms=4, planes=4, sparsity=1.5)
_LARGE = Size(terms=16, planes=4, sparsity=4.0, pace=2.5)
_SMOOTH = _MEDIUM._replace(blur=0.7)
_LEAST_FOR_LARGE, _MOST_FOR_SMOOTH = 256, 600  # rows; on fewer, or on more, that size wins only by chance
_AS_GOOD = 1.5  # standard errors. Sizes that the folds cannot tell from the best are averaged with it.

_RIVAL = _MEDIUM._replace(fits=1)  # of the other shapes, which only serve the warnings
_STEPS_A_ROW, _LEAST_STEPS, _ENOUGH_STEPS, _LEAST_EPOCHS = 2, 300, 1200, 2
# Up to so many rows, this size. The last begins where two epochs set a run's length, which it then halves.
_BATCH_SIZES = ((10_000, 256), (300_000, 512), (math.inf, 1024))
JUDGINGS = 40  # in a run
_SHARES = np.linspace(0, 1, 11)  # of a fit, in its blend with the line
_ROWS_AT_ONCE = 2048


def batch_size_for(rows: int) -> int:
    """With many rows, it is the noise of a small batch that limits the fit, and no longer that of the data."""
    return next(size for most_rows, size in _BATCH_SIZES if rows <= most_rows)


def _steps_an_epoch(rows: int) -> int:
    return math.ceil(rows / batch_size_for(rows))


def steps_for(rows: int) -> int:
    wanted = min(max(_STEPS_A_ROW * rows, _LEAST_STEPS), _ENOUGH_STEPS)
    return max(wanted, _LEAST_EPOCHS * _steps_an_epoch(rows))


def _sizes(problem: Problem) -> list[Size]:
    if (planes := problem.options.num_neurons) is not None:
        terms = max(terms for terms in range(1, math.isqrt(planes) + 1) if planes % terms == 0)
        return [_MEDIUM._replace(terms=terms, planes=planes // terms)]
    rows = len(problem.x)
    return [_SMALL, _MEDIUM] + [_SMOOTH] * (rows <= _MOST_FOR_SMOOTH) + [_LARGE] * (rows >= _LEAST_FOR_LARGE)


class Record(nn.Module):
    """A candidate at its best step so far, blended with the line. At first it is the line alone."""

    planes: Tensor
    caps: Tensor
    trend: Tensor
    share: Tensor
    merit: Tensor  # its loss over the line's, with a handicap for an early step
    bends: Tensor  # what it adds to the line, on each row that was left out

    def __init__(self, candidate: Candidate, held: int) -> None:
        super().__init__()
        for name, value in candidate.weights().of_group(ALL_ROWS)._asdict().items():
            self.register_buffer(name, torch.zeros_like(value))
        self.register_buffer("share", torch.zeros(()))
        self.register_buffer("merit", torch.ones(()))
        self.register_buffer("bends", torch.zeros(held))

    def keep(self, weights: Weights, share: float, merit: float, bends: Array) -> None:
        for name, value in weights.of_group(ALL_ROWS)._asdict().items():
            getattr(self, name).copy_(value)
        self.share.fill_(share)
        self.merit.fill_(merit)
        self.bends.copy_(torch.from_numpy(bends))


class Judged(NamedTuple):
    misses: Array  # of the best candidate of the asked shape at this step, in the target's standard units
    records: float  # the mean merit of all records. It falls whenever any of them improves.


class Search(nn.Module):
    """Train it on rows of ``training_rows`` with ``loss``, and call ``judge`` now and then."""

    noise: Tensor  # the best loss so far, over the line's
    done: Tensor  # the share of the run

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__()
        self.problem, generator, shape = problem, torch.Generator().manual_seed(seed), problem.options.shape
        tried = [(shape, size) for size in _sizes(problem)]
        tried += [(other, _RIVAL) for other in SHAPES if shape not in (other, "any")]
        candidates = [Candidate(problem, *each, generator) for each in tried]
        self.candidates = nn.ModuleList(candidates)
        self.records = nn.ModuleList(Record(candidate, problem.held) for candidate in candidates)
        self.register_buffer("noise", torch.ones(()))
        self.register_buffer("done", torch.zeros(()))
        self.line_misses = problem.held_misses(problem.lines)
        # On each row that is left out, what its group's own line adds to the line of all rows.
        of_all_rows = problem.held_misses(problem.lines[[ALL_ROWS] * problem.folds])
        self.first_trends = (of_all_rows - self.line_misses) / problem.unit

    def _entries(self, shape: str | None = None) -> list[tuple[Candidate, Record]]:
        pairs: Any = zip(self.candidates, self.records, strict=True)
        return [(candidate, record) for candidate, record in pairs if shape in (None, candidate.shape)]

    def training_rows(self) -> tuple[Tensor, Tensor]:
        """x; and for each row what the line leaves over, then its weight in each group."""
        problem, dtype = self.problem, torch.get_default_dtype()
        left = (problem.y - problem.x @ problem.lines[ALL_ROWS]) / problem.unit
        weights = problem.weights[:, None] * (problem.fold[:, None] != np.arange(len(problem.lines)))
        return torch.tensor(problem.x, dtype=dtype), torch.tensor(np.column_stack([left, weights]), dtype=dtype)

    def loss(self, x: Tensor, target: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """The sum over all fits, which share no weights."""
        left, row_weights, quantile = target[:, 0], target[:, 1:].T[:, None], self.problem.options.quantile
        deviation, outputs, slopes = min(self.problem.unit, 1) * self.noise.sqrt(), [], []
        with _checks.full_precision(x.device):
            for candidate, _ in self._entries():
                weights = candidate.weights()
                outputs.append(candidate.blurred_outputs(weights, x, deviation, generator))
                slopes.append(candidate.size.sparsity * weights.planes[..., :-1].abs().sum())
        errors = (losses.of_each(left - torch.cat(outputs, dim=1), quantile) * row_weights).sum() / len(x)
        # The penalty follows the noise in the gradient, so that it does not hold back a fit of clean data.
        noise = self.noise if quantile is None else math.sqrt(quantile * (1 - quantile)) / 2
        return errors + noise * torch.stack(slopes).sum() / len(self.problem.x)

    def _held_outputs(self, candidate: Candidate, weights: Weights) -> Array:
        problem = self.problem
        found = np.empty(problem.held)
        for group in range(problem.folds):
            rows = slice(group, problem.held, problem.folds)
            pieces = torch.from_numpy(problem.x[rows]).to(weights.trend).split(_ROWS_AT_ONCE)
            outputs = [candidate.outputs(weights.of_group(group), x).mean((0, 1)) for x in pieces]
            found[rows] = on_host(torch.cat(outputs))
        return found

    def _misses(self, bends: Array | Tensor) -> Array:
        return self.line_misses - self.problem.unit * (on_host(bends) if isinstance(bends, Tensor) else bends)

    def _ratio(self, bends: Array | Tensor) -> float:
        return self.problem.score_ratio(self._misses(bends), self.line_misses)

    @torch.no_grad()
    def judge(self, advance: float) -> Judged:
        """Score each candidate on the rows that it left out, and keep it if that is its best step.

        Args:
            advance: the share of the run since the last call.
        """
        problem, present = self.problem, []
        # While the rate is high the weights jitter, and one of many such steps would win by luck.
        handicap = 1 + max(1 - float(self.done.add_(advance)), 0) / math.sqrt(problem.held)
        for candidate, record in self._entries():
            weights = candidate.weights()
            bends = self._held_outputs(candidate, weights) - self.first_trends
            ratio, share = min((self._ratio(share * bends), share) for share in _SHARES)
            if handicap * ratio < record.merit and len(problem.x) >= LEAST_ROWS:
                record.keep(weights, share, handicap * ratio, share * bends)
            if candidate.shape == problem.options.shape:
                present.append(self._misses(share * bends))
        self.noise.fill_(min(self._ratio(record.bends) for _, record in self._entries(problem.options.shape)))
        return Judged(min(present, key=problem.score), fmean(float(record.merit) for _, record in self._entries()))

    def _chosen(self, shape: str) -> list[tuple[Candidate, Record]]:
        """On a large table only the best: an average would add spikes, and little else."""
        problem, entries = self.problem, sorted(self._entries(shape), key=lambda entry: self._ratio(entry[1].bends))
        misses = [self._misses(record.bends) for _, record in entries]
        close = (problem.standard_errors(own, misses[0]) <= _AS_GOOD for own in misses)
        return list(itertools.compress(entries, close)) if problem.folds > 1 else entries[:1]

    def best_misses(self, shape: str) -> Array:
        """On the rows that were left out, in the target's standard units."""
        return self._misses(torch.stack([record.bends for _, record in self._chosen(shape)]).mean(0))

    def result(self) -> Planes:
        """The mean of the chosen candidates' fits to all rows, each blended with the line."""
        problem, shape = self.problem, self.problem.options.shape
        chosen, line = self._chosen(shape), problem.lines[ALL_ROWS].copy()
        most, terms, sides, caps = max(candidate.size.planes for candidate, _ in chosen), [], [], []
        for candidate, record in chosen:
            size = candidate.size
            scale = problem.unit * float(record.share) / (len(chosen) * size.fits)
            line += scale * on_host(record.trend).sum((0, 1))
            planes = scale * on_host(record.planes.flatten(1, -2).transpose(0, 1))
            terms.append(np.pad(planes, ((0, 0), (0, most - size.planes), (0, 0))))
            sides.append(np.tile(on_host(candidate.sides), size.fits))
            caps.append(scale * on_host(record.caps).ravel() if candidate.capped else np.full(len(planes), np.inf))
        line[-1] += losses.calibration(self.best_misses(shape), problem.held_weights, problem.options.quantile)
        line[problem.signs * line < 0] = 0  # by rounding
        return Planes.used_by(
            problem.x, problem.inputs, problem.output, line, *map(np.concatenate, (terms, sides, caps))
        )


def run(problem: Problem, seed: int, steps: int | None = None) -> Search:
    """Train without Lightning."""
    steps = steps_for(len(problem.x)) if steps is None else steps
    search, generator = Search(problem, seed), torch.Generator().manual_seed(seed)
    optimizer = torch.optim.Adam(search.parameters(), RATE, betas=(0.9, 0.99), fused=True)
    (x, target), batches = search.training_rows(), list[Tensor]()
    every, per_epoch = math.ceil(steps / JUDGINGS), _steps_an_epoch(len(x))
    for step in range(1, steps + 1):
        batches = batches or list(torch.randperm(len(x), generator=generator).tensor_split(per_epoch))
        rows = batches.pop()
        optimizer.param_groups[0]["lr"] = RATE * (1 - (step - 1) / steps)
        optimizer.zero_grad()
        search.loss(x[rows], target[rows], generator).backward()
        optimizer.step()
        if step % every == 0 or step == steps:
            search.judge(every / steps)
    return search
