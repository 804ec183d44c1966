"""A LIF layer's recurrence as a torch op."""

from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks, surrogates
from convexsnn.errors import RunawayError
from convexsnn.kernels import backends
from convexsnn.kernels.reference import lif as reference
from convexsnn.kernels.stepping import check_gradient

_NAMES = ("x (or input_weight)", "recurrent_weight", "decay", "threshold", "state.voltage", "state.spikes")


def _check(tensors: list[Tensor], last: Tensor) -> None:
    """A voltage that is not finite stays so, even through a reset, so the last one speaks for the whole run."""
    if not _checks.all_finite(torch.stack([value.detach().sum() for value in (last, *tensors[1:4])])):
        _checks.finite(**dict(zip(_NAMES, tensors, strict=True)))
        if not _checks.all_finite(last):
            raise RunawayError(f"The voltage overflowed {last.dtype}: rescale the input and the weights.")


@torch.library.custom_op("convexsnn::lif", mutates_args=())
def _lif(
    tensors: list[Tensor], hard: bool, detach_reset: bool, kind: int, parameter: float, backend: str
) -> tuple[Tensor, Tensor, Tensor]:
    current, recurrent, decay, threshold, u, s = tensors
    if backends.resolve(backend, u.device) == "reference":
        surrogate = surrogates._BUILT_IN[kind](parameter)
        spikes, voltages = reference.lif(current, recurrent, decay, threshold, u, s, hard, detach_reset, surrogate)
    else:
        spikes, voltages = backends.load(backend, u.device, "lif").forward(*tensors, hard)
    _check(tensors, voltages[-1])
    return spikes.contiguous(), voltages[-1].clone(memory_format=torch.contiguous_format), voltages.contiguous()


@_lif.register_fake
def _(tensors: list[Tensor], *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    current, u = tensors[0], tensors[4]
    return current.new_empty(current.shape), u.new_empty(u.shape), u.new_empty(current.shape[0], *u.shape)


@torch.library.custom_op("convexsnn::lif_backward", mutates_args=())
def _lif_backward(
    g_spikes: Tensor, g_last: Tensor, voltages: Tensor, spikes: Tensor, tensors: list[Tensor],
    hard: bool, detach_reset: bool, kind: int, parameter: float, backend: str,
) -> list[Tensor]:  # fmt: skip
    """``tensors[0]``, the current, is needed by the reference alone."""
    if backends.resolve(backend, spikes.device) == "reference":
        surrogate = surrogates._BUILT_IN[kind](parameter)

        def forward(*values: Any) -> tuple[Tensor, Tensor]:
            fired, u = reference.lif(*values, hard, detach_reset, surrogate)  # type: ignore[call-arg]
            return fired, u[-1]

        result = [value.clone() for value in torch.func.vjp(forward, *tensors)[1]((g_spikes, g_last))]
    else:
        kernels, recurrent, s = backends.load(backend, spikes.device, "lif"), tensors[1], tensors[5]
        g_current, g_u, g_s, g_decay, g_threshold = kernels.backward(
            g_spikes, g_last, spikes, voltages, *tensors[1:], hard, detach_reset, kind, parameter
        )
        g_recurrent = torch.zeros_like(recurrent)
        if len(recurrent):
            later = kernels.recurrent_gradient(spikes[:-1].flatten(0, 1), g_current[1:].flatten(0, 1))
            g_recurrent = torch.addmm(later, g_current[0].T, s)
        result = [g_current, g_recurrent, g_decay.sum(0), g_threshold.sum(0), g_u, g_s]
    check_gradient((g_spikes, g_last), result[1:])
    return [value.contiguous() for value in result]


@_lif_backward.register_fake
def _(
    g_spikes: Tensor, g_last: Tensor, voltages: Tensor, spikes: Tensor, tensors: list[Tensor], *_: Any
) -> list[Tensor]:
    return [value.new_empty(value.shape) for value in (spikes, *tensors[1:])]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor, Tensor]) -> None:
    spikes, _, voltages = output
    ctx.save_for_backward(voltages, spikes, *inputs[0])
    ctx.mark_non_differentiable(voltages)
    ctx.set_materialize_grads(False)
    ctx.settings = inputs[1:]


def _backward(ctx: Any, g_spikes: Tensor | None, g_last: Tensor | None, _: Any) -> tuple[Any, ...]:
    voltages, spikes, *tensors = ctx.saved_tensors
    g_spikes = torch.zeros_like(spikes) if g_spikes is None else g_spikes
    g_last = torch.zeros_like(voltages[0]) if g_last is None else g_last
    return _lif_backward(g_spikes, g_last, voltages, spikes, tensors, *ctx.settings), *[None] * 5


_lif.register_autograd(_backward, setup_context=_save)


def lif(
    tensors: list[Tensor], hard: bool, detach_reset: bool, surrogate: surrogates.SpikeFunction, backend: str
) -> tuple[Tensor, Tensor]:
    """The spikes and the last voltage, for the tensors that ``reference.lif`` takes."""
    code = backends.fused_surrogate(backend, surrogate)
    if code is not None:
        spikes, last, _ = _lif(tensors, hard, detach_reset, *code, backend)
        return spikes, last
    current, recurrent, decay, threshold, u, s = tensors
    spikes, voltages = reference.lif(current, recurrent, decay, threshold, u, s, hard, detach_reset, surrogate)
    _check(tensors, voltages[-1])
    return spikes, voltages[-1]
