"""One trial under constant input as a torch op, differentiated through the KKT conditions.

The op takes the input and the weights as the layer stores them, and so does the op of its gradient. Each pass is
therefore one call, with the derived weights, the centring and the checks inside it.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels import backends
from convexsnn.kernels.steps_types import Clock, First, Record, StepsProblem
from convexsnn.kernels.types import (
    Averages,
    AveragesCotangent,
    Derivation,
    Dynamics,
    ImplicitGradients,
    Layer,
    Weights,
    Window,
)
from convexsnn.ops import bounded, deferred, diagnosis, implicit, schemas, steps, transforms


class Batch(NamedTuple):
    x: Tensor  # (batch, K)
    noise_key: Tensor | None  # (batch,); None without noise


class Routing(NamedTuple):
    delay_steps: int
    backend: str


class Arguments(NamedTuple):
    batch: Batch
    weights: Weights
    how: Derivation
    dyn: Dynamics
    window: Window
    routing: Routing

    def flat(self) -> tuple[Any, ...]:
        return (*self.batch, *self.weights, *self.how, *self.dyn, *self.window, *self.routing)

    def layer(self) -> Layer:
        return Layer(self.weights, self.how, self.dyn)

    def curvature(self) -> float:
        return self.window.curvature(self.dyn.leak)

    def in_steps(self) -> StepsProblem:
        clock = Clock.of_trial(self.window, self.dyn.dt, self.routing.delay_steps)
        return StepsProblem(self.batch.x, self.layer(), First(None, None, None, self.batch.noise_key), clock)


class _Gradients(NamedTuple):
    x: Tensor
    forward_weight: Tensor
    raw_encoder: Tensor
    threshold: Tensor
    bias: Tensor


class _Wanted(NamedTuple):
    """Which of the costly gradients to find. The others come back empty."""

    x: bool
    forward_weight: bool


_GROUPS = (Batch, Weights, Derivation, Dynamics, Window, Routing)
_NAMES = [name for group in _GROUPS for name in group._fields]
_INPUTS = [("", group) for group in _GROUPS]


def _named(flat: tuple[Any, ...]) -> Arguments:
    return Arguments(*schemas.grouped(flat, *_GROUPS))


def _explain(args: Arguments, code: int, item: int) -> None:
    diagnosis.explain_convex(args.in_steps(), code, item)


@torch.library.custom_op("convexsnn::trial", mutates_args=(), schema=schemas.schema(_INPUTS, Averages))
def _forward_op(*flat: Any) -> tuple[Tensor, ...]:
    args = _named(flat)
    if args.dyn.noise > 0 or args.routing.delay_steps > 0:  # these have no closed form
        result = steps.run_checked(args.in_steps(), Record(), args.routing.backend)
        return result.mean, result.rates
    layer, drive = args.layer(), torch.nn.functional.linear(args.batch.x, args.weights.forward_weight)
    bounded.check_bounded(layer)
    averages, status = backends.load(args.routing.backend, drive.device).layer_trial(drive, layer, args.window)
    deferred.report(status, partial(_explain, args))
    return tuple(averages)


@_forward_op.register_fake
def _(*flat: Any) -> tuple[Tensor, ...]:
    args = _named(flat)
    x, (neurons, outputs) = args.batch.x, args.weights.raw_encoder.shape
    return x.new_empty(x.shape[0], outputs), x.new_empty(x.shape[0], neurons)


def _through_drive(args: Arguments, found: ImplicitGradients, wanted: _Wanted) -> _Gradients:
    x = args.batch.x
    return _Gradients(
        x=found.drive @ args.weights.forward_weight if wanted.x else x.new_empty(0),
        forward_weight=found.drive.T @ x if wanted.forward_weight else x.new_empty(0),
        raw_encoder=found.raw_encoder,
        threshold=found.threshold,
        bias=found.bias,
    )


_BACKWARD_INPUTS = [("", Averages), ("grad_", AveragesCotangent), ("wants_", _Wanted), *_INPUTS]


@torch.library.custom_op(
    "convexsnn::trial_backward", mutates_args=(), schema=schemas.schema(_BACKWARD_INPUTS, _Gradients)
)
def _backward_op(*flat: Any) -> tuple[Tensor, ...]:
    result, grad, wanted, *groups = schemas.grouped(flat, Averages, AveragesCotangent, _Wanted, *_GROUPS)
    args = Arguments(*groups)
    kernels = backends.load(args.routing.backend, result.mean.device)
    found, status = kernels.implicit(result, grad, args.layer(), args.curvature())
    deferred.report(status)
    return tuple(_through_drive(args, found, wanted))


@_backward_op.register_fake
def _(*flat: Any) -> tuple[Tensor, ...]:
    result, _, wanted, batch, weights = schemas.grouped(flat, Averages, AveragesCotangent, _Wanted, Batch, Weights)
    empty, (items, neurons) = result.mean.new_empty, result.rates.shape
    return tuple(
        _Gradients(
            x=empty(items, weights.forward_weight.shape[1]) if wanted.x else empty(0),
            forward_weight=empty(neurons, batch.x.shape[1]) if wanted.forward_weight else empty(0),
            raw_encoder=empty(weights.raw_encoder.shape),
            threshold=empty(neurons),
            bias=empty(result.mean.shape[1]),
        )
    )


transforms.register_vmap(_backward_op)


def _needed(ctx: Any) -> dict[str, bool]:
    return dict(zip(_NAMES, ctx.needs_input_grad, strict=False))  # torch may add an input of its own


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    """Only what the gradients read is kept, so that a local rule may change the rest before the backward pass."""
    args, needed = _named(inputs), _needed(ctx)
    unread = args.batch.x.new_empty(0)
    batch = Batch(args.batch.x if needed["forward_weight"] else unread, noise_key=None)
    F = args.weights.forward_weight if needed["x"] else unread
    weights = args.weights._replace(forward_weight=F, threshold=unread, bias=unread, silenced=None)
    ctx.save_for_backward(*output, *batch, *weights)
    ctx.set_materialize_grads(False)
    ctx.settings = (args.how, args.dyn, args.window, args.routing)


def _backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
    result, batch, weights = schemas.grouped(ctx.saved_tensors, Averages, Batch, Weights)
    args, needed = Arguments(batch, weights, *ctx.settings), _needed(ctx)
    wanted = _Wanted(needed["x"], needed["forward_weight"])
    if transforms.differentiating():
        traced = implicit.traceable_gradients(result, AveragesCotangent(*grads), args.layer(), args.curvature())
        found = _through_drive(args, traced, wanted)
    else:
        found = _Gradients(*_backward_op(*result, *grads, *wanted, *args.flat()))
    return tuple(getattr(found, name, None) if needed[name] else None for name in _NAMES)


_ITEMS = transforms.Items(_NAMES, inputs={"x": 0, "noise_key": 0}, outputs=(0, 0))
_forward = transforms.differentiable(
    _forward_op, "Take forward derivatives outside torch.compile.", _save, _backward, _ITEMS
)


def trial(args: Arguments) -> Averages:
    """A trial from rest, which can be differentiated to any order, in either mode."""
    if torch.is_grad_enabled():  # an optimizer or DDP may overwrite these before the backward pass reads them
        raw, floor = args.weights.raw_encoder.clone(), args.weights.encoder_floor.clone()
        args = args._replace(weights=args.weights._replace(raw_encoder=raw, encoder_floor=floor))
    if torch.compiler.is_compiling() or not transforms.forward_mode():
        return Averages(*_forward(*args.flat()))
    # The jvp of an autograd.Function would not do: a second forward derivative takes its result for a constant.
    result = Averages(*_forward_op(*transforms.detached(args.flat())))
    return implicit.attach(result, args.batch.x, args.layer(), args.curvature())
