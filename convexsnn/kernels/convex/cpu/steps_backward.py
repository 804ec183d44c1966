"""Backpropagation through ``steps``, fused over time. Each helper undoes one part of a step, from last to first."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.convex.cpu.steps import steps
from convexsnn.kernels.convex.cpu.surrogates import pull_back
from convexsnn.kernels.convex.fused_backward import (
    MATRICES,
    OWN,
    PULL,
    THRESHOLD,
    ItemGradients,
    Seeds,
    tape_for,
    through_steps,
)
from convexsnn.kernels.convex.reference.network import network_of, stored_gradients
from convexsnn.kernels.convex.reference.steps import surrogate_scales
from convexsnn.kernels.convex.steps_types import Cotangent, StepsGradients, StepsProblem, StepsResult, Tape
from convexsnn.kernels.convex.types import Layer, Network, WeightGradients
from convexsnn.kernels.cpu.compiling import inline, leaf
from convexsnn.kernels.cpu.simd import array, arrays, copy_row, like, padded, scratch_rows
from convexsnn.kernels.cpu.threads import over_batch
from convexsnn.kernels.status import overflow_status
from convexsnn.kernels.surrogate_codes import SurrogateCode


class _Given(NamedTuple):
    """Rows of neurons are padded."""

    encoder: Array  # Gᵀ
    decoder: Array  # D
    own: Array  # G_i · D_i
    slow: Array  # (GW)ᵀ, or with no rows if there is no feedback
    cost: Array  # a row for all items, or one for each, as for the next two
    unit: Array  # see surrogate_scales
    gain: Array
    pending: Array  # of the first state
    decay: float  # over one step, as is the span
    span: float
    rest_factor: float
    start: int
    share: float  # of a step in the mean
    dt: float
    surrogate: SurrogateCode
    keep_steps: bool  # write each step's gradient of Fx over the tape's margins


class _Step(NamedTuple):
    """Padded rows for the step in hand. ``g_`` marks a gradient."""

    spikes: Array
    margin: Array  # in each neuron's own reset
    g_inhibition: Array
    g_spikes: Array  # and after the surrogate, of the margins
    g_voltage: Array
    g_counts: Array
    g_readout: Array  # (M,)


class _Sums(NamedTuple):
    """Gradients, added over an item's steps."""

    margin: Array
    voltage: Array
    inhibition: Array
    own: Array
    encoder: Array  # (M, padded N), as is the decoder
    decoder: Array


@inline
def _load(into: Array, source: Array) -> bool:
    """Copy a row into a padded one, and tell whether any of it is non-zero."""
    some = False
    for i in range(len(source)):
        into[i] = source[i]
        some |= source[i] != 0
    return some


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


@inline
def _row_of(given: _Given, item: int) -> int:
    return item if len(given.cost) > 1 else 0


@inline
def _read_tape(step: _Step, given: _Given, tape: Any, t: int, item: int) -> bool:
    """Returns whether any neuron fired."""
    fired, neurons, unit = False, tape.spikes.shape[2], given.unit[_row_of(given, item)]
    for i in range(neurons):
        step.spikes[i], step.margin[i] = tape.spikes[t, item, i], unit[i] * tape.margin[t, item, i]
        fired |= step.spikes[i] != 0
    for i in range(neurons, len(step.margin)):
        step.margin[i] = -np.inf
    return fired


@inline
def _undo_recording(step: _Step, sums: _Sums, given: _Given, grad: Any, t: int, item: int) -> None:
    """Take in the loss's gradient for what this step recorded, and start that of its spikes."""
    gy, gz, gs, gv = step.g_readout, step.g_inhibition, step.g_spikes, step.g_voltage
    share = like(gz[0], given.share)
    zero, counted, cost = like(share, 0), like(share, t >= given.start), given.cost[_row_of(given, item)]
    for k in range(len(gy)):
        gy[k] += counted * share * grad.mean[item, k] + (grad.readout[t, item, k] if len(grad.readout) else zero)
    if len(grad.voltage):
        for i in range(grad.voltage.shape[2]):
            gv[i] = grad.voltage[t, item, i]
            gz[i] -= gv[i]
            sums.voltage[i] += gv[i]
    for i in range(len(gs)):
        gs[i] = counted * step.g_counts[i] + cost[i] * gz[i]
    if len(grad.spikes):
        for i in range(grad.spikes.shape[2]):
            gs[i] += grad.spikes[t, item, i]


