"""Time stepping as a torch op, differentiated by surrogate."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn import surrogates
from convexsnn.kernels import backends
from convexsnn.kernels.buffers import blank_result
from convexsnn.kernels.reference import steps as reference
from convexsnn.kernels.surrogate_codes import SurrogateCode
from convexsnn.kernels.types import (
    Cotangent,
    Dynamics,
    Input,
    Network,
    Record,
    State,
    StepsGradients,
    StepsProblem,
    StepsResult,
    Tape,
)
from convexsnn.ops import diagnosis, schemas, transforms

_ONLY_FIRST_GRADIENTS = (
    "The fused time steps give first derivatives in reverse mode, as backward, torch.func.grad and jacrev take them. "
    "For forward mode or second derivatives, call the layer with gradient='implicit', or use backend='reference' "
    "without torch.compile."
)
_UNUSED = SurrogateCode(0, 0.0)  # for a call that is not differentiated


class _Routing(NamedTuple):
    start: int
    backend: str


class _Arguments(NamedTuple):
    inp: Input
    net: Network
    state: State
    dyn: Dynamics
    record: Record
    surrogate: SurrogateCode
    routing: _Routing

    @staticmethod
    def of(problem: StepsProblem, record: Record, surrogate: SurrogateCode, backend: str) -> "_Arguments":
        routing = _Routing(problem.start, backend)
        return _Arguments(problem.inp, problem.net, problem.state, problem.dyn, record, surrogate, routing)

    def flat(self) -> tuple[Any, ...]:
        return (*self.inp, *self.net, *self.state, *self.dyn, *self.record, *self.surrogate, *self.routing)

    def problem(self) -> StepsProblem:
        return StepsProblem(self.inp, self.net, self.state, self.dyn, self.routing.start)


class Outputs(NamedTuple):
    """Those of ``Cotangent``, which are differentiable, and two that are not."""

    mean: Tensor
    counts: Tensor
    readout: Tensor
    spikes: Tensor
    voltage: Tensor
    last_readout: Tensor
    last_inhibition: Tensor
    last_pending: Tensor
    events: Tensor
    margin: Tensor

    @staticmethod
    def of(result: StepsResult) -> "Outputs":
        return Outputs(*result.differentiable(), result.events, result.margin)


_GROUPS = (Input, Network, State, Dynamics, Record, SurrogateCode, _Routing)
_INPUTS = [({State: "first_", Record: "record_"}.get(group, ""), group) for group in _GROUPS]


def _named(flat: tuple[Any, ...]) -> _Arguments:
    return _Arguments(*schemas.grouped(flat, *_GROUPS))


def constant_input(drive: Tensor, length: int) -> Input:
    return Input(drive, drive.new_empty(length, drive.shape[0], 0), drive.new_empty(drive.shape[1], 0))


def rest(net: Network, leak: float, key: Tensor, delay_steps: int) -> State:
    """``y = -b / λ``, or 0 without a leak, and no spike under way."""
    y = -net.bias / leak if leak else torch.zeros_like(net.bias)
    batch = key.shape[0]
    pending = y.new_zeros(batch, delay_steps, net.encoder.shape[0])
    return State(y.expand(batch, -1), (net.encoder @ y).expand(batch, -1), pending, key)


def run_checked(problem: StepsProblem, record: Record, backend: str) -> StepsResult:
    """The kernel between its checks, for use inside an op."""
    diagnosis.check_input(problem.inp, problem.net, problem.state)
    result = backends.load(backend, problem.inp.drive.device).steps(problem, record)
    diagnosis.check_steps(result, problem)
    return result


@torch.library.custom_op("convexsnn::steps", mutates_args=(), schema=schemas.schema(_INPUTS, Outputs))
def _forward_op(*flat: Any) -> tuple[Tensor, ...]:
    args = _named(flat)
    result = run_checked(args.problem(), args.record, args.routing.backend)
    return tuple(value.contiguous() for value in Outputs.of(result))


@_forward_op.register_fake
def _(*flat: Any) -> tuple[Tensor, ...]:
    args = _named(flat)
    result = blank_result(args.problem(), args.record)
    if args.record.events:
        result = result._replace(events=result.events.new_empty(torch.library.get_ctx().new_dynamic_size(), 3))
    return tuple(Outputs.of(result))


_BACKWARD_SCHEMA = schemas.schema([("grad_", Cotangent), *_INPUTS], StepsGradients)


@torch.library.custom_op("convexsnn::steps_backward", mutates_args=(), schema=_BACKWARD_SCHEMA)
def _backward_op(*flat: Any) -> tuple[Tensor, ...]:
    grad, *groups = schemas.grouped(flat, Cotangent, *_GROUPS)
    args = _Arguments(*groups)
    kernels = backends.load(args.routing.backend, grad.mean.device)
    gradients = kernels.steps_backward(args.problem(), args.record, args.surrogate, grad)
    diagnosis.check_gradient(grad, gradients)
    return tuple(gradients)


@_backward_op.register_fake
def _(*flat: Any) -> tuple[Tensor, ...]:
    _, *groups = schemas.grouped(flat, Cotangent, *_GROUPS)
    return tuple(value.new_empty(value.shape) for value in _Arguments(*groups).problem().differentiable())


_pull_back = transforms.differentiable(_backward_op, _ONLY_FIRST_GRADIENTS)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    args = _named(inputs)
    ctx.save_for_backward(*args.inp, *args.net, *args.state)
    ctx.settings = (*args.dyn, *args.record, *args.surrogate, *args.routing)


def _backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
    (grad,) = schemas.grouped(grads, Cotangent)
    gradients = _pull_back(*grad, *ctx.saved_tensors, *ctx.settings)
    return *gradients, *[None] * (len(ctx.needs_input_grad) - len(gradients))


_forward = transforms.differentiable(_forward_op, _ONLY_FIRST_GRADIENTS, _save, _backward)


def _through_reference(problem: StepsProblem, record: Record, surrogate: surrogates.SpikeFunction) -> Outputs:
    """The op finds the spikes, since that depends on the data. Then they are replayed, for autograd to follow."""
    replay = transforms.differentiating()
    args = _Arguments.of(problem, record._replace(spikes=True, margin=True) if replay else record, _UNUSED, "reference")
    found = Outputs(*_forward_op(*(value.detach() if isinstance(value, Tensor) else value for value in args.flat())))
    if not replay:
        return found
    replayed = reference.steps(problem, record._replace(events=False), surrogate, Tape(found.spikes, found.margin))
    return Outputs.of(replayed)._replace(events=found.events)


def steps(problem: StepsProblem, record: Record, surrogate: surrogates.SpikeFunction, backend: str) -> Outputs:
    """Differentiable time stepping."""
    code = backends.fused_surrogate(backend, surrogate)
    if code is not None:
        return Outputs(*_forward(*_Arguments.of(problem, record, code, backend).flat()))
    # A compiler would unroll every step of the replay.
    run = torch.compiler.disable(_through_reference) if torch.compiler.is_compiling() else _through_reference
    return run(problem, record, surrogate)
