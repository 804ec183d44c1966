"""From a step in plain torch to its ``Program``: the step and autograd run on tensors that note what is done to them.

``make_fx`` would note the same, but it first loads torch's compiler, which takes longer than compiling our kernels.
"""

import numbers
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels.cells import program
from convexsnn.kernels.cells.expressions import Expression, Graph
from convexsnn.kernels.cells.program import CONSTANT, CURRENT, NUMBER, SEED, STATE, Names, Node, Program, reached
from convexsnn.kernels.cells.translation import RULES, truth

# From the current, the state and the constants by name, to the new state. Its last variable is the output.
Step = Callable[[Tensor, Sequence[Tensor], Mapping[str, Tensor]], Sequence[Tensor]]
_UNKNOWN = "?"  # begins the op of a node that no kernel could compute. That matters only if its value is used.
FOREIGN_TENSOR = "reads a tensor that is not one of a cell's own parameters or buffers"
_INTO_PYTHON = {
    **{name: name for name in ("item", "tolist", "numpy")},
    "__bool__": "a tensor in an if, an and or an or, where torch.where, & or | would serve",
    "__float__": "a tensor as a float",
}
_VIEWS = ("detach", "alias", "expand", "view")
_REDUCTIONS = {"sum": "sum", "amax": "max"}


class Unfusable(Exception):
    """Its message completes "The step …"."""


class WrongStep(ValueError):
    """The plain loop could not run it either."""


class _Unsupported(Unfusable):
    def __init__(self, operation: str) -> None:
        super().__init__(f"uses {operation}")


class Slot(NamedTuple):
    """One of a step's constants."""

    name: str
    learned: bool
    dtype: torch.dtype | None = None  # if it is not floating
    odd_shape: tuple[int, ...] | None = None  # if it has no value for each neuron. The program then leaves it out.


class Signature(NamedTuple):
    """All that a program depends on, beside the step."""

    variables: tuple[str, ...]
    recorded: tuple[int, ...]
    slots: tuple[Slot, ...]
    neurons: tuple[int, ...]
    dtype: torch.dtype

    def names(self) -> Names:
        return Names(tuple(slot.name for slot in self.slots if slot.odd_shape is None), self.variables)


class _Storage:
    """What a tensor and its views hold. An operation in place changes it."""

    def __init__(self, value: Expression, writable: bool = True) -> None:
        self.value, self.writable = value, writable


