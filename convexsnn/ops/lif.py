"""A LIF layer as a torch op. It takes the input and the weights as the layer stores them."""

import itertools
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
from convexsnn.ops import deferred, define, diagnosis, schemas, shapes, transforms

_ONLY_FIRST_GRADIENTS = (
    "The fused LIF kernels give first derivatives in reverse mode, as backward, torch.func.grad and jacrev take them. "
    "For forward mode or second derivatives, use backend='reference', without torch.compile."
)


class _Routing(NamedTuple):
    keep_tape: bool
    recorded: bool  # the caller reads the tape, which then has a gradient
    backend: str


class _Saved(NamedTuple):
    tape: Tensor
    wants_x: bool


class _Value(NamedTuple):
    value: Tensor


_GROUPS = (LIFProblem, LIFOptions, SurrogateCode, _Routing)
_INPUTS = [("", group) for group in _GROUPS]


@define.op("lif", schemas.schema(_INPUTS, LIFResult))
def _forward_op(*flat: Any) -> tuple[Tensor, ...]:
    neurons, options, _, routing = schemas.grouped(flat, *_GROUPS)
    neurons = shapes.of_neurons(neurons, options)
    result, status = backends.load(routing.backend, neurons.x.device).lif(neurons, options, routing.keep_tape)
    deferred.report(status, partial(diagnosis.explain_lif, neurons))
    return tuple(result)


@torch.library.register_fake(_forward_op)
def _(*flat: Any) -> tuple[Tensor, ...]:
    neurons, options, _, routing = schemas.grouped(flat, *_GROUPS)
    return tuple(map(neurons.x.new_empty, result_shapes(neurons, options, routing.keep_tape)))


_BACKWARD_SCHEMA = schemas.schema([("grad_", LIFCotangent), ("", _Saved), *_INPUTS], LIFGradients)


@define.op("lif_backward", _BACKWARD_SCHEMA)
def _backward_op(*flat: Any) -> tuple[Tensor, ...]:
    grad, saved, neurons, options, surrogate, routing = schemas.grouped(flat, LIFCotangent, _Saved, *_GROUPS)
    neurons = shapes.of_neurons(neurons, options)
    kernels, tape = backends.load(routing.backend, neurons.x.device), saved.tape
    if not routing.keep_tape:  # the call was traced without gradients, and has been run with them
        rerun, _ = kernels.lif(neurons, options, True)
        tape = rerun.tape
    *_, taped = result_shapes(neurons, options, keep_tape=True)
    shapes.exactly("The forward pass's record", tape, taped, neurons.x, "the weights")
    found, status = kernels.lif_backward(neurons, options, surrogate, tape, grad, saved.wants_x)
    deferred.report(status)
    return tuple(found)


@torch.library.register_fake(_backward_op)
def _(*flat: Any) -> tuple[Tensor, ...]:
    _, saved, neurons, options = schemas.grouped(flat, LIFCotangent, _Saved, LIFProblem, LIFOptions)
    return tuple(map(neurons.x.new_empty, gradient_shapes(neurons, options, saved.wants_x).values()))


_pull_back = transforms.differentiable(_backward_op, _ONLY_FIRST_GRADIENTS)


def _can_forget_x(neurons: LIFProblem, routing: _Routing) -> bool:
    """Without weights, a fused backward pass needs only its shape. After a convolution, that saves a whole map."""
    if neurons.input_weight is not None or not routing.keep_tape or torch.compiler.is_compiling() or neurons.x.is_meta:
        return False
    return backends.resolve(routing.backend, neurons.x.device) != "reference"


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    neurons, _, _, routing = schemas.grouped(inputs, *_GROUPS)
    tape = LIFResult(*output).tape
    if _can_forget_x(neurons, routing):
        neurons = neurons._replace(x=tape.detach()[:, :, 0])
    ctx.save_for_backward(tape, *neurons)
    if not routing.recorded:
        ctx.mark_non_differentiable(tape)
    ctx.set_materialize_grads(False)
    ctx.settings = inputs[len(neurons) :]


def _backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
    (grad,), (tape, *neurons) = schemas.grouped(grads, LIFCotangent), ctx.saved_tensors
    (wanted,) = schemas.grouped(ctx.needs_input_grad, LIFProblem)
    found = LIFGradients(*_pull_back(*grad, tape, wanted.x, *neurons, *ctx.settings))
    gradients: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
    for place, name in itertools.compress(enumerate(LIFProblem._fields), wanted):
        gradients[place] = found.constants[CONSTANTS[name]] if name in CONSTANTS else getattr(found, name)
    return tuple(gradients)


_ITEMS = transforms.Items(LIFProblem._fields, inputs={"x": 1, "state": 0, "s": 0}, outputs=(1, 0, 0, 1))
_forward = transforms.differentiable(_forward_op, _ONLY_FIRST_GRADIENTS, _save, _backward, _ITEMS)
_CHECK_SCHEMA = schemas.schema([("last_", _Value), ("", LIFProblem)], _Value)


@define.op("lif_check", _CHECK_SCHEMA)
def _checked_zero(last: Tensor, *flat: Any) -> Tensor:
    """An op, since ``vmap`` allows no check of values outside one. Adding its zero keeps it in a compiled graph."""
    neurons = LIFProblem(*flat)
    deferred.report(reference.status_of(neurons, last), partial(diagnosis.explain_lif, neurons))
    return last.new_zeros(())


torch.library.register_fake(_checked_zero, lambda last, *_: last.new_empty(()))
transforms.register_vmap(_checked_zero)


def lif(
    neurons: LIFProblem, options: LIFOptions, surrogate: surrogates.SpikeFunction, backend: str, recorded: bool
) -> LIFResult:
    """The result's tape may be read only if ``recorded``, and never be changed."""
    neurons = shapes.of_neurons(neurons, options)
    code = backends.fused_surrogate(backend, surrogate)
    if code is not None:
        routing = _Routing(recorded or torch.is_grad_enabled(), recorded, backend)
        return LIFResult(*_forward(*neurons, *options, *code, *routing))
    result = reference.run(neurons, options, surrogate)
    zero = _checked_zero(*transforms.detached([result.last, *neurons]))
    tape = result.tape + zero if recorded else result.tape
    return result._replace(spikes=result.spikes + zero, last=result.last + zero, tape=tape)
