"""From random weights, a ``BalanceRule`` finds the efficient, balanced code."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from scipy import ndimage, signal
from torch import Tensor, nn

from convexsnn import _checks, plot
from convexsnn.errors import SaturationWarning
from convexsnn.layers import ConvexSNN, InTime, Run, Stack, named
from convexsnn.layers.oversampled import Oversampled, interpolated
from convexsnn.layers.scaling import Affine, moments
from convexsnn.plasticity import BalanceRule
from convexsnn.training.experiment import Experiment, Figures, Metrics, Schedule
from convexsnn.training.experiments import recordings
from convexsnn.training.experiments.common import new_figure, real

# The paper's input, to which a user's is fitted: its whole size, and how far it moves in a step.
_SIZE, _SPEED = 5.0, 0.1
_NEGLIGIBLE = 1e-3  # of the strongest direction's variance. A weaker direction is not coded.
_NEURONS = 10  # for each direction that is
_WINDOW, _SETTLE = (
    2000,
    100,
)  # steps that are learned from or judged in a row, and the first of them, which are not judged
_JUDGED = {"fitted": 20, "validation": 10, "test": 40}  # windows
_COSTS = (0.0, 0.02, 0.1)  # that the network derived by hand may choose from
_HALVINGS = 10  # of the range of its spikes' size, which gives its rate to half a percent


def _smooth_noise(items: int, steps: int, features: int, seed: int) -> Tensor:
    """As in the paper: white noise, smoothed over 30 steps and then filtered by the leak."""
    lead, noise = 300, np.random.default_rng(seed).normal(size=(steps + 300, items, features))
    return torch.from_numpy(
        signal.lfilter([1], [1, -0.95], ndimage.gaussian_filter1d(noise, 30, axis=0), axis=0)[lead:]
    )


def _evenly_spread(neurons: int, features: int) -> Tensor:
    """Unit rows that have pushed each other apart."""
    if features <= 2:
        angles = torch.arange(neurons) * (math.pi if features == 1 else 2 * math.pi / neurons)
        return torch.stack([angles.cos(), angles.sin()], dim=1)[:, :features]
    rows = nn.functional.normalize(torch.randn(neurons, features), dim=1)
    for _ in range(500):
        near = (10 * rows @ rows.T).fill_diagonal_(-torch.inf).softmax(1)
        rows = nn.functional.normalize(rows - 0.05 * near @ rows, dim=1)
    return rows


@contextlib.contextmanager
def _maybe_saturated() -> Iterator[None]:
    """A poor code is, and its error then says so."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SaturationWarning)
        yield


def _run(layer: ConvexSNN, x: Tensor, *record: str) -> Run:
    with _maybe_saturated():
        return layer.simulate(x, record=["events", *record])


class _Score(NamedTuple):
    error: float  # the RMSE over the signal's own RMS
    rate: float  # of a neuron
    decoder: Tensor  # (N, K)


def _linear(weight: Tensor) -> nn.Linear:
    linear = nn.Linear(len(weight), weight.shape[1], bias=False)
    linear.weight = nn.Parameter(real(weight.T).contiguous())
    return linear


