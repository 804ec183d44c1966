"""The shape of one item as it passes through a network, and errors that name where it does not fit."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from convexsnn import _checks
from convexsnn.layers import LIF, LearnedDelay, Neurons, Readout
from convexsnn.layers.wired import Delay, Scale

Shape = tuple[int, ...]


class Refusal(ValueError):
    """Its message names the node or the layer already."""


class Misfit(ValueError):
    """An item does not have the shape that a module takes."""


@contextlib.contextmanager
def naming(subject: str) -> Iterator[None]:
    try:
        yield
    except Refusal:
        raise
    except (ValueError, RuntimeError, TypeError, IndexError) as error:
        raise Refusal(f"{subject}: {error}") from error


def after(module: Any, shape: Shape) -> Shape:
    """For a module without children."""
    misfit = Misfit(f"it cannot take items of shape {shape}")
    if isinstance(module, (Neurons, Scale, Delay, LearnedDelay)):
        if not _checks.broadcasts(module.shape, shape):
            raise misfit
        return shape
    if isinstance(module, (LIF, Readout)):
        outputs, inputs = module.input_weight.shape
        if shape[-1:] != (inputs,):
            raise misfit
        return (*shape[:-1], outputs)
    if isinstance(module, (nn.Conv1d, nn.Conv2d)) and len(shape) != module.weight.dim() - 1:
        raise misfit
    like = next(module.parameters(), torch.empty(0))
    try:
        return tuple(module(like.new_empty(0, *shape)).shape[1:])  # no items, so it costs nothing
    except (RuntimeError, IndexError):
        raise misfit from None
