"""From a kernel's status to an error with a cause. All this runs only after something has gone wrong."""

import math
import warnings
from functools import partial

import numpy as np
import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn._arrays import on_host
from convexsnn.errors import InfeasibleError, RunawayError, SaturationWarning, SimulationError, SpikeLimitError
from convexsnn.kernels import status
from convexsnn.kernels.cells.program import Names
from convexsnn.kernels.cells.types import CellProblem
from convexsnn.kernels.convex.reference.network import is_aligned, named_weights, network_of
from convexsnn.kernels.convex.reference.steps import named_inputs
from convexsnn.kernels.convex.reference.synapses import inhibition
from convexsnn.kernels.convex.steps_types import StepsProblem, StepsResult
from convexsnn.kernels.convex.types import Network
from convexsnn.ops import exact

_STEPS_TRIED = 32  # spread over a run, in the search for an input that is infeasible
_LONGEST_LAG = 1000  # steps in which neurons without a leak must catch up: the default dt's second
_FEWER_SPIKES = (
    "The count grows as |readout| / jump: scale the input down, raise jump or max_spikes, or set a tolerance."
)
_ERRORS: dict[int, tuple[type[Exception], str]] = {
    status.GRADIENT_OVERFLOW: (
        RunawayError,
        "The surrogate gradient overflowed. Shorten the run or lower the surrogate's slope; "
        "in a ConvexSNN, surrogates.Competitive() stays stable.",
    ),
    status.NOT_FINITE: (ValueError, "A layer's x, weights and state must be finite, but one held NaN or infinity."),
    status.OVERFLOW: (RunawayError, "A readout or a voltage overflowed: rescale the input and the weights."),
    status.MISALIGNED: (
        ValueError,
        "gradient='implicit' needs a decoder whose columns are positive multiples of the encoder's rows; "
        "use gradient='surrogate' with this decoder",
    ),
    status.UNSOLVED: (
        SimulationError,
        "The implicit gradient's linear system is too ill-conditioned to solve: raise leak, spike_cost or jump.",
    ),
    status.UNPOLISHED: (
        SimulationError,
        "The polish did not reach the optimum, since the neurons' constraints are too nearly dependent. "
        "Use float64 or a spike_cost, or turn polish off.",
    ),
    status.OVER_BUDGET: (SpikeLimitError, f"An item needs more spikes than max_spikes. {_FEWER_SPIKES}"),
    status.STUCK: (
        RunawayError,
        "An item's spikes did not end: the network is infeasible or self-exciting, or needs more than max_spikes.",
    ),
    status.OUTRUN: (
        RunawayError,
        "Excitation ran away, since inhibition came too late or was too weak to stop it. "
        "Shorten the delay, lower excitatory_slope, or use more inhibitory neurons.",
    ),
    status.UNEXCITED: (
        InfeasibleError,
        "Every excitatory neuron of an output is silenced, so its readout stays at zero. Leave at least one.",
    ),
    status.UNINHIBITED: (
        RunawayError,
        "Excitation would run away, since every inhibitory neuron of an output is silenced. Leave at least one.",
    ),
}
_WARNINGS = {
    status.PING_PONG: (
        "The network is in a ping-pong: most of its spikes only undo those of opposed neurons. "
        "Leave threshold to the layer or raise it, shorten the delay, or lower the noise."
    ),
    status.SATURATED: (
        "Neurons stay above threshold for many steps. With a delay, a refractory period or spikes_per_step they fire "
        "only so often, so either the readout is saturated (lower dt or the refractory period, or raise jump) or the "
        "network is self-exciting. A DaleSNN then oscillates, and needs a shorter delay."
    ),
}


def announce(code: int) -> None:
    """Raise or warn with what the code alone tells."""
    if code == status.BEHIND:  # as at any onset; only ``explain_steps`` can tell whether it will last
        return
    if code in _WARNINGS:
        warnings.warn(_WARNINGS[code], SaturationWarning, stacklevel=2)
        return
    kind, message = _ERRORS[code]
    raise kind(message)


def _check_feasible(item: int, problem: StepsProblem, net: Network) -> None:
    weights, _, dyn = problem.layer
    conditions = problem.conditions.of_items(slice(item, item + 1))
    if dyn.spike_cost > 0 or conditions.own_cost is not None or conditions.current is not None:
        return
    live = net.threshold.isfinite()
    if conditions.silenced_when is not None:
        live = live & ~conditions.silenced_when[:, 0].any(0)
    rows = on_host(net.encoder[live])
    lengths = np.linalg.norm(rows, axis=1)
    x = problem.x[..., item, :].reshape(-1, problem.x.shape[-1])
    x = x[np.unique(np.linspace(0, len(x) - 1, _STEPS_TRIED).astype(int))]
    for demand in on_host((x @ weights.forward_weight.T - net.threshold)[:, live]):
        solve = partial(exact.least_distance, rows / lengths[:, None], give=0 * lengths)
        if exact.within_rounding(solve, demand / lengths, x.dtype) is None:
            raise exact.infeasible(item)


