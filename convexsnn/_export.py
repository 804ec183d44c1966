"""Letting ``torch.export.save`` store a program that takes or returns one of our named tuples."""

import dataclasses
from typing import Any, TypeVar

import torch

_Class = TypeVar("_Class", bound=type)


def exportable(cls: _Class) -> _Class:
    """Torch must know the tuple by a name, and its public way to learn one takes only a dataclass.

    So the class is marked as a dataclass too, which adds no method. Saved programs depend on the name.
    """
    marked: Any = dataclasses.dataclass(init=False, repr=False, eq=False)(cls)
    torch.export.register_dataclass(marked, serialized_type_name=f"convexsnn.{cls.__name__}")
    torch.serialization.add_safe_globals([cls])  # a program's example inputs are read with weights_only
    return cls
