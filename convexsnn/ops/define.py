"""Defining a torch op. ``torch.library.custom_op`` would do, but its wrappers are a tenth of a call on one item."""

from collections.abc import Callable
from typing import Any

import torch


def op(name: str, schema: str) -> Callable[[Callable[..., Any]], Any]:
    """Turn a function into the op ``convexsnn::name``. It may change no argument, and return none of them."""

    def define(function: Callable[..., Any]) -> Any:
        untraced: Callable[..., Any] | None = None

        def run(*args: Any) -> Any:
            nonlocal untraced
            if untraced is None:  # not sooner, since this loads the compiler, which must not look inside an op
                untraced = torch.compiler.disable(function)
            return untraced(*args)

        torch.library.define(
            f"convexsnn::{name}", schema, tags=(torch.Tag.pt2_compliant_tag, torch.Tag.needs_exact_strides)
        )
        torch.library.impl(f"convexsnn::{name}", "default", run)
        return getattr(torch.ops.convexsnn, name).default

    return define