@inline
def _undo_sending(step: _Step, sums: _Sums, given: _Given, fired: bool, g_sent: Array) -> None:
    """With a delay, spikes move the readout and their own voltages, and join those under way."""
    gz, gs = step.g_inhibition, step.g_spikes
    for i in range(len(g_sent)):
        gs[i] += given.own[i] * gz[i] + g_sent[i]
        sums.own[i] += gz[i] * step.spikes[i]
    for k in range(len(step.g_readout)):
        _add_row(gs, given.decoder, k, step.g_readout[k])
        if fired:
            _add_to_row(sums.decoder, k, step.spikes, step.g_readout[k])


@inline
def _undo_inhibition(step: _Step, sums: _Sums, given: _Given, fired: bool, moves_readout: bool) -> None:
    """``z += GDs``, and with it ``y += Ds`` if there is no delay."""
    for k in range(len(step.g_readout)):
        through = _dot(given.encoder, k, step.g_inhibition)
        if moves_readout:
            through += step.g_readout[k]
        _add_row(step.g_spikes, given.decoder, k, through)
        if fired:
            _add_to_row(sums.decoder, k, step.spikes, through)
            _add_to_row(sums.encoder, k, step.g_inhibition, _dot(given.decoder, k, step.spikes))


@inline
def _undo_firing(step: _Step, sums: _Sums, given: _Given, item: int) -> None:
    gz, gs, gain = step.g_inhibition, step.g_spikes, given.gain[_row_of(given, item)]
    for i in range(len(gs)):
        gs[i] *= gain[i]
    pull_back(given.surrogate, step.margin, gs)
    for i in range(len(gs)):
        gs[i] *= gain[i]
        gz[i] -= gs[i]
        sums.margin[i] += gs[i]
        sums.inhibition[i] += gz[i]


@inline
def _undo_arrival(step: _Step, sums: _Sums, given: _Given, arrived: Array, g_arrived: Array) -> None:
    fired = _load(step.spikes, arrived)
    for i in range(len(step.g_spikes)):
        step.g_spikes[i] = -given.own[i] * step.g_inhibition[i]
        sums.own[i] -= step.g_inhibition[i] * step.spikes[i]
    _undo_inhibition(step, sums, given, fired, False)
    copy_row(step.g_spikes, g_arrived)


@inline
def _undo_leak(step: _Step, given: _Given, g_bias: Array) -> None:
    """And the feedback, which came from the readout before its leak."""
    gy, gz = step.g_readout, step.g_inhibition
    kept, moved = like(gz[0], given.decay), like(gz[0], given.span)
    for k in range(len(gy)):
        g_bias[k] -= moved * gy[k]
        gy[k] *= kept
    for k in range(len(given.slow)):
        gy[k] -= _dot(given.slow, k, gz)
    for i in range(len(gz)):
        gz[i] *= kept


@inline
def _begin(step: _Step, sums: _Sums, given: _Given, grad: Any, result: Any, item: int) -> None:
    copy_row(result.inhibition[item], step.g_inhibition)
    copy_row(result.readout[item], step.g_readout)
    for i in range(grad.rates.shape[1]):
        step.g_counts[i] = grad.rates[item, i] * (given.share / given.dt)
    sums.margin[:], sums.voltage[:], sums.inhibition[:], sums.own[:] = 0, 0, 0, 0
    sums.encoder[:], sums.decoder[:] = 0, 0


@inline
def _finish(step: _Step, sums: _Sums, given: _Given, result: Any, item: int) -> None:
    rows, outputs = result.neurons[item], len(step.g_readout)
    for i in range(result.drive.shape[1]):
        result.drive[item, i] = sums.margin[i] + sums.voltage[i]
        rows[THRESHOLD, i] = -sums.margin[i]
        rows[PULL, i] = given.rest_factor * step.g_inhibition[i] - given.span * sums.inhibition[i]
    copy_row(sums.own, rows[OWN])
    copy_row(step.g_inhibition, result.inhibition[item])
    copy_row(step.g_readout, result.readout[item])
    for k in range(outputs):
        result.bias[item, k] += given.rest_factor * step.g_readout[k]
        copy_row(sums.encoder[k], rows[MATRICES + k])
        copy_row(sums.decoder[k], rows[MATRICES + outputs + k])


