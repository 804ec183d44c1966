"""Matching names, and finding the row that holds them."""

import itertools
import statistics
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from convexsnn.tables.numbers import is_number, number, split_unit

SEARCHED_ROWS = 200  # the header must be among these
_YEARS = range(1800, 2200)


def label(cell: Any) -> str:
    """A header cell as a name."""
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    return " ".join(unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").split())


def without_comment_mark(name: str) -> str:
    """NumPy writes its header as a comment."""
    return name.removeprefix("# ")


def key(name: Any) -> str:
    """What is left of a name without its letter case and stray spaces."""
    return unicodedata.normalize("NFKC", without_comment_mark(label(name))).casefold()


class Header(NamedTuple):
    """The greater of two is the likelier header."""

    matches: int  # how many of the wanted names it holds
    above_numbers: bool
    width: int
    earliness: int

    @property
    def row(self) -> int:
        return -self.earliness


def _count_up(cells: Sequence[Any]) -> bool:
    """Whether numbers look like names: years, or whole numbers in even steps."""
    values = [number(cell, ".") for cell in cells]
    steps = {later - earlier for earlier, later in itertools.pairwise(values)}
    if not all(value.is_integer() for value in values) or min(steps, default=1) <= 0:
        return False
    is_even = steps == {1} or (len(steps) == 1 and len(values) > 2)
    return is_even or all(value in _YEARS for value in values)


def _is_data(row: Sequence[Any], above: Sequence[Any], below: Sequence[Any]) -> bool:
    """For a row in which only numbers match the names that are wanted."""
    kinds = list(map(is_number, row))
    if kinds == list(map(is_number, above)):
        return True
    return not _count_up(list(filter(is_number, row))) and (all(kinds) or kinds == list(map(is_number, below)))


def _first_row_of_data(filled: list[tuple[int, Sequence[Any]]]) -> Header:
    """For a file without a header: the first row that has numbers in as many cells as is usual."""
    counts = [sum(split_unit(cell) is not None for cell in row) for _, row in filled]
    usual = statistics.median_low(counts or [0])
    for (place, row), count in zip(filled, counts, strict=True):
        if count >= max(usual / 2, 1) and not label(row[0]).startswith("#"):
            width = max(column + 1 for column, cell in enumerate(row) if label(cell))
            return Header(usual, True, width, -place)
    return Header(0, False, 0, 0)


def find_header(rows: Iterable[Sequence[Any]], wanted: Sequence[str], given: bool | None = None) -> Header:
    """``given`` is True if there surely is one, and False if there is none."""
    filled = [(place, row) for place, row in enumerate(rows) if any(map(label, row))]
    if given is False:
        return _first_row_of_data(filled)
    keys, candidates = set(map(key, wanted)), [Header(0, False, 0, 0)]
    contents = [row for _, row in filled]
    for (place, row), above, below in zip(filled, [(), *contents], [*contents[1:], ()], strict=False):
        names = [name for name in map(key, row) if name]
        if matched := keys.intersection(names):
            if all(map(is_number, matched)) and not given and _is_data(row, above, below):
                continue
            numeric = any(key(name) in keys and split_unit(cell) for name, cell in zip(row, below, strict=False))
            candidates.append(Header(len(matched), numeric, len(names), -place))
        elif not any(map(is_number, row)):  # only so that the error can list the columns
            candidates.append(Header(0, any(map(is_number, below)), len(names), -place))
    return max(candidates)
