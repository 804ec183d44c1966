"""``reference.lif`` and its backward pass, fused over time."""

import numpy as np
from torch import Tensor

from convexsnn.kernels.buffers import lif_gradients
from convexsnn.kernels.cpu.products import add_product, panels
from convexsnn.kernels.cpu.simd import Array, array, inline, kernel
from convexsnn.kernels.cpu.surrogates import pull_back
from convexsnn.kernels.cpu.threads import over_batch


@inline
def _fired(s: Array, which: Array) -> int:
    """List the neurons that spiked, without a branch to mispredict."""
    count = 0
    for i in range(len(s)):
        which[count] = i
        count += s[i] != 0
    return count


@inline
def _add_rows(total: Array, matrix: Array, which: Array, count: int, s: Array) -> None:
    """Add the listed rows, scaled by s. Four at a time, since loading and storing ``total`` is the cost."""
    for first in range(0, count - 3, 4):
        a, b, c, d = which[first], which[first + 1], which[first + 2], which[first + 3]
        sa, sb, sc, sd = s[a], s[b], s[c], s[d]
        for i in range(len(total)):
            total[i] += (sa * matrix[a, i] + sb * matrix[b, i]) + (sc * matrix[c, i] + sd * matrix[d, i])
    for place in range(count - count % 4, count):
        a = which[place]
        sa = s[a]
        for i in range(len(total)):
            total[i] += sa * matrix[a, i]


@kernel
def _forward(
    first: int, stop: int, current: Array, outgoing: Array, decay: Array, threshold: Array, u0: Array, s0: Array,
    hard: bool, spikes: Array, voltages: Array,
) -> None:  # fmt: skip
    real = current.dtype.type
    steps, _, n = current.shape
    one, wipes, subtracts = real(1), real(hard), real(not hard)
    drive, which = np.empty(n, real), np.empty(n, np.uint32)
    for item in range(first, stop):
        s, re, im = s0[item].copy(), u0[item, 0].copy(), u0[item, -1].copy()
        for t in range(steps):
            for i in range(n):
                drive[i] = current[t, item, i]
            if len(outgoing):
                _add_rows(drive, outgoing, which, _fired(s, which), s)
            if len(decay) == 1:
                for i in range(n):
                    re[i] = decay[0, i] * ((one - wipes * s[i]) * re[i] - subtracts * threshold[i] * s[i]) + drive[i]
            else:
                for i in range(n):
                    kept = one - wipes * s[i]
                    a, b = kept * re[i] - subtracts * threshold[i] * s[i], kept * im[i]
                    re[i], im[i] = decay[0, i] * a - decay[1, i] * b + drive[i], decay[0, i] * b + decay[1, i] * a
                for i in range(n):
                    voltages[t, item, 1, i] = im[i]
            for i in range(n):
                s[i] = one if re[i] > threshold[i] else real(0)
            for i in range(n):
                spikes[t, item, i], voltages[t, item, 0, i] = s[i], re[i]


def forward(
    current: Tensor, recurrent: Tensor, decay: Tensor, threshold: Tensor, u: Tensor, s: Tensor, hard: bool
) -> tuple[Tensor, Tensor]:
    steps, batch, n = current.shape
    spikes, voltages = current.new_empty(steps, batch, n), current.new_empty(steps, batch, len(decay), n)
    args = (*map(array, (current, recurrent.T if len(recurrent) else recurrent, decay, threshold, u, s)), hard)
    written = array(spikes), array(voltages)
    over_batch(lambda first, stop: _forward(first, stop, *args, *written), batch, steps * n * (5 + len(recurrent) / 10))
    return spikes, voltages


@kernel
def _backward(
    first: int, stop: int, g_spikes: Array, spikes: Array, voltages: Array, recurrent: Array, decay: Array,
    threshold: Array, u0: Array, s0: Array, hard: bool, detach_reset: bool, kind: int, parameter: float,
    g_current: Array, g_u: Array, g_s: Array, g_decay: Array, g_threshold: Array,
) -> None:  # fmt: skip
    real = spikes.dtype.type
    steps, _, n = spikes.shape
    one, wipes, subtracts, attached = real(1), real(hard), real(not hard), real(not detach_reset)
    margin, reset = np.empty(n, real), np.empty(n, real)
    for t in range(steps - 1, -1, -1):  # time is outermost, so that a step's recurrence is one matrix product
        for item in range(first, stop):
            gs, g_re, g_im, g_level = g_s[item], g_u[item, 0], g_u[item, -1], g_threshold[item]
            s = spikes[t - 1, item] if t else s0[item]
            re, im = (voltages[t - 1, item, 0], voltages[t - 1, item, -1]) if t else (u0[item, 0], u0[item, -1])
            for i in range(n):
                gs[i] += g_spikes[t, item, i]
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
        if len(recurrent):
            add_product(g_s[first:stop], g_current[t, first:stop], recurrent)


@kernel
def _outer_sums(first: int, stop: int, spikes: Array, grads: Array, total: Array) -> None:
    """``total[j] += Σ grads[row]`` over the rows in which neuron j spiked, for j from ``first`` to ``stop``."""
    block = 64  # rows that stay in the cache while each neuron picks its own
    which, s = np.empty(block, np.uint32), np.zeros(block, spikes.dtype)
    for start in range(0, len(spikes), block):
        rows = grads[start : start + block]
        for neuron in range(first, stop):
            for row in range(len(rows)):
                s[row] = spikes[start + row, neuron]
            _add_rows(total[neuron], rows, which, _fired(s[: len(rows)], which), s)


def recurrent_gradient(spikes: Tensor, grads: Tensor) -> Tensor:
    """``gradsᵀ spikes`` for ``(rows, N)`` each, from the spikes alone where they are few."""
    sample = spikes[:: max(1, len(spikes) // 61)]
    if int(sample.count_nonzero()) > 0.25 * sample.numel():
        return grads.T @ spikes
    total = grads.new_zeros(grads.shape[1], grads.shape[1])
    args = array(spikes), array(grads), array(total)
    over_batch(lambda first, stop: _outer_sums(first, stop, *args), len(total), grads.numel() / 10, pieces=1)
    return total.T


def backward(
    g_spikes: Tensor, g_last: Tensor, spikes: Tensor, voltages: Tensor, recurrent: Tensor, decay: Tensor,
    threshold: Tensor, u: Tensor, s: Tensor, hard: bool, detach_reset: bool, kind: int, parameter: float,
) -> tuple[Tensor, ...]:  # fmt: skip
    steps, batch, n = spikes.shape
    result = lif_gradients(spikes, g_last)
    given = map(array, (g_spikes, spikes, voltages, panels(recurrent), decay, threshold, u, s))
    args = (*given, hard, detach_reset, kind, parameter, *map(array, result))
    over_batch(
        lambda first, stop: _backward(first, stop, *args), batch, steps * n * (10 + len(recurrent) / 4), pieces=1
    )
    return result
