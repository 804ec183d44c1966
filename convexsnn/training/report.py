"""What a finished run leaves in its folder, its loggers and the terminal."""

import csv
import io
import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch.loggers import Logger
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from convexsnn import _files, storage
from convexsnn._labels import as_written
from convexsnn.training.experiment import Experiment, Figures, Metrics, move
from convexsnn.training.loggers import log_figures

_PANELS_A_ROW = 3
_WIDE_RANGE = 30  # the factor between a curve's ends that takes a logarithmic axis, which then has a power of ten on it


def save_model(experiment: Experiment, folder: Path) -> Path:
    """As ``model.pt``; or, if ``cs.save`` does not know its modules, as ``state_dict.pt``."""
    move(experiment, torch.device("cpu"))
    model = experiment.export().eval()
    if (cause := storage.unstorable(model)) is None:
        storage.save(model, folder / "model.pt", experiment.metadata)
        return folder / "model.pt"
    buffer = io.BytesIO()
    torch.save(model.state_dict(), buffer)
    with _files.atomic(folder / "state_dict.pt") as file:
        file.write(buffer.getbuffer())
    (folder / "model.pt").unlink(missing_ok=True)  # of a run that this one overwrites
    experiment.warnings.append(f"The weights are in state_dict.pt, and there is no model.pt: {cause}.")
    return folder / "state_dict.pt"


def _columns(history: list[Metrics]) -> list[str]:
    return list({name: None for row in history for name in row})


def _save_curves(history: list[Metrics], folder: Path) -> None:
    table = io.StringIO()
    writer = csv.DictWriter(table, _columns(history), lineterminator="\n")
    writer.writeheader()
    writer.writerows(history)
    _files.write_text(folder / "curves.csv", table.getvalue())


def _curves_figure(history: list[Metrics], left_out: Sequence[str]) -> Figure:
    """A panel for each curve, with a logarithmic axis for one that falls or rises far."""
    names = [name for name in _columns(history) if name not in ("step", "epoch", *left_out)]
    columns = min(len(names), _PANELS_A_ROW)
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(3.4 * columns, 2.6 * rows))
    figure.subplots_adjust(wspace=0.3, hspace=0.55)  # a layout engine would take longer than the drawing
    for place, name in enumerate(names, start=1):
        steps, values = np.array([(row["step"], row[name]) for row in history if name in row]).T
        ax = figure.add_subplot(rows, columns, place, xlabel="step")
        ax.set_title(as_written(name), fontsize=10)
        ax.plot(steps, values, ".-", markersize=3, linewidth=1)
        if 0 < _WIDE_RANGE * values.min() < values.max():
            ax.set_yscale("log")
            ax.yaxis.set(major_formatter="{x:g}", minor_locator=NullLocator())
    return figure


def _save_figures(figures: Figures, folder: Path) -> None:
    (folder / "figures").mkdir(exist_ok=True)
    for name, figure in figures.items():
        with _files.atomic(folder / "figures" / f"{name.split('/')[-1]}.png") as file:
            figure.savefig(file, format="png", dpi=110, bbox_inches="tight")


def save_results(experiment: Experiment, history: list[Metrics], loggers: Sequence[Logger], step: int) -> Metrics:
    """Test the model, and write and log all but the model itself."""
    folder = Path(experiment.cfg.output_dir)
    if history:
        _save_curves(history, folder)
        _save_figures({"curves": _curves_figure(history, experiment.internal_metrics)}, folder)
    if experiment.arrays:
        with _files.atomic(folder / "solution.npz") as file:
            np.savez(file, allow_pickle=False, **{name: value.numpy() for name, value in experiment.arrays.items()})
    torch.manual_seed(experiment.cfg.seed + 1)
    with torch.no_grad():
        found, figures = experiment.test()
    metrics = {name: value if isinstance(value, int) else float(value) for name, value in found.items()}
    _files.write_text(folder / "metrics.json", json.dumps(metrics, indent=2, allow_nan=False) + "\n")
    _save_figures(figures, folder)
    log_figures(loggers, figures, step)
    for logger in loggers:
        logger.log_metrics(metrics, step)
        logger.finalize("success")
    return metrics


def print_summary(experiment: Experiment, metrics: Metrics, seconds: float) -> None:
    cfg = experiment.cfg
    print(f"\n{cfg.name} (rule={cfg.rule.name}, seed={cfg.seed}) took {seconds:.0f} s")
    for name, value in metrics.items():
        print(f"  {name:<{max(map(len, metrics))}}  {value:.5g}")
    for warning in experiment.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"The model, metrics and figures are in {cfg.output_dir}")
