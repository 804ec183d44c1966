"""A run in Neo's objects, which Elephant and other tools for recordings read."""

from typing import Any

import numpy as np
from torch import Tensor

from convexsnn import _checks
from convexsnn.analysis.spikes import events_of
from convexsnn.layers import Run


def to_neo(run: Run | Tensor, dt: float) -> Any:
    """A ``neo.Block`` with a segment for each item, and in it a spike train for each neuron.

    It needs the extra ``neo``. A spike of step t has the time t · dt. A run's readout, and its voltage if that was
    recorded, become analog signals of those names, without a unit.

    Args:
        run: a run that recorded events or spikes, or spike counts ``(time, batch, N)``.
    """
    try:
        import neo
        import quantities
    except ImportError:
        raise ImportError('to_neo needs Neo: in the clone, run pip install ".[neo]"') from None
    _checks.number("dt", dt, positive=True)
    events, (steps, batch, neurons) = events_of(run)
    step, item, neuron = events.numpy(force=True).T
    unit = item * neurons + neuron
    trains = np.split(dt * step[unit.argsort(kind="stable")], np.bincount(unit, minlength=batch * neurons).cumsum())
    signals = {"readout": run.readout, "voltage": run.voltage} if isinstance(run, Run) else {}
    block = neo.Block()
    for index in range(batch):
        segment = neo.Segment(name=f"item {index}", index=index)
        own = enumerate(trains[index * neurons : (index + 1) * neurons])
        segment.spiketrains = [neo.SpikeTrain(times, steps * dt, units="s", name=f"neuron {i}") for i, times in own]
        for name, values in signals.items():
            if values is not None:
                samples, period = values[:, index].numpy(force=True).copy(), dt * quantities.s
                segment.analogsignals.append(
                    neo.AnalogSignal(samples, "dimensionless", sampling_period=period, name=name)
                )
        block.segments.append(segment)
    return block
