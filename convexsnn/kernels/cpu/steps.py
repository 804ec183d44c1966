"""Fused time stepping. See ``reference.convex.steps``."""

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from convexsnn.kernels.buffers import run_steps
from convexsnn.kernels.cpu import synapses
from convexsnn.kernels.cpu.noise import stream, windows
from convexsnn.kernels.cpu.simd import Array, array, find, inline, kernel, larger, like, padded
from convexsnn.kernels.cpu.synapses import row_of, stalled
from convexsnn.kernels.cpu.threads import over_batch
from convexsnn.kernels.reference.noise import WINDOW, pool_on_host
from convexsnn.kernels.types import OVER_BUDGET, STUCK, Dynamics, Input, Network, Record, State, Trace, burst_window


@inline
def _feed(drive: Array, weight: Array, x: Array, t: int, item: int, constant: Array) -> None:
    """``drive = constant + x[t, item] @ weight``, for four features at a pass."""
    zero, features = like(drive[0], 0), x.shape[2]
    for k in range(0, len(weight), 4):
        a = x[t, item, k] if k < features else zero
        b = x[t, item, k + 1] if k + 1 < features else zero
        c = x[t, item, k + 2] if k + 2 < features else zero
        d = x[t, item, k + 3] if k + 3 < features else zero
        if k:
            for i in range(len(drive)):
                drive[i] += a * weight[k, i] + b * weight[k + 1, i] + c * weight[k + 2, i] + d * weight[k + 3, i]
        else:
            for i in range(len(drive)):
                drive[i] = constant[i] + a * weight[0, i] + b * weight[1, i] + c * weight[2, i] + d * weight[3, i]


