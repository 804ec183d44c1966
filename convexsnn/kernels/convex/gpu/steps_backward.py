"""Backpropagation through ``steps``, fused over time. Each helper undoes one part of a step, from last to first."""

from functools import partial, reduce
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.convex import fused_backward
from convexsnn.kernels.convex.fused_backward import MATRICES, OWN, PULL, THRESHOLD, ItemGradients, Seeds, tape_for
from convexsnn.kernels.convex.gpu.conditions import item_stride
from convexsnn.kernels.convex.gpu.network import Derived, NetworkGradients, derive, to_stored
from convexsnn.kernels.convex.gpu.steps import run_steps
from convexsnn.kernels.convex.gpu.surrogates import COMPETITIVE, Softmax, compete, no_spike, pull_back
from convexsnn.kernels.convex.gpu.synapses import Synapses, decode
from convexsnn.kernels.convex.reference.steps import surrogate_scales
from convexsnn.kernels.convex.steps_types import Cotangent, Record, StepsGradients, StepsProblem, StepsResult
from convexsnn.kernels.convex.types import Layer, WeightGradients
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.tiles import Number, Tiling, Value, fetch, flush, keep, neurons_of, real_of, weights
from convexsnn.kernels.surrogate_codes import SurrogateCode

_THRESHOLD, _PULL, _OWN, _MATRICES = (tl.constexpr(row) for row in (THRESHOLD, PULL, OWN, MATRICES))


class _Given(NamedTuple):
    net: Synapses
    own: Value  # G_i · D_i
    own_cost: Value  # or None, as is the next
    slow: Value  # (GW)ᵀ
    unit: Value  # see surrogate_scales
    gain: Value
    per_second: Value  # the rate that one spike adds
    decay: Value
    span: Value
    parameter: Value  # of the surrogate


class _Item(NamedTuple):
    """Pointers to an item's gradients."""

    inhibition: Value
    spikes: Value  # of the step in hand
    rates: Value
    drive: Value
    threshold: Value
    pull: Value
    own: Value
    encoder: Value
    decoder: Value


class _Step(NamedTuple):
    """Pointers to one step's rows."""

    spikes: Value
    margin: Value
    g_spikes: Value  # from the loss, as is the next
    g_voltage: Value
    arrived: Value  # the spikes that arrive in it
    g_pending: Value  # the slot of the ring that they came from, and that the step's own spikes went to
    g_inflow: Value  # or None


class _Sums(NamedTuple):
    """The tiles in hand of gradients that are added over the steps."""

    drive: Value
    threshold: Value
    pull: Value


@triton.jit
def _add_outer(matrix: Value, left: Value, right: Value, at: Value, net: Synapses, S: tl.constexpr) -> None:
    k = tl.arange(0, S.ROWS)[:, None]
    nonzero = (left[:, None] != 0) & (right[None, :] != 0)  # most steps have no spike
    inside = (k < net.M) & (at[None, :] < net.N)
    tl.atomic_add(matrix + k * net.N + at[None, :], left[:, None] * right[None, :], inside & nonzero, sem="relaxed")


@triton.jit
def _add(held: Value, value: Value, pointers: Value, mask: Value, S: tl.constexpr) -> Value:
    return keep(fetch(held, pointers, mask, S) + value, pointers, mask, S)


@triton.jit
def _to_readout(gz: Value, at: Value, net: Synapses, S: tl.constexpr) -> Value:
    """The part of ``Gᵀ gz`` that comes from the neurons ``at``."""
    return tl.sum(weights(net.encoder, at, net.N, net.M, S) * gz[None, :], 1)


@triton.jit
def _to_spikes(gy: Value, at: Value, net: Synapses, S: tl.constexpr) -> Value:
    """``Dᵀ gy`` for the neurons ``at``."""
    return tl.sum(weights(net.decoder, at, net.N, net.M, S) * gy[:, None], 0)


@triton.jit
def _scaled_margin(given: _Given, step: _Step, at: Value) -> Value:
    live = at < given.net.N
    return tl.load(given.unit + at, live, 1) * tl.load(step.margin + at, live, -float("inf"))


