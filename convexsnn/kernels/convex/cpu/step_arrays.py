"""The arrays that ``one_step`` works on: what a run is given, and the state of the item in hand."""

from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.convex.cpu.bursts import Limits
from convexsnn.kernels.convex.cpu.network import Derived, Stored
from convexsnn.kernels.convex.cpu.pieces import OFFSETS, table_of
from convexsnn.kernels.convex.steps_types import Clock, StepsProblem
from convexsnn.kernels.cpu.compiling import allocating, helper, inline
from convexsnn.kernels.cpu.simd import (
    all_finite,
    array,
    empty,
    padded,
    zero_row,
    zero_rows,
    zeros,
)
from convexsnn.kernels.reference.noise import pool_on_host

_NONE_SILENCED = np.zeros((0, 0, 0), np.bool_)
_NO_KEYS = np.zeros(0, np.int64)
FEATURES_A_PASS = 4  # as ``one_step._feed`` is written


class Given(NamedTuple):
    """What is absent has length 0."""

    drive: Array  # Fx if it is constant, (batch, N)
    x: Array  # or else (steps, batch, K), and F; without F, it is the drive of each step
    weight: Array
    pieces: Array  # as ``cpu.pieces`` holds them
    silenced: Array  # as ``Conditions.silenced_when``
    readout: Array  # of the first state, as are the next three
    inhibition: Array
    pending: Array
    key: Array
    pool: Array  # of the noise
    rest_factor: float
    decay: float  # over one step, as is the span
    span: float
    shake: float  # the noise's size before the step's decay
    dt: float
    clock: Clock
    patience: int
    limits: Limits

    @staticmethod
    def of(problem: StepsProblem, stored: Stored, x_changes: bool) -> "Given":
        """Unless ``x_changes``, torch computes the one drive."""
        x, (weights, _, dyn), first, clock, conditions = problem
        no_rows, no_cube = stored.raw[:0], np.empty((0, 0, 0), stored.raw.dtype)
        if x_changes:
            drive, x_steps = no_rows, array(x)
            weight = no_rows if problem.is_grouped() else array(weights.forward_weight)
        else:
            drive, x_steps, weight = array(problem.drive_of(x)), no_cube, no_rows
            drive = drive.reshape(drive.shape[-2:])
        decay, span, spread = dyn.step_constants()
        return Given(
            drive=drive,
            x=x_steps,
            weight=weight,
            pieces=no_cube if conditions.pieces is None else table_of(conditions.pieces),
            silenced=_NONE_SILENCED if conditions.silenced_when is None else array(conditions.silenced_when),
            readout=no_rows if first.readout is None else array(first.readout),
            inhibition=no_rows if first.inhibition is None else array(first.inhibition),
            pending=no_cube if first.pending is None else array(first.pending),
            key=_NO_KEYS if first.noise_key is None else array(first.noise_key),
            pool=pool_on_host(),
            rest_factor=problem.rest_factor(),
            decay=decay,
            span=span,
            shake=spread / decay,
            dt=dyn.dt,
            clock=clock,
            patience=clock.patience(),
            limits=Limits.of(dyn, len(stored.raw)),
        )


class Varied(NamedTuple):
    """The ``Conditions`` of a run that is not plain. What is absent has length 0."""

    current: Array
    cost: Array  # padded, as is the next; both are always there
    noise: Array
    feedback: Array
    resting: Array  # of the first state
    refractory: int
    spikes_per_step: int
    slack: float
    limited: bool
    spare_rate: float

    @staticmethod
    def of(problem: StepsProblem) -> "Varied":
        x, conditions, resting = problem.x, problem.conditions, problem.first.resting
        _, neurons, _ = problem.sizes()
        return Varied(
            current=array(x.new_empty(0, 0, 0) if conditions.current is None else conditions.current),
            cost=padded(x.new_zeros(1, 1, neurons) if conditions.own_cost is None else conditions.own_cost),
            noise=padded(x.new_ones(1, 1, neurons) if conditions.noise_scale is None else conditions.noise_scale),
            feedback=array(x.new_empty(0, 0) if conditions.feedback is None else conditions.feedback),
            resting=array(x.new_empty(0, 0) if resting is None or not conditions.refractory else resting),
            refractory=conditions.refractory,
            spikes_per_step=conditions.spikes_per_step,
            slack=conditions.slack,
            limited=conditions.is_limited(),
            spare_rate=problem.spare_rate(),
        )


class Item(NamedTuple):
    """The state of the item in hand. The first seven are padded rows."""

    drive: Array
    fed: Array  # Fx, where that is a current and not the drive
    inflow: Array
    threshold: Array  # infinite for a neuron that may not fire now
    inhibition: Array
    margin: Array
    resting: Array
    weight: Array  # Fᵀ, with zero rows up to a whole pass
    bias: Array
    readout: Array
    push: Array  # what is fed back beside Wy
    blend: Array  # of the pieces
    total: Array  # of the readout since ``start``, in float64
    counts: Array  # since ``start``
    occupied: Array  # whether each slot of the ring of pending spikes may hold any


class SpikeCounts(NamedTuple):
    """A ``SpikeLog`` with no room."""

    codes: Array
    fired: Array

    @staticmethod
    def of(batch: int) -> "SpikeCounts":
        return SpikeCounts(np.empty((batch, 0), np.int64), np.zeros(batch, np.int64))


class Now(NamedTuple):
    step: int
    item: int
    slot: int  # in the ring of pending spikes


class Tally(NamedTuple):
    """As in ``reference.steps._Firing``."""

    saturated: int
    lagging: int
    asked: float


@allocating
def blank_item(given: Given, stored: Stored) -> Item:
    (neurons, outputs), features = stored.raw.shape, given.weight.shape[1] if len(given.weight) else 0
    raw = stored.raw
    weight = zero_rows(raw, features + -features % FEATURES_A_PASS, neurons)
    for i in range(len(given.weight)):
        for k in range(features):
            weight[k, i] = given.weight[i, k]
    return Item(
        drive=zero_row(raw, neurons),
        fed=zero_row(raw, neurons),
        inflow=zero_row(raw, neurons),
        threshold=zero_row(raw, neurons),
        inhibition=zero_row(raw, neurons),
        margin=zero_row(raw, neurons),
        resting=zero_row(raw, neurons),
        weight=weight,
        bias=stored.bias,
        readout=empty((outputs,), raw.dtype),
        push=zeros((outputs,), raw.dtype),
        blend=empty((OFFSETS + outputs, given.pieces.shape[2]), raw.dtype),
        total=empty((outputs,), np.float64),
        counts=empty((neurons,), np.int64),
        occupied=empty((given.clock.delay,), np.bool_),
    )


@helper
def _all_rows_finite(matrix: Array) -> bool:
    finite = True
    for i in range(len(matrix)):
        finite &= all_finite(matrix[i])
    return finite


@inline
def has_finite_weights(given: Given, varied: Varied | None, net: Derived) -> bool:
    finite = net.finite & _all_rows_finite(given.weight)
    if varied is not None:
        finite &= _all_rows_finite(varied.cost[0]) & _all_rows_finite(varied.noise[0])
        finite &= _all_rows_finite(varied.feedback)
        for m in range(len(given.pieces)):
            finite &= _all_rows_finite(given.pieces[m])
    return finite
