"""A table's columns by name, as numbers or else with an error that names the cell."""

import difflib
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from convexsnn.tables import numbers
from convexsnn.tables.header import key, label
from convexsnn.tables.sources import Cells, read_cells


def read_table(
    path: str,
    wanted: Sequence[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> "Table":
    """Read a CSV, TSV, Excel or ``.npz`` file. Its header is the row that holds the names ``wanted``."""
    if decimal not in (None, "point", "comma"):
        raise ValueError(f"decimal must be point or comma, got {decimal!r}")
    try:
        cells = read_cells(path, wanted, encoding, None if sheet is None else str(sheet))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except OSError as error:
        raise OSError(f"{path} cannot be read: {error.strerror}") from None
    return Table(path, cells, {"point": ".", "comma": ",", None: None}[decimal])


class Table:
    """``names`` and ``columns`` are in file order. ``notes`` say what was skipped or assumed."""

    def __init__(self, path: str, cells: Cells, mark: str | None) -> None:
        self.path, self.mark, self._cells, self.rows = path, mark, cells, cells.rows
        self.notes = [f"{path}: {note}." for note in cells.notes]
        last = max(place for place, name in enumerate(["-", *cells.names]) if name)
        self.names, self.columns = [], []
        for place, (name, column) in enumerate(zip(cells.names, cells.columns, strict=True)):
            filled = 0 if name else next((row for row, cell in enumerate(column) if label(cell)), None)
            if filled is not None and place >= last:
                raise ValueError(f"{path}: row {self.rows[filled]} has more cells than the header")
            if filled is not None:
                self.names.append(name)
                self.columns.append(column)

    def find(self, name: str) -> int:
        """The place of the column with this name. Raises if there is none, or several."""
        for spelling in (label, key):
            places = [place for place, mine in enumerate(self.names) if spelling(mine) == spelling(name)]
            if len(places) > 1:
                raise ValueError(f"{self.path} has {len(places)} columns named {name!r}: rename all but one")
            if places:
                return places[0]
        near = difflib.get_close_matches(name, self.names, 1)
        listed = ", ".join(repr(mine[:60]) for mine in self.names[:30]) + ", ..." * (len(self.names) > 30)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        if self._cells.guessed_encoding:
            hint += " The file is not UTF-8: if the names look wrong, set the encoding option."
        raise ValueError(f"{self.path} has no column {name!r}. It has {listed}.{hint}")

    def others(self, place: int) -> list[int]:
        """Every other column, except the unnamed row numbers that pandas and R write first."""
        places = [other for other in range(len(self.names)) if other != place]
        if not self.names[0] and (np.diff(numbers.parse(self.columns[0], ".")) == 1).all():
            self.notes.append(f"{self.path}: the unnamed first column counts the rows, and was left out.")
            places.remove(0)
        for other in places:
            if not self.names[other]:
                raise ValueError(f"{self.path}: column {other + 1} has no name. Name it, or list the features")
            self.find(self.names[other])
        return places

    def note_encoding(self, texts: Sequence[object]) -> None:
        """Say so if ``texts``, which are about to be kept, depend on a guessed code page."""
        guess = self._cells.guessed_encoding
        if guess and (example := next((text for text in texts if not str(text).isascii()), None)):
            self.notes.append(
                f"{self.path} is not UTF-8, and was read as {guess}. If {example!r} is wrong, set the encoding option."
            )

    def values(self, places: Sequence[int], advice: str = "") -> NDArray[np.float64]:
        """The columns ``places``, as ``(rows, columns)``."""
        self.mark = self.mark or self._decimal_mark(places)
        values = np.stack([numbers.parse(self.columns[place], self.mark) for place in places], axis=1)
        bad = np.argwhere(~np.isfinite(values))
        if len(bad):
            row, place = bad[0, 0], places[bad[0, 1]]
            cell = label(self.columns[place][row])
            cause = f"holds {cell[:60]!r}, which is not a finite number" if cell else "is empty"
            if numbers.is_number(cell):
                cause = f"holds {cell!r}, but the decimal mark of this file is {self.mark!r}"
            more = f" {len(bad):,} cells have such faults." if len(bad) > 1 else ""
            advice = advice if not np.isfinite(values[:, bad[0, 1]]).any() else ""
            raise ValueError(f"{self._where(row, place)} {cause}.{more} {advice}".strip())
        return values

    def _where(self, row: int, place: int) -> str:
        return f"{self.path}: row {self.rows[row]}, column {self.names[place]!r}"

    def _decimal_mark(self, places: Sequence[int]) -> str:
        """The mark with which most cells are numbers. A cell such as 1,234 is one with either."""
        votes, doubt = dict.fromkeys(numbers.MARKS, 0), None
        for place in places:
            decided = 0
            for row, cell in numbers.marked(self.columns[place]):
                fits = [mark for mark in numbers.MARKS if not math.isnan(numbers.number(cell, mark))]
                if len(fits) == 1:
                    votes[fits[0]], decided = votes[fits[0]] + 1, decided + 1
                elif fits and doubt is None and ("," in cell or self._cells.separator != ","):
                    doubt = f"{self._where(row, place)} holds {cell.strip()!r}"
                if decided == 100:
                    break
        if doubt and not any(votes.values()):
            raise ValueError(
                f"{doubt}, whose mark may be decimal or may group thousands, and no other cell tells which. "
                "Set the decimal option to point or comma."
            )
        return max(votes, key=lambda mark: votes[mark])
