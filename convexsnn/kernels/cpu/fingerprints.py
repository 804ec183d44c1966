"""What a cached kernel was compiled from. Numba's cache watches only the kernel's own file, and not its helpers'."""

import functools
import inspect
import sys
import zlib
from collections.abc import Iterator
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple

_PACKAGE = "convexsnn"
_ROOT = Path(__file__).parents[3]


class _Module(NamedTuple):
    checksum: int
    imports: list[str]


def _file_of(module: str) -> Path:
    if module.partition(".")[0] != _PACKAGE:  # a test or a benchmark with a kernel of its own
        return Path(inspect.getfile(sys.modules[module]))
    return _ROOT.joinpath(*module.split(".")).with_suffix(".py")


def _described(value: Any) -> Any:
    """Without line numbers, so that comments do not count, and in an order that is the same in every process."""
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, value.co_varnames, [_described(entry) for entry in value.co_consts]
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value


def _imports(code: CodeType) -> Iterator[str]:
    """Our own modules, whether they are named in full or imported from their package."""
    for source in (name for name in code.co_names if name.partition(".")[0] == _PACKAGE):
        file = _file_of(source)
        if file.exists():
            yield source
        else:
            inside = {path.stem for path in file.with_suffix("").glob("*.py")}
            yield from (f"{source}.{name}" for name in code.co_names if name in inside)


@functools.cache
def _read(module: str) -> _Module:
    code: Any = SourceFileLoader(module, str(_file_of(module))).get_code(module)
    return _Module(zlib.crc32(repr(_described(code)).encode()), list(_imports(code)))


@functools.cache
def fingerprint(module: str) -> str:
    """Of the code of a module, and of all of ours that it imports, directly or not."""
    checksums, waiting = {}, [module]
    while waiting:
        if (name := waiting.pop()) not in checksums:
            checksums[name] = _read(name).checksum
            waiting += _read(name).imports
    return f"{zlib.crc32(repr(sorted(checksums.items())).encode()):x}"
