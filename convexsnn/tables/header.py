"""Matching names, and finding the row that holds them."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from convexsnn.tables.numbers import is_number

SEARCHED_ROWS = 200  # the header must be among these


def label(cell: Any) -> str:
    """A header cell as a name."""
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    return " ".join(unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").split())


def key(name: Any) -> str:
    """What is left of a name without its letter case and stray spaces."""
    return unicodedata.normalize("NFKC", label(name)).casefold()


class Header(NamedTuple):
    """The greater of two is the likelier header."""

    matches: int  # how many of the wanted names it holds
    above_numbers: bool
    width: int
    earliness: int

    @property
    def row(self) -> int:
        return -self.earliness


def find_header(rows: Iterable[Sequence[Any]], wanted: Sequence[str]) -> Header:
    filled = [(place, row) for place, row in enumerate(rows) if any(map(label, row))]
    keys, candidates = set(map(key, wanted)), [Header(0, False, 0, 0)]
    for (place, row), (_, below) in zip(filled, [*filled[1:], (0, ())], strict=False):
        names = [name for name in map(key, row) if name]
        if matches := len(keys.intersection(names)):
            numeric = any(key(name) in keys and is_number(cell) for name, cell in zip(row, below, strict=False))
            candidates.append(Header(matches, numeric, len(names), -place))
        elif not any(map(is_number, row)):  # only so that the error can list the columns
            candidates.append(Header(0, any(map(is_number, below)), len(names), -place))
    return max(candidates)
