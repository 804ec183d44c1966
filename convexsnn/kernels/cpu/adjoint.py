"""Backpropagation through ``steps``, fused over time."""

import numpy as np
from torch import Tensor

from convexsnn.kernels.buffers import empty_adjoint
from convexsnn.kernels.cpu.simd import Array, array, inline, kernel, like, padded
from convexsnn.kernels.cpu.surrogates import pull_back
from convexsnn.kernels.cpu.threads import over_batch
from convexsnn.kernels.types import Adjoint, Cotangent, Dynamics, Network, surrogate_scales


@inline
def _load(into: Array, source: Array) -> bool:
    """Copy a row into a padded one, and tell whether any of it is non-zero."""
    some = False
    for i in range(len(source)):
        into[i] = source[i]
        some |= source[i] != 0
    return some


@inline
def _store(into: Array, source: Array) -> None:
    for i in range(len(into)):
        into[i] = source[i]


@inline
def _dot(matrix: Array, row: int, vector: Array) -> float:
    total = like(vector[0], 0)
    for i in range(len(vector)):
        total += matrix[row, i] * vector[i]
    return total


@inline
def _add_row(into: Array, matrix: Array, row: int, scale: float) -> None:
    for i in range(len(into)):
        into[i] += scale * matrix[row, i]


@inline
def _add_to_row(matrix: Array, row: int, vector: Array, scale: float) -> None:
    for i in range(len(vector)):
        matrix[row, i] += scale * vector[i]


@kernel
def _run(
    first: int, stop: int, margins: Array, rasters: Array, queue: Array, encoder: Array, decoder: Array,
    own: Array, unit: Array, gain: Array, decay: float, span: float, cost: float, start: int,
    kind: int, parameter: float, keep_steps: bool,
    g_mean: Array, g_counts: Array, g_readouts: Array, g_rasters: Array, g_voltages: Array,
    d_drive: Array, d_threshold: Array, d_pull: Array, d_own: Array, d_encoder: Array, d_decoder: Array,
    d_bias: Array, d_y: Array, d_z: Array, ring: Array,
) -> None:  # fmt: skip
    real = margins.dtype.type
    steps, _, neurons = margins.shape
    outputs, width = encoder.shape
    delay = ring.shape[1]
    kept, moved, mu, share = real(decay), real(span), real(cost), real(1 / max(steps - start, 1))
    gz, gs, gv, gc = np.zeros(width, real), np.zeros(width, real), np.zeros(width, real), np.zeros(width, real)
    s, u, gy = np.zeros(width, real), np.zeros(width, real), np.zeros(outputs, real)
    sum_gm, sum_gv, sum_gz, sum_own = np.zeros((4, width), real)
    sum_encoder, sum_decoder = np.zeros((outputs, width), real), np.zeros((outputs, width), real)

    for item in range(first, stop):
        _load(gz, d_z[item])
        _load(gy, d_y[item])
        _load(gc, g_counts[item])
        sum_gm[:], sum_gv[:], sum_gz[:], sum_own[:], sum_encoder[:], sum_decoder[:] = 0, 0, 0, 0, 0, 0
        for t in range(steps - 1, -1, -1):
            counted = real(t >= start)
            for k in range(outputs):
                gy[k] += counted * share * g_mean[item, k] + (g_readouts[t, item, k] if len(g_readouts) else real(0))
            if len(g_voltages):
                for i in range(neurons):
                    gv[i] = g_voltages[t, item, i]
                    gz[i] -= gv[i]
                    sum_gv[i] += gv[i]
            fired = False
            for i in range(neurons):
                s[i], u[i] = rasters[t, item, i], unit[i] * margins[t, item, i]
                fired |= s[i] != 0
            for i in range(neurons, width):
                u[i] = -np.inf

            # The step's spikes move the readout, and at once either their own voltage or all voltages.
            for i in range(width):
                gs[i] = counted * gc[i] + mu * gz[i]
            if len(g_rasters):
                for i in range(neurons):
                    gs[i] += g_rasters[t, item, i]
            slot = t % delay if delay else 0
            if delay:
                for i in range(neurons):
                    gs[i] += own[i] * gz[i] + ring[item, slot, i]
                    sum_own[i] += gz[i] * s[i]
            for k in range(outputs):
                through = gy[k] if delay else gy[k] + _dot(encoder, k, gz)
                _add_row(gs, decoder, k, through)
                if fired:
                    _add_to_row(sum_decoder, k, s, through)
                    if not delay:
                        _add_to_row(sum_encoder, k, gz, _dot(decoder, k, s))

            for i in range(width):
                gs[i] *= gain[i]
            pull_back(kind, parameter, u, gs)
            for i in range(width):
                gs[i] *= gain[i]
                gz[i] -= gs[i]
                sum_gm[i] += gs[i]
                sum_gz[i] += gz[i]
            if keep_steps:
                for i in range(neurons):
                    margins[t, item, i] = gs[i] + gv[i]

            if delay:  # the spikes that arrived in this step
                fired = _load(s, rasters[t - delay, item] if t >= delay else queue[item, t])
                for i in range(width):
                    gs[i] = -own[i] * gz[i]
                    sum_own[i] -= gz[i] * s[i]
                for k in range(outputs):
                    through = _dot(encoder, k, gz)
                    _add_row(gs, decoder, k, through)
                    if fired:
                        _add_to_row(sum_decoder, k, s, through)
                        _add_to_row(sum_encoder, k, gz, _dot(decoder, k, s))
                _store(ring[item, slot], gs)
            for i in range(width):
                gz[i] *= kept
            for k in range(outputs):
                d_bias[item, k] -= moved * gy[k]
                gy[k] *= kept

        for i in range(neurons):
            d_drive[item, i], d_threshold[item, i] = sum_gm[i] + sum_gv[i], -sum_gm[i]
            d_pull[item, i], d_own[item, i], d_z[item, i] = -moved * sum_gz[i], sum_own[i], gz[i]
        for k in range(outputs):
            d_y[item, k] = gy[k]
            _store(d_encoder[item, k], sum_encoder[k])
            _store(d_decoder[item, k], sum_decoder[k])


def adjoint(
    margins: Tensor, spikes: Tensor, pending: Tensor, net: Network, dyn: Dynamics, start: int,
    surrogate: tuple[int, float], grad: Cotangent, keep_steps: bool,
) -> Adjoint:  # fmt: skip
    """Carry ``grad`` back over the recorded ``margins`` and ``spikes``.

    With ``keep_steps``, ``margins`` is overwritten by the gradient of each step's feed-forward voltage.
    """
    steps, batch, neurons = margins.shape
    result = empty_adjoint(grad, steps)
    rows = (net.encoder.T, net.decoder, net.self_inhibition(), *surrogate_scales(net, dyn, pending.shape[1]))
    args = (
        array(margins), array(spikes), array(pending), *map(padded, rows), *dyn.step_constants()[:2],
        dyn.spike_cost, start, *surrogate, keep_steps, *map(array, grad[:5]), *map(array, result),
    )  # fmt: skip
    over_batch(lambda first, stop: _run(first, stop, *args), batch, steps * neurons * (10 + len(net.bias)))
    return result
