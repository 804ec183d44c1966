"""What the training loop needs from an experiment."""

from collections.abc import Callable
from typing import Any

import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn._distributed import sum_over_ranks
from convexsnn.layers import ConvexSNN
from convexsnn.plasticity import BoundaryRule

Metrics = dict[str, float]
Figures = dict[str, Figure]  # by their name in wandb; the last part names the file


def rmse(y: Tensor, target: Tensor) -> float:
    return float((y - target).double().square().mean().sqrt())


def held_back(rows: int, **shares: float) -> tuple[Tensor, ...]:
    """Random row indices for each share, named by its key under ``data``, and then the rows to train on."""
    for name, share in shares.items():
        _checks.number(f"data.{name}", share, positive=True)
    sizes = [max(1, round(share * rows)) for share in shares.values()]
    if sum(sizes) >= rows:
        raise ValueError(f"Holding back {' and '.join('data.' + name for name in shares)} leaves no rows to train on")
    return torch.randperm(rows).split([*sizes, rows - sum(sizes)])


def new_figure(width: float, height: float, *grid: int, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(*grid, **options)


class Experiment:
    """Data, a model, and how to judge it. Without training rows, the loop is skipped."""

    model: nn.Module
    monitor: str | None = None  # a validation metric; the weights where it was lowest are the ones kept

    def __init__(self, cfg: DictConfig) -> None:
        self.cfg = cfg
        self.x, self.target = torch.empty(0), torch.empty(0)
        self.metadata: dict[str, str | list[str]] = {"experiment": cfg.name}
        self.warnings: list[str] = []
        self.arrays: dict[str, Tensor] = {}  # saved as solution.npz

    @property
    def rows(self) -> int:
        return len(self.x)

    def move_to(self, device: torch.device) -> None:
        """Move the model and every tensor attribute, so that no batch crosses to the device later."""
        self.model.to(device)
        vars(self).update({name: value.to(device) for name, value in vars(self).items() if isinstance(value, Tensor)})

    def batch(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.x[rows], self.target[rows]

    def parameter_groups(self) -> list[dict[str, Any]]:
        return [{"params": [p for p in self.model.parameters() if p.requires_grad], "lr": self.cfg.rule.lr}]

    def local_rule(self, factor: Callable[[int], float], done: Callable[[int], float]) -> Any:
        """The rule to attach, if any, given the schedule's factor and the share of the run done at a step."""
        return None

    def loss(self, x: Tensor, target: Tensor, rule: Any) -> Tensor:
        """The batch's loss. It is differentiated only if it has a graph."""
        raise NotImplementedError

    def validate(self) -> Metrics:
        """The curves. The first is shown on the progress bar."""
        raise NotImplementedError

    def progress_figures(self) -> Figures:
        return {}

    def test(self) -> tuple[Metrics, Figures]:
        raise NotImplementedError

    def export(self) -> nn.Module:
        """The model to save, from the user's units to the user's units."""
        return self.model


class ConvexExperiment(Experiment):
    """Regression with one ``ConvexSNN``, by a boundary rule or by gradients."""

    layer: ConvexSNN

    def layer_options(self) -> dict[str, Any]:
        options = {str(key): value for key, value in self.cfg.model.items() if key in ConvexSNN.OPTIONS}
        return {**options, "gradient": "surrogate" if self.cfg.rule.name == "surrogate" else "implicit"}

    def one_output_layer(self, features: int, lowest_target: float, slope: float = 1.0) -> ConvexSNN:
        """Random planes with G = 1, above a resting output that lies ``model.rest_margin`` below every target."""
        settings = self.cfg.model
        _checks.count("model.num_neurons", settings.num_neurons)
        _checks.number("model.leak", settings.leak, positive=True)
        _checks.number("model.rest_margin", settings.rest_margin)
        neurons = settings.num_neurons
        layer = ConvexSNN.from_weights(
            slope * torch.randn(neurons, features),
            torch.ones(neurons, 1),
            2 * torch.rand(neurons) - 1,
            bias=[settings.leak * (settings.rest_margin - lowest_target)],
            **self.layer_options(),
        )
        layer.raw_encoder.requires_grad_(False)  # with one output, G only rescales F and T
        layer.bias.requires_grad_(False)
        return layer

    def parameter_groups(self) -> list[dict[str, Any]]:
        rule, layer = self.cfg.rule, self.layer
        shares = {layer.threshold: rule.get("threshold_lr", 1.0), layer.raw_encoder: rule.get("encoder_lr", 1.0)}
        trained = [p for p in self.model.parameters() if p.requires_grad]
        groups = [{"params": [p], "lr": rule.lr * shares.get(p, 1.0)} for p in trained]
        return [
            {**group, "weight_decay": 0.0} if p in shares else group for p, group in zip(trained, groups, strict=True)
        ]

    def local_rule(self, factor: Callable[[int], float], done: Callable[[int], float]) -> BoundaryRule | None:
        rule = self.cfg.rule
        if rule.name not in ("balanced", "paper"):
            return None
        return BoundaryRule(
            self.layer,
            lambda step: rule.lr * factor(step),
            lambda step: rule.drift * factor(step) * (done(step) < rule.drift_until),
            rule.name,
            patience=rule.get("patience", 1),
        )

    def loss(self, x: Tensor, target: Tensor, rule: BoundaryRule | None) -> Tensor:
        if rule is not None:
            return nn.functional.mse_loss(rule.observe(x, target), target)
        y, rates = self.layer.trial(x)
        # A neuron that never fires gets no gradient, so a term with no value of its own lowers its threshold.
        push = (self.layer.threshold * (sum_over_ranks(rates.detach().sum(0)) == 0)).sum()
        return nn.functional.mse_loss(y, target) + self.cfg.rule.revive * (push - push.detach())

    def activity(self, rates: Tensor) -> Metrics:
        fired = rates > 0
        return {
            "activity/mean_rate": float(rates.mean()),
            "activity/neurons_used": float(fired.any(0).sum()),
            "activity/active_per_input": float(fired.sum(1).float().mean()),
            "geometry/largest_region": float(fired.float().mean(0).max()),
            "geometry/mean_threshold": float(self.layer.threshold.mean()),
        }
