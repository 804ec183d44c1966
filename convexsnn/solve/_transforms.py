"""Solving for tensors that a solver cannot read as they are.

Those of ``torch.func`` have no memory of their own. An ``autograd.Function`` gets them unwrapped, calls the solver as
usual, and later takes that solution's gradient. Those on a device without float64, such as Apple's MPS, are copied.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels import backends
from convexsnn.ops.transforms import one_by_one
from convexsnn.solve._implicit import FIRST_DERIVATIVES_ONLY
from convexsnn.solve.solution import Solution

_Solver = TypeVar("_Solver", bound=Callable[..., Solution])
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_FIELDS = tuple(field.name for field in dataclasses.fields(Solution) if field.type is Tensor)
_NO_TENSORS = frozenset([np.ndarray, type(None), bool, int, float])
_WARM = ("x", "dual")  # what a warm start reads of a Solution


class _Call:
    """A solver and its arguments, of which the tensors are handed in each time."""

    def __init__(self, solver: Callable[..., Solution], given: dict[str, Any], axes: Mapping[str, int]) -> None:
        self.solver, self.given, self.axes = solver, given, axes
        self.tensors = {name: value for name, value in given.items() if isinstance(value, Tensor)}
        if isinstance(start := given.get("warm_start"), Solution):
            self.tensors |= {f"warm_start.{name}": getattr(start, name) for name in _WARM}
        self.messages: dict[str, None] = {}
        self._leaves: list[Tensor] = []

    def solved(self, tensors: Sequence[Tensor]) -> tuple[list[Tensor], Solution]:
        """The tensors as leaves, and their solution. The last one is kept, for each row of a Jacobian."""
        if not self._leaves or not all(map(_is_alias, tensors, self._leaves)):
            leaves = [value.detach().requires_grad_(value.is_floating_point()) for value in tensors]
            given: dict[str, Any] = self.given | dict(zip(self.tensors, leaves, strict=True))
            if isinstance(start := given.get("warm_start"), Solution):
                given["warm_start"] = dataclasses.replace(start, **{n: given.pop(f"warm_start.{n}") for n in _WARM})
            with torch.enable_grad():
                self.latest = self.solver(**given)
            self._leaves = leaves
            self.messages[self.latest.message] = None
        return self._leaves, self.latest

    def as_batch(self, tensors: Sequence[Tensor], mapped: Sequence[int | None]) -> list[Tensor] | None:
        """With vmap's axis before all axes of the batch, if the solver takes a batch of each that is mapped."""
        given = self.given | dict(zip(self.tensors, tensors, strict=True))
        ranks = {name: np.ndim(given[name]) - own for name, own in self.axes.items() if given[name] is not None}
        for name, axis in zip(self.tensors, mapped, strict=True):
            if axis is not None:
                ranks[name] = ranks.get(name, 0) - 1
                if ranks[name] < 0 or given.get("warm_start") is not None:
                    return None
        most = max(ranks.values())
        return [
            value if axis is None else value.movedim(axis, 0)[:, *[None] * (most - ranks[name])]
            for name, value, axis in zip(self.tensors, tensors, mapped, strict=True)
        ]


def _is_alias(one: Tensor, other: Tensor) -> bool:
    return one.layout == other.layout == torch.strided and one.is_set_to(other)


def _refuse(ctx: Any, *grads: Any) -> Any:
    raise NotImplementedError(FIRST_DERIVATIVES_ONLY)


class _PullBack(torch.autograd.Function):
    """From the call's tensors, followed by a cotangent or None for each field, to their gradients."""

    backward = jvp = staticmethod(_refuse)

    @staticmethod
    def forward(call: _Call, *tensors: Any) -> tuple[Tensor, ...]:
        leaves, solution = call.solved(tensors[: len(call.tensors)])
        seeds = zip((getattr(solution, name) for name in _FIELDS), tensors[len(leaves) :], strict=True)
        outputs, grads = zip(*((value, grad) for value, grad in seeds if grad is not None), strict=True)
        wanted = [leaf for leaf in leaves if leaf.requires_grad]
        found = iter(torch.autograd.grad(outputs, wanted, grads, retain_graph=True, materialize_grads=True))
        return tuple(next(found) if leaf.requires_grad else torch.zeros_like(leaf) for leaf in leaves)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, mapped: Sequence[Any], *args: Any) -> tuple[Any, Any]:
        gradients = one_by_one(_PullBack.apply, info.batch_size, mapped, args)
        return gradients, (0,) * len(gradients)


