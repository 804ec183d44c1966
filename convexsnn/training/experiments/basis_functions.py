"""A fixed random layer as basis functions, with a linear readout fitted to a non-convex function."""

import torch
from omegaconf import DictConfig
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.layers import ConvexSNN
from convexsnn.training.experiment import Figures, Metrics
from convexsnn.training.experiments.common import new_figure, rmse
from convexsnn.training.experiments.convex import ConvexExperiment


def _target(x: Tensor) -> Tensor:
    return torch.sin(1.5 * x[..., :1]) * torch.cos(x[..., 1:])


def _fit(features: Tensor, target: Tensor, ridge: float) -> nn.Linear:
    mean = features.mean(0)
    centred, readout = (features - mean).double(), nn.Linear(features.shape[1], 1)
    gram = centred.T @ centred + ridge * torch.eye(len(mean))
    readout.weight.copy_(torch.linalg.lstsq(gram, centred.T @ target.double(), driver="gelsd").solution.T)
    readout.bias.copy_(target.mean() - readout.weight @ mean)
    return readout


class BasisFunctions(ConvexExperiment):
    @torch.no_grad()
    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        for key in ("num_neurons", "out_features"):
            _checks.count(f"model.{key}", cfg.model[key])
        _checks.count("data.samples", cfg.data.samples)
        _checks.number("model.ridge", cfg.model.ridge)
        N, M = cfg.model.num_neurons, cfg.model.out_features
        # Each boundary passes through a random input. Sparse rows of G let many neurons fire at once.
        F = 0.5 * torch.randn(N, 2)
        G = nn.functional.one_hot(torch.arange(N) % M, M) + 0.05 * torch.rand(N, M) * (torch.rand(N, M) < 0.1)
        self.layer = ConvexSNN.from_weights(F, G, (F * (4 * torch.rand(N, 2) - 2)).sum(1), **self.layer_options())
        x, self.x_test = (4 * torch.rand(cfg.data.samples + 2000, 2) - 2).split([cfg.data.samples, 2000])
        self.model = nn.Sequential(self.layer, _fit(self.layer(x), _target(x), cfg.model.ridge))
        self.linear = _fit(x, _target(x), 0.0)

    def test(self) -> tuple[Metrics, Figures]:
        target, axis = _target(self.x_test), torch.linspace(-2, 2, 60)
        points = torch.stack(torch.meshgrid(axis, axis, indexing="xy"), dim=-1)
        metrics = {
            "test/rmse": rmse(self.model(self.x_test), target),
            "test/linear_rmse": rmse(self.linear(self.x_test), target),
        }
        figure, axes = new_figure(13, 3.8, 1, 3)
        fitted = f"Linear readout: RMSE {metrics['test/rmse']:.3f}"
        panels = {"One basis function": self.layer(points), "Target": _target(points), fitted: self.model(points)}
        for ax, (title, values) in zip(axes, panels.items(), strict=True):
            levels = 12 if ax is axes[0] else torch.linspace(-1.1, 1.1, 12).tolist()
            figure.colorbar(ax.contourf(*points.unbind(-1), values[..., 0], levels=levels, cmap="RdBu_r"))
            ax.set(title=title, xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
        return metrics, {"fit/fit": figure}
