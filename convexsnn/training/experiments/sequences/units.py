"""From signals in any units to those that a fresh network responds to."""

import torch
from torch import Tensor, nn

from convexsnn.layers.scaling import Compress, moments, standardiser

# A feature is compressed if its deviation is this many times its typical distance from its median. That is 1.5 for a
# Gaussian and 2 for an exponential, and beyond 100 for the power in a spectrogram of speech.
_HEAVY_TAILED = 6
_KNEE = 0.1  # the quantile of a compressed feature's sizes below which it stays linear
_MOST_COUNTED = 20  # spikes in one step, beyond which whole numbers are a measurement


def _are_spikes(values: Tensor) -> bool:
    counts = (values == values.round()).all() and values.abs().max() <= _MOST_COUNTED
    return bool(counts and (values == 0).double().mean() > 0.5)


def _size_quantile(values: Tensor, share: float) -> Tensor:
    """Of each feature's entries that are not 0."""
    return torch.where(values != 0, values.abs(), torch.nan).nanquantile(share, dim=0).nan_to_num(0)


def _compression(values: Tensor) -> Compress:
    compress, median = Compress(values.shape[1]), values.median(0).values
    deviation, _ = moments(values, correction=0)
    heavy = deviation > _HEAVY_TAILED * _size_quantile(values - median, 0.5)
    spans_decades = (values >= 0).all(0) & (deviation > median)  # unlike a large offset with a few outliers
    compress.centre.copy_(torch.where(spans_decades, 0, median))
    knee = torch.where(spans_decades, _size_quantile(values, _KNEE), _size_quantile(values - median, 0.5))
    compress.knee.copy_(torch.where(heavy, knee, 0))
    return compress


def scaling(values: Tensor, may_compress: bool = True) -> list[nn.Module]:
    """Modules that take steps like these, ``(steps, K)``, to mean 0 and deviation 1."""
    values, modules = values.double(), list[nn.Module]()
    spikes = _are_spikes(values)
    if may_compress and not spikes and (compress := _compression(values)).knee.any():
        values = compress(values)
        modules.append(compress)
    deviation, mean = moments(values, correction=0)
    if spikes:  # one scale for all, or a channel that hardly ever fires would drown the others when it does
        deviation = deviation.square().mean().sqrt().expand_as(mean)
    return [*modules, standardiser(deviation, mean)]
