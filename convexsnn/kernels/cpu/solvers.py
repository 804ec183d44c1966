"""Fused forms of ``reference.solvers``."""

import math

import numpy as np
from torch import Tensor

from convexsnn.kernels.cpu.noise import stream, uniform
from convexsnn.kernels.cpu.simd import LANES, Array, array, find, kernel, larger
from convexsnn.kernels.cpu.threads import over_batch
from convexsnn.kernels.reference.solvers import ONE_SIDED, STOCHASTIC


@kernel
def _chou(
    first: int, stop: int, us: Array, charges: Array, rows: Array, threshold: float, rule: int, steps: int,
    keys: Array, counts: Array, fired: Array, raster: Array,
) -> None:  # fmt: skip
    n = us.shape[1]
    s, level = np.empty(n), np.full(n, threshold)
    for item in range(first, stop):
        u, charge = us[item], charges[item]
        for t in range(steps):
            if rule == STOCHASTIC:
                base = stream(keys[item] + t)
                for i in range(n):
                    level[i] = threshold * uniform(base, i)
            spikes = 0
            for i in range(n):
                up, down = u[i] > level[i], (u[i] < -level[i]) & (rule != ONE_SIDED)
                s[i] = 1.0 if up else -1.0 if down else 0.0
                spikes += up | down
                u[i] += charge[i]
            if spikes:
                fired[item] += spikes
                for neuron in range(n):
                    sign = s[neuron]
                    if sign != 0:
                        counts[item, neuron] += sign
                        if len(raster):
                            raster[t, item, neuron] = sign
                        for i in range(n):
                            u[i] -= sign * rows[neuron, i]


def chou(
    u: Tensor, charge: Tensor, rows: Tensor, threshold: float, rule: int, steps: int, key: Tensor,
    counts: Tensor, fired: Tensor, raster: Tensor,
) -> None:  # fmt: skip
    args = (*map(array, (u, charge, rows)), threshold, rule, steps, *map(array, (key, counts, fired, raster)))
    over_batch(lambda first, stop: _chou(first, stop, *args), len(u), 4 * steps * u.shape[1])


@kernel
def _lca(
    first: int, stop: int, state: Array, drives: Array, rows: Array, bias: Array, threshold: Array,
    dt: float, fade: float, counted: bool, steps: int, raster: Array,
) -> None:  # fmt: skip
    real, n = state.dtype.type, state.shape[2]
    step, kept, share = real(dt), real(fade), real(counted)
    for item in range(first, stop):
        current, potential, trace, drive = state[0, item], state[1, item], state[2, item], drives[item]
        spikes, charge = state[3, item], state[4, item]
        for t in range(steps):
            top = real(-1)
            for i in range(n):
                potential[i] += step * (current[i] - bias[i])
                top = larger(top, potential[i] - threshold[i])
            for i in range(n):
                charge[i] += share * current[i]
                current[i] += step * (drive[i] - current[i])
            for i in range(n):
                trace[i] *= kept
            for neuron in range(n if top >= 0 else 0):
                if potential[neuron] >= threshold[neuron]:
                    s = real(math.floor(potential[neuron] / threshold[neuron]))
                    potential[neuron] -= s * threshold[neuron]
                    trace[neuron] += s
                    spikes[neuron] += share * s
                    if len(raster):
                        raster[t, item, neuron] = s
                    for i in range(n):
                        current[i] -= s * rows[neuron, i]


def lca(
    state: Tensor, drive: Tensor, rows: Tensor, bias: Tensor, threshold: Tensor, dt: float, fade: float,
    counted: bool, steps: int, raster: Tensor,
) -> None:  # fmt: skip
    args = (*map(array, (state, drive, rows, bias, threshold)), dt, fade, counted, steps, array(raster))
    over_batch(lambda first, stop: _lca(first, stop, *args), len(drive), 4 * steps * drive.shape[1])


@kernel
def _local(
    first: int, stop: int, margins: Array, rests: Array, table: Array, decay: float, settle: int, t: int,
    budget: int, counts: Array, fired: Array, log: Array,
) -> None:  # fmt: skip
    real = margins.dtype.type
    _, height, width, n = rests.shape
    tall, wide = table.shape[:2]
    kept, moved = real(decay), real(1 - decay)
    suspect = np.zeros(margins.shape[1:3], np.bool_)  # sites that may hold a neuron above threshold
    row = np.full(n + -n % LANES, -np.inf, real)
    for item in range(first, stop):
        margin, rest = margins[item], rests[item]
        for y in range(height):
            for x in range(width):
                top = real(0)
                for i in range(n):
                    m = kept * margin[y + tall // 2, x + wide // 2, i] + moved * rest[y, x, i]
                    margin[y + tall // 2, x + wide // 2, i] = m
                    top = larger(top, m)
                suspect[y + tall // 2, x + wide // 2] = top > 0
        before = -1
        while before < fired[item] <= budget:
            before = fired[item]
            for phase in range(tall * wide):
                for y in range(phase // wide, height, tall):
                    for x in range(phase % wide, width, wide):
                        if not suspect[y + tall // 2, x + wide // 2]:
                            continue
                        top = real(0)
                        for i in range(n):
                            row[i] = margin[y + tall // 2, x + wide // 2, i]
                            top = larger(top, row[i])
                        suspect[y + tall // 2, x + wide // 2] = False
                        if not top > 0:
                            continue
                        neuron = find(row, top, n)
                        for dy in range(tall):
                            for dx in range(wide):
                                top = real(0)
                                for i in range(n):
                                    m = margin[y + dy, x + dx, i] - table[dy, dx, neuron, i]
                                    margin[y + dy, x + dx, i] = m
                                    top = larger(top, m)
                                suspect[y + dy, x + dx] = top > 0
                        counts[item, y, x, neuron] += t >= settle
                        if fired[item] < log.shape[1]:
                            log[item, fired[item], 0], log[item, fired[item], 1] = t, (y * width + x) * n + neuron
                        fired[item] += 1


def local(
    margin: Tensor, rest: Tensor, table: Tensor, decay: float, settle: int, steps: int, budget: int,
    counts: Tensor, fired: Tensor, log: Tensor,
) -> None:  # fmt: skip
    given, written = [array(value) for value in (margin, rest, table)], [array(value) for value in (counts, fired, log)]

    def work(first: int, stop: int) -> None:
        for t in range(steps):  # back in Python after each step, which sees Ctrl-C
            _local(first, stop, *given, decay, settle, t, budget, *written)

    over_batch(work, len(rest), 10 * steps * rest[0].numel())
