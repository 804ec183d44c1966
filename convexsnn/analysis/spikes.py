"""Rates and irregularity, from a run's events or its spike counts."""

import warnings

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.errors import PrecisionWarning
from convexsnn.layers import Run

_CROWDED = 0.1  # the share of steps with spikes that may hold several, before that changes what a CV means


def events_of(run: Run | Tensor) -> tuple[Tensor, tuple[int, int, int]]:
    """``(step, item, neuron)`` rows in order, and the run's (time, batch, N)."""
    if isinstance(run, Run) and run.events is not None:
        return run.events, (len(run.readout), run.readout.shape[1], run.state.inhibition.shape[1])
    spikes = run.spikes if isinstance(run, Run) else run
    if spikes is None:
        raise ValueError("run holds no spikes: simulate with record=('events',)")
    _checks.shape("spikes", spikes, "time", "batch", "N")
    where = spikes.detach().nonzero()
    counts = spikes.detach()[where[:, 0], where[:, 1], where[:, 2]].long().abs()
    return where.repeat_interleave(counts, dim=0), (spikes.shape[0], spikes.shape[1], spikes.shape[2])


def counted_steps(during: Tensor | None, steps: int, device: torch.device) -> Tensor:
    if during is None:
        return torch.ones(steps, dtype=torch.bool, device=device)
    _checks.shape("during", during, steps)
    if during.dtype != torch.bool:
        raise ValueError(f"during must be a bool mask over the steps, got {during.dtype}")
    return during.to(device)


def firing_rates(run: Run | Tensor, dt: float, *, during: Tensor | None = None) -> Tensor:
    """Spikes a second, ``(batch, N)``.

    Args:
        run: a run that recorded events or spikes, or spike counts ``(time, batch, N)``.
        during: ``(time,)`` bool, the steps that count.
    """
    _checks.number("dt", dt, positive=True)
    events, (steps, batch, neurons) = events_of(run)
    during = counted_steps(during, steps, events.device)
    if not during.any():
        raise ValueError("firing_rates needs at least one step, but the run or during has none")
    _, item, neuron = events[during[events[:, 0]]].T
    return torch.bincount(item * neurons + neuron, minlength=batch * neurons).reshape(batch, neurons) / (
        during.sum() * dt
    )


def interspike_cv(run: Run | Tensor, *, during: Tensor | None = None, min_intervals: int = 3) -> Tensor:
    """The standard deviation of each neuron's interspike intervals over their mean, ``(batch, N)``.

    A clock gives 0 and a Poisson process 1. It is NaN for a neuron with fewer than ``min_intervals``
    intervals, so average it with ``nanmean``. An interval counts only if it lies wholly within ``during``.

    A run does not tell when in a step a neuron fired, so its spikes of one step count as one. If over a tenth of
    the steps in which a neuron fired hold several, there is a ``PrecisionWarning``.
    """
    _checks.count("min_intervals", min_intervals, least=2)
    events, (steps, batch, neurons) = events_of(run)
    during = counted_steps(during, steps, events.device)
    step, item, neuron = events[during[events[:, 0]]].cpu().T  # the sums need float64, which some devices lack
    places, spikes = ((item * neurons + neuron) * steps + step).unique(return_counts=True)
    unit, step = places // max(steps, 1), places % max(steps, 1)
    if (spikes > 1).sum() > _CROWDED * len(spikes):
        warnings.warn(
            "Neurons often fired several times in a step, which counts as once, so this is the CV of the intervals "
            "between their bursts. To resolve single spikes, lower dt or raise jump.",
            PrecisionWarning,
            stacklevel=2,
        )
    whole = (unit.diff() == 0) & ((~during.cpu()).cumsum(0)[step].diff() == 0)
    unit, gaps = unit[1:][whole], step.diff()[whole].double()
    n, total, squares = (gaps.new_zeros(batch * neurons).index_add_(0, unit, gaps**power) for power in range(3))
    variance = ((squares - total**2 / n) / (n - 1)).clamp(min=0)
    cv = torch.where(n >= min_intervals, variance.sqrt() * n / total, torch.nan)
    return cv.reshape(batch, neurons).float().to(events.device)
