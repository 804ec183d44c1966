"""Fused time stepping. See ``reference.convex.steps``."""

import numpy as np
from torch import Tensor

from convexsnn.kernels.buffers import run_steps
from convexsnn.kernels.cpu import synapses
from convexsnn.kernels.cpu.noise import fill_normal
from convexsnn.kernels.cpu.simd import Array, array, find, kernel, larger, padded
from convexsnn.kernels.cpu.synapses import row_of, stalled
from convexsnn.kernels.cpu.threads import over_batch
from convexsnn.kernels.types import OVER_BUDGET, STUCK, Dynamics, Input, Network, Record, State, Trace, burst_window


@kernel
def _run(
    first: int, stop: int, drives: Array, x: Array, weight: Array, matrix: Array, encoder: Array, decoder: Array,
    threshold: Array, bias: Array, pull: Array, reset: Array,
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
    noise = np.zeros(width, np.float32)
    cosines, sines = noise[: width // 2], noise[width // 2 :]
    y, total, occupied = np.empty(outputs, real), np.empty(outputs), np.empty(delay, np.bool_)
    kept, moved, shaken = real(decay), real(span), real(spread)

    for item in range(first, stop):
        for i in range(neurons):
            z[i] = zs[item, i]
        for k in range(outputs):
            y[k], total[k] = ys[item, k], 0
        occupied[:] = True
        fired, slot = 0, 0
        for t in range(steps):
            changed = t == 0
            for k in range(features):
                changed |= x[t, item, k] != x[t - 1, item, k]
            if changed:
                for i in range(neurons):
                    drive[i] = drives[item, i]
                for k in range(features):
                    value = x[t, item, k]
                    for i in range(width):
                        drive[i] += weight[k, i] * value
            for k in range(outputs):
                y[k] = kept * y[k] - moved * bias[k]
            if spread > 0:
                fill_normal(keys[item] + t, cosines, sines)
            top = real(-np.inf)
            for i in range(width):
                z[i] = kept * z[i] - moved * pull[i] - shaken * noise[i]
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
    fixed = (
        array(inp.drive), array(inp.x), padded(inp.weight.T), *synapses.prepare(net, dyn),
        padded(net.threshold, np.inf), array(net.bias), padded(net.encoder @ net.bias),
        array(net.self_inhibition() + dyn.spike_cost),
        *dyn.step_constants(), dyn.spike_cost, start, int(dyn.max_spikes), burst_window(neurons),
    )  # fmt: skip

    def launch(trace: Trace, log: Tensor, fired: Tensor) -> None:
        written = [array(value) for value in (*trace.state, *trace[:6], log, fired, trace.status, trace.saturated)]
        over_batch(lambda first, stop: _run(first, stop, *fixed, *written), batch, len(inp.x) * (neurons + 50))

    return run_steps(launch, inp, state, record)
