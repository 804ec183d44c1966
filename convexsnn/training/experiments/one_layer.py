"""What the experiments share that fit one spiking layer."""

from typing import Any

from omegaconf import DictConfig
from torch import Tensor, nn

from convexsnn._distributed import sum_over_ranks
from convexsnn.layers import ConvexSNN, DaleSNN
from convexsnn.plasticity import BoundaryRule
from convexsnn.training.experiment import Experiment, Metrics, Schedule

_LOCAL_RULES = ("balanced", "paper")


class LayerExperiment(Experiment):
    """Regression with one layer, by a boundary rule or by gradients."""

    layer: ConvexSNN | DaleSNN

    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        self.uses_gradients = cfg.rule.name not in _LOCAL_RULES

    def options_among(self, names: tuple[str, ...]) -> dict[str, Any]:
        options = {str(key): value for key, value in self.cfg.model.items() if key in names}
        return {**options, "gradient": "surrogate" if self.cfg.rule.name == "surrogate" else "implicit"}

    def parameter_groups(self) -> list[dict[str, Any]]:
        rule, layer = self.cfg.rule, self.layer
        shares = {layer.threshold: rule.get("threshold_lr", 1.0)}
        if isinstance(layer, ConvexSNN):
            shares[layer.raw_encoder] = rule.get("encoder_lr", 1.0)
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
        """With one output, a neuron's inputs are a region, and the number that fire for an input is known."""
        fired = rates > 0
        metrics = {"activity/mean_rate": float(rates.mean()), "activity/neurons_used": float(fired.any(0).sum())}
        if self.layer.out_features > 1:
            return {**metrics, "activity/active_per_input": float(fired.sum(1).float().mean())}
        return {
            **metrics,
            "geometry/largest_region": float(fired.float().mean(0).max()),
            "geometry/mean_threshold": float(self.layer.threshold.mean()),
        }