def _explain_spikes(stuck: bool, item: int, net: Network, spike_cost: Tensor | float, max_spikes: float) -> None:
    if not is_aligned(net.encoder, net.decoder) and (stuck or (net.self_inhibition() + spike_cost <= 0).any()):
        raise RunawayError(
            f"The network is self-exciting for item {item}: its spikes keep neurons above threshold. "
            "The decoder must move the readout back into the feasible set, as D = jump · Gᵀ does."
        )
    limit = f"max_spikes ({int(max_spikes):,} for this run)"
    signed = bool((net.encoder < 0).any())
    rounding = ""
    if signed and net.encoder.dtype == torch.float32:
        rounding = " With a small jump, rounding in float32 can make opposed neurons trade spikes: try float64."
    if stuck and signed:
        raise RunawayError(
            f"The network is self-exciting for item {item}: opposed neurons trade spikes without end, or for "
            f"longer than {limit} allows. The feasible set may be narrower than a spike, or closed by the noise: "
            f"use centered=True, a lower jump, higher thresholds, a spike_cost or spikes_per_step=1.{rounding}"
        )
    raise SpikeLimitError(f"Item {item} needs more spikes than {limit}. {_FEWER_SPIKES}{rounding}")


def _explain_feedback(code: int, item: int, max_spikes: float) -> None:
    if code == status.OVER_BUDGET:
        raise SpikeLimitError(
            f"Item {item} needs more spikes than max_spikes ({int(max_spikes):,} for this run). The count grows as "
            "|readout| / jump, and so without end if A is unstable. Scale the input down, or raise jump or max_spikes."
        )
    if code == status.STUCK:
        raise RunawayError(
            f"The spikes of item {item} did not end. Opposed neurons trade them in a ping-pong, as they do if "
            "threshold is too low or a current excites them, or else the input is far too large for jump. "
            "Set a spike_cost or spikes_per_step=1, or raise threshold. In float32, rounding does the same to a "
            "readout of tens of thousands of jumps, which needs float64."
        )


def explain_convex(problem: StepsProblem, code: int, item: int) -> None:
    """For a trial too. After a deferred check the weights may have changed, and then it may find nothing."""
    net, dyn = network_of(problem.layer), problem.layer.dyn
    if code == status.NOT_FINITE:
        _checks.finite(**named_inputs(problem))
    elif code == status.OVERFLOW:
        raise RunawayError(f"The readout overflowed {problem.x.dtype}: rescale the input and the weights.")
    elif dyn.paired:
        return  # its code tells all
    elif problem.is_fed_back():
        _explain_feedback(code, item, dyn.max_spikes)
    elif all(map(_checks.all_finite, (*named_weights(net).values(), problem.layer.weights.forward_weight))):
        _check_feasible(item, problem, net)
        if code != status.SATURATED:
            _explain_spikes(code == status.STUCK, item, net, problem.costs(), dyn.max_spikes)


def explain_ramp(problem: StepsProblem, code: int, item: int) -> None:
    """Its spikes do not depend on the jump, nor on the input's size."""
    if code not in (status.OVER_BUDGET, status.STUCK, status.UNPOLISHED):
        explain_convex(problem, code, item)
        return
    if not all(map(_checks.all_finite, named_inputs(problem).values())):
        return
    _check_feasible(item, problem, network_of(problem.layer))
    if code != status.UNPOLISHED:
        raise SpikeLimitError(
            f"Item {item} needs more spikes than max_spikes ({int(problem.layer.dyn.max_spikes):,}). "
            "The count grows as 1 / tolerance, and where neurons are nearly opposed. "
            "Raise tolerance or max_spikes, or add a spike_cost."
        )


def _stays_behind(problem: StepsProblem, result: StepsResult) -> bool:
    """Whether a neuron would still be above threshold a time constant on, if the last step's input and spikes went on.

    A state does not tell how long its neurons have been behind, so this is how short runs find that they are saturated.
    """
    net, dyn = network_of(problem.layer), problem.layer.dyn
    time = 1 / dyn.leak if dyn.leak else _LONGEST_LAG * dyn.dt
    x = problem.x if problem.is_constant() else problem.x[-1]
    spikes = result.rates * dyn.dt if problem.conditions.is_limited() else result.last_pending[:, -1]
    inflow = inhibition(spikes, net, problem.costs()) / dyn.dt - net.encoder @ net.bias
    if problem.conditions.current is not None:
        inflow = inflow - problem.conditions.current[-1]
    later = math.exp(-dyn.leak * time) * result.last_inhibition + dyn.span(time) * inflow
    demand = x @ problem.layer.weights.forward_weight.T - net.threshold
    return bool(((spikes > 0) & (demand > later)).any())


def explain_steps(problem: StepsProblem, result: StepsResult, code: int, item: int) -> None:
    if code != status.BEHIND:
        explain_convex(problem, code, item)
    elif problem.is_fed_back():  # whose slack is so wide that no onset goes beyond it
        announce(status.SATURATED)
    elif _stays_behind(problem, result):
        explain_convex(problem, status.SATURATED, item)
        announce(status.SATURATED)


def explain_cells(problem: CellProblem, names: Names, code: int, item: int) -> None:
    x = "x (or input_weight, or delay_weight, if the layer has them)" if problem.input_weight is None else "x"
    given = {x: problem.x, "input_weight": problem.input_weight, "recurrent_weight": problem.recurrent_weight}
    _checks.finite(**{name: value for name, value in given.items() if value is not None})
    _checks.finite(**dict(zip(names.constants, problem.constants, strict=True)))
    if problem.state is not None:
        _checks.finite(**{f"state.{name}": value for name, value in zip(names.variables, problem.state, strict=True)})
    raise RunawayError(
        f"The neurons' state overflowed {problem.x.dtype}, or their step made a NaN: rescale the input and the weights."
    )
