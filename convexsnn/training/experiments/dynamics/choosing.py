"""The settings that are left to the data. Each candidate learns briefly, and is judged by its free runs."""

import math
import warnings
from typing import Any, NamedTuple

import torch

from convexsnn.errors import RunawayError, SaturationWarning
from convexsnn.plasticity import DynamicsRule
from convexsnn.training.experiments.dynamics.fitting import Embedded, Embedding, Judge, Signals, spiking

_ORDERS = (1, 2, 3, 4)
_MOST_STATES = 8  # that are tried. A few hundred pieces cannot cover many more dimensions.
_ECHO = 0.3  # radians of the signal over which an echo averages. A longer one bends a nonlinear system's state.
_FEEDBACKS = (8.0, 50.0, 2.0)  # times the signal's own rate. The first serves until the state is chosen.
_ROUNDS, _WINDOWS = 8, 300  # of a candidate's lessons
_JUMP = 0.015  # the least for a candidate, since spikes take most of its time
_WORTH_IT = 0.85  # of the best error so far, below which a more complex state must come


class Choice(NamedTuple):
    embedding: Embedding
    feedback: float


def embeddings(order: int | None, memory: float | None, outputs: int, pace: float) -> list[Embedding]:
    """The simplest first. The input has an echo more, since a sample may be from before its input acted, or after."""
    orders = [order] if order else [each for each in _ORDERS if each == 1 or each * outputs <= _MOST_STATES]
    smooth = [1 - pace / _ECHO] if pace < _ECHO / 2 else []
    memories = [0.0, *smooth] if memory is None else [memory]
    return [Embedding(each, kept, each + 1) for each in orders for kept in (memories if each > 1 else memories[:1])]


class Trials(NamedTuple):
    train: Signals
    rest: Signals
    judge: Judge
    dt: float
    pace: float
    options: dict[str, Any]  # of the network
    lr: float

    def error(self, embedded: Embedded, feedback: float) -> float:
        """The geometric mean over the runs, which neither one lost run nor a lucky half decides."""
        with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
            warnings.simplefilter("ignore", SaturationWarning)
            model = embedded.model(self.dt, self.pace, self.options | {"jump": max(self.options["jump"], _JUMP)})
            rule = DynamicsRule(model.network, lambda step: self.lr * (1 - step / _ROUNDS), feedback)
            try:
                for _ in range(_ROUNDS):
                    embedded.teach(rule, _WINDOWS)
                    rule.step()
            except RunawayError:
                return math.inf
            return float(self.judge.errors(spiking(model)).log().mean().exp())

    def best(self, candidates: list[Embedding], feedback: float | None) -> Choice:
        first, *others = [feedback] if feedback else [factor * self.pace / self.dt for factor in _FEEDBACKS]
        best, least = Choice(candidates[0], first), math.inf
        if len(candidates) == 1 and not others:
            return best
        for embedding in candidates:
            error = self.error(Embedded(self.train, self.rest, embedding), first)
            if error < (_WORTH_IT if embedding.order > best.embedding.order else 1) * least:
                best, least = Choice(embedding, first), error
        embedded = Embedded(self.train, self.rest, best.embedding)
        for rate in others:
            if (error := self.error(embedded, rate)) < least:
                best, least = best._replace(feedback=rate), error
        return best