@triton.jit
def _undo_recording(
    gz: Value, gy: Value, net: Synapses, item: _Item, step: _Step, S: tl.constexpr, R: tl.constexpr, DELAY: tl.constexpr
) -> tuple[Value, Value, Value]:
    """Returns gz, the gradient of the bounce Ds, and without a delay the bounce itself."""
    g_bounce, bounce = gy, tl.zeros_like(gy)
    for tile in range(S.TILES):
        at = neurons_of(tile, S)
        gz = fetch(gz, item.inhibition + at, at < net.N, S)
        if R.voltage:
            gz = keep(gz - tl.load(step.g_voltage + at, at < net.N, 0), item.inhibition + at, at < net.N, S)
        if DELAY == 0:
            g_bounce += _to_readout(gz, at, net, S)
            bounce += decode(tl.load(step.spikes + at, at < net.N, 0), at, net, S)
    return gz, g_bounce, bounce


@triton.jit
def _undo_sending(
    gz: Value,
    own: Value,
    g_bounce: Value,
    bounce: Value,
    counted: Value,
    given: _Given,
    item: _Item,
    step: _Step,
    S: tl.constexpr,
    R: tl.constexpr,
    DELAY: tl.constexpr,
    KIND: tl.constexpr,
) -> tuple[Value, Value, Softmax]:
    """Returns the gradient of the step's spikes, the sum for G_i · D_i, and the surrogate's sums."""
    net, gs, softmax = given.net, tl.zeros_like(gz), no_spike(gz.dtype, ())
    for tile in range(S.TILES):
        at = neurons_of(tile, S)
        live = at < net.N
        gz, s = fetch(gz, item.inhibition + at, live, S), tl.load(step.spikes + at, live, 0)
        gs = _to_spikes(g_bounce, at, net, S) + net.cost * gz
        if given.own_cost is not None:
            gs += tl.load(given.own_cost + at, live, 0) * gz
        gs += given.per_second * tl.load(item.rates + at, live & counted, 0)
        if R.spikes:
            gs += tl.load(step.g_spikes + at, live, 0)
        _add_outer(item.decoder, g_bounce, s, at, net, S)
        if DELAY:
            gs += tl.load(given.own + at, live, 0) * gz + tl.load(step.g_pending + at, live, 0)
            own = _add(own, gz * s, item.own + at, live, S)
        else:
            _add_outer(item.encoder, bounce, gz, at, net, S)
        gs = keep(gs * tl.load(given.gain + at, live, 0), item.spikes + at, live, S)
        if KIND == COMPETITIVE:
            softmax = compete(_scaled_margin(given, step, at), gs, given.parameter, softmax)
    return gs, own, softmax


@triton.jit
def _undo_firing(
    gz: Value,
    gs: Value,
    softmax: Softmax,
    sums: _Sums,
    given: _Given,
    item: _Item,
    step: _Step,
    S: tl.constexpr,
    R: tl.constexpr,
    DELAY: tl.constexpr,
    KIND: tl.constexpr,
) -> tuple[Value, _Sums, Value, Value, Value]:
    """Returns gz, the sums and the feedback's gradient; and with a delay, the arrived bounce's, and that bounce.

    Without a delay, it undoes the inhibition's leak too.
    """
    net, g_bounce, bounce = given.net, tl.zeros((S.ROWS,), gz.dtype), tl.zeros((S.ROWS,), gz.dtype)
    g_earlier = tl.zeros_like(bounce)
    for tile in range(S.TILES):
        at = neurons_of(tile, S)
        live, u = at < net.N, _scaled_margin(given, step, at)
        g_margin = pull_back(u, fetch(gs, item.spikes + at, live, S), given.parameter, softmax, KIND)
        g_margin *= tl.load(given.gain + at, live, 0)
        gz, g_drive = fetch(gz, item.inhibition + at, live, S) - g_margin, g_margin
        if R.voltage:
            g_drive += tl.load(step.g_voltage + at, live, 0)
        if R.margin:
            tl.debug_barrier()  # every warp has read the margins
            tl.store(step.margin + at, g_drive, live)
        if step.g_inflow is not None:
            tl.store(step.g_inflow + at, -gz, live)
        if given.slow is not None:
            g_earlier -= tl.sum(weights(given.slow, at, net.N, net.M, S) * gz[None, :], 1)
        sums = _Sums(
            _add(sums.drive, g_drive, item.drive + at, live, S),
            _add(sums.threshold, -g_margin, item.threshold + at, live, S),
            _add(sums.pull, -given.span * gz, item.pull + at, live, S),
        )
        if DELAY:
            g_bounce += _to_readout(gz, at, net, S)
            bounce += decode(tl.load(step.arrived + at, live, 0), at, net, S)
        else:
            gz *= given.decay
        gz = keep(gz, item.inhibition + at, live, S)
    return gz, sums, g_earlier, g_bounce, bounce


