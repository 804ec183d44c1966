"""A LIF layer as a torch op. It takes the input and the weights as the layer stores them."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn import surrogates
from convexsnn.kernels import backends
from convexsnn.kernels.lif_types import (
    CONSTANTS,
    LIFCotangent,
    LIFGradients,
    LIFOptions,
    LIFProblem,
    LIFResult,
    gradient_shapes,
    result_shapes,
)
from convexsnn.kernels.reference import lif as reference
from convexsnn.kernels.surrogate_codes import SurrogateCode
from convexsnn.ops import deferred, define, diagnosis, schemas, transforms

_ONLY_FIRST_GRADIENTS = (
    "The fused LIF kernels give first derivatives in reverse mode, as backward, torch.func.grad and jacrev take them. "
    "For forward mode or second derivatives, use backend='reference', without torch.compile."
)


class _Routing(NamedTuple):
    keep_voltages: bool
    backend: str


class _Tape(NamedTuple):
    voltages: Tensor
    wants_x: bool


class _Value(NamedTuple):
    value: Tensor


_GROUPS = (LIFProblem, LIFOptions, SurrogateCode, _Routing)
_INPUTS = [("", group) for group in _GROUPS]


@define.op("lif", schemas.schema(_INPUTS, LIFResult))
def _forward_op(*flat: Any) -> tuple[Tensor, ...]:
    neurons, reset, _, routing = schemas.grouped(flat, *_GROUPS)
    result, status = backends.load(routing.backend, neurons.x.device).lif(neurons, reset, routing.keep_voltages)
    deferred.report(status, partial(diagnosis.explain_lif, neurons))
    return tuple(result)


@torch.library.register_fake(_forward_op)
def _(*flat: Any) -> tuple[Tensor, ...]:
    neurons, _, _, routing = schemas.grouped(flat, *_GROUPS)
    return tuple(map(neurons.x.new_empty, result_shapes(neurons, routing.keep_voltages)))


_BACKWARD_SCHEMA = schemas.schema([("grad_", LIFCotangent), ("", _Tape), *_INPUTS], LIFGradients)


@define.op("lif_backward", _BACKWARD_SCHEMA)
def _backward_op(*flat: Any) -> tuple[Tensor, ...]:
    grad, tape, neurons, reset, surrogate, routing = schemas.grouped(flat, LIFCotangent, _Tape, *_GROUPS)
    kernels, voltages = backends.load(routing.backend, neurons.x.device), tape.voltages
    if not routing.keep_voltages:  # the call was traced without gradients, and has been run with them
        rerun, _ = kernels.lif(neurons, reset, True)
        voltages = rerun.voltages
    found, status = kernels.lif_backward(neurons, reset, surrogate, voltages, grad, tape.wants_x)
    deferred.report(status)
    return tuple(found)


@torch.library.register_fake(_backward_op)
def _(*flat: Any) -> tuple[Tensor, ...]:
    _, tape, neurons = schemas.grouped(flat, LIFCotangent, _Tape, LIFProblem)
    return tuple(map(neurons.x.new_empty, gradient_shapes(neurons, tape.wants_x).values()))


_pull_back = transforms.differentiable(_backward_op, _ONLY_FIRST_GRADIENTS)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    voltages, tensors = LIFResult(*output).voltages, len(LIFProblem._fields)
    ctx.save_for_backward(voltages, *inputs[:tensors])
    ctx.mark_non_differentiable(voltages)
    ctx.set_materialize_grads(False)
    ctx.settings = inputs[tensors:]


def _backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
    (grad,), (voltages, *neurons) = schemas.grouped(grads, LIFCotangent), ctx.saved_tensors
    needed = dict(zip(LIFProblem._fields, ctx.needs_input_grad, strict=False))
    found = LIFGradients(*_pull_back(*grad, voltages, needed["x"], *neurons, *ctx.settings))

    def gradient(name: str) -> Tensor:
        return found.constants[CONSTANTS.index(name)] if name in CONSTANTS else getattr(found, name)

    return *(gradient(name) if wanted else None for name, wanted in needed.items()), *[None] * len(ctx.settings)


_ITEMS = transforms.Items(LIFProblem._fields, inputs={"x": 1, "re": 0, "im": 0, "s": 0}, outputs=(1, 0, 0, 0, 1))
_forward = transforms.differentiable(_forward_op, _ONLY_FIRST_GRADIENTS, _save, _backward, _ITEMS)
_CHECK_SCHEMA = schemas.schema([("last_", _Value), ("", LIFProblem)], _Value)


@define.op("lif_check", _CHECK_SCHEMA)
def _checked_zero(last_re: Tensor, *flat: Any) -> Tensor:
    """An op, since ``vmap`` allows no check of values outside one. Adding its zero keeps it in a compiled graph."""
    neurons = LIFProblem(*flat)
    deferred.report(reference.status_of(neurons, last_re), partial(diagnosis.explain_lif, neurons))
    return last_re.new_zeros(())


torch.library.register_fake(_checked_zero, lambda last_re, *_: last_re.new_empty(()))
transforms.register_vmap(_checked_zero)


def lif(neurons: LIFProblem, reset: LIFOptions, surrogate: surrogates.SpikeFunction, backend: str) -> LIFResult:
    code = backends.fused_surrogate(backend, surrogate)
    if code is not None:
        return LIFResult(*_forward(*neurons, *reset, *code, torch.is_grad_enabled(), backend))
    result = reference.run(neurons, reset, surrogate)
    zero = _checked_zero(*transforms.detached([result.last_re, *neurons]))
    return result._replace(spikes=result.spikes + zero, last_re=result.last_re + zero)
