"""What a custom op needs in order to work under ``torch.func`` and forward-mode differentiation.

On its own, an op's registered gradient fails under ``torch.func.grad``, and forward mode takes the op for a constant
without a word. So outside a compiled graph each op is called through an ``autograd.Function``.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad

from convexsnn import _checks
from convexsnn.ops import define

Outputs = tuple[Tensor, ...]
_UNTRACED = contextlib.nullcontext()
_PROBE = torch.empty(0, device="cpu")


def forward_mode() -> bool:
    """Whether tangents may be about. ``unpack_dual`` hands its argument back untouched just when they cannot be."""
    return forward_ad.unpack_dual(_PROBE).primal is not _PROBE


def differentiating() -> bool:
    """Whether any derivative may be wanted. ``requires_grad`` cannot tell, as it is False under ``vmap``."""
    return torch.is_grad_enabled() or forward_mode()


def detached(flat: Sequence[Any]) -> list[Any]:
    return [value.detach() if isinstance(value, Tensor) else value for value in flat]


class Items(NamedTuple):
    """Where an op has an axis of independent items, along which ``vmap`` can hand it more."""

    names: Sequence[str]  # of the op's arguments
    inputs: Mapping[str, int]  # the axis, for each argument that has one
    outputs: tuple[int, ...]


def one_by_one(op: Any, size: int, axes: Sequence[Any], args: Sequence[Any]) -> Outputs:
    results = []
    for index in range(size):
        pairs = zip(args, axes, strict=True)
        result = op(*(value.select(axis, index) if isinstance(axis, int) else value for value, axis in pairs))
        results.append((result,) if isinstance(result, Tensor) else result)
    if any(value.shape != first.shape for result in results for value, first in zip(result, results[0], strict=True)):
        raise ValueError("vmap cannot stack lists of events of different lengths: record 'spikes' instead")
    return tuple(torch.stack(values) for values in zip(*results, strict=True))


def _folded(value: Tensor, axis: int | None, item_axis: int, size: int) -> Tensor:
    """``value`` with vmap's axis merged into its axis of items."""
    value = value.expand(size, *value.shape) if axis is None else value.movedim(axis, 0)
    return value.movedim(0, item_axis).flatten(item_axis, item_axis + 1)


def _mapped(op: Any, items: Items | None, info: Any, axes: Sequence[Any], *args: Any) -> tuple[Any, Any]:
    """The rule for ``vmap``: one call on more items if only items are mapped, and else a call for each entry."""
    size = info.batch_size
    item_axes = {} if items is None else {items.names.index(name): axis for name, axis in items.inputs.items()}
    if items is None or any(isinstance(axis, int) and place not in item_axes for place, axis in enumerate(axes)):
        stacked = one_by_one(op, size, axes, args)
        return (stacked[0], 0) if len(stacked) == 1 else (stacked, (0,) * len(stacked))
    merged = list(args)
    for place, item_axis in item_axes.items():
        if args[place] is not None:
            merged[place] = _folded(args[place], axes[place], item_axis, size)
    results = zip(op(*merged), items.outputs, strict=True)
    return tuple(value.unflatten(axis, (size, value.shape[axis] // size)) for value, axis in results), items.outputs


def register_vmap(op: Any, items: Items | None = None) -> None:
    torch.library.register_vmap(op, functools.partial(_mapped, op, items))


def _device_of(grads: Sequence[Tensor | None]) -> torch.device:
    for grad in grads:
        if grad is not None:
            return grad.device
    return _checks.CPU


def _save_nothing(ctx: Any, inputs: Any, output: Any) -> None:
    pass


def differentiable(
    op: Any,
    advice: str,
    save: Callable[..., None] = _save_nothing,
    backward: Callable[..., Any] | None = None,
    items: Items | None = None,
) -> Callable[..., Outputs]:
    """Give ``op`` its gradient and its rule for ``vmap``, and return the function to call it by.

    Args:
        advice: the error for forward mode, and for a gradient where there is no ``backward``.
        save: as ``setup_context`` of an ``autograd.Function``.
    """

    def refuse(ctx: Any = None, *grad_inputs: Any) -> NoReturn:
        raise NotImplementedError(advice)

    def call(*args: Any) -> Outputs:
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return refuse() if forward_mode() else op(*args)
        return SpikingOp.apply(*args) if differentiating() else run(*args)

    def remember(ctx: Any, inputs: Any, output: Outputs) -> None:
        ctx.traced = torch.overrides.has_torch_function(output)  # autograd hides a tracer's mode on the way back
        save(ctx, inputs, output)

    def gradient(ctx: Any, *grads: Tensor | None) -> Any:
        mode = define.Dispatched() if ctx.traced else _UNTRACED
        with mode, _checks.full_precision(_device_of(grads)):  # the caller of backward may be inside autocast
            return (backward or refuse)(ctx, *grads)

    torch.library.register_autograd(op, gradient, setup_context=remember)
    register_vmap(op, items)

    def run(*args: Any) -> Outputs:
        return define.call(op, *args)

    run.__signature__ = inspect.signature(run)  # type: ignore[attr-defined]  # or torch works it out for each call

    class SpikingOp(torch.autograd.Function):
        forward = staticmethod(run)
        setup_context = staticmethod(remember)
        backward = staticmethod(gradient)
        jvp = staticmethod(refuse)
        vmap = staticmethod(functools.partial(_mapped, call, items))

    return call
