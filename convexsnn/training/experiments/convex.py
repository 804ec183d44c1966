"""What the experiments with one ``ConvexSNN`` share."""

from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn._distributed import sum_over_ranks
from convexsnn.layers import ConvexSNN
from convexsnn.plasticity import BoundaryRule
from convexsnn.training.experiment import Experiment, Metrics, Schedule

_LOCAL_RULES = ("balanced", "paper")


class ConvexExperiment(Experiment):
    """Regression with one ``ConvexSNN``, by a boundary rule or by gradients."""

    layer: ConvexSNN

    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        self.uses_gradients = cfg.rule.name not in _LOCAL_RULES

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

    def local_rule(self, schedule: Schedule) -> BoundaryRule | None:
        rule = self.cfg.rule
        if rule.name not in _LOCAL_RULES:
            return None
        lr, drift, drift_until = rule.lr, rule.drift, rule.drift_until
        return BoundaryRule(
            self.layer,
            lambda step: lr * schedule.factor(step),
            lambda step: drift * schedule.factor(step) * (schedule.done(step) < drift_until),
            rule.name,
            patience=rule.get("patience", 1),
        )

    def loss(self, x: Tensor, target: Tensor) -> Tensor:
        if self.rule is not None:
            return nn.functional.mse_loss(self.rule.observe(x, target), target)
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
