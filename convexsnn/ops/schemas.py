"""An op's flat arguments, to and from the named tuples in which we pass them."""

import types
import typing
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from torch import Tensor

_SCHEMA_TYPES = {Tensor: "Tensor", float: "float", int: "SymInt", bool: "bool", str: "str"}


def _fields(group: Any, prefix: str, without: Collection[str]) -> Iterable[str]:
    for name, kind in typing.get_type_hints(group).items():
        optional = isinstance(kind, types.UnionType)
        if name not in without:
            yield f"{_SCHEMA_TYPES[typing.get_args(kind)[0] if optional else kind]}{'?' * optional} {prefix}{name}"


def schema(inputs: Sequence[tuple[str, Any]], outputs: Any, without: Collection[str] = ()) -> str:
    """For an op that takes the fields of each (prefix, named tuple) in ``inputs``, and returns those of ``outputs``.

    An op of an earlier release is ``without`` the fields that have been added since.
    """
    arguments = (field for prefix, group in inputs for field in _fields(group, prefix, without))
    return f"({', '.join(arguments)}) -> ({', '.join(_fields(outputs, '', without))})"


def grouped(flat: Sequence[Any], *groups: Any) -> Any:
    """``flat`` cut into one named tuple for each of ``groups``."""
    named, first = [], 0
    for group in groups:
        stop = first + len(group._fields)
        named.append(tuple.__new__(group, flat[first:stop]))  # twice as fast as the named tuple's own constructor
        first = stop
    return named
