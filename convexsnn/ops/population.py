"""A layer of neurons in discrete time: as a torch op, which takes its step as a program, or in a plain loop."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from convexsnn.kernels import backends
from convexsnn.kernels.cells import checkpoints, reference
from convexsnn.kernels.cells.plan import Plan, plan_of
from convexsnn.kernels.cells.program import Names
from convexsnn.kernels.cells.types import (
    CellCotangent,
    CellGradients,
    CellProblem,
    CellResult,
    result_shapes,
    wanted_gradients,
)
from convexsnn.ops import deferred, define, diagnosis, schemas, shapes, transforms

_ONLY_FIRST_GRADIENTS = (
    "The fused kernels of neurons give first derivatives in reverse mode, as backward, torch.func.grad and jacrev take "
    "them. For forward mode or second derivatives, use backend='reference', without torch.compile."
)


class _Routing(NamedTuple):
    program: str
    keep_tape: bool
    checkpoint_every: int  # steps; 0 for a tape of every step
    backend: str


class _Saved(NamedTuple):
    tape: Tensor
    wants_x: bool


def _plan(problem: CellProblem, routing: _Routing) -> Plan:
    return plan_of(routing.program, problem.recurrent_weight is not None)


def _shapes(problem: CellProblem, routing: _Routing) -> list[tuple[int, ...]]:
    if routing.checkpoint_every > 0:
        return checkpoints.shapes(problem, _plan(problem, routing), routing.checkpoint_every)
    return result_shapes(problem, _plan(problem, routing), routing.keep_tape)


_INPUTS = [("", CellProblem), ("", _Routing)]


@define.op("population", schemas.schema(_INPUTS, CellResult))
def _forward_op(*flat: Any) -> tuple[Tensor, ...]:
    problem, routing = schemas.grouped(flat, CellProblem, _Routing)
    plan, kernels = _plan(problem, routing), backends.load(routing.backend, problem.x.device)
    shapes.of_cells(problem, plan.names)
    if routing.checkpoint_every > 0:
        result, status = checkpoints.population(kernels, problem, plan, routing.checkpoint_every)
    else:
        result, status = kernels.population(problem, plan, routing.keep_tape)
    deferred.report(status, partial(diagnosis.explain_cells, problem, plan.names))
    return tuple(result)


@torch.library.register_fake(_forward_op)
def _(*flat: Any) -> tuple[Tensor, ...]:
    problem, routing = schemas.grouped(flat, CellProblem, _Routing)
    return tuple(map(problem.x.new_empty, _shapes(problem, routing)))


@define.op("population_backward", schemas.schema([("grad_", CellCotangent), ("", _Saved), *_INPUTS], CellGradients))
def _backward_op(*flat: Any) -> tuple[Tensor, ...]:
    grad, (tape, wants_x), problem, routing = schemas.grouped(flat, CellCotangent, _Saved, CellProblem, _Routing)
    plan, kernels = _plan(problem, routing), backends.load(routing.backend, problem.x.device)
    shapes.of_cells(problem, plan.names)
    for name, value, shape in zip(CellResult._fields, (*grad, tape), _shapes(problem, routing), strict=True):
        shapes.alike(f"The forward pass's {name}", value, shape, problem.x, "x and the weights")
    if routing.checkpoint_every > 0:
        every = routing.checkpoint_every
        found, status = checkpoints.population_backward(kernels, problem, plan, every, tape, grad, wants_x)
    else:
        if not routing.keep_tape:  # the call was traced without gradients, and has been run with them
            rerun, _ = kernels.population(problem, plan, True)
            tape = rerun.tape
        found, status = kernels.population_backward(problem, plan, tape, grad, wants_x)
    deferred.report(status)
    return tuple(found)


@torch.library.register_fake(_backward_op)
def _(*flat: Any) -> tuple[Tensor, ...]:
    _, saved, problem = schemas.grouped(flat, CellCotangent, _Saved, CellProblem)
    blank = {name: value.new_empty(value.shape) for name, value in problem._asdict().items() if value is not None}
    return tuple(wanted_gradients(problem, saved.wants_x, blank))


_pull_back = transforms.differentiable(_backward_op, _ONLY_FIRST_GRADIENTS)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    problem, routing = schemas.grouped(inputs, CellProblem, _Routing)
    x, tape_tells_all = problem.x, routing.keep_tape and not routing.checkpoint_every
    if problem.input_weight is None and tape_tells_all and not torch.compiler.is_compiling():
        x = x.new_empty(()).expand(x.shape)  # after a convolution, that saves a whole map
    ctx.save_for_backward(CellResult(*output).tape, *problem._replace(x=x))
    ctx.set_materialize_grads(False)
    ctx.routing = routing


def _backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
    (grad,), (tape, *problem) = schemas.grouped(grads, CellCotangent), ctx.saved_tensors
    (wanted,) = schemas.grouped(ctx.needs_input_grad, CellProblem)
    found = _pull_back(*grad, tape, wanted.x, *problem, *ctx.routing)
    gradients = [gradient if needed else None for gradient, needed in zip(found, wanted, strict=True)]
    return *gradients, *[None] * len(ctx.routing)


_ITEMS = transforms.Items(CellProblem._fields, inputs={"x": 1, "state": 1}, outputs=(1, 2, 1, 2))
_forward = transforms.differentiable(_forward_op, _ONLY_FIRST_GRADIENTS, _save, _backward, _ITEMS)


def fused(problem: CellProblem, program: str, backend: str, checkpoint_every: int | None) -> CellResult:
    """The result's tape is not for the caller."""
    keep_tape = torch.is_grad_enabled()
    every = checkpoint_every if checkpoint_every and (keep_tape or torch.compiler.is_exporting()) else 0
    return CellResult(*_forward(*problem, program, keep_tape, every, backend))