class _Solve(torch.autograd.Function):
    jvp = staticmethod(_refuse)

    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        _, solution = call.solved(tensors)
        return tuple(getattr(solution, name).detach().clone() for name in _FIELDS)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.call, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        fields = zip(_FIELDS, output, strict=True)
        ctx.mark_non_differentiable(*(v for name, v in fields if not getattr(ctx.call.latest, name).requires_grad))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        if all(grad is None for grad in grads):
            return (None,) * len(ctx.needs_input_grad)
        return None, *_PullBack.apply(ctx.call, *ctx.saved_tensors, *grads)

    @staticmethod
    def vmap(info: Any, mapped: Sequence[Any], call: _Call, *tensors: Tensor) -> tuple[Any, Any]:
        batch = call.as_batch(tensors, mapped[1:])
        if batch is None:
            return one_by_one(_Solve.apply, info.batch_size, mapped, (call, *tensors)), (0,) * len(_FIELDS)
        return _Solve.apply(call, *batch), (0,) * len(_FIELDS)


def _tensors_among(values: Iterable[Any]) -> list[Tensor]:
    """A control loop pays for this at each call, and ``isinstance`` is slow to say no."""
    return [value for value in values if type(value) not in _NO_TENSORS and isinstance(value, Tensor)]


def is_transformed(*values: Any) -> bool:
    """Under ``grad`` even a new tensor is wrapped, whatever the arguments are."""
    if torch.compiler.is_compiling():
        return False
    try:
        for value in (torch.empty(0), *_tensors_among(values)):
            if value.layout == torch.strided:
                value.data_ptr()
    except RuntimeError:
        return True
    return False


def transformable(**axes: int) -> Callable[[_Solver], _Solver]:
    """Let a solver work under ``vmap``, ``grad`` and ``jacrev``, and between the graphs of a compiled model.

    Args:
        axes: for each argument that may have a batch's axes, how many others it has.
    """

    def decorate(solver: _Solver) -> Any:
        signature = inspect.signature(solver)
        gathering = [name for name, each in signature.parameters.items() if each.kind == each.VAR_KEYWORD]

        @functools.wraps(solver)
        def either_way(*args: Any, **options: Any) -> Solution:
            if torch.compiler.is_dynamo_compiling():  # it would try to trace the solver's NumPy, and fail
                return torch.compiler.disable(either_way)(*args, **options)
            start = getattr(options.get("warm_start"), "x", None)
            if not is_transformed(*args, *options.values(), start):
                return solver(*args, **options)
            bound = signature.bind(*args, **options)
            bound.apply_defaults()
            by_name = {name: value for name, value in bound.arguments.items() if name not in gathering} | options
            call = _Call(solver, by_name, axes)
            fields = dict(zip(_FIELDS, _Solve.apply(call, *call.tensors.values()), strict=True))
            return dataclasses.replace(call.latest, **fields, message="; ".join(call.messages))

        return either_way

    return decorate


def _moved(value: Any, device: torch.device) -> Any:
    """With its graph, through a solution and any named tuples."""
    if isinstance(value, Tensor):
        return value.to(_checks.widest_dtype(device) if value.dtype == torch.float64 else value.dtype).to(device)
    if isinstance(value, Solution):
        return dataclasses.replace(value, **{name: _moved(part, device) for name, part in vars(value).items()})
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*(_moved(part, device) for part in value))
    return value


def on_host_if_narrow(solver: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Tensors on a device without float64 are copied to the host, and the results back."""

    @functools.wraps(solver)
    def call(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        for value in _tensors_among((*args, *options.values())):
            if _checks.widest_dtype(value.device) != torch.float64:
                backends.resolve("auto", value.device)  # which says so, once
                on_host: Any = [_moved(each, _checks.CPU) for each in args]
                named: Any = {name: _moved(each, _checks.CPU) for name, each in options.items()}
                return _moved(solver(*on_host, **named), value.device)
        return solver(*args, **options)

    return call
