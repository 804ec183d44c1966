"""A LIF layer's recurrence as a torch op."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks, surrogates
from convexsnn.errors import RunawayError
from convexsnn.kernels import backends, transforms
from convexsnn.kernels.buffers import large_empty
from convexsnn.kernels.reference import lif as reference
from convexsnn.kernels.stepping import check_gradient

_ONLY_FIRST_GRADIENTS = (
    "The fused LIF kernels give first derivatives in reverse mode, as backward, torch.func.grad and jacrev take them. "
    "For forward mode or second derivatives, use backend='reference', without torch.compile."
)


class Neurons(NamedTuple):
    """The tensors that ``reference.lif`` takes."""

    current: Tensor
    recurrent: Tensor
    decay: Tensor
    threshold: Tensor
    u: Tensor
    s: Tensor


class _Settings(NamedTuple):
    hard: bool
    detach_reset: bool
    kind: int  # of the surrogate, with its parameter
    parameter: float
    backend: str


_USERS_NAMES = ("x (or input_weight)", "recurrent_weight", "decay", "threshold", "state.voltage", "state.spikes")


def _check(neurons: Neurons, last: Tensor) -> None:
    """A voltage that is not finite stays so, even through a reset, so the last one speaks for the whole run."""
    telling = (last, neurons.recurrent, neurons.decay, neurons.threshold)
    if not _checks.all_finite(torch.stack([value.detach().sum() for value in telling])):
        _checks.finite(**dict(zip(_USERS_NAMES, neurons, strict=True)))
        if not _checks.all_finite(last):
            raise RunawayError(f"The voltage overflowed {last.dtype}: rescale the input and the weights.")


@torch.library.custom_op("convexsnn::lif_check", mutates_args=())
def _check_op(
    current: Tensor, recurrent: Tensor, decay: Tensor, threshold: Tensor, u: Tensor, s: Tensor, last: Tensor
) -> Tensor:
    """An op, since ``vmap`` allows no check of values outside one. Adding its zero keeps it in a compiled graph."""
    _check(Neurons(current, recurrent, decay, threshold, u, s), last)
    return last.new_zeros(())


_check_op.register_fake(lambda current, *_: current.new_empty(()))
transforms.register_vmap(_check_op)


@torch.library.custom_op("convexsnn::lif", mutates_args=())
def _forward_op(
    current: Tensor,
    recurrent: Tensor,
    decay: Tensor,
    threshold: Tensor,
    u: Tensor,
    s: Tensor,
    hard: bool,
    detach_reset: bool,
    kind: int,
    parameter: float,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor]:
    """The spikes, the last voltage, and every voltage."""
    neurons = Neurons(current, recurrent, decay, threshold, u, s)
    if backends.resolve(backend, u.device) == "reference":
        spikes, voltages = reference.lif(*neurons, hard, detach_reset, surrogates._BUILT_IN[kind](parameter))
    else:
        spikes, voltages = backends.load(backend, u.device, "lif").forward(*neurons, hard)
    _check(neurons, voltages[-1])
    return spikes.contiguous(), voltages[-1].clone(memory_format=torch.contiguous_format), voltages.contiguous()


@_forward_op.register_fake
def _(*inputs: Any) -> tuple[Tensor, Tensor, Tensor]:
    neurons, _ = _named(inputs)
    current, u = neurons.current, neurons.u
    return current.new_empty(current.shape), u.new_empty(u.shape), u.new_empty(current.shape[0], *u.shape)


def _named(inputs: tuple[Any, ...]) -> tuple[Neurons, _Settings]:
    count = len(Neurons._fields)
    return Neurons(*inputs[:count]), _Settings(*inputs[count:])


def _reference_backward(g_spikes: Tensor, g_last: Tensor, neurons: Neurons, settings: _Settings) -> Neurons:
    surrogate = surrogates._BUILT_IN[settings.kind](settings.parameter)

    def forward(given: Neurons) -> tuple[Tensor, Tensor]:
        spikes, voltages = reference.lif(*given, settings.hard, settings.detach_reset, surrogate)
        return spikes, voltages[-1]

    (pulled,) = torch.func.vjp(forward, neurons)[1]((g_spikes, g_last))
    return Neurons(*(value.clone() for value in pulled))


def _fused_backward(
    g_spikes: Tensor, g_last: Tensor, voltages: Tensor, neurons: Neurons, settings: _Settings
) -> Neurons:
    kernels = backends.load(settings.backend, voltages.device, "lif")
    # The spikes are found again, since the caller may have changed those that it was given.
    spikes = torch.gt(voltages[:, :, 0], neurons.threshold, out=large_empty(voltages, *g_spikes.shape))
    g_current, g_u, g_s, g_decay, g_threshold = kernels.backward(
        g_spikes, g_last, spikes, voltages, *neurons[1:], *settings[:-1]
    )
    g_recurrent = torch.zeros_like(neurons.recurrent)
    if len(neurons.recurrent):
        later = kernels.recurrent_gradient(spikes[:-1].flatten(0, 1), g_current[1:].flatten(0, 1))
        g_recurrent = torch.addmm(later, g_current[0].T, neurons.s)
    return Neurons(g_current, g_recurrent, g_decay.sum(0), g_threshold.sum(0), g_u, g_s)


@torch.library.custom_op("convexsnn::lif_backward", mutates_args=())
def _backward_op(
    g_spikes: Tensor,
    g_last: Tensor,
    voltages: Tensor,
    current: Tensor,
    recurrent: Tensor,
    decay: Tensor,
    threshold: Tensor,
    u: Tensor,
    s: Tensor,
    hard: bool,
    detach_reset: bool,
    kind: int,
    parameter: float,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The gradient of each of ``Neurons``."""
    neurons = Neurons(current, recurrent, decay, threshold, u, s)
    settings = _Settings(hard, detach_reset, kind, parameter, backend)
    if backends.resolve(backend, voltages.device) == "reference":
        result = _reference_backward(g_spikes, g_last, neurons, settings)
    else:
        result = _fused_backward(g_spikes, g_last, voltages, neurons, settings)
    check_gradient((g_spikes, g_last), (result.recurrent, result.decay, result.threshold, result.u, result.s))
    return tuple(value.contiguous() for value in result)  # type: ignore[return-value]