@triton.jit
def _undo_arrival(
    gz: Value, own: Value, g_bounce: Value, bounce: Value, given: _Given, item: _Item, step: _Step, S: tl.constexpr
) -> tuple[Value, Value]:
    """It undoes the inhibition's leak too."""
    net = given.net
    for tile in range(S.TILES):
        at = neurons_of(tile, S)
        live = at < net.N
        gz, s = fetch(gz, item.inhibition + at, live, S), tl.load(step.arrived + at, live, 0)
        g_arrived = _to_spikes(g_bounce, at, net, S) - tl.load(given.own + at, live, 0) * gz
        tl.debug_barrier()  # every warp has read the slot
        tl.store(step.g_pending + at, g_arrived, live)
        _add_outer(item.decoder, g_bounce, s, at, net, S)
        _add_outer(item.encoder, bounce, gz, at, net, S)
        own = _add(own, -gz * s, item.own + at, live, S)
        gz = keep(gz * given.decay, item.inhibition + at, live, S)
    tl.debug_barrier()
    return gz, own


@tiles.kernel
def _steps_backward(
    margins: Value,
    rasters: Value,
    queue: Value,
    encoder: Value,
    decoder: Value,
    owns: Value,
    own_costs: Value,
    slow: Value,
    units: Value,
    gains: Value,
    scratch: Value,
    g_mean: Value,
    g_rates: Value,
    g_readout: Value,
    g_spikes: Value,
    g_voltage: Value,
    d_drive: Value,
    d_neurons: Value,
    d_bias: Value,
    d_readout: Value,
    d_inhibition: Value,
    d_pending: Value,
    d_inflow: Value,
    decay: Number,
    span: Number,
    cost: Number,
    parameter: Number,
    share: Number,
    per_second: Number,
    rest_factor: Number,
    T: Number,
    B: Number,
    N: Value,
    M: Value,
    start: Number,
    cost_item: Number,
    DELAY: tl.constexpr,
    KIND: tl.constexpr,
    KEEP: tl.constexpr,
    READOUT: tl.constexpr,
    SPIKES: tl.constexpr,
    VOLTAGE: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    S: tl.constexpr = Tiling(BLOCK, TILES, ROWS)
    R: tl.constexpr = Record(READOUT, SPIKES, VOLTAGE, False, KEEP)  # here, margin means to write over the margins
    real: tl.constexpr = margins.dtype.element_ty
    index, lanes, k = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK), tl.arange(0, ROWS)
    net, row = Synapses(encoder, encoder, decoder, real_of(cost, real), N, M), index * N
    sums_row, kept, moved = d_neurons + row * (2 * M + _MATRICES), real_of(decay, real), real_of(span, real)
    rate, sharpness = real_of(per_second, real), real_of(parameter, real)
    if own_costs is not None:
        own_costs, units, gains = own_costs + index * cost_item, units + index * cost_item, gains + index * cost_item
    given = _Given(net, owns, own_costs, slow, units, gains, rate, kept, moved, sharpness)
    item = _Item(
        d_inhibition + row,
        scratch + row,
        g_rates + row,
        d_drive + row,
        sums_row + N * _THRESHOLD,
        sums_row + N * _PULL,
        sums_row + N * _OWN,
        sums_row + N * _MATRICES,
        sums_row + N * (M + _MATRICES),
    )
    gz, gy = tl.load(item.inhibition + lanes, lanes < N, 0), tl.load(d_readout + index * M + k, k < M, 0)
    from_mean, g_bias = real_of(share, real) * tl.load(g_mean + index * M + k, k < M, 0), tl.zeros_like(gy)
    sums, own = _Sums(tl.zeros_like(gz), tl.zeros_like(gz), tl.zeros_like(gz)), tl.zeros_like(gz)
    t = tl.zeros((), tl.int64) + T - 1

    while t >= 0:
        here, slot, arrived = (t * B + index) * N, row, queue
        if DELAY:
            slot = (index * DELAY + t % DELAY) * N
            arrived = tl.where(t >= DELAY, rasters + here - DELAY * B * N, queue + slot)
        step = _Step(
            rasters + here,
            margins + here,
            g_spikes + here,
            g_voltage + here,
            arrived,
            d_pending + slot,
            None if d_inflow is None else d_inflow + here,
        )
        gy += tl.where(t >= start, from_mean, 0)
        if READOUT:
            gy += tl.load(g_readout + (t * B + index) * M + k, k < M, 0)
        gz, g_bounce, bounce = _undo_recording(gz, gy, net, item, step, S, R, DELAY)
        gs, own, softmax = _undo_sending(gz, own, g_bounce, bounce, t >= start, given, item, step, S, R, DELAY, KIND)
        undone = _undo_firing(gz, gs, softmax, sums, given, item, step, S, R, DELAY, KIND)
        gz, sums, g_earlier, g_bounce, bounce = undone
        if DELAY:
            gz, own = _undo_arrival(gz, own, g_bounce, bounce, given, item, step, S)
        g_bias -= given.span * gy
        gy = gy * given.decay + g_earlier
        t -= 1

    rest, g_pull = real_of(rest_factor, real), sums.pull
    for tile in range(TILES):  # at rest, the first state comes from b
        at = neurons_of(tile, S)
        g_pull = _add(g_pull, rest * fetch(gz, item.inhibition + at, at < N, S), item.pull + at, at < N, S)
    flush(gz, item.inhibition + lanes, lanes < N, S)
    flush(sums.drive, item.drive + lanes, lanes < N, S)
    flush(sums.threshold, item.threshold + lanes, lanes < N, S)
    flush(g_pull, item.pull + lanes, lanes < N, S)
    flush(own, item.own + lanes, lanes < N, S)
    tl.store(d_readout + index * M + k, gy, k < M)
    tl.store(d_bias + index * M + k, g_bias + rest * gy, k < M)


