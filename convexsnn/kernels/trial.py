"""One trial under constant input as a torch op, differentiated through the KKT conditions."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels import backends, diagnosis, exact, implicit, stepping, transforms
from convexsnn.kernels.types import Dynamics, Input, Network, Record, State


def constant_input(drive: Tensor, steps: int) -> Input:
    return Input(drive, drive.new_empty(steps, drive.shape[0], 0), drive.new_empty(drive.shape[1], 0))


def window(settle: float, duration: float, dt: float) -> tuple[int, int]:
    """The first step that is read out, and the number of steps."""
    steps = max(1, round(duration / dt))
    return min(round(settle / dt), steps - 1), steps


def rest(net: Network, leak: float, key: Tensor, delay_steps: int) -> State:
    """``y = -b / λ``, or 0 without a leak, and no spike under way."""
    y = -net.bias / leak if leak else torch.zeros_like(net.bias)
    batch = key.shape[0]
    pending = y.new_zeros(batch, delay_steps, net.encoder.shape[0])
    return State(y.expand(batch, -1), (net.encoder @ y).expand(batch, -1), pending, key)


@torch.library.custom_op("convexsnn::check_bounded", mutates_args=())
def bounded_zero(encoder: Tensor, bias: Tensor) -> Tensor:
    """Raise for an unbounded linear program. Adding the zero that it returns keeps it in a compiled graph."""
    if encoder.isfinite().all() and bias.isfinite().all():
        exact.check_bounded(encoder, bias)
    return bias.new_zeros(())


bounded_zero.register_fake(lambda encoder, bias: bias.new_empty(()))
transforms.register_vmap(bounded_zero)


class Arguments(NamedTuple):
    """Those of the op, which torch hands on as a flat tuple."""

    drive: Tensor
    encoder: Tensor
    decoder: Tensor
    threshold: Tensor
    bias: Tensor
    key: Tensor
    dynamics: list[float]
    delay_steps: int
    settle: float
    duration: float
    backend: str

    def curvature_and_softness(self) -> tuple[float, float]:
        dyn = Dynamics(*self.dynamics)
        # Along a free direction a linear program drifts by -b t, just as if it had a leak of 1 / t.
        curvature = dyn.leak or 2 / (self.settle + self.duration)
        return curvature, dyn.spike_cost / curvature


@torch.library.custom_op("convexsnn::trial", mutates_args=())
def _trial_op(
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
    """The mean readout and the firing rates from ``settle`` to ``duration``, starting at rest."""
    net, dyn = Network(encoder, decoder, threshold, bias), Dynamics(*dynamics)
    if dyn.noise > 0 or delay_steps > 0:
        start, steps = window(settle, duration, dyn.dt)
        state = rest(net, dyn.leak, key, delay_steps)
        trace = stepping.run(constant_input(drive, steps), net, state, dyn, start, Record(), backend)
        return trace.mean.contiguous(), (trace.counts / ((steps - start) * dyn.dt)).contiguous()
    inp, state = constant_input(drive, 1), rest(net, dyn.leak, key.new_zeros(1), 0)
    diagnosis.check_input(inp, net, state)
    margin = drive - (threshold + state.inhibition).clamp(max=1e30)
    speed = dyn.leak * margin if dyn.leak else (encoder @ bias * threshold.isfinite()).expand_as(margin)
    bounce, counts, status, *_ = backends.load(backend, drive.device, "convex").events(
        margin, speed, net, dyn, settle, duration
    )
    mean = bounce + (state.readout if dyn.leak else -bias * (settle + duration) / 2)
    diagnosis.check_outcome(status, mean, inp, net, dyn)
    return mean.contiguous(), counts.div_(duration - settle).contiguous()


@_trial_op.register_fake
def _(drive: Tensor, encoder: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return drive.new_empty(drive.shape[0], encoder.shape[1]), drive.new_empty(drive.shape)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    args = Arguments(*inputs)
    ctx.save_for_backward(*output, args.encoder, args.decoder)
    ctx.constants = args.curvature_and_softness()


def _backward(ctx: Any, grad_mean: Tensor, grad_rates: Tensor) -> tuple[Tensor | None, ...]:
    gradients = implicit.pull_back(implicit.Outcome(*ctx.saved_tensors, *ctx.constants), grad_mean, grad_rates)
    return tuple(getattr(gradients, name, None) for name in Arguments._fields)


_ITEMS = transforms.Items(Arguments._fields, inputs={"drive": 0, "key": 0}, outputs=(0, 0))
_trial = transforms.differentiable(
    _trial_op, "Take forward derivatives outside torch.compile.", _save, _backward, _ITEMS
)


def trial(args: Arguments) -> tuple[Tensor, ...]:
    """The mean readout and the rates, which can be differentiated to any order, in either mode."""
    if torch.compiler.is_compiling() or not transforms.forward_mode():
        return _trial(*args)
    # The jvp of an autograd.Function would not do: a second forward derivative takes its result for a constant.
    mean, rates = _trial_op(*(value.detach() if isinstance(value, Tensor) else value for value in args))
    outcome = implicit.Outcome(mean, rates, args.encoder, args.decoder, *args.curvature_and_softness())
    return implicit.attach(outcome, args.drive, Network(args.encoder, args.decoder, args.threshold, args.bias))