@_backward_op.register_fake
def _(g_spikes: Tensor, g_last: Tensor, voltages: Tensor, *inputs: Any) -> tuple[Tensor, ...]:
    neurons, _ = _named(inputs)
    return tuple(value.new_empty(value.shape) for value in neurons)


_pull_back = transforms.differentiable(_backward_op, _ONLY_FIRST_GRADIENTS)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor, Tensor]) -> None:
    neurons, ctx.settings = _named(inputs)
    _, _, voltages = output
    ctx.save_for_backward(voltages, *neurons)
    ctx.mark_non_differentiable(voltages)
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, g_spikes: Tensor | None, g_last: Tensor | None, _: Any) -> tuple[Any, ...]:
    voltages, *tensors = ctx.saved_tensors
    neurons = Neurons(*tensors)
    g_spikes = torch.zeros_like(neurons.current) if g_spikes is None else g_spikes
    g_last = torch.zeros_like(neurons.u) if g_last is None else g_last
    return *_pull_back(g_spikes, g_last, voltages, *neurons, *ctx.settings), *[None] * len(ctx.settings)


_ITEMS = transforms.Items(Neurons._fields, inputs={"current": 1, "u": 0, "s": 0}, outputs=(1, 0, 1))
_forward = transforms.differentiable(_forward_op, _ONLY_FIRST_GRADIENTS, _save, _backward, _ITEMS)


def lif(
    neurons: Neurons, hard: bool, detach_reset: bool, surrogate: surrogates.SpikeFunction, backend: str
) -> tuple[Tensor, Tensor]:
    """The spikes and the last voltage."""
    code = backends.fused_surrogate(backend, surrogate)
    if code is not None:
        spikes, last, _ = _forward(*neurons, hard, detach_reset, *code, backend)
        return spikes, last
    spikes, voltages = reference.lif(*neurons, hard, detach_reset, surrogate)
    zero = _check_op(*(value.detach() for value in (*neurons, voltages[-1])))
    return spikes + zero, voltages[-1] + zero
