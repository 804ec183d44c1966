"""The search that ``SpikingRegressor`` runs, in the training loop."""

import math
from typing import Any

from omegaconf import DictConfig
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.layers import ConvexSNN
from convexsnn.regression import losses, network, search
from convexsnn.regression.planes import Planes
from convexsnn.regression.search import Search
from convexsnn.training.experiment import Metrics
from convexsnn.training.experiments.table.common import TableExperiment


class TableSearch(TableExperiment):
    model: Search
    monitor = "fit/records"
    internal_metrics = ("fit/records",)

    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        settings = cfg.model
        if settings.num_neurons is not None:
            _checks.count("model.num_neurons", settings.num_neurons)
        _checks.number("model.leak", settings.leak, positive=True)
        _checks.number("model.rest_margin", settings.rest_margin)
        if settings.settle is None:
            settings.settle = network.LAYER_OPTIONS["settle"]
        self.layer_options = {str(key): value for key, value in settings.items() if key in ConvexSNN.OPTIONS}
        ConvexSNN(1, 1, 1, device="meta", **self.layer_options)  # which refuses a bad option before any training
        self.options = self.options._replace(num_neurons=settings.num_neurons)
        self.model = Search(self.problem(), cfg.seed)
        self.x, self.target = self.model.training_rows()
        self._choose_length()

    def _choose_length(self) -> None:
        data, trainer = self.cfg.data, self.cfg.trainer
        data.batch_size = data.batch_size or search.batch_size_for(len(self.x))
        if trainer.max_epochs is None:
            per_epoch = math.ceil(len(self.x) / (data.batch_size * trainer.accumulate_grad_batches))
            trainer.max_epochs = math.ceil(search.steps_for(len(self.x)) / per_epoch)
        if trainer.evaluate_every is None:
            every = math.ceil(trainer.max_epochs / search.JUDGINGS)
            trainer.evaluate_every = max(min(every, trainer.patience or every), 1)

    def parameter_groups(self) -> list[dict[str, Any]]:
        return [{"params": [p for p in self.model.parameters() if p.requires_grad], "lr": search.RATE}]

    def loss(self, x: Tensor, target: Tensor) -> Tensor:
        return self.model.loss(x, target)

    def validate(self) -> Metrics:
        trainer = self.cfg.trainer
        problem, judged = self.model.problem, self.model.judge(trainer.evaluate_every / trainer.max_epochs)
        unit = problem.output.deviation.item()
        metrics = {"fit/rmse": unit * losses.mean(judged.misses, problem.held_weights, None) ** 0.5}
        if self.options.quantile is not None:
            metrics = {"fit/pinball": unit * problem.score(judged.misses), **metrics}
        return {**metrics, "fit/records": judged.records}

    def planes(self) -> Planes:
        return self.model.result()

    def searched(self) -> Search:
        return self.model

    def export(self) -> nn.Module:
        return network.build(self.planes(), self.options, self.layer_options, self.cfg.model.rest_margin)
