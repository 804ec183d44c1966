"""One layer that learns a table from its own spikes, by a boundary rule or by gradients."""

import copy
import math

import numpy as np
import torch
from omegaconf import DictConfig
from torch import nn

from convexsnn._arrays import on_host
from convexsnn.layers.scaling import Affine, Shortcut, moments, standardiser
from convexsnn.regression import search
from convexsnn.regression.planes import Planes
from convexsnn.regression.problem import Scaling
from convexsnn.training.experiment import Metrics
from convexsnn.training.experiments.common import real, rmse
from convexsnn.training.experiments.convex import ConvexExperiment
from convexsnn.training.experiments.table.common import TableExperiment

_STEPS, _LEAST_EPOCHS = 600, 2  # the length of a run, unless trainer.max_epochs is given
_BATCH_SIZE = 1024  # a neuron learns only from the rows on which it fires, so it needs many
_SETTLE = 0.1
_MOST_JUDGED = 20_000  # rows for validation
_ROWS_A_WEIGHT, _MOST_NEURONS = 5, 100


class TableRule(TableExperiment, ConvexExperiment):
    """The layer fits what a linear fit leaves over. That is as convex as the target, and takes far fewer spikes."""

    monitor = "fit/rmse"

    @torch.no_grad()
    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        self._refuse_what_needs_the_search()
        self.side = 1 if cfg.data.shape == "convex" else -1
        features, target = torch.from_numpy(self.features), torch.from_numpy(self.data.y[:, None])
        train, validation = self.train_rows, self.validation_rows[:_MOST_JUDGED]

        self.inputs, outputs = standardiser(*moments(features[train])), standardiser(*moments(target[train]))
        x, y = self.inputs(features), outputs(target) * self.side
        slopes = torch.linalg.lstsq(x[train], y[train], rcond=1e-7, driver="gelsd").solution
        left = y - x @ slopes
        spread = max(float(left[train].std()), 1e-3)
        self.trend = nn.Linear(x.shape[1], 1, bias=False)
        self.trend.weight.copy_(slopes.T / spread)
        self.unit = spread / float(outputs.scale) if outputs.scale else 0.0  # of the layer's output, in the target's
        self.outputs = Affine(1)
        self.outputs.scale.fill_(self.side * self.unit)
        self.outputs.after.copy_(outputs.before)

        x, left = real(x), real(left / spread)
        self.x, self.target = x[train], left[train]
        self.x_validation, self.target_validation = x[validation], left[validation]
        self._choose_sizes()
        lowest = float(self.target[:1_000_000].quantile(0.001))
        self.model = self.layer = self.one_output_layer(x.shape[1], lowest, slope=0.5 * x.shape[1] ** -0.5)

    def _refuse_what_needs_the_search(self) -> None:
        asked = {
            "data.shape=any": self.options.shape == "any",
            "data.monotone": self.options.signs.any(),
            "data.quantile": self.options.quantile is not None,
            "data.weights": self.cfg.data.get("weights") is not None,
        }
        for option in (option for option, given in asked.items() if given):
            raise ValueError(
                f"{option} needs rule=search, the default, and rule={self.cfg.rule.name} is in use. "
                "Leave out rule= and its keys, and the layer's noise, delay and spike cost."
            )

    def _choose_sizes(self) -> None:
        cfg, rows = self.cfg, len(self.x)
        cfg.data.batch_size = cfg.data.batch_size or _BATCH_SIZE
        cfg.trainer.evaluate_every = cfg.trainer.evaluate_every or 1
        if cfg.model.settle is None:
            cfg.model.settle = _SETTLE
        if cfg.model.num_neurons is None:
            features = int(self.x.any(0).sum())
            affordable = rows // (_ROWS_A_WEIGHT * (features + 1))
            cfg.model.num_neurons = min(max(affordable, 2 * features + 1), _MOST_NEURONS)
        if cfg.trainer.max_epochs is None:
            cfg.trainer.max_epochs = max(_STEPS // math.ceil(rows / cfg.data.batch_size), _LEAST_EPOCHS)
            cfg.trainer.patience = cfg.trainer.patience or max(cfg.trainer.max_epochs // 2, 2)

    def validate(self) -> Metrics:
        y, rates = self.layer.trial(self.x_validation)
        return {"fit/rmse": self.unit * rmse(y, self.target_validation), **self.activity(rates)}

    def export(self) -> nn.Module:
        return nn.Sequential(self.inputs, Shortcut(copy.deepcopy(self.layer), self.trend), self.outputs)

    def planes(self) -> Planes:
        """The layer's readout is its rest plus ``max(0, its planes less the rest)``."""
        layer, factor = self.layer, on_host(self.inputs.scale)
        rest = -float(layer.bias) / layer.leak
        term = np.column_stack([on_host(layer.forward_weight), -on_host(layer.threshold) - rest])
        inputs = Scaling(on_host(self.inputs.before), np.divide(1, factor, out=0 * factor, where=factor > 0))
        output = Scaling(on_host(self.outputs.after), np.array([self.unit]))
        line = self.side * np.append(on_host(self.trend.weight), rest)
        no_limit = np.full(1, np.inf)
        return Planes(inputs, output, line, term[None], np.full(1, self.side), caps=no_limit, peaks=no_limit)

    def searched(self) -> search.Search:
        """Only to tell whether the data have the shape."""
        with torch.enable_grad():
            return search.run(self.problem(), self.cfg.seed)
