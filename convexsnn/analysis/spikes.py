"""Rates and irregularity, from a run's events or its spike counts."""

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.layers import Run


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


def _mask(during: Tensor | None, steps: int, device: torch.device) -> Tensor:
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
    during = _mask(during, steps, events.device)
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
    """
    _checks.count("min_intervals", min_intervals, least=2)
    events, (steps, batch, neurons) = events_of(run)
    during = _mask(during, steps, events.device)
    step, item, neuron = events[during[events[:, 0]]].T
    unit, order = (item * neurons + neuron).sort(stable=True)
    step = step[order]
    whole = (unit.diff() == 0) & ((~during).cumsum(0)[step].diff() == 0)
    unit, gaps = unit[1:][whole], step.diff()[whole].double()
    n, total, squares = (gaps.new_zeros(batch * neurons).index_add_(0, unit, gaps**power) for power in range(3))
    variance = ((squares - total**2 / n) / (n - 1)).clamp(min=0)
    return torch.where(n >= min_intervals, variance.sqrt() * n / total, torch.nan).reshape(batch, neurons).float()
