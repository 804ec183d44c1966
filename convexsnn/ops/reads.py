"""What a user's step can read. A trace has its numbers built in, so it is made again when one of them has changed."""

import contextlib
import dis
import functools
import logging
import numbers
import sys
import sysconfig
import types
from collections.abc import Hashable, Iterator, Set
from typing import Any

import torch
from torch import Tensor, nn

from convexsnn.kernels.cells.plan import KEPT_PROGRAMS
from convexsnn.kernels.cells.tracing import FOREIGN_TENSOR, Unfusable

_PLAIN = frozenset({int, float, bool, str, type(None)})
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_OF_ANY_MODULE = frozenset(vars(nn.Module())) - {"training"}
_ENTRANCES = ("step", "forward", "backward", "setup_context", "__call__")  # the methods that we and torch call


@functools.cache
def _is_library(module: str | None) -> bool:
    """Its globals and its classes are taken to stay as they are."""
    if module is None or module.partition(".")[0] in ("convexsnn", "torch", *sys.builtin_module_names):
        return True
    return module != "__main__" and str(getattr(sys.modules.get(module), "__file__", "")).startswith(_INSTALLED)


def attributes_of(owner: Any) -> dict[str, Any]:
    """Without those that torch gives every module."""
    return {name: value for name, value in getattr(owner, "__dict__", {}).items() if name not in _OF_ANY_MODULE}


def tensors_of(module: nn.Module) -> dict[str, Tensor]:
    """Its parameters and buffers, and the tensors that are plain attributes, with those of its children."""
    if torch.compiler.is_dynamo_compiling():
        from convexsnn.ops.while_compiling import attributes

        plain = attributes(module).items()
    else:
        parts = [(f"{prefix}." if prefix else "", vars(part)) for prefix, part in module.named_modules()]
        plain = {prefix + name: v for prefix, own in parts for name, v in own.items() if isinstance(v, Tensor)}.items()
    found = {**dict(module.named_parameters()), **dict(module.named_buffers())}
    for name, value in plain:
        if isinstance(value, Tensor) and not any(value is known for known in found.values()):
            found[name] = value
    return found


@functools.lru_cache(KEPT_PROGRAMS)
def _globals_in(code: types.CodeType) -> tuple[str, ...]:
    inner = [name for value in code.co_consts if isinstance(value, types.CodeType) for name in _globals_in(value)]
    return *inner, *(step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")


def _read_by(function: types.FunctionType) -> Iterator[Any]:
    """Its defaults, its closure, the globals that it names, and what it names of the user's own modules."""
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    for variable in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it has no value yet
            yield variable.cell_contents
    for name in () if _is_library(function.__module__) else _globals_in(function.__code__):
        value = function.__globals__.get(name)
        if not isinstance(value, types.ModuleType):
            yield value
        elif not _is_library(value.__name__):
            yield [vars(value).get(attribute) for attribute in function.__code__.co_names]


def _of_class(kind: type) -> list[Any]:
    """Its numbers, and the methods that a step can reach. One that only plots, say, may read anything."""
    own = [vars(each) for each in kind.__mro__ if not _is_library(each.__module__)]
    found = [value for entries in own for value in entries.values() if type(value) in (int, float, bool)]
    names = list(_ENTRANCES)
    for name in names:
        for entry in (entries[name] for entries in own if name in entries):
            found.append(entry := entry.fget if isinstance(entry, property) else getattr(entry, "__func__", entry))
            if isinstance(entry, types.FunctionType):
                names += [used for used in entry.__code__.co_names if used not in names]
    return found


def _parts(value: Any) -> Any:
    """What else a step can reach through ``value``, or None if that is all."""
    if isinstance(value, (types.MethodType, types.BuiltinMethodType)):
        return value.__qualname__, getattr(value, "__func__", None), value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.FunctionType):
        return list(_read_by(value))
    if isinstance(value, type):
        return _of_class(value)
    if isinstance(value, nn.Module):
        return attributes_of(value), *value.children(), *value.parameters(False), *value.buffers(False)
    return getattr(value, "__dict__", None)


def _settings(value: Any, constants: Set[int], seen: set[tuple[int, bool]]) -> Hashable:
    """The trace replaces the ``constants`` where the cell holds them, but not in a closure or a global."""
    if type(value) in _PLAIN or isinstance(value, (numbers.Number, types.CodeType, types.ModuleType, logging.Logger)):
        return value  # type: ignore[no-any-return]
    if isinstance(value, dict):
        return tuple(value), _settings(list(value.values()), constants, seen)
    if isinstance(value, (tuple, list)):
        return tuple([entry if type(entry) in _PLAIN else _settings(entry, constants, seen) for entry in value])
    if id(value) in constants or (id(value), bool(constants)) in seen:
        return None
    if isinstance(value, Tensor):  # it could change unseen
        raise Unfusable(FOREIGN_TENSOR)
    seen.add((id(value), bool(constants)))
    parts = _parts(value)
    if parts is None:
        return value if isinstance(value, Hashable) else repr(value)
    if isinstance(value, type):
        return value, _settings(parts, frozenset(), seen)
    replaced = frozenset() if isinstance(value, types.FunctionType) else constants
    return _settings(type(value), frozenset(), seen), _settings(parts, replaced, seen)


def key_of(options: tuple[Any, ...]) -> Hashable:
    """It changes with any number that they lead to. If the first is a module, its tensors are the step's constants."""
    if _PLAIN.issuperset(map(type, options)):
        return options
    constants = tensors_of(options[0]).values() if isinstance(options[0], nn.Module) else ()
    return _settings(options, set(map(id, constants)), set())
