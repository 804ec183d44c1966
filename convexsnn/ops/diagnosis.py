"""From a kernel's status to an error with a cause. All this runs only after something has gone wrong."""

import warnings

import numpy as np

from convexsnn import _checks
from convexsnn._arrays import on_host
from convexsnn.errors import InfeasibleError, RunawayError, SaturationWarning, SimulationError, SpikeLimitError
from convexsnn.kernels import status
from convexsnn.kernels.lif_types import LIFProblem
from convexsnn.kernels.reference.network import is_aligned, named_weights, network_of
from convexsnn.kernels.reference.steps import named_inputs
from convexsnn.kernels.steps_types import StepsProblem
from convexsnn.kernels.types import Network
from convexsnn.ops import exact

_LIF_NAMES = {
    "raw_decay": "decay",
    "phase": "decay's phase",
    "raw_synapse": "synapse",
    "raw_adaptation": "adaptation",
    "state": "state.voltage, and the rest of the state,",
    "s": "state.spikes",
}
_STEPS_TRIED = 32  # spread over a run, in the search for an input that is infeasible
_FEWER_SPIKES = "The count grows as |readout| / jump: scale the input down, or raise jump or max_spikes."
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
    status.BELOW_ZERO: (
        InfeasibleError,
        "An input would drive an excitatory readout below zero, or leave its neurons too little drive to hold it. "
        "Raise the layer's offset.",
    ),
    status.UNINHIBITED: (
        RunawayError,
        "Excitation would run away, since every inhibitory neuron of an output is silenced. Leave at least one.",
    ),
}


def announce(code: int) -> None:
    """Raise or warn with what the code alone tells."""
    if code != status.SATURATED:
        kind, message = _ERRORS[code]
        raise kind(message)
    warnings.warn(
        "Neurons stayed above threshold for much of this run. With a delay each fires at most once a step, "
        "so either the readout is saturated (lower dt or raise jump) or the network is self-exciting. "
        "A DaleSNN then oscillates, and needs a shorter delay.",
        SaturationWarning,
        stacklevel=2,
    )


def _check_feasible(item: int, problem: StepsProblem, net: Network) -> None:
    weights, _, dyn = problem.layer
    if dyn.spike_cost > 0:
        return
    live = net.threshold.isfinite()
    rows = on_host(net.encoder[live])
    lengths = np.linalg.norm(rows, axis=1)
    x = problem.x[..., item, :].reshape(-1, problem.x.shape[-1])
    x = x[np.unique(np.linspace(0, len(x) - 1, _STEPS_TRIED).astype(int))]
    for demand in on_host((x @ weights.forward_weight.T - net.threshold)[:, live]):
        if exact.least_distance(rows / lengths[:, None], demand / lengths, 0 * lengths) is None:
            raise exact.infeasible(item)


def _explain_spikes(stuck: bool, item: int, net: Network, spike_cost: float, max_spikes: float) -> None:
    if not is_aligned(net.encoder, net.decoder) and (stuck or (net.self_inhibition() + spike_cost <= 0).any()):
        raise RunawayError(
            f"The network is self-exciting for item {item}: its spikes keep neurons above threshold. "
            "The decoder must move the readout back into the feasible set, as D = jump · Gᵀ does."
        )
    limit = f"max_spikes ({int(max_spikes):,} for this run)"
    if stuck and (net.encoder < 0).any():
        raise RunawayError(
            f"The network is self-exciting for item {item}: opposed neurons trade spikes without end, or for "
            f"longer than {limit} allows. The feasible set may be narrower than a spike, or closed by the noise: "
            "use centered=True, a lower jump, higher thresholds or a spike_cost."
        )
    raise SpikeLimitError(f"Item {item} needs more spikes than {limit}. {_FEWER_SPIKES}")


def explain_convex(problem: StepsProblem, code: int, item: int) -> None:
    """For a trial too. After a deferred check the weights may have changed, and then it may find nothing."""
    net, dyn = network_of(problem.layer), problem.layer.dyn
    if code == status.NOT_FINITE:
        _checks.finite(**named_inputs(problem))
    elif code == status.OVERFLOW:
        raise RunawayError(f"The readout overflowed {problem.x.dtype}: rescale the input and the weights.")
    elif dyn.paired:
        return  # its code tells all
    elif all(map(_checks.all_finite, (*named_weights(net).values(), problem.layer.weights.forward_weight))):
        _check_feasible(item, problem, net)
        if code != status.SATURATED:
            _explain_spikes(code == status.STUCK, item, net, dyn.spike_cost, dyn.max_spikes)


def explain_lif(neurons: LIFProblem, code: int, item: int) -> None:
    if neurons.input_weight is None:
        _checks.finite(**{"x (or input_weight, or delay_weight, if the layer has them)": neurons.x})
    _checks.finite(
        **{_LIF_NAMES.get(name, name): value for name, value in neurons._asdict().items() if value is not None}
    )
    raise RunawayError(f"The voltage overflowed {neurons.x.dtype}: rescale the input and the weights.")
