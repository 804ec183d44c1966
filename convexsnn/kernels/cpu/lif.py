"""``reference.lif``, fused over time."""

from typing import Any

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.buffers import large_empty
from convexsnn.kernels.cpu.simd import arrays, inline, leaf, like
from convexsnn.kernels.cpu.spike_sums import add_rows, list_fired
from convexsnn.kernels.cpu.threads import over_batch
from convexsnn.kernels.lif_types import LIFResult, Neurons, Reset


@inline
def _reset_and_leak(voltage: Array, u: Array, s: Array, drive: Array, neurons: Any, hard: bool) -> None:
    """``voltage`` from the last step's u and s, without the recurrent input."""
    re, im, decay, threshold = voltage[0], voltage[-1], neurons.decay, neurons.threshold
    one, wipes, subtracts = like(re[0], 1), like(re[0], hard), like(re[0], not hard)
    if len(decay) == 1:
        for i in range(len(re)):
            re[i] = decay[0, i] * ((one - wipes * s[i]) * u[0, i] - subtracts * threshold[i] * s[i]) + drive[i]
    else:
        for i in range(len(re)):
            kept = one - wipes * s[i]
            a, b = kept * u[0, i] - subtracts * threshold[i] * s[i], kept * u[1, i]
            re[i], im[i] = decay[0, i] * a - decay[1, i] * b + drive[i], decay[0, i] * b + decay[1, i] * a


@inline
def _add_given_spikes(re: Array, outgoing: Array, s: Array) -> None:
    """Those of a state from the user may be any numbers."""
    for neuron in range(len(outgoing)):
        if s[neuron] != 0:
            for i in range(len(re)):
                re[i] += s[neuron] * outgoing[neuron, i]


@leaf
def _run(first: int, stop: int, neurons: Any, hard: bool, result: Any, which: Array) -> None:
    """``neurons.recurrent`` is transposed, so that a row holds one neuron's outgoing weights."""
    spikes, voltages, outgoing = result.spikes, result.voltages, neurons.recurrent
    real = spikes.dtype.type
    for t in range(len(spikes)):  # time is outermost, so that memory is read and written in order
        for item in range(first, stop):
            s, u = (spikes[t - 1, item], voltages[t - 1, item]) if t else (neurons.s[item], neurons.u[item])
            re, fired = voltages[t, item, 0], spikes[t, item]
            _reset_and_leak(voltages[t, item], u, s, neurons.current[t, item], neurons, hard)
            if t == 0:
                _add_given_spikes(re, outgoing, s)
            elif len(outgoing):
                add_rows(re, outgoing, which, list_fired(s, which))
            for i in range(len(re)):
                fired[i] = real(1) if re[i] > neurons.threshold[i] else real(0)


def lif(neurons: Neurons, reset: Reset) -> LIFResult:
    current, recurrent = neurons.current, neurons.recurrent
    steps, batch, n = current.shape
    result = LIFResult(large_empty(current, steps, batch, n), large_empty(current, steps, batch, len(neurons.decay), n))
    outgoing = recurrent.T.contiguous() if len(recurrent) else recurrent  # torch's copy is aligned to cache lines
    given, written = arrays(neurons._replace(recurrent=outgoing)), arrays(result)

    def work(first: int, stop: int) -> None:
        _run(first, stop, given, reset.hard, written, np.empty(n, np.uint32))

    over_batch(work, batch, steps * n * (5 + len(recurrent) / 10), pieces=1)
    return result
