"""Fit 0.3 (x₁² + x₂²) on [-4, 4]² with the planes of one layer."""

import copy

import torch
from omegaconf import DictConfig
from torch import Tensor

from convexsnn import _checks, plot
from convexsnn.training.experiment import Figures, Metrics
from convexsnn.training.experiments.common import new_figure, rmse
from convexsnn.training.experiments.convex import ConvexExperiment

_BOUNDS = ((-4.0, 4.0), (-4.0, 4.0))
_LEVELS = (0.5, 1, 2, 3, 4, 6, 8)


def _target(x: Tensor) -> Tensor:
    return 0.3 * x.square().sum(-1, keepdim=True)


class Paraboloid(ConvexExperiment):
    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        _checks.count("data.grid", cfg.data.grid, least=2)
        self.model = self.layer = self.one_output_layer(2, lowest_target=0.0)
        self.metadata.update(features=["x1", "x2"], target="y")
        self.initial = copy.deepcopy(self.layer)
        axis = torch.linspace(-4, 4, cfg.data.grid)
        self.x = torch.cartesian_prod(axis, axis)
        self.target = _target(self.x)
        self.x_validation, self.x_test = (8 * torch.rand(12_000, 2) - 4).split([2_000, 10_000])

    def validate(self) -> Metrics:
        y, rates = self.layer.trial(self.x_validation)
        return {"fit/rmse": rmse(y, _target(self.x_validation)), **self.activity(rates)}

    def progress_figures(self) -> Figures:
        figure, (left, before, after) = new_figure(12, 4.2, 1, 3, sharey=True)
        axis = torch.linspace(-4, 4, 160)
        height = _target(torch.cartesian_prod(axis, axis)).reshape(160, 160)
        left.clabel(left.contour(axis, axis, height, levels=_LEVELS, colors="k", linewidths=0.8), fontsize=7)
        left.set(title="Target", xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
        for ax, layer, title in ((before, self.initial, "Before learning"), (after, self.layer, "After learning")):
            x = self.x_validation.to(layer.threshold.device)
            plot.active_regions(ax, layer, _BOUNDS, levels=_LEVELS)
            ax.set(title=f"{title}: RMSE {rmse(layer(x), _target(x)):.3f}", ylabel="")
        use, ax = new_figure(7, 2.8)
        ax.bar(
            range(self.layer.num_neurons), 100 * (self.layer.rates(self.x_validation) > 0).float().mean(0).cpu().numpy()
        )
        ax.set(xlabel="neuron", ylabel="inputs on which it fires (%)", title="Neuron use")
        return {"geometry/fit": figure, "activity/neuron_use": use}

    def test(self) -> tuple[Metrics, Figures]:
        (y, rates), target = self.layer.trial(self.x_test), _target(self.x_test)
        metrics = {
            "test/rmse": rmse(y, target),
            "test/optimum_rmse": rmse(self.layer.optimum(self.x_test), target),
            "test/neurons_used": int((rates > 0).any(0).sum()),
        }
        return metrics, self.progress_figures()
