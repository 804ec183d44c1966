"""Classify images with a model whose only hidden nonlinearity is one spiking layer."""

import copy
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.layers import ConvexSNN
from convexsnn.training.datasets import load_images
from convexsnn.training.experiment import Figures, Metrics
from convexsnn.training.experiments.common import confusion_figure, held_back, real
from convexsnn.training.experiments.convex import ConvexExperiment


class Images(ConvexExperiment):
    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        settings, pixels = cfg.model, 28 * 28
        _checks.choice("model.hidden", settings.hidden, ("convex", "relu"))
        _checks.count("model.num_neurons", settings.num_neurons)
        _checks.count("model.out_features", settings.out_features)
        _checks.number("model.dropout", settings.dropout)
        N, M = settings.num_neurons, settings.out_features
        self.spiking = settings.hidden == "convex"
        self.layer = ConvexSNN(pixels, M, N, **self.layer_options())
        hidden = self.layer if self.spiking else nn.Sequential(nn.Linear(pixels, N), nn.ReLU(), nn.Linear(N, M))
        self.model = nn.Sequential(nn.Dropout(settings.dropout), hidden, nn.Linear(M, 10))

        (images, labels), (self.x_test, self.labels_test) = load_images(cfg.name, cfg.data.root, cfg.data.download)
        held, kept = held_back(len(images), validation=cfg.data.validation)
        self.x, self.target = images[kept].flatten(1), labels[kept]
        self.x_validation, self.labels_validation = images[held].flatten(1), labels[held]
        self.mean = real(self.x[:10_000]).mean(0) / 255

    def _centered(self, images: Tensor) -> Tensor:
        return images / 255 - self.mean

    def loss(self, x: Tensor, target: Tensor) -> Tensor:
        return nn.functional.cross_entropy(self.model(self._centered(x)), target)

    def validate(self) -> Metrics:
        x = self._centered(self.x_validation)
        accuracy = float((self.model(x).argmax(1) == self.labels_validation).float().mean())
        return {"fit/accuracy": accuracy, **(self.activity(self.layer.rates(x[:1000])) if self.spiking else {})}

    @torch.no_grad()
    def export(self) -> nn.Module:
        """From ``ToTensor``'s ``(*, 1, 28, 28)`` to logits, with the mean image folded into the thresholds."""
        _, hidden, head = copy.deepcopy(self.model).children()
        if isinstance(hidden, ConvexSNN):
            hidden.threshold.add_(hidden.forward_weight @ self.mean)
        else:
            first: Any = next(hidden.children())
            first.bias -= first.weight @ self.mean
        return nn.Sequential(nn.Flatten(-3), hidden, head)

    def test(self) -> tuple[Metrics, Figures]:
        guesses = self.export()(self.x_test[:, None] / 255).argmax(1)
        accuracy = float((guesses == self.labels_test).double().mean())
        table = torch.bincount(10 * self.labels_test + guesses, minlength=100).reshape(10, 10)
        figure = confusion_figure(table, list(map(str, range(10))), "test images")
        return {"test/accuracy": accuracy}, {"fit/confusion": figure}
