"""One trial under constant input as a torch op, differentiated through the KKT conditions.

The op takes the input and the weights as the layer stores them, and so does the op of its gradient. Each pass is
therefore one call, with the derived weights, the centring and the checks inside it.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels import backends
from convexsnn.kernels.convex.ramp_types import Accuracy, Solved
from convexsnn.kernels.convex.steps_types import Clock, First, Record, StepsProblem
from convexsnn.kernels.convex.types import (
    Averages,
    AveragesCotangent,
    Derivation,
    Dynamics,
    ImplicitGradients,
    Layer,
    Weights,
    Window,
)
from convexsnn.ops import (
    bounded,
    crossing,
    deferred,
    define,
    diagnosis,
    implicit,
    precision,
    schemas,
    shapes,
    steps,
    transforms,
)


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
    accuracy: Accuracy = Accuracy(tolerance=0.0, polish=False)

    def flat(self) -> tuple[Any, ...]:
        return (*self.batch, *self.weights, *self.how, *self.dyn, *self.window, *self.routing, *self.accuracy)

    def layer(self) -> Layer:
        return Layer(self.weights, self.how, self.dyn)

    def curvature(self) -> float:
        return self.window.curvature(self.dyn.leak)

    def in_steps(self) -> StepsProblem:
        clock = Clock.of_trial(self.window, self.dyn.dt, self.routing.delay_steps)
        return StepsProblem(self.batch.x, self.layer(), First(None, None, None, self.batch.noise_key), clock)


class Gradients(NamedTuple):
    x: Tensor
    forward_weight: Tensor
    raw_encoder: Tensor
    threshold: Tensor
    bias: Tensor


class Saved(NamedTuple):
    """All that the gradients read. Each of the first two is None if the other's gradient is not wanted."""

    x: Tensor | None
    forward_weight: Tensor | None
    raw_encoder: Tensor
    encoder_floor: Tensor
    fixed_decoder: Tensor | None


class Settings(NamedTuple):
    spike_cost: float
    curvature: float
    backend: str


class _Exactness(NamedTuple):
    exact: bool


_GROUPS = (Batch, Weights, Derivation, Dynamics, Window, Routing, Accuracy)
_NAMES = [name for group in _GROUPS for name in group._fields]
_INPUTS = [("", group) for group in _GROUPS]


def _named(flat: tuple[Any, ...]) -> Arguments:
    return Arguments(*schemas.grouped(flat, *_GROUPS))


def _explain(args: Arguments, code: int, item: int) -> None:
    explain = diagnosis.explain_ramp if args.accuracy.is_asked_for() else diagnosis.explain_convex
    explain(args.in_steps(), code, item)


def _at_own_jump(averages: Averages) -> Solved:
    return Solved(*averages, averages.rates.new_empty(len(averages.rates), 0))


@define.op("trial_v3", schemas.schema(_INPUTS, Solved))
def _forward_op(*flat: Any) -> tuple[Tensor, ...]:
    args = _named(flat)
    args = args._replace(weights=shapes.of_convex(args.weights))
    if args.dyn.noise > 0 or args.routing.delay_steps > 0:  # these have no closed form
        result = steps.run_checked(args.in_steps(), Record(), args.routing.backend)
        return tuple(_at_own_jump(Averages(result.mean, result.rates)))
    layer, drive = args.layer(), torch.nn.functional.linear(args.batch.x, args.weights.forward_weight)
    kernels = backends.load(args.routing.backend, drive.device)
    if args.accuracy.is_asked_for():
        solved, status = kernels.ramp(drive, layer, args.accuracy)
        deferred.report(status, partial(_explain, args))
        return tuple(solved)
    bounded.check_bounded(layer)
    if args.dyn.paired:
        crossing.check_exported(args.in_steps())
    averages, status = kernels.layer_trial(drive, layer, args.window)
    deferred.report(status, partial(_explain, args))
    precision.check_resolved(layer, averages.mean)
    return tuple(_at_own_jump(averages))


@torch.library.register_fake(_forward_op)
def _(*flat: Any) -> tuple[Tensor, ...]:
    args = _named(flat)
    empty, items, (neurons, outputs) = args.batch.x.new_empty, args.batch.x.shape[0], args.weights.raw_encoder.shape
    return empty(items, outputs), empty(items, neurons), empty(items, neurons * args.accuracy.is_asked_for())


def _through_drive(saved: Saved, found: ImplicitGradients) -> Gradients:
    drive, x, F = found.drive, saved.x, saved.forward_weight
    g_x = drive.new_empty(0) if F is None else drive.mm(F)
    g_F = drive.new_empty(0) if x is None else drive.t().mm(x)
    return Gradients(g_x, g_F, found.raw_encoder, found.threshold, found.bias)


def _layer_of(saved: Saved, how: Derivation, settings: Settings) -> Layer:
    """With stand-ins for all that the gradients do not read."""
    raw, unread = saved.raw_encoder, saved.encoder_floor
    weights = Weights(raw, raw, saved.encoder_floor, unread, unread, saved.fixed_decoder, None)
    return Layer(weights, how, Dynamics(0.0, settings.spike_cost, 0.0, 0.0, 0.0))


