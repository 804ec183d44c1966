"""The split, the test and the files that both ways of fitting a table share."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf

from convexsnn import _files
from convexsnn._arrays import Array
from convexsnn._labels import as_written
from convexsnn.errors import SimulationError
from convexsnn.regression import effects, losses, network, options, verdict
from convexsnn.regression.planes import Planes
from convexsnn.regression.problem import ALL_ROWS, Problem
from convexsnn.regression.search import Search
from convexsnn.tables import write_csv
from convexsnn.training.experiment import Experiment, Figures, Metrics
from convexsnn.training.experiments.common import held_back, new_figure
from convexsnn.training.experiments.table import reading

_MOST_DRAWN = 5000  # rows


class TableExperiment(Experiment):
    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        data = self.data = reading.read(cfg.data)
        parts = held_back(len(data.y), test=cfg.data.test, validation=cfg.data.validation)
        self.test_rows, self.validation_rows, self.train_rows = (part.numpy() for part in parts)
        self.known_rows = np.concatenate([self.validation_rows, self.train_rows])
        self.encoding = data.encoding(self.known_rows)
        self.features = self.encoding.encode(data.rows.columns, data.rows.where)
        if cfg.data.checksum not in (None, checksum := data.checksum(self.features)):
            raise ValueError(f"{cfg.data.path} no longer holds the numbers that this run began with")
        cfg.data.checksum = checksum
        if not data.weights[self.test_rows].any():
            raise ValueError("data.weights is 0 in every test row: raise data.test, or remove such rows")
        self.options = options.checked(OmegaConf.to_container(cfg.data), self.encoding, "data.")  # type: ignore[arg-type]
        self.warnings += data.warnings
        self.metadata.update(self.encoding.metadata(), target=data.target, shape=cfg.data.shape)
        self.metadata["missing"] = cfg.data.get("missing", "error")
        if cfg.data.get("header") is False:
            self.metadata["positions"] = data.rows.table.names

    def problem(self) -> Problem:
        rows, data = self.known_rows, self.data
        known = self.features[rows], data.y[rows], data.weights[rows]
        return Problem(*known, self.options, self.cfg.seed, self.cfg.data.validation)

    def planes(self) -> Planes:
        """Of the model that ``export`` gives."""
        raise NotImplementedError

    def searched(self) -> Search:
        """A finished search on all but the test rows."""
        raise NotImplementedError

    def _predictions(self) -> Array:
        rows = self.data.rows
        tested = rows._replace(kept=rows.kept[self.test_rows], columns=[c[self.test_rows] for c in rows.columns])
        far = self.encoding.far_outside(tested.columns, tested.where)
        if far:
            print(f"Note: of the test rows, {far}", file=sys.stderr)
        try:
            return network.predict(self.export(), self.features[self.test_rows])
        except SimulationError as error:
            raise ValueError(
                f"The model is saved, but a test row is too far outside its data. {far or error}"
            ) from None

    def _errors(self, guesses: dict[str, Array], unit: float) -> Metrics:
        """``unit`` keeps the squares from overflowing."""
        actual, weights = self.data.y[self.test_rows], self.data.weights[self.test_rows]
        misses = {kind: (actual - guess) / unit for kind, guess in guesses.items()}
        metrics = {f"test/{kind}rmse": unit * losses.mean(own, weights, None) ** 0.5 for kind, own in misses.items()}
        if (quantile := self.options.quantile) is not None:
            metrics |= {f"test/{k}pinball": unit * losses.mean(own, weights, quantile) for k, own in misses.items()}
            metrics["test/coverage"] = float(np.average(misses[""] <= 0, weights=weights))
        return {**metrics, "test/rows": len(actual)}

    def _say_how_it_went(self, search: Search, metrics: Metrics) -> None:
        misfit, linear = verdict.of(search, "data.")
        self.warnings += [misfit] if misfit else []
        error = "rmse" if self.options.quantile is None else "pinball"
        own, of_line = metrics[f"test/{error}"], metrics[f"test/linear_{error}"]
        if own >= of_line and not linear:
            linear = f"On the test rows ({metrics['test/rows']:,}), the fit is no better than a linear one."
        if linear:
            print(f"Note: {linear}", file=sys.stderr)

    def _scatter(self, guesses: dict[str, Array], metrics: Metrics) -> Figure:
        figure, axes = new_figure(9, 4.6, 1, 2, sharex=True, sharey=True)
        actual, name = self.data.y[self.test_rows], as_written(self.data.target)
        for ax, title, (kind, guess) in zip(axes, ("Spiking fit", "Linear fit"), guesses.items(), strict=True):
            ax.plot(actual[:_MOST_DRAWN], guess[:_MOST_DRAWN], ".", markersize=4, alpha=0.6)
            ax.plot(*[[actual.min(), actual.max()]] * 2, color="k", linewidth=0.8)
            ax.set(title=f"{title}: held-out RMSE {metrics[f'test/{kind}rmse']:.4g}", xlabel=f"actual {name}")
        axes[0].set_ylabel(f"predicted {name}")
        return figure

    def test(self) -> tuple[Metrics, Figures]:
        planes, search = self.planes(), self.searched()
        names, rows = planes.table(self.encoding.features)
        with _files.atomic(Path(self.cfg.output_dir, "planes.csv")) as file:
            write_csv(file, names, list(zip(*rows, strict=True)), byte_order_mark=True)
        problem = search.problem
        standard = problem.inputs.design(self.features[self.test_rows]) @ problem.free_lines[ALL_ROWS]
        guesses = {"": self._predictions(), "linear_": problem.output.centre + problem.output.deviation * standard}
        metrics = self._errors(guesses, unit=problem.output.deviation.item() or 1.0)
        self._say_how_it_went(search, metrics)
        return metrics, {
            "fit/predicted_vs_actual": self._scatter(guesses, metrics),
            "fit/effects": effects.figure(planes, self.encoding, self.features[self.known_rows], self.data.target),
        }
