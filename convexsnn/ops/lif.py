"""A LIF layer's recurrence as a torch op."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn import surrogates
from convexsnn.kernels import backends
from convexsnn.kernels.lif_types import LIFCotangent, Neurons, Reset
from convexsnn.kernels.reference import lif as reference
from convexsnn.kernels.surrogate_codes import SurrogateCode
from convexsnn.ops import diagnosis, schemas, transforms

_ONLY_FIRST_GRADIENTS = (
    "The fused LIF kernels give first derivatives in reverse mode, as backward, torch.func.grad and jacrev take them. "
    "For forward mode or second derivatives, use backend='reference', without torch.compile."
)


class _Routing(NamedTuple):
    backend: str


class _Outputs(NamedTuple):
    spikes: Tensor
    last_voltage: Tensor
    voltages: Tensor  # for the backward pass


class _Voltages(NamedTuple):
    voltages: Tensor


_GROUPS = (Neurons, Reset, SurrogateCode, _Routing)
_INPUTS = [("", group) for group in _GROUPS]


@torch.library.custom_op("convexsnn::lif", mutates_args=(), schema=schemas.schema(_INPUTS, _Outputs))
def _forward_op(*flat: Any) -> tuple[Tensor, ...]:
    neurons, reset, _, routing = schemas.grouped(flat, *_GROUPS)
    spikes, voltages = backends.load(routing.backend, neurons.u.device).lif(neurons, reset)
    diagnosis.check_lif(neurons, voltages[-1])
    return spikes.contiguous(), voltages[-1].clone(memory_format=torch.contiguous_format), voltages.contiguous()


@_forward_op.register_fake
def _(*flat: Any) -> tuple[Tensor, ...]:
    (neurons,) = schemas.grouped(flat, Neurons)
    current, u = neurons.current, neurons.u
    return current.new_empty(current.shape), u.new_empty(u.shape), u.new_empty(current.shape[0], *u.shape)


_BACKWARD_SCHEMA = schemas.schema([("grad_", LIFCotangent), ("", _Voltages), *_INPUTS], Neurons)


@torch.library.custom_op("convexsnn::lif_backward", mutates_args=(), schema=_BACKWARD_SCHEMA)
def _backward_op(*flat: Any) -> tuple[Tensor, ...]:
    grad, (voltages,), neurons, reset, surrogate, routing = schemas.grouped(flat, LIFCotangent, _Voltages, *_GROUPS)
    found = backends.load(routing.backend, voltages.device).lif_backward(neurons, reset, surrogate, voltages, grad)
    # The current's gradient is large, and whatever overflows in it reaches the others.
    diagnosis.check_gradient(grad, (found.recurrent, found.decay, found.threshold, found.u, found.s))
    return tuple(value.contiguous() for value in found)


@_backward_op.register_fake
def _(*flat: Any) -> tuple[Tensor, ...]:
    _, _, neurons = schemas.grouped(flat, LIFCotangent, _Voltages, Neurons)
    return tuple(value.new_empty(value.shape) for value in neurons)


_pull_back = transforms.differentiable(_backward_op, _ONLY_FIRST_GRADIENTS)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    (neurons, reset, surrogate, routing), voltages = schemas.grouped(inputs, *_GROUPS), _Outputs(*output).voltages
    ctx.save_for_backward(voltages, *neurons)
    ctx.mark_non_differentiable(voltages)
    ctx.set_materialize_grads(False)
    ctx.settings = (*reset, *surrogate, *routing)


def _backward(ctx: Any, g_spikes: Tensor | None, g_last: Tensor | None, _: Any) -> tuple[Tensor | None, ...]:
    (voltages,), neurons = schemas.grouped(ctx.saved_tensors, _Voltages, Neurons)
    g_spikes = torch.zeros_like(neurons.current) if g_spikes is None else g_spikes
    g_last = torch.zeros_like(neurons.u) if g_last is None else g_last
    return *_pull_back(g_spikes, g_last, voltages, *neurons, *ctx.settings), *[None] * len(ctx.settings)


_ITEMS = transforms.Items(Neurons._fields, inputs={"current": 1, "u": 0, "s": 0}, outputs=(1, 0, 1))
_forward = transforms.differentiable(_forward_op, _ONLY_FIRST_GRADIENTS, _save, _backward, _ITEMS)


@torch.library.custom_op("convexsnn::lif_check", mutates_args=())
def _checked_zero(
    current: Tensor, recurrent: Tensor, decay: Tensor, threshold: Tensor, u: Tensor, s: Tensor, last: Tensor
) -> Tensor:
    """An op, since ``vmap`` allows no check of values outside one. Adding its zero keeps it in a compiled graph."""
    diagnosis.check_lif(Neurons(current, recurrent, decay, threshold, u, s), last)
    return last.new_zeros(())


_checked_zero.register_fake(lambda current, *_: current.new_empty(()))
transforms.register_vmap(_checked_zero)


def lif(neurons: Neurons, reset: Reset, surrogate: surrogates.SpikeFunction, backend: str) -> tuple[Tensor, Tensor]:
    """The spikes and the last voltage."""
    code = backends.fused_surrogate(backend, surrogate)
    if code is not None:
        outputs = _Outputs(*_forward(*neurons, *reset, *code, backend))
        return outputs.spikes, outputs.last_voltage
    spikes, voltages = reference.lif(neurons, reset, surrogate)
    zero = _checked_zero(*(value.detach() for value in (*neurons, voltages[-1])))
    return spikes + zero, voltages[-1] + zero
