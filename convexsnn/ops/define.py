"""Defining a torch op. ``torch.library.custom_op`` would do, but its wrappers are a tenth of a call on one item."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

_Function = Callable[..., Any]
_PLAIN = (Tensor, torch.nn.Parameter)
_bodies: dict[Any, _Function] = {}


def op(name: str, schema: str) -> Callable[[_Function], Any]:
    """Turn a function into the op ``convexsnn::name``. It may change no argument, and return none of them."""

    def define(function: _Function) -> Any:
        untraced: _Function | None = None

        def run(*args: Any) -> Any:
            nonlocal untraced
            # The compiler must not look inside an op. Telling it so before it tries would load it, for over a second.
            if untraced is None and torch.compiler.is_dynamo_compiling():
                untraced = torch.compiler.disable(function)
            return (untraced or function)(*args)

        torch.library.define(
            f"convexsnn::{name}", schema, tags=(torch.Tag.pt2_compliant_tag, torch.Tag.needs_exact_strides)
        )
        torch.library.impl(f"convexsnn::{name}", "default", run)
        defined = getattr(torch.ops.convexsnn, name).default
        _bodies[defined] = run
        return defined

    return define


def composite(name: str, schema: str | None = None) -> Callable[[_Function], _Function]:
    """An op that only calls others, which supply its gradient. By default the annotations give its schema."""

    def define(function: _Function) -> _Function:
        torch.library.define(f"convexsnn::{name}", schema or torch.library.infer_schema(function, mutates_args=()))
        torch.library.impl(f"convexsnn::{name}", "CompositeImplicitAutograd", function)
        return function

    return define


def hold_their_values(args: Sequence[Any]) -> bool:
    """False if any tensor stands in for others, as under ``vmap``, or for none, as while a graph is traced."""
    tensors = [value for value in args if isinstance(value, Tensor)]
    try:
        for value in tensors:
            if type(value) not in _PLAIN or (not value.data_ptr() and value.numel()):
                return False
    except RuntimeError:  # it has no storage
        return False
    return not (tensors and tensors[0].is_meta) and not torch.overrides.has_torch_function(tensors)


class Dispatched(torch.overrides.TorchFunctionMode):
    """Inside it, ``call`` never skips the dispatcher."""

    def __torch_function__(self, function: _Function, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return function(*args, **kwargs or {})


def call(defined: Any, *args: Any) -> Any:
    """Call an op that autograd need not see. Ordinary tensors skip the dispatcher, which costs more than an item."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or not hold_their_values(args):
        return defined(*args)
    return _bodies[defined](*args)
