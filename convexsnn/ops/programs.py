"""The program of a layer's step, which is traced once and again whenever something that it reads has changed."""

from collections.abc import Callable, Hashable
from typing import Any

import torch

from convexsnn.kernels import backends
from convexsnn.kernels.cells.plan import KEPT_PROGRAMS
from convexsnn.kernels.cells.tracing import Signature, Slot, Step, Unfusable, trace
from convexsnn.ops import reads

Declare = Callable[..., Step]
_found: dict[Hashable, str | Unfusable] = {}


def _traced(step: Step, signature: Signature) -> str | Unfusable:
    try:
        return trace(step, signature._replace(slots=tuple(Slot(*slot) for slot in signature.slots))).text()
    except Unfusable as reason:
        return Unfusable(str(reason))  # without the frames that its traceback holds


def _known(declare: Declare, options: tuple[Any, ...], signature: tuple[Any, ...]) -> str | Unfusable:
    try:
        key = declare, reads.key_of(options), signature
    except Unfusable as reason:
        return reason
    if (found := _found.get(key)) is None:
        if len(_found) >= KEPT_PROGRAMS:
            _found.clear()
        found = _found[key] = _traced(declare(*options), Signature(*signature))
    return found


def find(
    declare: Declare, options: tuple[Any, ...], signature: tuple[Any, ...], whose: str, backend: str
) -> str | None:
    """``program_of``, outside ``torch.compile``."""
    found = _known(declare, options, signature)
    if isinstance(found, str):
        return found
    if backend in ("numba", "triton"):
        raise ValueError(f"backend={backend!r} cannot run {whose}, which {found}. Use backend='auto' or 'reference'.")
    if backend == "auto":
        backends.warn_once(f"The kernels cannot run {whose}, which {found}. It runs in a slow loop.")
    return None


def program_of(
    declare: Declare, options: tuple[Any, ...], signature: tuple[Any, ...], whose: str, backend: str
) -> str | None:
    """The program of the step ``declare(*options)``, or None if that is to run in the loop.

    Args:
        signature: a ``Signature`` in plain tuples, which are all that ``torch.compile`` can hand on.
        whose: names the step in a message.
    """
    if not torch.compiler.is_dynamo_compiling():
        return find(declare, options, signature, whose, backend)
    from convexsnn.ops import while_compiling

    return while_compiling.find(declare, options, signature, whose, backend)  # type: ignore[no-any-return]
