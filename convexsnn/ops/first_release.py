"""The ops of the first release, for the programs that were exported with it. ``upgrade_exported`` renames their calls.

Each has its old schema, and hands its arguments to today's op, which supplies the gradient. The old ops took the
network as it is derived, and the drive Fx in place of x and F.
"""

import torch
from torch import Tensor

from convexsnn.kernels.cells.leaky import RESETS
from convexsnn.kernels.convex.reference.network import AS_GIVEN
from convexsnn.kernels.convex.steps_types import Clock, First, Record, StepsProblem
from convexsnn.kernels.convex.types import Dynamics, Layer, Network, Weights, Window
from convexsnn.kernels.surrogate_codes import SurrogateCode
from convexsnn.ops import define, lif, steps, trial

# For each old op, its name today, and its first argument, which tells it from a later op of the same name.
RENAMED = {
    "trial": ("trial_v1", "drive"),
    "steps": ("steps_v1", "tensors"),
    "lif": ("lif_v1", "tensors"),
    "check_bounded": ("check_bounded_v1", "encoder"),
}


def _layer(forward_weight: Tensor | None, net: Network, dynamics: list[float]) -> Layer:
    """Without F, the input is the drive itself."""
    floor = torch.zeros_like(net.threshold)
    F = torch.diag(floor + 1) if forward_weight is None else forward_weight
    weights = Weights(F, net.encoder, floor, net.threshold, net.bias, net.decoder, None)
    return Layer(weights, AS_GIVEN, Dynamics._make([*dynamics, False]))


@define.composite("trial_v1")
def trial_v1(
    drive: Tensor,
    encoder: Tensor,
    decoder: Tensor,
    threshold: Tensor,
    bias: Tensor,
    key: Tensor,
    dynamics: list[float],
    delay_steps: int,
    settle: float,
    duration: float,
    backend: str,
) -> tuple[Tensor, Tensor]:
    layer = _layer(None, Network(encoder, decoder, threshold, bias), dynamics)
    routing = trial.Routing(delay_steps, backend)
    mean, rates = trial.trial(trial.Arguments(trial.Batch(drive, key), *layer, Window(settle, duration), routing))
    return mean, rates


@define.composite("steps_v1")
def steps_v1(
    tensors: list[Tensor],
    key: Tensor,
    dynamics: list[float],
    start: int,
    record: list[bool],
    kind: int,
    parameter: float,
    backend: str,
) -> list[Tensor]:
    """The input was either a constant drive, with an x of no features, or x and F, with a drive of 0."""
    drive, x, weight, encoder, decoder, threshold, bias, readout, inhibition, pending = tensors
    constant = x.shape[-1] == 0
    layer = _layer(None if constant else weight, Network(encoder, decoder, threshold, bias), dynamics)
    clock = Clock(x.shape[0], start, pending.shape[1])
    problem = StepsProblem(drive if constant else x, layer, First(readout, inhibition, pending, key), clock)
    out = steps.steps(problem, Record(*record), SurrogateCode(kind, parameter).decode(), backend)
    counts = out.rates * (clock.counted() * layer.dyn.dt)
    last = out.last_readout, out.last_inhibition, out.last_pending
    return [out.mean, counts, out.readout, out.spikes, out.voltage, *last, out.events]


@define.composite("lif_v1")
def lif_v1(
    tensors: list[Tensor], hard: bool, detach_reset: bool, kind: int, parameter: float, backend: str
) -> tuple[Tensor, Tensor, Tensor]:
    """The decay and the voltage had an axis for the real part, and for the imaginary one if there was any."""
    current, recurrent, decay, threshold, voltage, spikes = tensors
    size, phase = decay[0], None
    if len(decay) == 2:
        turning = torch.complex(*decay)
        size, phase = turning.abs(), turning.angle()
    absent = dict.fromkeys(lif.Stored._fields)
    given = {"x": current, "recurrent_weight": recurrent if len(recurrent) else None, "threshold": threshold}
    given |= {"raw_decay": size, "phase": phase, "state": voltage.flatten(1), "s": spikes}
    options = lif.Options(
        RESETS.index("hard" if hard else "soft"), detach_reset, False, kind, parameter, True, True, backend
    )
    fired, last, _, tape = lif.lif(*(absent | given).values(), *options)
    return fired, last.reshape(voltage.shape), tape


@define.composite("check_bounded_v1")
def check_bounded_v1(encoder: Tensor, bias: Tensor) -> Tensor:
    """The zero that the old check added to the bias. Today's ops make that check themselves."""
    return bias.new_zeros(())
