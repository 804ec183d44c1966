"""Small things that several experiments use."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from convexsnn import _checks
from convexsnn._labels import as_written

_MOST_TICKS = 25  # on an axis of classes


def real(values: Tensor) -> Tensor:
    """In the run's floating dtype."""
    return values.to(torch.get_default_dtype())


def rmse(y: Tensor, target: Tensor) -> float:
    return float((y - target).double().square().mean().sqrt())


def held_back(rows: int, **shares: float) -> tuple[Tensor, ...]:
    """Random row indices for each share, named by its key under ``data``, and then the rows to train on."""
    for name, share in shares.items():
        _checks.number(f"data.{name}", share, positive=True)
    sizes = [max(1, round(share * rows)) for share in shares.values()]
    if sum(sizes) >= rows:
        raise ValueError(f"Holding back {' and '.join('data.' + name for name in shares)} leaves no rows to train on")
    return torch.randperm(rows).split([*sizes, rows - sum(sizes)])


def new_figure(width: float, height: float, *grid: int, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(*grid, **options)


def quick_figure(width: float, height: float, *grid: int, **options: Any) -> tuple[Figure, Any]:
    """With fixed margins. It draws in a third of the time, which counts for one that is logged during training."""
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(left=0.7 / width, right=1 - 0.25 / width, bottom=0.55 / height, top=1 - 0.35 / height)
    return figure, figure.subplots(*grid, **options)


def confusion_figure(counts: Tensor, classes: Sequence[str], counted: str) -> Figure:
    """From ``counts[true class, predicted class]``. ``counted`` says of what."""
    figure, ax = new_figure(5.5, 4.6)
    figure.colorbar(ax.imshow(counts.cpu().numpy(), cmap="Blues"), label=counted)
    every = math.ceil(len(classes) / _MOST_TICKS)
    places, names = range(0, len(classes), every), list(map(as_written, classes[::every]))
    ax.set_xticks(places, names, rotation=90 if max(map(len, names)) > 2 else 0)
    ax.set_yticks(places, names)
    accuracy = int(counts.trace()) / int(counts.sum())
    ax.set(xlabel="predicted class", ylabel="true class", title=f"Test accuracy {accuracy:.2%}")
    return figure
