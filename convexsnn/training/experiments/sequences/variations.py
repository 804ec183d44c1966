"""Random changes to a batch of ECG records, after which their labels still hold."""

import torch

from convexsnn.training.experiments.sequences.data import NO_LABEL, Labelled

# The first 38 steps of every record count as class 0, whatever the heart does. A network learns that by their timing.
_LEAD_IN = 40


def stretched(data: Labelled, most: float) -> Labelled:
    """Each record at a pace of its own, within ``1 ± most``. The steps after a quickened record's end have no label."""
    items, steps, channels = data.x.shape
    pace = 1 + most * (2 * torch.rand(items, 1, device=data.x.device) - 1)
    phase = torch.rand(items, 1, device=data.x.device)  # so that any step may be the one repeated or skipped
    step = torch.arange(steps, device=data.x.device)
    source = torch.where(step < _LEAD_IN, step, _LEAD_IN + ((step - _LEAD_IN) * pace + phase).long())
    ended = source >= steps
    source = source.clamp(max=steps - 1)
    x = data.x.gather(1, source[..., None].expand(-1, -1, channels))
    return Labelled(x, data.labels.gather(1, source).masked_fill(ended, NO_LABEL))


def with_leads_swapped(data: Labelled, chance: float) -> Labelled:
    """Each of the two leads has half of the channels."""
    items, _, channels = data.x.shape
    swapped = torch.rand(items, 1, 1, device=data.x.device) < chance
    return Labelled(torch.where(swapped, data.x.roll(channels // 2, dims=2), data.x), data.labels)
