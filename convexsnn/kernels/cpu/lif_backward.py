"""Backpropagation through ``lif``, fused over time. Each helper undoes one part of a step, from last to first."""

from typing import Any, NamedTuple

from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels import fused_backward
from convexsnn.kernels.cpu.products import blank_product, multiply, panels
from convexsnn.kernels.cpu.simd import array, arrays, inline, leaf, like
from convexsnn.kernels.cpu.spike_sums import recurrent_gradient
from convexsnn.kernels.cpu.surrogates import pull_back
from convexsnn.kernels.cpu.threads import over_batch
from convexsnn.kernels.lif_types import LIFCotangent, LIFItemGradients, Neurons, Reset
from convexsnn.kernels.surrogate_codes import SurrogateCode


class _Given(NamedTuple):
    g_spikes: Array
    spikes: Array  # which the kernel fills, up to the last step but one
    voltages: Array
    recurrent: Array  # in panels
    decay: Array
    threshold: Array
    u: Array  # before the first step, as is s
    s: Array
    reset: Reset
    surrogate: SurrogateCode


class _Step(NamedTuple):
    """One item's rows: what the step started from, and the gradients that are carried back through it."""

    s: Array
    re: Array
    im: Array  # the same row as ``re`` if the decay is real
    g_s: Array
    g_re: Array
    g_im: Array
    g_decay: Array
    g_threshold: Array
    spare: Array


@inline
def _find_spikes(given: _Given, t: int, first: int, stop: int) -> None:
    """For all items at once. One at a time, between the other loops, it costs three times as much for a small N."""
    spikes, voltages, threshold = given.spikes[t], given.voltages[t], given.threshold
    for item in range(first, stop):
        for i in range(len(threshold)):
            spikes[item, i] = voltages[item, 0, i] > threshold[i]


@inline
def _rows(given: _Given, result: Any, t: int, item: int, spare: Array) -> _Step:
    s, u = (given.spikes[t - 1, item], given.voltages[t - 1, item]) if t else (given.s[item], given.u[item])
    g_u = result.u[item]
    return _Step(s, u[0], u[-1], result.s[item], g_u[0], g_u[-1], result.decay[item], result.threshold[item], spare)


@inline
def _undo_firing(step: _Step, given: _Given, t: int, item: int, fed_back: Array, g_current: Array) -> None:
    gs, margin = step.g_s, step.spare
    for i in range(len(gs)):
        gs[i] += given.g_spikes[t, item, i] + fed_back[i]
        margin[i] = given.voltages[t, item, 0, i] - given.threshold[i]
    pull_back(given.surrogate, margin, gs)
    for i in range(len(gs)):
        step.g_re[i] += gs[i]
        step.g_threshold[i] -= gs[i]
        g_current[i] = step.g_re[i]


@inline
def _undo_leak(step: _Step, given: _Given) -> None:
    """For a complex decay, this also undoes the reset of the imaginary part."""
    s, re, im, gs, g_re, g_im, g_decay, _, after_reset = step
    decay, one, hard = given.decay, like(s[0], 1), given.reset.hard
    wipes, subtracts, attached = like(one, hard), like(one, not hard), like(one, not given.reset.detached)
    for i in range(len(s)):
        after_reset[i] = (one - wipes * s[i]) * re[i] - subtracts * given.threshold[i] * s[i]
    for i in range(len(s)):
        g_decay[0, i] += g_re[i] * after_reset[i]
    if len(decay) == 1:
        for i in range(len(s)):
            g_re[i] *= decay[0, i]
            gs[i] = 0
        return
    for i in range(len(s)):
        kept = one - wipes * s[i]
        g_decay[0, i] += g_im[i] * kept * im[i]
        g_decay[1, i] += g_im[i] * after_reset[i] - g_re[i] * kept * im[i]
    for i in range(len(s)):
        back = decay[0, i] * g_im[i] - decay[1, i] * g_re[i]
        g_re[i] = decay[0, i] * g_re[i] + decay[1, i] * g_im[i]
        g_im[i], gs[i] = back * (one - wipes * s[i]), -attached * wipes * back * im[i]


@inline
def _undo_reset(step: _Step, given: _Given) -> None:
    s, g_re, hard = step.s, step.g_re, given.reset.hard
    if not given.reset.detached:
        removed = step.re if hard else given.threshold
        for i in range(len(s)):
            step.g_s[i] -= g_re[i] * removed[i]
    if hard:
        for i in range(len(s)):
            g_re[i] *= like(s[i], 1) - s[i]
    else:
        for i in range(len(s)):
            step.g_threshold[i] -= g_re[i] * s[i]


@leaf
def _run(first: int, stop: int, given: _Given, result: Any, spare: Array, fed_back: Array) -> None:
    for t in range(len(given.spikes) - 1, -1, -1):  # time is outermost, so that a step's recurrence is one product
        if t:
            _find_spikes(given, t - 1, first, stop)
        for item in range(first, stop):
            step = _rows(given, result, t, item, spare)
            _undo_firing(step, given, t, item, fed_back[item - first], result.current[t, item])
            _undo_leak(step, given)
            _undo_reset(step, given)
        multiply(fed_back, result.current[t, first:stop], given.recurrent)
    for item in range(first, stop):
        for i in range(len(spare)):
            result.s[item, i] += fed_back[item - first, i]


def lif_backward(
    neurons: Neurons, reset: Reset, surrogate: SurrogateCode, voltages: Tensor, grad: LIFCotangent
) -> Neurons:
    steps, batch, n = grad.spikes.shape

    def carry_back(spikes: Tensor, result: LIFItemGradients) -> None:
        given = _Given(
            g_spikes=array(grad.spikes),
            spikes=array(spikes),
            voltages=array(voltages),
            recurrent=array(panels(neurons.recurrent)),
            decay=array(neurons.decay),
            threshold=array(neurons.threshold),
            u=array(neurons.u),
            s=array(neurons.s),
            reset=reset,
            surrogate=surrogate,
        )
        written = arrays(result)

        def work(first: int, stop: int) -> None:
            _run(first, stop, given, written, array(spikes.new_empty(n)), blank_product(spikes, stop - first, n))

        over_batch(work, batch, steps * n * (10 + len(neurons.recurrent) / 4), pieces=1)

    return fused_backward.through_lif(carry_back, recurrent_gradient, neurons, voltages, grad)
