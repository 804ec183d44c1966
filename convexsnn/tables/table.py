"""A table's columns by name, as numbers or else with an error that names the cell."""

import difflib
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from convexsnn._arrays import Array
from convexsnn.tables import cut_numbers, numbers
from convexsnn.tables.cells import Cells, Request
from convexsnn.tables.header import key, label
from convexsnn.tables.sources import read_cells

_VOTES = 100  # cells of a column that decide on the decimal mark


def read_table(
    path: str,
    wanted: Sequence[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header: bool | None = None,
) -> "Table":
    """Read a text, Excel, Parquet or ``.npz`` file. Its header is the row that holds the names ``wanted``.

    Args:
        header: False names the columns "1", "2" and so on. True allows a header that looks like a row of numbers.
    """
    if decimal not in (None, "point", "comma"):
        raise ValueError(f"decimal must be point or comma, got {decimal!r}")
    if header is not None and not isinstance(header, bool):
        raise ValueError(f"header must be true, false or null, got {header!r}")
    try:
        cells = read_cells(path, Request(list(wanted), encoding, None if sheet is None else str(sheet), header))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except OSError as error:
        raise OSError(f"{path} cannot be read: {error.strerror}") from None
    return Table(path, cells, {"point": ".", "comma": ",", None: None}[decimal])


def _labels_rows(column: Array) -> bool:
    """Each cell is another whole number, or another text."""
    values = numbers.parse(column, ".")
    return len(set(column.tolist())) == len(column) and not (values[np.isfinite(values)] % 1).any()


class Table:
    """``names`` and ``columns`` are in file order. ``notes`` say what was skipped or assumed."""

    def __init__(self, path: str, cells: Cells, mark: str | None) -> None:
        self.path, self.mark, self._cells, self.rows = path, mark, cells, cells.rows
        self.notes = [f"{path}: {note}." for note in cells.notes]
        self._mark_was_given = mark is not None
        named = enumerate(zip(cells.names, cells.columns, strict=True))
        self._origins = [place for place, (name, column) in named if name or any(map(label, column))]
        self.names = [cells.names[place] for place in self._origins]
        self.columns = [cells.columns[place] for place in self._origins]
        self._units = {place: cells.units.get(origin, "") for place, origin in enumerate(self._origins)}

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

    def others(self, place: int, *excluded: int) -> list[int]:
        """Every other column, except the unnamed row labels that pandas and R write first."""
        places = [other for other in range(len(self.names)) if other not in (place, *excluded)]
        if not self.names[0] and _labels_rows(self.columns[0]):
            self.notes.append(f"{self.path}: the unnamed first column counts or names the rows, and was left out.")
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
        values = self.numbers_in(places)
        self.refuse(~np.isfinite(values), places, advice)
        return values

    def numbers_in(self, places: Sequence[int]) -> NDArray[np.float64]:
        """As ``values``, but with NaN wherever there is no number."""
        columns = {}
        for place in places:
            columns[place], unit = numbers.without_unit(self.columns[place])
            if unit and unit != self._units[place]:
                self._units[place] = unit
                self.notes.append(f"{self.path}: {self.names[place]!r} was read without its {unit!r}.")
        if not self._mark_was_given:
            origins = [self._origins[place] for place in places]
            try:
                cut_numbers.check(self._cells, origins)
            except ValueError as error:
                raise ValueError(f"{self.path}: {error}") from None
        self.mark = self.mark or self._decimal_mark(columns)
        values = np.empty((len(self.rows), len(places)))
        for position, place in enumerate(places):
            values[:, position] = numbers.parse(columns[place], self.mark)
        return values

    def refuse(self, faulty: Array, places: Sequence[int], advice: str, of_any_cell: bool = False) -> None:
        """Raise for the first cell that is ``faulty``. By default, only a column full of them gets the advice."""
        if not faulty.any():
            return
        row, position = np.argwhere(faulty)[0]
        place = places[position]
        cell = label(self.columns[place][row])
        cause = f"holds {cell[:60]!r}, which is not a finite number" if cell else "is empty"
        parts, unit = numbers.split_unit(cell), numbers.without_unit(self.columns[place])[1]
        if parts and parts.unit != unit:
            cause = f"holds {cell!r}, but the column's first number has {repr(unit) if unit else 'no unit'}"
        elif parts:
            cause = f"holds {cell!r}, but the decimal mark of this file is {self.mark!r}"
        more = f" {faulty.sum():,} cells have such faults." if faulty.sum() > 1 else ""
        advice = advice if of_any_cell or faulty[:, position].all() else ""
        raise ValueError(f"{self.where(row, self.names[place])} {cause}.{more} {advice}".strip())

    def unit(self, place: int) -> str:
        """From a row of units, or from the cells once they were read as numbers."""
        return self._units[place]

    def where(self, row: int, name: str) -> str:
        """A cell's place in words, from its row's index and its column's name."""
        return f"{self.path}: row {self.rows[row]}, column {name!r}"

    def _decimal_mark(self, columns: dict[int, Array]) -> str:
        """The mark with which most cells are numbers. A cell such as 1,234 is one with either."""
        votes, doubt = dict.fromkeys(numbers.MARKS, 0), None
        for place, column in columns.items():
            decided = 0
            for row, cell in numbers.marked(column):
                fits = [mark for mark in numbers.MARKS if not math.isnan(numbers.number(cell, mark))]
                if len(fits) == 1:
                    votes[fits[0]], decided = votes[fits[0]] + 1, decided + 1
                elif fits and doubt is None and ("," in cell or self._cells.separator not in (",", " ")):
                    doubt = f"{self.where(row, self.names[place])} holds {cell.strip()!r}"
                if decided == _VOTES:
                    break
        if doubt and not any(votes.values()):
            raise ValueError(
                f"{doubt}, whose mark may be decimal or may group thousands, and no other cell tells which. "
                "Set the decimal option to point or comma."
            )
        return max(votes, key=lambda mark: votes[mark])
