"""``reference.lif`` and its backward pass, fused over time."""

import numpy as np
from torch import Tensor

from convexsnn.kernels.buffers import large_empty, lif_gradients
from convexsnn.kernels.cpu.products import blank_product, multiply, panels
from convexsnn.kernels.cpu.simd import Array, array, leaf
from convexsnn.kernels.cpu.spike_sums import add_rows, list_fired, recurrent_gradient
from convexsnn.kernels.cpu.surrogates import pull_back
from convexsnn.kernels.cpu.threads import over_batch

__all__ = ["backward", "forward", "recurrent_gradient"]


@leaf
def _forward(
    first: int, stop: int, current: Array, outgoing: Array, decay: Array, threshold: Array, u0: Array, s0: Array,
    hard: bool, spikes: Array, voltages: Array, which: Array,
) -> None:  # fmt: skip
    real = current.dtype.type
    steps, _, n = current.shape
    one, wipes, subtracts = real(1), real(hard), real(not hard)
    for t in range(steps):  # time is outermost, so that memory is read and written in order
        for item in range(first, stop):
            s, u = (spikes[t - 1, item], voltages[t - 1, item]) if t else (s0[item], u0[item])
            re, im, drive, fired = voltages[t, item, 0], voltages[t, item, -1], current[t, item], spikes[t, item]
            if len(decay) == 1:
                for i in range(n):
                    re[i] = decay[0, i] * ((one - wipes * s[i]) * u[0, i] - subtracts * threshold[i] * s[i]) + drive[i]
            else:
                for i in range(n):
                    kept = one - wipes * s[i]
                    a, b = kept * u[0, i] - subtracts * threshold[i] * s[i], kept * u[1, i]
                    re[i], im[i] = decay[0, i] * a - decay[1, i] * b + drive[i], decay[0, i] * b + decay[1, i] * a
            if len(outgoing) and t:
                add_rows(re, outgoing, which, list_fired(s, which))
            for neuron in range(0 if t else len(outgoing)):  # a given state's spikes may be any numbers
                if s[neuron] != 0:
                    for i in range(n):
                        re[i] += s[neuron] * outgoing[neuron, i]
            for i in range(n):
                fired[i] = one if re[i] > threshold[i] else real(0)


def forward(
    current: Tensor, recurrent: Tensor, decay: Tensor, threshold: Tensor, u: Tensor, s: Tensor, hard: bool
) -> tuple[Tensor, Tensor]:
    steps, batch, n = current.shape
    spikes, voltages = large_empty(current, steps, batch, n), large_empty(current, steps, batch, len(decay), n)
    outgoing = recurrent.T.contiguous() if len(recurrent) else recurrent  # torch's copy is aligned to cache lines
    args = (*map(array, (current, outgoing, decay, threshold, u, s)), hard)

    def work(first: int, stop: int) -> None:
        _forward(first, stop, *args, array(spikes), array(voltages), np.empty(n, np.uint32))

    over_batch(work, batch, steps * n * (5 + len(recurrent) / 10), pieces=1)
    return spikes, voltages


@leaf
def _backward(
    first: int, stop: int, g_spikes: Array, spikes: Array, voltages: Array, recurrent: Array, decay: Array,
    threshold: Array, u0: Array, s0: Array, hard: bool, detach_reset: bool, kind: int, parameter: float,
    g_current: Array, g_u: Array, g_s: Array, g_decay: Array, g_threshold: Array,
    margin: Array, fed_back: Array,
) -> None:  # fmt: skip
    real = spikes.dtype.type
    steps, _, n = spikes.shape
    one, wipes, subtracts, attached = real(1), real(hard), real(not hard), real(not detach_reset)
    reset = margin  # which is free by then
    for t in range(steps - 1, -1, -1):  # time is outermost, so that a step's recurrence is one matrix product
        for item in range(first, stop):
            gs, g_re, g_im, g_level = g_s[item], g_u[item, 0], g_u[item, -1], g_threshold[item]
            s = spikes[t - 1, item] if t else s0[item]
            re, im = (voltages[t - 1, item, 0], voltages[t - 1, item, -1]) if t else (u0[item, 0], u0[item, -1])
            for i in range(n):
                gs[i] += g_spikes[t, item, i] + fed_back[item - first, i]
                margin[i] = voltages[t, item, 0, i] - threshold[i]
            pull_back(kind, parameter, margin, gs)
            for i in range(n):
                g_re[i] += gs[i]
                g_level[i] -= gs[i]
                g_current[t, item, i] = g_re[i]
            for i in range(n):
                reset[i] = (one - wipes * s[i]) * re[i] - subtracts * threshold[i] * s[i]
            for i in range(n):
                g_decay[item, 0, i] += g_re[i] * reset[i]
            if len(decay) == 1:
                for i in range(n):
                    g_re[i] *= decay[0, i]
                    gs[i] = 0
            else:
                for i in range(n):
                    kept = one - wipes * s[i]
                    g_decay[item, 0, i] += g_im[i] * kept * im[i]
                    g_decay[item, 1, i] += g_im[i] * reset[i] - g_re[i] * kept * im[i]
                for i in range(n):
                    back = decay[0, i] * g_im[i] - decay[1, i] * g_re[i]
                    g_re[i] = decay[0, i] * g_re[i] + decay[1, i] * g_im[i]
                    g_im[i], gs[i] = back * (one - wipes * s[i]), -attached * wipes * back * im[i]
            if not detach_reset:
                for i in range(n):
                    gs[i] -= g_re[i] * (wipes * re[i] + subtracts * threshold[i])
            if hard:
                for i in range(n):
                    g_re[i] *= one - s[i]
            else:
                for i in range(n):
                    g_level[i] -= g_re[i] * s[i]
        multiply(fed_back, g_current[t, first:stop], recurrent)
    for item in range(first, stop):
        for i in range(n):
            g_s[item, i] += fed_back[item - first, i]


def backward(
    g_spikes: Tensor, g_last: Tensor, spikes: Tensor, voltages: Tensor, recurrent: Tensor, decay: Tensor,
    threshold: Tensor, u: Tensor, s: Tensor, hard: bool, detach_reset: bool, kind: int, parameter: float,
) -> tuple[Tensor, ...]:  # fmt: skip
    steps, batch, n = spikes.shape
    result = lif_gradients(spikes, g_last)
    given = map(array, (g_spikes, spikes, voltages, panels(recurrent), decay, threshold, u, s))
    args = (*given, hard, detach_reset, kind, parameter, *map(array, result))

    def work(first: int, stop: int) -> None:
        _backward(first, stop, *args, array(spikes.new_empty(n)), blank_product(spikes, stop - first, n))

    over_batch(work, batch, steps * n * (10 + len(recurrent) / 4), pieces=1)
    return result
