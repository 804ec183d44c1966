"""Defining a torch op. ``torch.library.custom_op`` would do, but its wrappers are a tenth of a call on one item."""

import functools
from collections.abc import Callable
from typing import Any

import torch


def op(name: str, schema: str) -> Callable[[Callable[..., Any]], Any]:
    """Turn a function into the op ``convexsnn::name``. It may change no argument, and return none of them."""

    def define(function: Callable[..., Any]) -> Any:
        @functools.cache
        def untraced() -> Callable[..., Any]:
            """Made at the first call, since that loads the compiler, which must not look inside an op."""
            return torch.compiler.disable(function)

        torch.library.define(
            f"convexsnn::{name}", schema, tags=(torch.Tag.pt2_compliant_tag, torch.Tag.needs_exact_strides)
        )
        torch.library.impl(f"convexsnn::{name}", "default", lambda *args: untraced()(*args))
        return getattr(torch.ops.convexsnn, name).default

    return define
