"""A run's Lightning loggers, and the figures and histograms that some of them can take."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger
from matplotlib.backends.backend_agg import FigureCanvasAgg
from omegaconf import DictConfig
from PIL import Image
from torch import Tensor

from convexsnn._arrays import Array, on_host
from convexsnn.training import user_code
from convexsnn.training.experiment import Figures

WANDB_STEP = "trainer/global_step"  # Lightning's name for the training step there
_BINS = 48  # as many as a small panel shows
_MOST_BINNED = 2**16  # numbers of a large tensor, which give its shape well enough
_LEAST_RANGE = 1e-6  # of the values' size


def without_wandb(cfg: DictConfig) -> list[Logger]:
    """The loggers that write nothing until they are used. wandb's starts a run, and so comes later."""
    loggers: list[Logger] = []
    if cfg.logger.name == "csv":
        loggers.append(CSVLogger(cfg.output_dir, name="csv"))
    if cfg.logger.name == "tensorboard":
        try:
            loggers.append(TensorBoardLogger(cfg.output_dir, name="tensorboard", version="", default_hp_metric=False))
        except ModuleNotFoundError:
            raise ValueError("logger=tensorboard needs that package: pip install tensorboard") from None
    return [*loggers, *user_code.instances(cfg, "loggers", Logger).values()]


def _showing(loggers: Sequence[Logger]) -> list[WandbLogger | TensorBoardLogger]:
    """Those that take more than numbers."""
    return [logger for logger in loggers if isinstance(logger, (WandbLogger, TensorBoardLogger))]


def log_figures(loggers: Sequence[Logger], figures: Figures, step: int) -> None:
    """Each is drawn once, for all the loggers."""
    able = _showing(loggers)
    for name, figure in figures.items() if able else ():
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        pixels = np.array(canvas.buffer_rgba())[..., :3]
        for logger in able:
            if isinstance(logger, WandbLogger):
                logger.log_image(name, [Image.fromarray(pixels)], step=step)
            else:
                logger.experiment.add_image(name, pixels, step, dataformats="HWC")


def log_histograms(loggers: Sequence[Logger], values: Mapping[str, Tensor], step: int) -> None:
    able = _showing(loggers)
    arrays = {name: _sample(tensor) for name, tensor in values.items()} if able else {}
    arrays = {name: array for name, array in arrays.items() if len(array)}
    for logger in able if arrays else ():
        if isinstance(logger, WandbLogger):
            import wandb

            histograms: Any = {name: wandb.Histogram(np_histogram=_binned(array)) for name, array in arrays.items()}
            logger.log_metrics(histograms, step)
        else:
            for name, array in arrays.items():
                logger.experiment.add_histogram(name, array, step, bins=_binned(array)[1])


def _sample(values: Tensor) -> Array:
    """Finite ones, evenly spread."""
    flat = values.detach().flatten()
    array = on_host(flat[:: len(flat) // _MOST_BINNED | 1].real)  # an odd stride misses no column of a usual matrix
    return array[np.isfinite(array)]


def _binned(array: Array) -> tuple[Array, Array]:
    """NumPy refuses values that differ by less than its bins can resolve."""
    margin = _LEAST_RANGE * (np.abs(array).max() or 1)
    return np.histogram(array, _BINS, (array.min() - margin, array.max() + margin))


def log_animation(loggers: Sequence[Logger], name: str, path: Path, step: int) -> None:
    for logger in loggers:
        if isinstance(logger, WandbLogger):
            logger.log_video(name, [str(path)], step=step, format=["gif"])
