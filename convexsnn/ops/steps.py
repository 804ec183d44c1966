"""Time stepping as a torch op, differentiated by surrogate. Like a trial's, it takes the weights as they are stored."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn import surrogates
from convexsnn.kernels import backends
from convexsnn.kernels.convex.reference import steps as reference
from convexsnn.kernels.convex.steps_types import (
    PLAIN,
    Clock,
    Conditions,
    Cotangent,
    First,
    Record,
    StepsGradients,
    StepsProblem,
    StepsResult,
    Tape,
    differentiable_parts,
    result_shapes,
)
from convexsnn.kernels.convex.types import Derivation, Dynamics, Layer, Weights
from convexsnn.kernels.status import SATURATED
from convexsnn.kernels.surrogate_codes import SurrogateCode
from convexsnn.ops import bounded, crossing, deferred, define, diagnosis, precision, schemas, shapes, transforms

_ONLY_FIRST_GRADIENTS = (
    "The fused time steps give first derivatives in reverse mode, as backward, torch.func.grad and jacrev take them. "
    "For forward mode or second derivatives, call the layer with gradient='implicit', or use backend='reference' "
    "without torch.compile."
)
_UNUSED = SurrogateCode(0, 0.0)  # for a call that is not differentiated


class _Input(NamedTuple):
    x: Tensor


class _Routing(NamedTuple):
    backend: str


class Arguments(NamedTuple):
    """The tensors come first."""

    inp: _Input
    weights: Weights
    first: First
    conditions: Conditions
    how: Derivation
    dyn: Dynamics
    clock: Clock
    record: Record
    surrogate: SurrogateCode
    routing: _Routing

    def problem(self) -> StepsProblem:
        return StepsProblem(
            self.inp.x, Layer(self.weights, self.how, self.dyn), self.first, self.clock, self.conditions
        )


_GROUPS = (_Input, Weights, First, Conditions, Derivation, Dynamics, Clock, Record, SurrogateCode, _Routing)
INPUTS = [({First: "first_", Record: "record_"}.get(group, ""), group) for group in _GROUPS]
_TENSORS = (*_Input._fields, *Weights._fields, *First._fields, *Conditions._fields[: len(PLAIN.tensors())])


def _flat(problem: StepsProblem, record: Record, surrogate: SurrogateCode, backend: str) -> tuple[Any, ...]:
    x, (weights, how, dyn), first, clock, conditions = problem
    return (x, *weights, *first, *conditions, *how, *dyn, *clock, *record, *surrogate, backend)


def _named(flat: tuple[Any, ...]) -> Arguments:
    return Arguments(*schemas.grouped(flat, *_GROUPS))


def run_checked(problem: StepsProblem, record: Record, backend: str) -> StepsResult:
    """The kernel with its checks, for use inside an op."""
    problem = shapes.of_steps(problem)
    if problem.is_constant():  # a trial; a changing input may well follow a readout that drifts
        bounded.check_bounded(problem.layer)
    reach = crossing.check_exported(problem)
    result, status = backends.load(backend, problem.x.device).steps(problem, record)
    weights, _, dyn = problem.layer
    if dyn.paired and problem.is_paced():  # ``crossing.status_after`` takes the place of the kernel's warning
        status = status * (status > SATURATED)
    if reach is not None and problem.clock.delay and problem.first.readout is not None:
        assert weights.fixed_decoder is not None
        path = crossing.Path.of(problem.first.readout, result)
        status = status.maximum(crossing.status_after(reach, path, weights.fixed_decoder[0, 0]))
    deferred.report(status, partial(diagnosis.explain_steps, problem, result))
    if not problem.is_fed_back():  # whose voltages stay small, however large the readout is
        precision.check_resolved(problem.layer, result.readout if record.readout else result.mean)
    return result


@define.op("steps_v3", schemas.schema(INPUTS, StepsResult))
def _forward_op(*flat: Any) -> tuple[Tensor, ...]:
    args = _named(flat)
    return tuple(run_checked(args.problem(), args.record, args.routing.backend))


@torch.library.register_fake(_forward_op)
def _(*flat: Any) -> tuple[Tensor, ...]:
    args = _named(flat)
    x, spikes = args.inp.x, torch.library.get_ctx().new_dynamic_size() if args.record.events else 0
    blank = {name: x.new_empty(shape) for name, shape in result_shapes(args.problem(), args.record).items()}
    return tuple(StepsResult(**blank, events=x.new_empty(spikes, 3, dtype=torch.int64)))


_BACKWARD_SCHEMA = schemas.schema([("grad_", Cotangent), *INPUTS], StepsGradients)


@define.op("steps_backward_v3", _BACKWARD_SCHEMA)
def backward_op(*flat: Any) -> tuple[Tensor, ...]:
    grad, *groups = schemas.grouped(flat, Cotangent, *_GROUPS)
    args = Arguments(*groups)
    kernels = backends.load(args.routing.backend, args.inp.x.device)
    problem = shapes.of_steps(args.problem())
    wanted = result_shapes(problem, args.record)
    for name, value in grad._asdict().items():
        shapes.exactly(f"The gradient of {name}", value, wanted[name], problem.x, "the weights")
    gradients, status = kernels.steps_backward(problem, args.surrogate, grad)
    deferred.report(status)
    return tuple(gradients)


@torch.library.register_fake(backward_op)
def _(*flat: Any) -> tuple[Tensor, ...]:
    _, *groups = schemas.grouped(flat, Cotangent, *_GROUPS)
    problem = Arguments(*groups).problem()
    return tuple(
        problem.x.new_empty(0 if part is None else part.shape) for part in differentiable_parts(problem).values()
    )


_pull_back = transforms.differentiable(backward_op, _ONLY_FIRST_GRADIENTS)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[: len(_TENSORS)])
    ctx.set_materialize_grads(False)
    ctx.mark_non_differentiable(StepsResult(*output).last_resting)
    ctx.settings = inputs[len(_TENSORS) :]


def _backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
    (grad,) = schemas.grouped(grads, Cotangent)
    found = StepsGradients(*_pull_back(*grad, *ctx.saved_tensors, *ctx.settings))
    needed = zip(_TENSORS, ctx.needs_input_grad, strict=False)
    return *(getattr(found, name, None) if wanted else None for name, wanted in needed), *[None] * len(ctx.settings)


forward = transforms.differentiable(_forward_op, _ONLY_FIRST_GRADIENTS, _save, _backward)


def untracked_steps(problem: StepsProblem, record: Record, backend: str) -> StepsResult:
    """Time stepping that carries no derivative."""
    return StepsResult(*_forward_op(*transforms.detached(_flat(problem, record, _UNUSED, backend))))


def _through_reference(problem: StepsProblem, record: Record, surrogate: surrogates.SpikeFunction) -> StepsResult:
    """The op finds the spikes, since that depends on the data. Then they are replayed, for autograd to follow."""
    replay = transforms.differentiating()
    found = untracked_steps(problem, record._replace(spikes=True, margin=True) if replay else record, "reference")
    if not replay:
        return found
    replayed, _ = reference.run(problem, record._replace(events=False), surrogate, Tape(found.spikes, found.margin))
    return replayed._replace(events=found.events, last_resting=found.last_resting)


def steps(problem: StepsProblem, record: Record, surrogate: surrogates.SpikeFunction, backend: str) -> StepsResult:
    """Differentiable time stepping."""
    code = backends.fused_surrogate(backend, surrogate)
    if code is not None:
        return StepsResult(*forward(*_flat(problem, record, code, backend)))
    # A compiler would unroll every step of the replay.
    run = torch.compiler.disable(_through_reference) if torch.compiler.is_compiling() else _through_reference
    return run(problem, record, surrogate)