class _Traced(Tensor):
    """``plain`` holds zeros, on which each operation runs too, to find the shape and the dtype of its result."""

    plain: Tensor
    held: _Storage

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function.__name__ in _INTO_PYTHON:
            raise _Unsupported(_INTO_PYTHON[function.__name__])
        if function is Tensor.new_tensor:  # which never reaches the dispatcher
            return function(*_plain(args), **kwargs or {})
        try:
            return super().__torch_function__(function, types, args, kwargs)
        except _Unsupported:
            if function is torch.autograd.grad:
                raise
            raise _Unsupported(function.__name__) from None  # the name that the user wrote

    @classmethod
    def __torch_dispatch__(cls, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        return _noted(op, args, kwargs or {})


def _traced(plain: Tensor, held: _Storage) -> _Traced:
    result: Any = plain.as_subclass(_Traced)
    result.plain, result.held = plain, held
    return result


def _plain(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return [_plain(entry) for entry in value]
    return value.plain if isinstance(value, _Traced) else value


def _expression(graph: Graph, value: Any) -> Any:
    """What is neither a tensor nor a number stays as it is."""
    if isinstance(value, _Traced):
        return value.held.value
    if isinstance(value, Tensor):
        values = value.detach().unique()
        if value.requires_grad or len(values) != 1:
            raise Unfusable(FOREIGN_TENSOR)
        value = values.item()
    return graph.lifted(float(value)) if isinstance(value, numbers.Real) else value


def _value(name: str, args: Sequence[Any], kwargs: dict[str, Any], source: _Traced, result: Tensor) -> Any:
    graph = source.held.value.graph
    given = [_expression(graph, value) for value in args]
    options = {key: _expression(graph, value) for key, value in kwargs.items() if value is not None}
    if name in _REDUCTIONS:
        (x, *_), shape = given, source.plain.shape
        if result.shape == shape:
            return x
        if len(shape) == 2 and result.shape == (shape[0], 1):
            return x.call(_REDUCTIONS[name])
    elif name == "index_put":  # as in x[x > 0] = 1
        x, (mask, *more), value, *adding = given
        if not more and not adding and mask.dtype == torch.bool and mask.shape == result.shape:
            return _expression(graph, mask).choose(value, x)
    elif name.startswith("bitwise_"):
        if result.dtype == torch.bool and (rule := RULES.get(name.replace("bitwise", "logical"))):
            return rule(*given)
    elif name in RULES and not {"rounding_mode", "decimals"} & options.keys():
        return RULES[name](*given, **options)
    return graph.of(Node(_UNKNOWN + name, value=len(graph.nodes)))


def _as_dtype(value: Expression, source: torch.dtype, dtype: torch.dtype) -> Expression:
    """A program computes in the dtype of the run, whatever the step converts to."""
    if dtype == torch.bool:
        return truth(value)
    if dtype in (torch.float32, torch.float64) or value.number is not None or value.is_binary():
        return value
    if dtype.is_floating_point or dtype.is_complex or source.is_floating_point:
        raise Unfusable(f"converts to {dtype}")
    return value


def _noted(op: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor:
    name = op.overloadpacket.__name__
    in_place, name = name.endswith("_"), name.removesuffix("_")
    first, source = args[0], next((value for value in args if isinstance(value, _Traced)), None)
    known = name in (*RULES, *_VIEWS, *_REDUCTIONS, "index_put") or torch.Tag.pointwise in op.tags
    if source is None or not known or "out" in kwargs or (in_place and first is not source):
        raise _Unsupported(name)
    if in_place and not source.held.writable:
        raise Unfusable("changes one of its constants in place")
    result = op(*_plain(args), **{key: _plain(value) for key, value in kwargs.items()})
    if not isinstance(result, Tensor) or (name == "view" and result.shape != source.plain.shape):
        raise _Unsupported(name)
    if name in _VIEWS:
        return _traced(result, source.held)
    value = source.held.value.graph.lifted(_value(name, args, kwargs, source, result))
    value = _as_dtype(value, source.plain.dtype, result.dtype)
    if not in_place:
        return _traced(result, _Storage(value))
    source.held.value = value
    return source


def _run(step: Step, signature: Signature, items: int) -> Program:
    graph, names, shape = Graph(), signature.names(), (items, *signature.neurons)

    def given(value: Expression, dtype: torch.dtype | None = None, shape: Sequence[int] = shape) -> Tensor:
        return _traced(torch.zeros(shape, dtype=dtype or signature.dtype), _Storage(value, writable=False))

    (current,), state, seeds = (
        [given(value) for value in graph.given(kind, count)]
        for kind, count in ((CURRENT, 1), (STATE, len(names.variables)), (SEED, len(names.variables)))
    )
    rows, constants = iter(graph.given(CONSTANT, len(names.constants))), {}
    for slot in signature.slots:
        if slot.odd_shape is None:
            constants[slot.name] = given(next(rows), slot.dtype).requires_grad_(slot.learned and slot.dtype is None)
        else:
            unknown = graph.of(Node(f"{_UNKNOWN}{slot.name}, which has no value for each neuron"))
            constants[slot.name] = given(unknown, slot.dtype, slot.odd_shape)
    inputs = [current.requires_grad_(), *(value.requires_grad_() for value in state)]
    inputs += [constants[name] for name in names.constants]
    new = step(current.clone(), [value.clone() for value in state], constants)
    after = [_expression(graph, value) for value in new]
    loss: Any = sum((value * seed).sum() for value, seed in zip(new, seeds, strict=True))
    wanted = [value for value in inputs if value.requires_grad and loss.requires_grad]
    of_wanted = torch.autograd.grad(loss, wanted, allow_unused=True) if wanted else ()
    found = {id(value): gradient for value, gradient in zip(wanted, of_wanted, strict=True)}
    gradients = [found.get(id(value)) for value in inputs]
    return _program(graph, after, [_expression(graph, 0 if g is None else g) for g in gradients], signature)


def _program(graph: Graph, state: list[Expression], gradients: list[Expression], signature: Signature) -> Program:
    """Without the nodes that nothing uses. The gradients are those of the current, the state and the constants."""
    nodes = graph.nodes
    for place in reached(nodes, [value.place for value in state]):
        if nodes[place].op in program.REDUCTIONS:
            raise _Unsupported(f"a {nodes[place].op} over the neurons")
    kept = reached(nodes, [value.place for value in (*state, *gradients)])
    for place in kept:
        if nodes[place].op.startswith(_UNKNOWN):
            raise _Unsupported(nodes[place].op.removeprefix(_UNKNOWN))
        if nodes[place].op == NUMBER and nodes[place].value != nodes[place].value:
            raise Unfusable("holds a number that is NaN")
    if len(kept) > program.MOST_NODES:
        raise Unfusable(f"has more than {program.MOST_NODES:,} operations, with its gradient's")
    places = {old: new for new, old in enumerate(kept)}
    g_current, *others = (places[value.place] for value in gradients)
    return Program(
        signature.names(),
        tuple(nodes[place]._replace(args=tuple(places[arg] for arg in nodes[place].args)) for place in kept),
        tuple(places[value.place] for value in state),
        g_current,
        tuple(others[: len(state)]),
        tuple(others[len(state) :]),
        signature.recorded,
    )


def _twice(step: Step, signature: Signature) -> Program:
    with torch.autograd.set_detect_anomaly(False):  # which holds for all threads, and would read the values
        found, again = (_run(step, signature, items) for items in (2, 3))
    if found != again:
        raise Unfusable("is not the same at each call, or for each size of batch")
    return found


def trace(step: Step, signature: Signature) -> Program:
    """Raises ``Unfusable``. It runs on a thread of its own, which none of the caller's modes and transforms reach."""
    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(_twice, step, signature).result()
        except (Unfusable, WrongStep):
            raise
        except Exception as error:  # if it is the step's own fault, the plain loop will raise it
            raise Unfusable(f"cannot be traced ({type(error).__name__}: {error})") from error