def _carry_back(
    net: Derived, surrogate: SurrogateCode, problem: StepsProblem, grad: Seeds, result: ItemGradients
) -> StepsResult:
    (B, N, M), dyn, clock = problem.sizes(), problem.layer.dyn, problem.clock
    (decay, span, _), share, layout = dyn.step_constants(), 1 / clock.counted(), tiles.layout(N, M)
    rerun, _, _ = run_steps(problem, tape_for(problem), net)
    own_cost, feedback, units, gains = problem.conditions.own_cost, problem.conditions.feedback, net.units, net.gains
    if own_cost is not None:
        units, gains = surrogate_scales(net.owns + problem.costs(), clock.delay)
    gradients = result._asdict() | ({} if result.inflow.numel() else {"inflow": None})
    tiles.launch(
        _steps_backward,
        B,
        margins=rerun.margin,
        rasters=rerun.spikes,
        queue=torch.zeros_like(result.pending) if problem.first.pending is None else problem.first.pending,
        encoder=net.encoder,
        decoder=net.decoder,
        owns=net.owns,
        own_costs=own_cost,
        cost_item=item_stride(own_cost),
        slow=None if feedback is None else feedback.T @ net.encoder,
        units=units,
        gains=gains,
        scratch=net.owns.new_empty(B, N),
        **{f"g_{name}": value for name, value in grad._asdict().items()},
        **{f"d_{name}": value for name, value in gradients.items()},
        **tiles.scalars(decay=decay, span=span, cost=dyn.spike_cost, parameter=surrogate.parameter),
        **tiles.scalars(share=share, per_second=share / dyn.dt, rest_factor=problem.rest_factor()),
        T=clock.length,
        B=B,
        N=N,
        M=M,
        start=clock.start,
        DELAY=clock.delay,
        KIND=surrogate.kind,
        KEEP=not problem.is_constant(),
        READOUT=len(grad.readout) > 0,
        SPIKES=len(grad.spikes) > 0,
        VOLTAGE=len(grad.voltage) > 0,
        **layout,
        **tiles.all_registers(layout["num_warps"]),
    )
    return rerun


def _finish(
    layer: Layer, net: Derived, seeds: Cotangent, rows: Tensor, g_bias: Tensor
) -> tuple[WeightGradients, Tensor]:
    totals = [value.sum() for value in seeds if value is not None]
    incoming = reduce(torch.add, totals) if totals else None
    g_encoder, g_decoder = rows[MATRICES:].chunk(2)
    return to_stored(
        layer, net, NetworkGradients(g_encoder, g_decoder, rows[THRESHOLD], rows[PULL], rows[OWN], g_bias), incoming
    )


def steps_backward(problem: StepsProblem, surrogate: SurrogateCode, grad: Cotangent) -> tuple[StepsGradients, Tensor]:
    net = derive(problem.layer, features=not problem.is_constant(), delay=problem.clock.delay)
    finish = partial(_finish, problem.layer, net, grad)
    return fused_backward.through_steps(partial(_carry_back, net, surrogate), finish, net.encoder.T, problem, grad)
