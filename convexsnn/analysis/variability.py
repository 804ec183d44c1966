"""How spike counts vary between trials, between neurons, and with a signal."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.analysis.spikes import counted_steps, events_of
from convexsnn.layers import Run

_MOST_ENTRIES = 250_000_000  # of counts or of correlations, in float64: 2 GB


class Tuning(NamedTuple):
    """Each neuron's rate against a signal."""

    centres: Tensor  # of the signal's bins, (bins,)
    rates: Tensor  # spikes a second, (bins, N); NaN in a bin that the signal never entered


def _counts(run: Run | Tensor, during: Tensor | None, window: int | None = None) -> Tensor:
    """``(batch, N, windows)`` on the host, over the steps that count. By default they make one window."""
    events, (steps, batch, neurons) = events_of(run)
    during = counted_steps(during, steps, _checks.CPU)
    if not during.any():
        raise ValueError("There are no steps to count spikes in: the run or during has none")
    window = window or int(during.sum())
    windows = int(during.sum()) // window
    if batch * neurons * windows > _MOST_ENTRIES:
        raise ValueError(f"There would be {batch * neurons * windows:,} counts, and the limit is {_MOST_ENTRIES:,}")
    step, item, neuron = events.cpu().T
    place = (during.cumsum(0)[step] - 1) // window
    index = ((item * neurons + neuron) * windows + place)[during[step] & (place < windows)]
    return torch.bincount(index, minlength=batch * neurons * windows).reshape(batch, neurons, windows).double()


def _over_trials(run: Run | Tensor, during: Tensor | None) -> Tensor:
    """``(N, trials)``."""
    counts = _counts(run, during)[..., 0].T
    if counts.shape[1] < 2:
        raise ValueError("run must have at least two items, which are the trials: start them from state.fork(trials)")
    return counts


def _pearson(counts: Tensor) -> Tensor:
    """Between the rows of ``(*, N, samples)``."""
    entries = counts[..., 0].numel() * counts.shape[-2]
    if entries > _MOST_ENTRIES:
        raise ValueError(f"There would be {entries:,} correlations, and the limit is {_MOST_ENTRIES:,}")
    centred = counts - counts.mean(-1, keepdim=True)
    unit = centred / centred.norm(dim=-1, keepdim=True)
    return (unit @ unit.mT).clamp(-1, 1).float()


def fano_factor(run: Run | Tensor, *, during: Tensor | None = None) -> Tensor:
    """The variance of each neuron's spike count over its mean, ``(N,)``, with the run's items as the trials.

    A Poisson process gives 1, and a silent neuron NaN. As in Elephant, the variance is divided by the number of trials.

    Args:
        run: a run that recorded events or spikes, or spike counts ``(time, batch, N)``.
        during: ``(time,)`` bool, the steps that count.
    """
    counts = _over_trials(run, during)
    return (counts.var(1, correction=0) / counts.mean(1)).float()


def noise_correlations(run: Run | Tensor, *, during: Tensor | None = None) -> Tensor:
    """Pearson's correlation of each pair's spike counts over the trials, ``(N, N)``. A constant count gives NaN."""
    return _pearson(_over_trials(run, during))


def correlations(run: Run | Tensor, dt: float, window: float, *, during: Tensor | None = None) -> Tensor:
    """The same over time, for counts in windows of so many seconds: ``(batch, N, N)``.

    The window is rounded to whole steps, and the steps that are left after the last whole one are dropped.
    """
    _checks.number("dt", dt, positive=True)
    _checks.number("window", window, positive=True)
    counts = _counts(run, during, max(_checks.steps("window", window, dt), 1))
    if counts.shape[2] < 2:
        raise ValueError(f"window must fit at least twice into the steps that count, but {window:g} s does not")
    return _pearson(counts)


def tuning_curves(run: Run | Tensor, signal: Any, dt: float, bins: int = 20, *, during: Tensor | None = None) -> Tuning:
    """Each neuron's rate over the steps, of all items, in which a signal lay in each of equal bins over its range.

    Args:
        signal: ``(time, batch)``, such as one dimension of the input or the readout, or their angle.
    """
    _checks.number("dt", dt, positive=True)
    _checks.count("bins", bins)
    events, (steps, batch, neurons) = events_of(run)
    signal, during = _checks.as_tensor("signal", signal).cpu().double(), counted_steps(during, steps, _checks.CPU)
    _checks.shape("signal", signal, steps, batch)
    _checks.finite(signal=signal)
    seen = signal[during]
    if not seen.numel() or seen.min() == seen.max():
        raise ValueError("signal must take more than one value in the steps that count")
    edges = torch.linspace(float(seen.min()), float(seen.max()), bins + 1, dtype=torch.float64)
    places = torch.bucketize(signal.contiguous(), edges[1:-1], right=True)
    step, item, neuron = events.cpu().T
    counts = torch.bincount((places[step, item] * neurons + neuron)[during[step]], minlength=bins * neurons)
    times = dt * torch.bincount(places[during].flatten(), minlength=bins)
    return Tuning(((edges[1:] + edges[:-1]) / 2).float(), counts.reshape(bins, neurons) / times[:, None])
