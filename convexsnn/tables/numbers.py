"""Cells as numbers, with a decimal point or a decimal comma, and perhaps with a unit."""

import collections
import math
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any, NamedTuple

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


_CURRENCY = r"[A-Z]{0,2}[$€£¥₹₩₽₺₪฿₫₴₦]|(?:USD|EUR|GBP|JPY|CHF|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|kr|Fr|Rs|R\$)\.?"
_WITH_UNIT = re.compile(
    rf"(?P<minus>[-−(]?)\s*(?P<before>{_CURRENCY})?\s*(?P<number>[-+−]?[0-9.,][0-9.,{_SPACES}]*?(?:[eE][-+]?[0-9]+)?)"
    r"\s*(?P<after>[^-+−0-9.,:/()\s][^-0-9.,:()]{0,11}?[23.]?)?\s*(?P<close>\)?)"
)
_BLANKS = {"", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "#n/a", "missing", "?", ".", "-", "--", "–", "—"}
_BLANKS |= {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}  # formulas that failed
_TRUTHS = {"true": 1.0, "false": 0.0}
_SAMPLE = 1000  # cells that tell what a column holds
_MOST_UNITS = 3
_OTHER_UNIT = "another unit"
_NOT_PLAIN = re.compile(r"[^-+0-9.eE]")


def is_blank(cell: Any) -> bool:
    """Empty, or one of the usual ways to write that a value is missing."""
    return cell.strip().casefold() in _BLANKS if isinstance(cell, str) else cell is None or cell != cell


def number(cell: Any, mark: str) -> float:
    """The cell's value, or NaN if it holds no number."""
    if isinstance(cell, str):
        if not _PATTERNS[mark].fullmatch(cell):
            return _TRUTHS.get(cell.strip().lower(), math.nan)
        return float(cell if mark == "." and cell.isascii() and _is_bare(cell) else with_point(cell, mark))
    return float(cell) if isinstance(cell, (int, float, np.integer, np.floating, np.bool_, Decimal)) else math.nan


def with_point(cell: str, mark: str) -> str:
    """A number's own digits, with a decimal point and without groups."""
    return cell.translate(_PLAIN[mark]).strip()


def _is_bare(cell: str) -> bool:
    return "," not in cell and " " not in cell and "'" not in cell and cell.isprintable()


def is_number(cell: Any) -> bool:
    return any(math.isfinite(number(cell, mark)) for mark in MARKS)


class Quantity(NamedTuple):
    number: Any  # as a cell
    unit: str


def split_unit(cell: Any) -> Quantity | None:
    """The number in a cell, and the currency or the unit that stands with it. None if there is no number."""
    if is_number(cell):
        return Quantity(cell, "")
    parts = _WITH_UNIT.fullmatch(cell.strip()) if isinstance(cell, str) else None
    if parts is None or (parts["minus"] == "(") != bool(parts["close"]):  # accountants put a loss in brackets
        return None
    bare = ("-" if parts["minus"] else "") + parts["number"]
    unit = (parts["before"] or "") + (parts["after"] or "").strip()
    return Quantity(bare, unit) if is_number(bare) else None


def _all_plain(column: NDArray[Any], mark: str) -> NDArray[np.float64] | None:
    """Several times faster than cell by cell, if that is what they all are."""
    try:
        joined = "".join(column)
        return None if _NOT_PLAIN.search(joined) or (mark != "." and "." in joined) else column.astype(np.float64)
    except (TypeError, ValueError):
        return None


def parse(column: NDArray[Any], mark: str) -> NDArray[np.float64]:
    if column.dtype.kind in "biuf":
        return column.astype(np.float64)
    if (plain := _all_plain(column, mark)) is not None:
        return plain
    return np.fromiter((number(cell, mark) for cell in column), np.float64, len(column))


def without_unit(column: NDArray[Any]) -> tuple[NDArray[Any], str]:
    """The column without the unit of its first number, and that unit. Numbers with another, or none, become text."""
    first = next(filter(None, map(split_unit, column[:_SAMPLE])), None) if column.dtype.kind in "OU" else None
    if first is None or not (first.unit or any(str(cell).startswith("(") for cell in column[:_SAMPLE])):
        return column, ""
    unit = first.unit

    def bare(cell: Any) -> Any:
        if (parts := split_unit(cell)) is None:
            return cell
        return parts.number if parts.unit == unit else _OTHER_UNIT

    return np.fromiter(map(bare, column), object, len(column)), unit


def holds_numbers(column: NDArray[Any]) -> bool:
    """Whether half of its filled cells do. Numbers with many kinds of ending, as in addresses, are text."""
    if column.dtype.kind in "biuf":
        return True
    filled = (cell for cell in column[:: max(len(column) // _SAMPLE, 1)] if not is_blank(cell))
    found = list(map(split_unit, filled))
    units = collections.Counter(parts.unit for parts in found if parts)
    return len(units) <= _MOST_UNITS and 2 * units.total() >= len(found)


def marked(column: NDArray[Any]) -> Iterator[tuple[int, str]]:
    """The text cells whose value may depend on the decimal mark, with their places."""
    cells = column if column.dtype.kind in "OU" else ()
    return ((place, cell) for place, cell in enumerate(cells) if isinstance(cell, str) and ("." in cell or "," in cell))
