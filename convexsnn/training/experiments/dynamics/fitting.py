"""A model of recordings for one choice of settings, its linear counterpart, and their free runs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn.errors import SimulationError
from convexsnn.layers import DynamicSNN, SystemModel
from convexsnn.layers.scaling import moments
from convexsnn.layers.system_model import History
from convexsnn.plasticity import DynamicsRule
from convexsnn.training.experiments.recordings import random_windows

WINDOW = 100  # samples that are learned from in a row. Short ones mix the system's regions well.
_LEAK = 0.1  # of the signal's own rate: the readout then takes few spikes to hold, and still forgets its rounding
_MOST_SPIKES = 10_000  # a sample, on average. Coarse samples of four dimensions take about a twentieth of that.
_SETTLING = 4  # time constants that each echo needs to forget how a recording began
LOST = 100.0  # deviations from the truth, at which a free run that has diverged is counted


class Signals(NamedTuple):
    """Both are ``(time, items, channels)``."""

    u: Tensor
    y: Tensor


def pace_of(y: Tensor) -> float:
    """In radians a sample, for the fastest channel. It is read off the autocorrelation, which noise does not tilt."""
    centred = y - y.mean((0, 1))
    centred = centred / centred.abs().amax((0, 1)).clamp(min=1e-300)
    power = torch.fft.rfft(centred, 2 * len(y), dim=0).abs().square().mean(1)
    lags = max(len(y) // 2, 2)
    sums = torch.fft.irfft(power, dim=0)[:lags] / torch.arange(len(y), len(y) - lags, -1)[:, None]
    fallen = (sums < sums[1:2].clamp(min=0) / 2).any(1)  # a sine's does so after π/3
    return math.pi / 3 / (int(fallen.byte().argmax()) if fallen.any() else lags)


class Embedding(NamedTuple):
    """How much of the past makes a state. See ``History``."""

    order: int
    memory: float
    input_order: int

    def warm_up(self) -> int:
        """The samples that it takes to know the state."""
        return 1 + (self.order - 1) * (math.ceil(_SETTLING / (1 - self.memory)) if self.memory else 1)


class Embedded:
    """The training recordings, as a network sees them.

    Args:
        rest: the input and the output at which the model is to start.
    """

    def __init__(self, train: Signals, rest: Signals, embedding: Embedding) -> None:
        self.inputs = History(len(rest.u), embedding.input_order, embedding.memory).fit(train.u, rest.u)
        self.outputs = History(len(rest.y), embedding.order, embedding.memory).fit(train.y, rest.y)
        self.skip = min(embedding.warm_up() - 1, len(train.y) // 2)
        self.sizes = [len(self.inputs.mixing), len(self.outputs.mixing)]
        self.both = torch.cat([self.inputs(train.u), self.outputs(train.y)], dim=2).to(torch.get_default_dtype())

    def model(self, dt: float, pace: float, options: dict[str, Any]) -> SystemModel:
        """Untrained, with its pieces in place. ``options`` may leave the leak and the limit on spikes to the data."""
        inputs, states = self.sizes
        chosen: dict[str, Any] = {"leak": _LEAK * pace / dt, "max_spikes": math.ceil(_MOST_SPIKES / dt)}
        chosen |= {name: value for name, value in options.items() if value is not None}
        network = DynamicSNN(torch.zeros(states, states), torch.zeros(states, inputs), dt=dt, **chosen)
        assert network.pieces is not None
        u, z = self.both[self.skip :].split(self.sizes, dim=2)
        network.pieces.place(z, u)
        return SystemModel(self.inputs, network, self.outputs)

    def teach(self, rule: DynamicsRule, windows: int) -> Tensor:
        """From random windows. Returns the mean square of the error that was fed back."""
        u, z = random_windows(self.both, WINDOW, windows, self.skip).to(rule.layer.scale).split(self.sizes, dim=2)
        return (rule.observe(u, z)[0] - z).square().mean()

    def linear(self) -> "Predictor":
        """The linear state-space model of the same state, by least squares on single steps."""
        u, z = self.both[self.skip :].double().split(self.sizes, dim=2)
        causes = torch.cat([z[:-1], u[1:], torch.ones_like(z[1:, :, :1])], dim=2).flatten(0, 1)
        weights = torch.linalg.pinv(causes.T @ causes, hermitian=True) @ (causes.T @ z[1:].flatten(0, 1))
        transition, gain, constant = weights.split([z.shape[2], u.shape[2], 1])

        def predict(signals: Signals, given: int) -> Tensor:
            states = self.inputs(signals.u)[given:] @ gain + constant
            state = self.outputs(signals.y[:given])[-1]
            for row in states:
                state = row.addmm_(state, transition)
            return self.outputs.signal(states)

        return predict


# It is given so many of the first outputs, and predicts the rest from the inputs alone.
Predictor = Callable[[Signals, int], Tensor]


def spiking(model: SystemModel) -> Predictor:
    """A run that diverges gives NaN."""

    @torch.no_grad()
    def predict(signals: Signals, given: int) -> Tensor:
        u, y = (values.to(model.network.scale.device) for values in signals)
        try:
            return model(u[given:], model.state_after(u[:given], y[:given]))[0].cpu()
        except SimulationError:
            if y.shape[1] == 1:
                return torch.full_like(signals.y[given:], torch.nan)
        halves = zip(*(values.chunk(2, dim=1) for values in signals), strict=True)
        return torch.cat([predict(Signals(*half), given) for half in halves], dim=1)

    return predict


class Judge:
    """Scores free runs on recordings that were held back, in deviations of each channel of ``like``.

    Args:
        given: the samples from which each run starts.
        horizon: those that it then predicts, as far as a recording has them.
        most: of runs.
    """

    def __init__(self, signals: Signals, like: Tensor, given: int, horizon: int, most: int) -> None:
        deviation, _ = moments(like.flatten(0, 1), correction=0)
        self.deviation, self.given = torch.where(deviation > 0, deviation, 1), min(given, len(signals.y) // 2)
        length = min(self.given + horizon, len(signals.y))
        cut = (values.unfold(0, length, length).flatten(0, 1)[:most].permute(2, 0, 1) for values in signals)
        self.signals, self.varies = Signals(*cut), deviation > 0

    def misses(self, predict: Predictor) -> Tensor:
        """``(time, runs, M)``."""
        misses = (predict(self.signals, self.given) - self.signals.y[self.given :]) / self.deviation
        return misses.nan_to_num(LOST).clamp(-LOST, LOST)

    def errors(self, predict: Predictor) -> Tensor:
        """Of each run."""
        return self.misses(predict)[..., self.varies].square().mean((0, 2)).sqrt()
