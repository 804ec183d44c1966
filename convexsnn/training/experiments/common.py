"""Small things that several experiments use."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from convexsnn import _checks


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
