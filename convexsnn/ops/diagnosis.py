"""Checks before and after a simulation, which turn a kernel's status into an error with a cause."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn._arrays import on_host
from convexsnn.errors import RunawayError, SaturationWarning, SpikeLimitError
from convexsnn.kernels.lif_types import Neurons
from convexsnn.kernels.types import STUCK, Dynamics, Input, Network, State, StepsProblem, StepsResult
from convexsnn.ops import exact

_LIF_NAMES = ("x (or input_weight)", "recurrent_weight", "decay", "threshold", "state.voltage", "state.spikes")


def check_input(inp: Input, net: Network, state: State) -> None:
    named = {
        "x": inp.x,
        "forward_weight": inp.weight,
        "x (or forward_weight)": inp.drive,
        "encoder": net.encoder,
        "decoder": net.decoder,
        "threshold": net.threshold.clamp(max=0),  # +inf silences a neuron
        "bias": net.bias,
        "state.readout": state.readout,
        "state.inhibition": state.inhibition,
    }
    if not math.isfinite(torch.stack([value.sum() for value in named.values()]).sum().item()):  # one wait on a GPU
        _checks.finite(**named)


def _check_feasible(item: int, inp: Input, net: Network, dyn: Dynamics) -> None:
    """Raise if the program has no solution at one of up to 32 steps spread over the run."""
    if dyn.spike_cost > 0:
        return
    live = net.threshold.isfinite()
    rows = on_host(net.encoder[live])
    lengths = np.linalg.norm(rows, axis=1)
    x = inp.x[:, item]
    x = x[np.unique(np.linspace(0, len(x) - 1, 32 if x.shape[1] else 1).astype(int))]
    for demand in on_host((inp.drive[item] + x @ inp.weight.T - net.threshold)[:, live]):
        if exact.least_distance(rows / lengths[:, None], demand / lengths, 0 * lengths) is None:
            raise exact.infeasible(item)


def check_outcome(status: Tensor, readout: Tensor, inp: Input, net: Network, dyn: Dynamics) -> None:
    if not (status.any() | ~readout.isfinite().all()):
        return
    if not status.any():
        raise RunawayError(f"The readout overflowed {readout.dtype}: rescale the input and the weights.")
    item = int(status.nonzero()[0])
    _check_feasible(item, inp, net, dyn)
    aligned = exact.is_aligned(net.encoder, net.decoder)
    if not aligned and (status[item] == STUCK or (net.self_inhibition() + dyn.spike_cost <= 0).any()):
        raise RunawayError(
            f"The network is self-exciting for item {item}: its spikes keep neurons above threshold. "
            "The decoder must move the readout back into the feasible set, as D = jump · Gᵀ does."
        )
    limit = f"max_spikes ({int(dyn.max_spikes):,} for this run)"
    if status[item] == STUCK and (net.encoder < 0).any():
        raise RunawayError(
            f"The network is self-exciting for item {item}: opposed neurons trade spikes without end, or for "
            f"longer than {limit} allows. The feasible set may be narrower than a spike, or closed by the noise: "
            "use centered=True, a lower jump, higher thresholds or a spike_cost."
        )
    raise SpikeLimitError(
        f"Item {item} needs more spikes than {limit}. The count grows as |readout| / jump: "
        "scale the input down, or raise jump or max_spikes."
    )


def check_steps(result: StepsResult, problem: StepsProblem) -> None:
    inp, net, _, dyn, _ = problem
    check_outcome(result.status, result.state.readout, inp, net, dyn)
    # A short stretch at the onset of an input is normal.
    if result.state.pending.numel() and result.saturated.max() > max(0.2 * len(inp.x), 20):
        _check_feasible(int(result.saturated.argmax()), inp, net, dyn)
        warnings.warn(
            "Neurons stayed above threshold for much of this run. With a delay each fires at most once a step, "
            "so either the readout is saturated (lower dt or raise jump) or the network is self-exciting.",
            SaturationWarning,
            stacklevel=2,
        )


def check_lif(neurons: Neurons, last: Tensor) -> None:
    """A voltage that is not finite stays so, even through a reset, so the last one speaks for the whole run."""
    telling = (last, neurons.recurrent, neurons.decay, neurons.threshold)
    if not _checks.all_finite(torch.stack([value.detach().sum() for value in telling])):
        _checks.finite(**dict(zip(_LIF_NAMES, neurons, strict=True)))
        if not _checks.all_finite(last):
            raise RunawayError(f"The voltage overflowed {last.dtype}: rescale the input and the weights.")


def check_gradient(incoming: Sequence[Tensor], outgoing: Sequence[Tensor]) -> None:
    total: Any = sum(value.sum() for value in outgoing)
    if not total.isfinite() and all(map(_checks.all_finite, incoming)):
        raise RunawayError(
            "The surrogate gradient overflowed. Shorten the run or lower the surrogate's slope; "
            "in a ConvexSNN, surrogates.Competitive() stays stable."
        )
