"""An experiment of your own. In this folder, run ``convexsnn-train --config-dir conf experiment=own``."""

import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor, nn

import convexsnn as cs
from convexsnn.training import Experiment


def draw(count: int) -> tuple[Tensor, Tensor]:
    """Points in a square, and their distance from its centre."""
    x = 4 * torch.rand(count, 2) - 2
    return x, x.norm(dim=1, keepdim=True)


class Rings(Experiment):
    """A spiking layer and a linear readout learn the distance, by gradients."""

    monitor = "fit/rmse"  # keep the weights where this was lowest

    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        self.model = nn.Sequential(cs.ConvexSNN(2, 8, cfg.model.num_neurons, tolerance=0.01), nn.Linear(8, 1))
        self.x, self.target = draw(cfg.data.samples)
        self.x_validation, self.target_validation = draw(500)
        self.x_test, self.target_test = draw(1000)

    def loss(self, x: Tensor, target: Tensor) -> Tensor:
        return nn.functional.mse_loss(self.model(x), target)

    def validate(self) -> dict[str, float]:
        return {"fit/rmse": self.loss(self.x_validation, self.target_validation).sqrt().item()}

    def test(self) -> tuple[dict[str, float], dict[str, Figure]]:
        figure = Figure(figsize=(5, 4))
        ax = figure.subplots()
        points = ax.scatter(self.x_test[:, 0], self.x_test[:, 1], c=self.model(self.x_test)[:, 0])
        figure.colorbar(points, label="predicted distance")
        ax.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
        return {"test/rmse": self.loss(self.x_test, self.target_test).sqrt().item()}, {"fit/rings": figure}
