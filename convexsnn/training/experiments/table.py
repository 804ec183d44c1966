"""Fit a convex or a concave function to a user's table."""

import copy
import math
import sys
import zlib

import numpy as np
import torch
from omegaconf import DictConfig, ListConfig
from scipy.spatial import KDTree
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.layers.scaling import Affine, Shortcut
from convexsnn.tables import read_table
from convexsnn.training.experiment import Figures, Metrics
from convexsnn.training.experiments.common import held_back, new_figure, real, rmse
from convexsnn.training.experiments.convex import ConvexExperiment

_LEAST_ROWS = 10
_STEPS, _LEAST_EPOCHS = 600, 2  # the length of a run, unless trainer.max_epochs is given
_MOST_JUDGED = 20_000  # rows for validation, and for the look at convexity


def _read(data: DictConfig) -> tuple[Tensor, list[str]]:
    """The features with the target last, and their names."""
    listed = data.features if isinstance(data.features, ListConfig) or data.features is None else [data.features]
    names, target = None if listed is None else [str(name) for name in listed], str(data.target)
    table = read_table(
        data.path, [target, *(names or [])], encoding=data.encoding, decimal=data.decimal, sheet=data.sheet
    )
    last = table.find(target)
    places = table.others(last) if names is None else [table.find(name) for name in names]
    if not places or len({*places, last}) <= len(places):
        raise ValueError(f"data.features must be one or more distinct columns of {data.path} other than the target")
    values = table.values([*places, last], "To leave a column out, list the others in data.features=[a,b].")
    if len(values) < _LEAST_ROWS:
        raise ValueError(f"{data.path} has {len(values)} rows of data, and a fit needs at least {_LEAST_ROWS}")
    y = values[:, -1]
    if abs(y[-1]) > np.abs(y[:-1]).max() and math.isclose(y[-1], y[:-1].sum(), rel_tol=1e-6):
        raise ValueError(f"{data.path}: row {table.rows[-1]} holds the total of {target!r}, not an example: remove it")
    found = [table.names[place] for place in (*places, last)]
    table.note_encoding(found)
    for note in table.notes:
        print(f"Note: {note}", file=sys.stderr)
    return torch.from_numpy(values), found


def _standardiser(values: Tensor) -> Affine:
    """To mean 0 and deviation 1. A column that is constant, up to rounding, becomes 0."""
    affine, size = Affine(values.shape[1]), values.abs().amax(0).clamp(min=1e-300)
    deviation, mean = torch.std_mean(values / size, dim=0)  # of any size, without overflow
    affine.before.copy_(mean * size)
    affine.scale.copy_(torch.where(deviation > 1e-14, 1 / (deviation * size), 0))
    return affine


