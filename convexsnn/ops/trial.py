"""One trial under constant input as a torch op, differentiated through the KKT conditions.

The op takes the input and the weights as the layer stores them, and so does the op of its gradient. Each pass is
therefore one call, with the derived weights, the centring and the checks inside it.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels import backends
from convexsnn.kernels.types import Dynamics, Network, Record, StepsProblem, TrialStart, Window
from convexsnn.ops import diagnosis, exact, implicit, schemas, steps, transforms
from convexsnn.ops.weights import Derivation, Weights, decoder_of, encoder_of, network_of, raw_encoder_gradient

_NEVER = 1e30  # stands in for a silenced neuron's infinite threshold, which times a decay of 0 would be NaN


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

    def network(self) -> Network:
        return network_of(self.weights, self.how, self.dyn.spike_cost)

    def drive(self) -> Tensor:
        return self.batch.x @ self.weights.forward_weight.T


class Result(NamedTuple):
    """Each from ``settle`` to ``duration``; or the loss's gradient for each."""

    mean: Tensor  # of the readout, (batch, M)
    rates: Tensor  # (batch, N)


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


def _in_steps(args: Arguments, drive: Tensor, net: Network) -> Result:
    """Noise and delay have no closed form."""
    start, length = args.window.in_steps(args.dyn.dt)
    key = drive.new_zeros(len(drive), dtype=torch.int64) if args.batch.noise_key is None else args.batch.noise_key
    state = steps.rest(net, args.dyn.leak, key, args.routing.delay_steps)
    problem = StepsProblem(steps.constant_input(drive, length), net, state, args.dyn, start)
    result = steps.run_checked(problem, Record(), args.routing.backend)
    return Result(result.mean, result.counts / ((length - start) * args.dyn.dt))


def _spike_to_spike(args: Arguments, drive: Tensor, net: Network) -> Result:
    dyn, (settle, duration) = args.dyn, args.window
    inp, rest = steps.constant_input(drive, 1), steps.rest(net, dyn.leak, drive.new_zeros(1, dtype=torch.int64), 0)
    diagnosis.check_input(inp, net, rest)
    margin = drive - (net.threshold + rest.inhibition).clamp(max=_NEVER)
    speed = dyn.leak * margin if dyn.leak else (net.encoder @ net.bias * net.threshold.isfinite()).expand_as(margin)
    result = backends.load(args.routing.backend, drive.device).trial(TrialStart(margin, speed), net, dyn, args.window)
    mean = result.mean + (rest.readout if dyn.leak else -net.bias * (settle + duration) / 2)
    diagnosis.check_outcome(result.status, mean, inp, net, dyn)
    return Result(mean, result.counts.div_(duration - settle))


@torch.library.custom_op("convexsnn::trial", mutates_args=(), schema=schemas.schema(_INPUTS, Result))
def _forward_op(*flat: Any) -> tuple[Tensor, ...]:
    args = _named(flat)
    net = args.network()
    if args.dyn.leak == 0:
        exact.check_bounded(net.encoder, net.bias)
    run = _in_steps if args.dyn.noise > 0 or args.routing.delay_steps > 0 else _spike_to_spike
    return tuple(value.contiguous() for value in run(args, args.drive(), net))


@_forward_op.register_fake
def _(*flat: Any) -> tuple[Tensor, ...]:
    args = _named(flat)
    x, (neurons, outputs) = args.batch.x, args.weights.raw_encoder.shape
    return x.new_empty(x.shape[0], outputs), x.new_empty(x.shape[0], neurons)


def _outcome(args: Arguments, result: Result) -> implicit.Outcome:
    weights, dyn = args.weights, args.dyn
    encoder = encoder_of(weights.raw_encoder, weights.encoder_floor, args.how.inhibitory)
    # Along a free direction a linear program drifts by -b t, just as if it had a leak of 1 / t.
    curvature = dyn.leak or 2 / (args.window.settle + args.window.duration)
    decoder = decoder_of(encoder, weights, args.how)
    return implicit.Outcome(result.mean, result.rates, encoder, decoder, curvature, dyn.spike_cost / curvature)


def _gradients(args: Arguments, result: Result, grad: Result, wanted: _Wanted, traceable: bool) -> _Gradients:
    outcome, x, weights = _outcome(args, result), args.batch.x, args.weights
    found = implicit.pull_back(outcome, grad.mean, grad.rates, traceable)
    return _Gradients(
        x=found.drive @ weights.forward_weight if wanted.x else x.new_empty(0),
        forward_weight=found.drive.T @ x if wanted.forward_weight else x.new_empty(0),
        raw_encoder=raw_encoder_gradient(weights, args.how, outcome.decoder, found.encoder, found.threshold),
        threshold=found.threshold,
        bias=found.bias,
    )


_BACKWARD_SCHEMA = schemas.schema([("", Result), ("grad_", Result), ("wants_", _Wanted), *_INPUTS], _Gradients)


@torch.library.custom_op("convexsnn::trial_backward", mutates_args=(), schema=_BACKWARD_SCHEMA)
def _backward_op(*flat: Any) -> tuple[Tensor, ...]:
    result, grad, wanted, *args = schemas.grouped(flat, Result, Result, _Wanted, *_GROUPS)
    return tuple(value.contiguous() for value in _gradients(Arguments(*args), result, grad, wanted, traceable=False))


@_backward_op.register_fake
def _(*flat: Any) -> tuple[Tensor, ...]:
    result, _, wanted, batch, weights = schemas.grouped(flat, Result, Result, _Wanted, Batch, Weights)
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
    ctx.settings = (args.how, args.dyn, args.window, args.routing)


def _backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
    result, batch, weights = schemas.grouped(ctx.saved_tensors, Result, Batch, Weights)
    args, needed = Arguments(batch, weights, *ctx.settings), _needed(ctx)
    wanted = _Wanted(needed["x"], needed["forward_weight"])
    if transforms.differentiating():
        found = _gradients(args, result, Result(*grads), wanted, traceable=True)
    else:
        found = _Gradients(*_backward_op(*result, *grads, *wanted, *args.flat()))
    return tuple(getattr(found, name, None) if needed[name] else None for name in _NAMES)


_ITEMS = transforms.Items(_NAMES, inputs={"x": 0, "noise_key": 0}, outputs=(0, 0))
_forward = transforms.differentiable(
    _forward_op, "Take forward derivatives outside torch.compile.", _save, _backward, _ITEMS
)


def trial(args: Arguments) -> Result:
    """A trial from rest, which can be differentiated to any order, in either mode."""
    if torch.is_grad_enabled():  # an optimizer or DDP may overwrite these before the backward pass reads them
        raw, floor = args.weights.raw_encoder.clone(), args.weights.encoder_floor.clone()
        args = args._replace(weights=args.weights._replace(raw_encoder=raw, encoder_floor=floor))
    if torch.compiler.is_compiling() or not transforms.forward_mode():
        return Result(*_forward(*args.flat()))
    # The jvp of an autograd.Function would not do: a second forward derivative takes its result for a constant.
    result = Result(*_forward_op(*(value.detach() if isinstance(value, Tensor) else value for value in args.flat())))
    return Result(*implicit.attach(_outcome(args, result), args.drive(), args.network()))