@leaf
def _run(first: int, stop: int, given: _Given, tape: Any, grad: Any, step: _Step, sums: _Sums, result: Any) -> None:
    (length, _, neurons), delay = tape.margin.shape, given.pending.shape[1]
    for item in range(first, stop):
        _begin(step, sums, given, grad, result, item)
        for t in range(length - 1, -1, -1):
            fired = _read_tape(step, given, tape, t, item)
            _undo_recording(step, sums, given, grad, t, item)
            if delay:
                _undo_sending(step, sums, given, fired, result.pending[item, t % delay])
            else:
                _undo_inhibition(step, sums, given, fired, True)
            _undo_firing(step, sums, given, item)
            if given.keep_steps:
                for i in range(neurons):
                    tape.margin[t, item, i] = step.g_spikes[i] + step.g_voltage[i]
            if len(result.inflow):
                for i in range(neurons):
                    result.inflow[t, item, i] = -step.g_inhibition[i]
            if delay:
                arrived = tape.spikes[t - delay, item] if t >= delay else given.pending[item, t]
                _undo_arrival(step, sums, given, arrived, result.pending[item, t % delay])
            _undo_leak(step, given, result.bias[item])
        _finish(step, sums, given, result, item)


def _carry_back(
    net: Network, surrogate: SurrogateCode, problem: StepsProblem, grad: Seeds, result: ItemGradients
) -> StepsResult:
    (batch, neurons, outputs), dyn, clock = problem.sizes(), problem.layer.dyn, problem.clock
    rerun, _ = steps(problem, tape_for(problem))
    own, pending = net.self_inhibition(), problem.first.pending
    cost, feedback = own.new_zeros(1, neurons) + problem.costs(), problem.conditions.feedback
    (unit, gain), (decay, span, _) = surrogate_scales(own + cost, clock.delay), dyn.step_constants()
    given = _Given(
        encoder=padded(net.encoder.T),
        decoder=padded(net.decoder),
        own=padded(own),
        cost=padded(cost),
        slow=padded(net.decoder[:0] if feedback is None else (net.encoder @ feedback).T),
        unit=padded(unit),
        gain=padded(gain),
        pending=array(own.new_zeros(batch, clock.delay, neurons) if pending is None else pending),
        decay=decay,
        span=span,
        rest_factor=problem.rest_factor(),
        start=clock.start,
        share=1 / clock.counted(),
        dt=dyn.dt,
        surrogate=surrogate,
        keep_steps=not problem.is_constant(),
    )
    recorded, seeds, written = arrays(Tape(rerun.spikes, rerun.margin)), arrays(grad), arrays(result)

    def work(first: int, stop: int) -> None:
        step = _Step._make([*scratch_rows(unit, 6, neurons), np.empty(outputs, given.own.dtype)])
        matrices = (scratch_rows(unit, outputs, neurons) for _ in range(2))
        _run(first, stop, given, recorded, seeds, step, _Sums(*scratch_rows(unit, 4, neurons), *matrices), written)

    over_batch(work, batch, clock.length * neurons * (10 + outputs))
    return rerun


def _to_stored(
    layer: Layer, net: Network, seeds: Cotangent, rows: Tensor, g_bias: Tensor
) -> tuple[WeightGradients, Tensor]:
    (g_encoder, g_decoder), g_own, g_pull = rows[MATRICES:].chunk(2), rows[OWN], rows[PULL]
    grad = Network(
        encoder=(g_encoder + g_own * net.decoder + g_pull * net.bias[:, None]).T,
        decoder=g_decoder + g_own * net.encoder.T,
        threshold=rows[THRESHOLD].clone(),
        bias=g_bias + g_pull @ net.encoder,
    )
    found = WeightGradients(*(value.contiguous() for value in stored_gradients(layer, net.encoder, net.decoder, grad)))
    return found, overflow_status(seeds, [rows, g_bias])


def steps_backward(problem: StepsProblem, surrogate: SurrogateCode, grad: Cotangent) -> tuple[StepsGradients, Tensor]:
    net = network_of(problem.layer)
    finish = partial(_to_stored, problem.layer, net, grad)
    return through_steps(partial(_carry_back, net, surrogate), finish, net.encoder, problem, grad)
