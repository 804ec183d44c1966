"""Numbers that an unquoted comma has cut in two, in a row that still fits under the header."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from convexsnn._arrays import Array
from convexsnn.tables.cells import Cells

_HEAD = r"[-+]?[$€£]?[1-9][0-9]{0,2}"
_THOUSANDS = r"[0-9]{3}(?:\.[0-9]+)?"
_WHOLE = r"[-+]?[$€£]?[0-9]+"
_CODES = re.compile(r"(?i)id\b|code|zip|post|fips|\bno\b|\bnr\b|number|key")  # names of columns with leading zeros
_SHRINKS = 10  # a cut number is this much smaller than those that were too small to be cut
_SAMPLE = 1000


def _match(cells: Array, pattern: str) -> Array:
    return pd.Series(cells, dtype=object).str.fullmatch(pattern).to_numpy(bool)


def _size(cells: Array) -> float:
    return float(np.median(np.nan_to_num(np.abs(pd.to_numeric(cells[:_SAMPLE], errors="coerce")))))


def _among_longer_rows(left: Array, right: Array, longer: Array, spare: bool) -> Array:
    """``spare`` says that lines end early, and that the column on the right is not used."""
    cut = _match(left, _HEAD) & _match(right, _THOUSANDS)
    if cut.any() and longer[cut].all():
        zero_first = _match(right[cut], "0.*").any()
        if spare or zero_first or _SHRINKS * _size(left[cut]) <= _size(left[~longer]):
            return cut
    if spare and _match(left, _WHOLE).all():  # decimal commas
        cut = _match(right, "[0-9]+")
        return cut & longer[cut].all()
    return np.zeros(len(left), bool)


def check(cells: Cells, places: Sequence[int]) -> None:
    """Raise for the first of the columns ``places`` that seems cut."""
    if cells.separator != "," or not len(cells.rows):
        return
    filled = np.column_stack([column != "" for column in cells.columns])
    extents = filled.shape[1] - filled[:, ::-1].argmax(1)
    longer = extents > extents.min()
    for place in (place for place in places if place + 1 < len(cells.columns)):
        left, right = cells.columns[place : place + 2]
        if longer.any():
            cut = _among_longer_rows(left, right, longer, spare=cells.ragged and place + 1 not in places)
        else:  # then all rows are cut, or none
            left, right = left[:_SAMPLE], right[:_SAMPLE]
            could_be = _match(left, _HEAD).all() and _match(right, _THOUSANDS).all()
            cut = _match(right, "0.*") & (could_be and not _CODES.search(cells.names[place + 1]))
        if cut.any():
            row = cut.argmax()
            raise ValueError(
                f"row {cells.rows[row]}, column {cells.names[place]!r} holds {left[row]}, and the next cell "
                f"{right[row]}: the number {left[row]},{right[row]} was probably cut at its comma. Put such numbers in "
                "quotes, or take out the thousands separators. If the file is right, set the decimal option to point."
            )