class _Check(NamedTuple):
    largest: Tensor  # from ``reference.loop``
    constant_names: str  # with a line for each
    variable_names: str


class _Zero(NamedTuple):
    zero: Tensor


@define.op("population_check", schemas.schema([("", _Check), ("", CellProblem)], _Zero))
def _checked_zero(*flat: Any) -> Tensor:
    """An op, since ``vmap`` allows no check of values outside one. Adding its zero keeps it in a compiled graph."""
    check, problem = schemas.grouped(flat, _Check, CellProblem)
    names = Names(tuple(check.constant_names.splitlines()), tuple(check.variable_names.splitlines()))
    deferred.report(reference.status_of(problem, check.largest), partial(diagnosis.explain_cells, problem, names))
    return check.largest.new_zeros(())


torch.library.register_fake(_checked_zero, lambda largest, *_: largest.new_empty(()))
transforms.register_vmap(_checked_zero)


def to_onnx() -> bool:
    """Whether a model is on its way to ONNX, which has none of our ops."""
    return (torch.compiler.is_compiling() or torch.jit.is_tracing()) and torch.onnx.is_in_onnx_export()


def looped(
    problem: CellProblem,
    step: Callable[[Tensor, list[Tensor]], Sequence[Tensor]],
    names: Names,
    recorded: Sequence[int],
    checkpoint_every: int | None,
) -> CellResult:
    """In plain torch, so that autograd can run through it in every mode."""
    shapes.of_cells(problem, names)

    def stretch(x: Tensor, state: Tensor | None) -> CellResult:
        part = problem._replace(x=x, state=state)
        states, largest = reference.loop(part, step, len(names.variables))
        result = reference.result_of(states, recorded)
        if to_onnx():
            return result
        zero = _checked_zero(
            largest, "\n".join(names.constants), "\n".join(names.variables), *transforms.detached(part)
        )
        return CellResult._make([value + zero for value in result])

    if checkpoint_every is None or not torch.is_grad_enabled():
        return stretch(problem.x, problem.state)
    parts: list[CellResult] = []
    for x in problem.x.split(checkpoint_every):
        parts.append(checkpoint(stretch, x, parts[-1].last if parts else problem.state, use_reentrant=False))
    output, traces = torch.cat([part.output for part in parts]), torch.cat([part.recorded for part in parts], dim=1)
    return parts[-1]._replace(output=output, recorded=traces)
