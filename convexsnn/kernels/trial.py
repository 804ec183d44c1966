"""One trial under constant input as a torch op, differentiated through the KKT conditions."""

from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels import backends, diagnosis, exact, stepping
from convexsnn.kernels.types import Dynamics, Input, Network, Record, State

# A neuron that fires rarely may only graze its boundary, so its constraint gives way by this share of
# a jump for each e-fold change in its rate. That also keeps the system regular for any active set.
_GIVE = 0.05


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


@torch.library.custom_op("convexsnn::trial", mutates_args=())
def trial(
    drive: Tensor, encoder: Tensor, decoder: Tensor, threshold: Tensor, bias: Tensor, key: Tensor,
    dynamics: list[float], delay_steps: int, settle: float, duration: float, backend: str,
) -> tuple[Tensor, Tensor]:  # fmt: skip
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


@trial.register_fake
def _(drive: Tensor, encoder: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return drive.new_empty(drive.shape[0], encoder.shape[1]), drive.new_empty(drive.shape)


@torch.library.custom_op("convexsnn::kkt_adjoint", mutates_args=())
def _kkt_adjoint(
    grad_mean: Tensor, grad_rates: Tensor, rates: Tensor, encoder: Tensor, decoder: Tensor,
    curvature: float, softness: float,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """Solve the transpose of the linearised KKT conditions, ``λy + b = Gᵀν`` and ``Gy + Sν = Fx - T``.

    The multipliers are ν = jump · rate, and only neurons that fired take part. Returns (p, w) with
    ``λp + Gᵀw = dL/dy`` and ``Sw - Gp = dL/dν``.

    Args:
        curvature: λ.
        softness: μ / λ, so that S = softness / jump.
    """
    if not exact.is_aligned(encoder, decoder):
        raise ValueError(
            "gradient='implicit' needs a decoder whose columns are positive multiples of the encoder's rows; "
            "use gradient='surrogate' with this decoder"
        )
    wide = _checks.widest_dtype(rates.device)
    most = int((rates > 0).sum(1).max()) if len(rates) else 0
    active, index = rates.topk(most, dim=1, sorted=False)
    rows, jumps = encoder.to(wide)[index], exact.neuron_jumps(encoder, decoder)[index]
    stiffness = active / (_GIVE * rows.square().sum(2) + active * softness / jumps)
    direct = (grad_rates.gather(1, index) / jumps).to(wide)[..., None]
    weighted = rows.mT * stiffness[:, None]
    hessian = weighted @ rows
    hessian.diagonal(dim1=1, dim2=2).add_(curvature)
    p = torch.linalg.solve_ex(hessian, grad_mean.to(wide)[..., None] - weighted @ direct).result
    w = stiffness * (direct + rows @ p)[..., 0]
    return p[..., 0].to(rates.dtype).contiguous(), rates.new_zeros(rates.shape).scatter_(1, index, w.to(rates.dtype))


_kkt_adjoint.register_fake(lambda mean, _, rates, *rest: (mean.new_empty(mean.shape), rates.new_empty(rates.shape)))


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(inputs[1], inputs[2], *output)
    dyn, settle, duration = Dynamics(*inputs[6]), inputs[8], inputs[9]
    # Along a free direction a linear program drifts by -b t, just as if it had a leak of 1 / t.
    ctx.curvature = dyn.leak or 2 / (settle + duration)
    ctx.softness = dyn.spike_cost / ctx.curvature


def _backward(ctx: Any, grad_mean: Tensor, grad_rates: Tensor) -> tuple[Tensor | None, ...]:
    encoder, decoder, mean, rates = ctx.saved_tensors
    p, w = _kkt_adjoint(grad_mean, grad_rates, rates, encoder, decoder, ctx.curvature, ctx.softness)
    multipliers = rates * exact.neuron_jumps(encoder, decoder)
    return w, multipliers.T @ p - w.T @ mean, None, -w.sum(0), -p.sum(0), *[None] * 6


trial.register_autograd(_backward, setup_context=_save)
