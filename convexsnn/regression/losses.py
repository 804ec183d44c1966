"""What a fit minimises: the squared error, or for a quantile the pinball loss."""

from typing import Any

import numpy as np

from convexsnn._arrays import Array


def of_each(misses: Any, quantile: float | None) -> Any:
    """``misses`` is the target less the prediction, as an array or a tensor."""
    return misses * misses if quantile is None else abs(misses) / 2 + (quantile - 0.5) * misses


def quantile_of(values: Array, weights: Array, quantile: float) -> float:
    return float(np.quantile(values, quantile, weights=weights, method="inverted_cdf"))


def calibration(misses: Array, weights: Array, quantile: float | None) -> float:
    """What to add to a quantile's predictions, so that they cover their share of these rows."""
    return 0.0 if quantile is None else quantile_of(misses, weights, quantile)


def mean(misses: Array, weights: Array, quantile: float | None) -> float:
    return float(np.average(of_each(misses, quantile), weights=weights))