@inline
def _shake(z: Array, pool: Array, key: int, size: float) -> None:
    base = stream(key)
    for block in range((len(z) + WINDOW - 1) // WINDOW):
        part, (plus, minus) = z[block * WINDOW : (block + 1) * WINDOW], windows(pool, base, block)
        for i in range(len(part)):
            part[i] -= size * (plus[i] - minus[i])


@kernel
def _run(
    first: int, stop: int, drives: Array, x: Array, weight: Array, matrix: Array, encoder: Array, decoder: Array,
    threshold: Array, bias: Array, pull: Array, reset: Array, pool: Array,
    decay: float, span: float, spread: float, cost: float, start: int, budget: int, window: int,
    ys: Array, zs: Array, ring: Array, keys: Array,
    mean: Array, counts: Array, readouts: Array, rasters: Array, voltages: Array, margins: Array,
    log: Array, fired_by: Array, status: Array, saturated: Array,
) -> bool:  # fmt: skip
    real = drives.dtype.type
    steps, _, features = x.shape
    neurons, outputs = decoder.shape
    width, delay = encoder.shape[1], ring.shape[1]
    rows = matrix if len(matrix) else np.zeros((1, width), real)
    drive, z, margin = np.zeros(width, real), np.zeros(width, real), np.empty(width, real)
    constant = np.zeros(width, real)
    y, total, occupied = np.empty(outputs, real), np.empty(outputs), np.empty(delay, np.bool_)
    kept, moved, shaken = real(decay), real(span), real(spread / decay)

    for item in range(first, stop):
        for i in range(neurons):
            z[i], constant[i] = zs[item, i], drives[item, i]
        for k in range(outputs):
            y[k], total[k] = ys[item, k], 0
        occupied[:] = True
        fired, slot = 0, 0
        for t in range(steps):
            changed = t == 0
            for k in range(features):
                changed |= x[t, item, k] != x[t - 1, item, k]
            if changed:
                _feed(drive, weight, x, t, item, constant)
            for k in range(outputs):
                y[k] = kept * y[k] - moved * bias[k]
            if spread > 0:
                _shake(z, pool, keys[item] + t, shaken)
            top = real(-np.inf)
            for i in range(width):
                z[i] = kept * z[i] - moved * pull[i]
                margin[i] = drive[i] - z[i] - threshold[i]
                top = larger(top, margin[i])

            if delay and occupied[slot]:
                occupied[slot] = False
                for neuron in range(neurons):
                    size = ring[item, slot, neuron]
                    if size != 0:
                        ring[item, slot, neuron] = 0
                        row, own = row_of(neuron, rows, encoder, decoder, cost), z[neuron]
                        for i in range(width):
                            z[i] += size * rows[row, i]
                        z[neuron] = own
                top = real(-np.inf)
                for i in range(width):
                    margin[i] = drive[i] - z[i] - threshold[i]
                    top = larger(top, margin[i])
            if len(rasters):
                for i in range(neurons):
                    rasters[t, item, i] = 0
            if len(margins):
                for i in range(neurons):
                    margins[t, item, i] = margin[i]

            burst, lowest, earlier, behind = 0, np.inf, np.inf, False
            while top > 0:
                neuron = find(margin, top, neurons)
                if fired < log.shape[1]:
                    log[item, fired] = t * neurons + neuron
                fired += 1
                if fired > budget:
                    status[item] = OVER_BUDGET
                    return True
                if t >= start:
                    counts[item, neuron] += 1
                if len(rasters):
                    rasters[t, item, neuron] += 1
                for k in range(outputs):
                    y[k] += decoder[neuron, k]
                if delay:
                    behind |= top > reset[neuron]
                    z[neuron] += reset[neuron]
                    ring[item, slot, neuron], occupied[slot], margin[neuron] = 1, True, -np.inf
                    top = real(-np.inf)
                    for i in range(width):
                        top = larger(top, margin[i])
                    continue
                if burst and len(margins):
                    for i in range(neurons):
                        margins[t, item, i] = margin[i]
                burst, lowest = burst + 1, min(lowest, top)
                if burst % window == 0:
                    if stalled(earlier, lowest, budget, window):
                        status[item] = STUCK
                        return True
                    earlier = lowest
                row, top = row_of(neuron, rows, encoder, decoder, cost), real(-np.inf)
                for i in range(width):
                    z[i] += rows[row, i]
                    margin[i] = drive[i] - z[i] - threshold[i]
                    top = larger(top, margin[i])

            if behind:
                saturated[item] += 1
            slot = slot + 1 if slot + 1 < delay else 0
            if t >= start:
                for k in range(outputs):
                    total[k] += y[k]
            if len(readouts):
                for k in range(outputs):
                    readouts[t, item, k] = y[k]
            if len(voltages):
                for i in range(neurons):
                    voltages[t, item, i] = drive[i] - z[i]
        for i in range(neurons):
            zs[item, i] = z[i]
        for k in range(outputs):
            ys[item, k], mean[item, k] = y[k], total[k] / max(steps - start, 1)
        fired_by[item] = fired
    return False


def steps(inp: Input, net: Network, state: State, dyn: Dynamics, start: int, record: Record) -> Trace:
    batch, neurons = inp.drive.shape
    weight = pad(inp.weight, (0, -inp.weight.shape[1] % 4 if inp.weight.shape[1] else 4)).T
    fixed = (
        array(inp.drive), array(inp.x), padded(weight), *synapses.prepare(net, dyn),
        padded(net.threshold, np.inf), array(net.bias), padded(net.encoder @ net.bias),
        array(net.self_inhibition() + dyn.spike_cost), pool_on_host(),
        *dyn.step_constants(), dyn.spike_cost, start, int(dyn.max_spikes), burst_window(neurons),
    )  # fmt: skip

    def launch(trace: Trace, log: Tensor, fired: Tensor) -> None:
        written = [array(value) for value in (*trace.state, *trace[:6], log, fired, trace.status, trace.saturated)]
        over_batch(lambda first, stop: _run(first, stop, *fixed, *written), batch, len(inp.x) * (neurons + 50))

    return run_steps(launch, inp, state, record)
