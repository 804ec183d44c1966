"""A run's ``Conditions``, as the kernel in ``steps`` meets them. What a run lacks is None, and is compiled away."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.convex.gpu.network import Derived
from convexsnn.kernels.convex.gpu.synapses import Synapses
from convexsnn.kernels.convex.steps_types import SPARE_SPIKES, WASTE, StepsProblem
from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.tiles import Value, weights


class Varied(NamedTuple):
    """Pointers for one item."""

    current: Value
    current_stride: Value  # from step to step, as is the mask's
    mask: Value
    mask_stride: Value
    cost: Value
    slow: Value  # (GW)ᵀ
    resting: Value


def item_stride(values: Tensor | None) -> int:
    """Of ``(steps, batch, N)``, once it is contiguous. It is 0 if the items share their values, as for the steps."""
    return 0 if values is None or values.shape[1] == 1 else values.shape[2]


def _step_stride(values: Tensor | None) -> int:
    return 0 if values is None or len(values) == 1 else values.shape[1] * values.shape[2]


def arguments(problem: StepsProblem, net: Derived, resting: Tensor) -> dict[str, Any]:
    """Those of the kernel's that come from the conditions. It fills ``resting`` with that of the first state."""
    conditions, (batch, neurons, outputs) = problem.conditions, problem.sizes()
    thresholds, mask = net.thresholds[None, None], conditions.silenced_when
    if mask is not None and len(mask) == 1:  # then the thresholds can hold it
        thresholds, mask = thresholds.masked_fill(mask, float("inf")), None
    if conditions.refractory:
        resting.zero_() if problem.first.resting is None else resting.copy_(problem.first.resting)
    feedback = conditions.feedback
    return {
        "thresholds": thresholds,
        "threshold_item": item_stride(thresholds),
        "gates": thresholds.new_empty(batch, neurons) if conditions.refractory or mask is not None else None,
        "currents": conditions.current,
        "current_step": _step_stride(conditions.current),
        "current_item": item_stride(conditions.current),
        "masks": mask,
        "mask_step": _step_stride(mask),
        "mask_item": item_stride(mask),
        "cost_item": item_stride(conditions.own_cost),
        "noise_item": item_stride(conditions.noise_scale),
        "own_costs": conditions.own_cost,
        "noise_scales": conditions.noise_scale,
        "slow": None if feedback is None else feedback.T @ net.encoder,
        "pieces": conditions.pieces,
        "H": 0 if conditions.pieces is None else len(conditions.pieces),
        "mean_reset": None if feedback is None else (net.owns + problem.costs()).mean(-1).expand(batch),
        "resting": resting if conditions.refractory else None,
        "refractory": conditions.refractory,
        "spikes_per_step": conditions.spikes_per_step,
        "CAPPED": conditions.spikes_per_step > 0,
        **tiles.scalars(
            slack=conditions.slack,
            spare=SPARE_SPIKES + problem.spare_rate() * problem.clock.length,
            waste=WASTE * outputs**0.5,
        ),
    }


@triton.jit
def inflow_of(
    varied: Varied, fed: Value, y: Value, span: Value, t: Value, at: Value, net: Synapses, S: tl.constexpr
) -> Value:
    """What currents add to the voltages ``at`` in step t. ``fed`` is Fx, and y is the readout of the step before."""
    inflow = tl.zeros_like(fed)
    if varied.current is not None:
        inflow += span * tl.load(varied.current + t * varied.current_stride + at, at < net.N, 0)
    if varied.slow is not None:
        inflow += fed + tl.sum(weights(varied.slow, at, net.N, net.M, S) * y[:, None], 0)
    return inflow


@triton.jit
def gated(threshold: Value, waits: Value, varied: Varied, t: Value, at: Value, N: Value) -> Value:
    """Infinite for the neurons that may not fire in step t."""
    closed = waits > 0
    if varied.mask is not None:
        closed |= tl.load(varied.mask + t * varied.mask_stride + at, at < N, 0) != 0
    return tl.where(closed, float("inf"), threshold)


@triton.jit
def with_own_cost(reset: Value, spikes: Value, varied: Varied, at: Value, N: Value) -> Value:
    """``reset``, and what those spikes take from their own neurons beyond it."""
    if varied.cost is not None:
        reset += spikes * tl.load(varied.cost + at, at < N, 0)
    return reset
