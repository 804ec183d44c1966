"""Cells as numbers, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

_SPACES = "'’ \u00a0\u202f\u2009"  # besides the other mark, these may group thousands


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_SPACES}][0-9]{{3}})+)"
    return re.compile(rf"\s*[-+−]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+−]?[0-9]+)?\s*")


MARKS = (".", ",")
_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}


def number(cell: Any, mark: str) -> float:
    """The cell's value, or NaN if it holds no number."""
    if isinstance(cell, str):
        if not _PATTERNS[mark].fullmatch(cell):
            return math.nan
        return float(
            cell if mark == "." and cell.isascii() and _is_bare(cell) else cell.translate(_PLAIN[mark]).strip()
        )
    return float(cell) if isinstance(cell, (int, float)) else math.nan


def _is_bare(cell: str) -> bool:
    return "," not in cell and " " not in cell and "'" not in cell and cell.isprintable()


def is_number(cell: Any) -> bool:
    return any(math.isfinite(number(cell, mark)) for mark in MARKS)


def parse(column: NDArray[Any], mark: str) -> NDArray[np.float64]:
    if column.dtype.kind in "biuf":
        return column.astype(np.float64)
    return np.fromiter((number(cell, mark) for cell in column), np.float64, len(column))


def marked(column: NDArray[Any]) -> Iterator[tuple[int, str]]:
    """The text cells whose value may depend on the decimal mark, with their places."""
    cells = column if column.dtype.kind in "OU" else ()
    return ((place, cell) for place, cell in enumerate(cells) if isinstance(cell, str) and ("." in cell or "," in cell))