def _fitted(saved: Saved, result: Solved) -> Saved:
    """The door of the backward kernel. Assigning to a weight's ``data`` changes what was saved, unnoticed by torch."""
    N, M, source = result.rates.shape[1], result.mean.shape[1], "the forward pass"
    shapes.exactly("raw_encoder", saved.raw_encoder, (N, M), result.mean, source)
    shapes.exactly("fixed_decoder", saved.fixed_decoder, (M, N), result.mean, source)
    return saved._replace(encoder_floor=shapes.spread("encoder_floor", saved.encoder_floor, (N,), result.mean, source))


_BACKWARD_GROUPS = (Solved, Saved, AveragesCotangent, Derivation, Settings, _Exactness)
_BACKWARD_INPUTS = [("grad_" if group is AveragesCotangent else "", group) for group in _BACKWARD_GROUPS]


@define.op("trial_backward_v3", schemas.schema(_BACKWARD_INPUTS, Gradients))
def backward_op(*flat: Any) -> tuple[Tensor, ...]:
    result, saved, grad, how, settings, (exact,) = schemas.grouped(flat, *_BACKWARD_GROUPS)
    saved = _fitted(saved, result)
    kernels = backends.load(settings.backend, result.mean.device)
    found, status = kernels.implicit(result, grad, _layer_of(saved, how, settings), settings.curvature, exact)
    deferred.report(status)
    return tuple(_through_drive(saved, found))


@torch.library.register_fake(backward_op)
def _(*flat: Any) -> tuple[Tensor, ...]:
    result, saved = schemas.grouped(flat, Solved, Saved)
    empty, (items, neurons) = result.mean.new_empty, result.rates.shape
    return tuple(
        Gradients(
            x=empty(0) if saved.forward_weight is None else empty(items, saved.forward_weight.shape[1]),
            forward_weight=empty(0) if saved.x is None else empty(neurons, saved.x.shape[1]),
            raw_encoder=empty(saved.raw_encoder.shape),
            threshold=empty(neurons),
            bias=empty(result.mean.shape[1]),
        )
    )


transforms.register_vmap(backward_op)
_PLACES: Any = Gradients._make(map(_NAMES.index, Gradients._fields))  # of each among the op's arguments


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    """Only what the gradients read is kept, so that a local rule may change the rest before the backward pass."""
    args, needed = _named(inputs), ctx.needs_input_grad
    x = args.batch.x if needed[_PLACES.forward_weight] else None
    F = args.weights.forward_weight if needed[_PLACES.x] else None
    ctx.save_for_backward(
        *output, x, F, args.weights.raw_encoder, args.weights.encoder_floor, args.weights.fixed_decoder
    )
    ctx.mark_non_differentiable(Solved(*output).firmness)
    ctx.set_materialize_grads(False)
    ctx.exact = args.accuracy.polish
    ctx.how, ctx.settings = args.how, Settings(args.dyn.spike_cost, args.curvature(), args.routing.backend)


def _backward(ctx: Any, g_mean: Tensor | None, g_rates: Tensor | None, _: Any) -> tuple[Tensor | None, ...]:
    grad = AveragesCotangent(g_mean, g_rates)
    if transforms.differentiating():
        result, saved = schemas.grouped(ctx.saved_tensors, Solved, Saved)
        layer, curvature = _layer_of(saved, ctx.how, ctx.settings), ctx.settings.curvature
        found = _through_drive(saved, implicit.traceable_gradients(result, grad, layer, curvature, ctx.exact))
    else:
        found = define.call(backward_op, *ctx.saved_tensors, *grad, *ctx.how, *ctx.settings, ctx.exact)
    gradients: list[Tensor | None] = [None] * len(_NAMES)
    needed = ctx.needs_input_grad
    for place, gradient in zip(_PLACES, found, strict=True):
        if needed[place]:
            gradients[place] = gradient
    return tuple(gradients)


_ITEMS = transforms.Items(_NAMES, inputs={"x": 0, "noise_key": 0}, outputs=(0, 0, 0))
_forward = transforms.differentiable(
    _forward_op, "Take forward derivatives outside torch.compile.", _save, _backward, _ITEMS
)


def trial(args: Arguments) -> Averages:
    """A trial from rest, which can be differentiated to any order, in either mode."""
    if torch.is_grad_enabled():  # an optimizer or DDP may overwrite these before the backward pass reads them
        raw, floor = args.weights.raw_encoder.clone(), args.weights.encoder_floor.clone()
        args = args._replace(weights=args.weights._replace(raw_encoder=raw, encoder_floor=floor))
    if torch.compiler.is_compiling() or not transforms.forward_mode():
        mean, rates, _ = _forward(*args.flat())
        return Averages(mean, rates)
    # The jvp of an autograd.Function would not do: a second forward derivative takes its result for a constant.
    untracked = Solved(*_forward_op(*transforms.detached(args.flat())))
    return implicit.attach(untracked, args.batch.x, args.layer(), args.curvature(), args.accuracy.polish)
