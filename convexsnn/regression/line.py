"""The linear fit, with slopes of given signs."""

from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from convexsnn._arrays import Array
from convexsnn.regression import losses

_RIDGE = 1e-6  # on standardised features: it settles collinear columns, and moves other slopes by 1e-12
_MOST_REWEIGHTED = 20_000  # rows for a quantile's line, which give its slopes to about 1% of the noise
_REWEIGHTINGS = 30
_SOFTEST = 1e-3  # of the mean miss: smaller misses count as this, or the rows on the line would get infinite weight


def _least_squares(x: Array, y: Array, weights: Array, signs: Array) -> Array:
    rows = np.column_stack([x, y]) * np.sqrt(weights / weights.sum())[:, None]
    ridge = _RIDGE * np.eye(x.shape[1] - 1, x.shape[1] + 1)
    triangle: Any = np.linalg.qr(np.vstack([rows, ridge]), mode="r")
    rises, falls = signs > 0, signs < 0
    lowest = np.where(rises, 0, -np.inf)
    highest = np.where(falls, 0, np.inf)
    return lsq_linear(triangle[:, :-1], triangle[:, -1], (lowest, highest), method="bvls").x.clip(lowest, highest)


def fit(x: Array, y: Array, weights: Array, signs: Array, quantile: float | None) -> Array:
    """The coefficients of ``x``, whose last column is 1 and whose rows are in a random order."""
    line = _least_squares(x, y, weights, signs)
    if quantile is None:
        return line
    x, y, weights = (values[:_MOST_REWEIGHTED] for values in (x, y, weights))
    for _ in range(_REWEIGHTINGS):
        line[-1] += losses.quantile_of(y - x @ line, weights, quantile)
        sizes = np.abs(y - x @ line)
        if not sizes.any():
            break
        sizes = np.maximum(sizes, _SOFTEST * sizes.mean())
        # The parabola that touches the pinball loss from above at each miss (Hunter and Lange 2000).
        line = _least_squares(x, y + (2 * quantile - 1) * sizes, weights / sizes, signs)
    line[-1] += losses.quantile_of(y - x @ line, weights, quantile)
    return line