class TableFit(ConvexExperiment):
    """The layer fits what a linear fit leaves over. That is as convex as the target, and takes far fewer spikes."""

    monitor = "fit/rmse"

    @torch.no_grad()
    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        _checks.choice("data.shape", cfg.data.shape, ("convex", "concave"))
        values, names = _read(cfg.data)
        checksum = zlib.crc32(values.numpy().tobytes())
        if cfg.data.checksum not in (None, checksum):
            raise ValueError(f"{cfg.data.path} no longer holds the numbers that this run began with")
        cfg.data.checksum = checksum
        self.metadata.update(features=names[:-1], target=names[-1], shape=cfg.data.shape)
        test, validation, train = held_back(len(values), test=cfg.data.test, validation=cfg.data.validation)
        self.test_rows = values[test]

        self.inputs, outputs = _standardiser(values[train, :-1]), _standardiser(values[train, -1:])
        x, y = self.inputs(values[:, :-1]), outputs(values[:, -1:]) * (1 if cfg.data.shape == "convex" else -1)
        slopes = torch.linalg.lstsq(x[train], y[train], rcond=1e-7, driver="gelsd").solution
        left = y - x @ slopes
        spread = max(float(left[train].std()), 1e-3)
        self.trend = nn.Linear(x.shape[1], 1, bias=False)
        self.trend.weight.copy_(slopes.T / spread)
        self.unit = spread / float(outputs.scale) if outputs.scale else 0.0  # of the layer's output, in the target's
        self.outputs = Affine(1)
        self.outputs.scale.fill_(self.unit if cfg.data.shape == "convex" else -self.unit)
        self.outputs.after.copy_(outputs.before)

        x, left, validation = real(x), real(left / spread), validation[:_MOST_JUDGED]
        self.x, self.target = x[train], left[train]
        self.x_validation, self.target_validation = x[validation], left[validation]
        self.x_test, self.target_test = x[test], left[test]
        self._choose_sizes()
        lowest = float(self.target[:1_000_000].quantile(0.001))
        self.model = self.layer = self.one_output_layer(x.shape[1], lowest, slope=0.5 * x.shape[1] ** -0.5)

    def _choose_sizes(self) -> None:
        cfg, rows = self.cfg, len(self.x)
        if cfg.model.num_neurons is None:  # about five rows for each weight
            features = int(self.x.any(0).sum())
            cfg.model.num_neurons = min(max(rows // (5 * (features + 1)), 2 * features + 1), 100)
        if cfg.trainer.max_epochs is None:
            cfg.trainer.max_epochs = max(_STEPS // math.ceil(rows / cfg.data.batch_size), _LEAST_EPOCHS)
            cfg.trainer.patience = cfg.trainer.patience or max(cfg.trainer.max_epochs // 2, 2)

    def validate(self) -> Metrics:
        y, rates = self.layer.trial(self.x_validation)
        return {"fit/rmse": self.unit * rmse(y, self.target_validation), **self.activity(rates)}

    def export(self) -> nn.Module:
        return nn.Sequential(self.inputs, Shortcut(copy.deepcopy(self.layer), self.trend), self.outputs)

    def _unexplained_shape(self) -> float:
        """The share of the linear fit's squared error that the layer misses and nearby rows predict.

        Noise is not shared by neighbours, and planes miss only a little of a convex function.
        """
        x, held = self.x[:_MOST_JUDGED], torch.cat([self.x_test[:1000], self.x_validation[:1000]])
        target = torch.cat([self.target_test[:1000], self.target_validation[:1000]])
        misses, missed = (self.target[: len(x)] - self.layer(x))[:, 0], (target - self.layer(held))[:, 0]
        nearest = KDTree(x.numpy()).query(held.numpy(), k=min(max(len(x) // 20, 2), 10))[1].clip(max=len(x) - 1)
        link = float(torch.corrcoef(torch.stack([misses[nearest].mean(1), missed]))[0, 1].nan_to_num())
        beyond_chance = link * math.sqrt(len(held)) > 3.5 * math.sqrt(max(1 - link**2, 0))
        return link**2 * float(missed.var()) if beyond_chance else 0.0

    def test(self) -> tuple[Metrics, Figures]:
        actual, model, shape = self.test_rows[:, -1:], self.export(), self.cfg.data.shape
        predicted = torch.cat([model(part) for part in self.test_rows[:, :-1].split(_MOST_JUDGED)])
        linear = self.outputs(self.trend(self.x_test).double())
        unit = self.unit or 1.0
        metrics = {
            "test/rmse": unit * rmse(predicted / unit, actual / unit),
            "test/linear_rmse": unit * rmse(linear / unit, actual / unit),
            "test/rows": len(actual),
        }
        if (share := self._unexplained_shape()) > 0.1:
            other = "concave" if shape == "convex" else "convex"
            self.warnings.append(
                f"The data do not look {shape}: about {min(share, 1):.0%} of a linear fit's squared error is a "
                f"pattern that the {shape} fit misses too. Try data.shape={other}, or transform the columns."
            )
        figure, axes = new_figure(9, 4.6, 1, 2, sharex=True, sharey=True)
        name = str(self.metadata["target"]).replace("$", r"\$")
        panels = (("Spiking fit", predicted, "test/rmse"), ("Linear fit", linear, "test/linear_rmse"))
        for ax, (title, guess, metric) in zip(axes, panels, strict=True):
            ax.plot(actual[:5000], guess[:5000], ".", markersize=4, alpha=0.6)
            ax.plot(*[[actual.min(), actual.max()]] * 2, color="k", linewidth=0.8)
            ax.set(title=f"{title}: held-out RMSE {metrics[metric]:.4g}", xlabel=f"actual {name}")
        axes[0].set_ylabel(f"predicted {name}")
        return metrics, {"fit/predicted_vs_actual": figure}
