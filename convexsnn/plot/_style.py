"""Colours and conversions that the plots share."""

from typing import Any

import numpy as np
import torch
from matplotlib.colors import hsv_to_rgb
from numpy.typing import NDArray

Bounds = tuple[tuple[float, float], tuple[float, float]]
EXCITATORY, INHIBITORY = "tab:red", "tab:blue"


def numpy(value: Any) -> NDArray[Any]:
    return value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else np.asarray(value)


def colours(labels: Any, pale: bool = False) -> NDArray[Any]:
    """An RGB colour for each integer, far from those of nearby integers. Negative ones are white."""
    labels = numpy(labels).astype(np.int64)
    hue, depth = (0.58 + labels * 0.618034) % 1, (labels * 0.754878) % 1
    saturation, value = (0.25 + 0.35 * depth, 0.97 - 0.1 * depth) if pale else (0.9 - 0.2 * depth, 0.7 + 0.2 * depth)
    return np.where(labels[..., None] < 0, 1.0, hsv_to_rgb(np.stack([hue, saturation, value], axis=-1)))


def grid(bounds: Bounds, resolution: int) -> torch.Tensor:
    """``(resolution, resolution, 2)`` points, with the first coordinate along each row."""
    axes = [torch.linspace(low, high, resolution, dtype=torch.float64) for low, high in bounds]
    return torch.stack(torch.meshgrid(*axes, indexing="xy"), dim=-1)
