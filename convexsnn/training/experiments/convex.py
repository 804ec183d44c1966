"""What the experiments with one ``ConvexSNN`` share."""

from typing import Any

import torch

from convexsnn import _checks
from convexsnn.layers import ConvexSNN
from convexsnn.training.experiments.one_layer import LayerExperiment


class ConvexExperiment(LayerExperiment):
    layer: ConvexSNN

    def layer_options(self) -> dict[str, Any]:
        return self.options_among(ConvexSNN.OPTIONS)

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