class EfficientCoding(Experiment):
    uses_gradients = False

    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        data = cfg.data
        _checks.count("data.windows", data.windows)
        _checks.count("data.dimensions", data.dimensions)
        if data.path is None and data.inputs is not None:
            raise ValueError("data.inputs describes a file, but there is no data.path")
        if data.path is None:
            values = _smooth_noise(100, 2 * _WINDOW, data.dimensions, cfg.seed)
        else:
            values = recordings.read(data, {"x": "inputs"}, needed="x").signals["x"]
        parts = recordings.split(values, data.test, data.validation)
        self._fit_units(parts.train)
        self.train, validation, test = (real((part - self.mean) / self.deviation @ self.mixing) for part in parts)
        self.steps = max(round(float(self.train.diff(dim=0).square().sum(2).mean().sqrt()) / _SPEED), 1)
        self.fitted, self.validation, self.held_out = (
            self._windows(part, count)
            for part, count in zip((self.train, validation, test), _JUDGED.values(), strict=True)
        )
        features = self.train.shape[2]
        neurons = _NEURONS * features if cfg.model.num_neurons is None else cfg.model.num_neurons
        _checks.count("model.num_neurons", neurons, least=2)
        self.options = {str(key): value for key, value in cfg.model.items() if key in ConvexSNN.OPTIONS}
        self.model = self.layer = named.random_code(features, neurons, **self.options)
        self.first = {name: value.clone() for name, value in self.layer.state_dict().items()}
        self.x = self.target = torch.zeros(data.windows)  # each row stands for a window, which is drawn at its step

    def _fit_units(self, train: Tensor) -> None:
        """The rule needs uncorrelated inputs of a known size, so the network codes the principal components."""
        deviation, self.mean = moments(train.flatten(0, 1), correction=0)
        if not deviation.any():
            raise ValueError(f"The signals in {self.cfg.data.path} never change, so there is nothing to code")
        self.deviation = torch.where(deviation > 0, deviation, 1)
        standard = ((train - self.mean) / self.deviation).flatten(0, 1)
        variances, axes = torch.linalg.eigh(standard.T @ standard / len(standard))
        kept = variances > _NEGLIGIBLE * variances.max()
        self.mixing = axes[:, kept] * (_SIZE / (variances[kept] * kept.sum()).sqrt())

    def _windows(self, samples: Tensor, count: int) -> Tensor:
        x = recordings.random_windows(samples, -(-_WINDOW // self.steps), count)
        return interpolated(x, x[0], self.steps)

    def local_rule(self, schedule: Schedule) -> BalanceRule:
        rule = self.cfg.rule
        rates = (lambda step, rate=rate: rate * schedule.factor(step) for rate in (rule.lr, rule.forward_lr))
        return BalanceRule(self.layer, *rates, alpha=rule.alpha, beta=rule.beta, mu=rule.mu)

    def parameter_groups(self) -> list[dict[str, Any]]:
        return [{"params": list(self.layer.parameters()), "lr": 0.0}]  # the optimizer only calls the rule

    @torch.no_grad()
    def loss(self, x: Tensor, target: Tensor) -> Tensor:
        """The mean square of the voltages at the windows' ends, which is what the rule lowers."""
        windows = self._windows(self.train, len(x))
        with _maybe_saturated():
            _, state = self.rule.observe(windows)
        return (windows[-1] @ self.layer.forward_weight.T - state.inhibition).square().mean()

    def _score(self, layer: ConvexSNN, x: Tensor) -> _Score:
        """The decoder is fitted by least squares, on training windows."""
        settle = min(_SETTLE, len(x) // 2, len(self.fitted) // 2)
        r, wanted = (v[settle:].flatten(0, 1).cpu().double() for v in (_run(layer, self.fitted).readout, self.fitted))
        decoder, run = torch.linalg.pinv(r.T @ r, hermitian=True) @ (r.T @ wanted), _run(layer, x)
        assert run.events is not None
        misses = run.readout[settle:].cpu().double() @ decoder - x[settle:].cpu()
        rate = (run.events[:, 0] >= settle).sum() / (misses[..., 0].numel() * layer.dt * layer.num_neurons)
        return _Score(float(misses.norm() / x[settle:].cpu().norm().clamp(min=1e-30)), float(rate), decoder)

    @staticmethod
    def _distance(layer: ConvexSNN) -> float:
        """How far the connections between neurons are from the nearest multiple of -FFᵀ, as a share of their size."""
        F, apart = layer.forward_weight, ~torch.eye(layer.num_neurons, dtype=torch.bool, device=layer.threshold.device)
        cosine = nn.functional.cosine_similarity(layer.connections[apart], -(F @ F.T)[apart], dim=0)
        return math.sqrt(max(1 - float(cosine.clamp(min=0)) ** 2, 0))

    def validate(self) -> Metrics:
        error, rate, _ = self._score(self.layer, self.validation)
        return {
            "fit/relative_error": error,
            "activity/mean_rate": rate,
            "fit/weight_distance": self._distance(self.layer),
        }

    def _by_hand(self, rate: float) -> ConvexSNN:
        """Evenly spread F with ``Ω = -size (FFᵀ + cost I)``, at the largest size whose test rate is no lower."""
        F = real(_evenly_spread(self.layer.num_neurons, self.layer.in_features))

        def network(size: float, cost: float) -> ConvexSNN:
            recurrent = -size * (F @ F.T + cost * torch.eye(len(F)))
            return named.from_connectivity(F, recurrent, size * (1 + cost) / 2, **self.options)

        def at_that_rate(cost: float) -> ConvexSNN:
            small, large = _SIZE / 100, _SIZE
            for _ in range(_HALVINGS):
                size = math.sqrt(small * large)
                small, large = (
                    (size, large) if self._score(network(size, cost), self.held_out).rate >= rate else (small, size)
                )
            return network(small, cost)

        return min(map(at_that_rate, _COSTS), key=lambda layer: self._score(layer, self.validation).error)

    def test(self) -> tuple[Metrics, Figures]:
        naive = named.random_code(self.layer.in_features, self.layer.num_neurons, **self.options)
        naive.load_state_dict(self.first)
        before, after = self._score(naive, self.held_out), self._score(self.layer, self.held_out)
        by_hand = self._score(self._by_hand(after.rate), self.held_out)
        metrics = {
            "test/relative_error": after.error,
            "test/mean_rate": after.rate,
            "test/weight_distance": self._distance(self.layer),
            "test/untrained_relative_error": before.error,
            "test/untrained_mean_rate": before.rate,
            "test/derived_relative_error": by_hand.error,
            "test/derived_mean_rate": by_hand.rate,
            "test/error_ratio": after.error / max(by_hand.error, 1e-30),
        }
        stages = {"Before learning": (naive, before), "After learning": (self.layer, after)}
        return metrics, {"fit/code": self._code_figure(stages), "fit/weights": self._weights_figure(stages)}

    def _code_figure(self, stages: dict[str, tuple[ConvexSNN, _Score]]) -> Figure:
        x = self.held_out[:1000, :1]
        figure, panels = new_figure(13, 7.5, 3, 2, sharex=True, sharey="row")
        for (top, middle, bottom), (title, (layer, score)) in zip(panels.T, stages.items(), strict=True):
            run = _run(layer, x, "voltage")
            assert run.voltage is not None
            plot.traces(top, x[:, 0, :2], layer.dt, color="k", linewidth=1.5)
            plot.traces(top, (run.readout[:, 0].double() @ score.decoder)[:, :2], layer.dt, color="darkorange")
            top.set(title=f"{title}: error {score.error:.1%} at {score.rate:.1f} Hz", ylabel="signal, and its estimate")
            plot.raster(middle, run, layer.dt)
            plot.traces(bottom, run.voltage[:, 0, :3], layer.dt, linewidth=0.6).set_ylabel("three voltages")
            bottom.axhline(float(layer.threshold[0]), color="k", linestyle="--", linewidth=0.8)
        for ax in panels.flat:
            ax.label_outer()
        return figure

    @staticmethod
    def _weights_figure(stages: dict[str, tuple[ConvexSNN, _Score]]) -> Figure:
        figure, panels = new_figure(9, 8, 2, 2, sharex="row", sharey="row")
        for (top, bottom), (title, (layer, _)) in zip(panels.T, stages.items(), strict=True):
            F = layer.forward_weight
            across, up = nn.functional.pad(F, (0, 1))[:, :2].T
            top.plot(across, up, "o", color="teal")
            top.set(title=title, xlabel="forward weight 1", ylabel="forward weight 2", box_aspect=1)
            bottom.plot(-(F @ F.T).flatten(), layer.connections.flatten(), "k.", markersize=3)
            bottom.set(xlabel="$-FF^T$", ylabel="recurrent weight")
        return figure

    @torch.no_grad()
    def export(self) -> nn.Module:
        """From the signals to their estimates, in the user's units."""
        inward, outward = Affine(len(self.mean)), Affine(len(self.mean))
        inward.before, inward.scale = self.mean, 1 / self.deviation
        outward.scale, outward.after = self.deviation, self.mean
        decoder = self._score(self.layer, self.validation).decoder @ torch.linalg.pinv(self.mixing)
        coder = Oversampled(InTime(self.layer), self.steps)
        return Stack(inward, _linear(self.mixing), coder, _linear(decoder), outward)
