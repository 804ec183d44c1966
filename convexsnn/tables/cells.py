"""The cells of a table, cut out of the grid that a file holds."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.tables import numbers
from convexsnn.tables.header import SEARCHED_ROWS, Header, key, label, without_comment_mark

MOST_CELLS = 100_000_000
_MOST_UNIT_ROWS = 2


class Request(NamedTuple):
    """The arguments of ``read_table``."""

    wanted: list[str]
    encoding: str | None
    sheet: str | None
    header: bool | None


@dataclass
class Cells:
    names: list[str]  # "" where a column has none
    columns: list[Array]
    rows: Array  # each one's number, as a spreadsheet shows it
    separator: str = ""
    guessed_encoding: str | None = None
    ragged: bool = False  # some lines of text have fewer cells than the header
    notes: list[str] = field(default_factory=list)
    units: dict[int, str] = field(default_factory=dict)  # by the column's place


def check_cells(rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS:
        raise ValueError(f"its {rows:,} rows by {columns:,} columns pass the limit of {MOST_CELLS:,} cells")


def too_many_cells(row: int, separator: str) -> str:
    cause = ". Is a number or a name cut at a comma? Then put it in quotes" if separator == "," else ""
    return f"row {row} has more cells than the header{cause}"


def _header_names(grid: Array, header: Header) -> list[str]:
    if not header.width:
        raise ValueError(
            f"it has no header: there is no row of column names among its first {SEARCHED_ROWS} rows. "
            "With data.header=false, or --no-header, the columns are named by position, as 1, 2, 3 and so on. "
            "If the names are numbers, set data.header=true"
        )
    first, *others = map(label, grid[header.row])
    bare = without_comment_mark(first)
    return [first if bare in others or bare.startswith("of ") else bare, *others]


def _width(names: list[str], filled: Array, request: Request) -> int:
    """Up to the last name. A few cells under a name beyond an empty column are a remark, though."""
    width = max((place + 1 for place, name in enumerate(names) if name), default=0)
    first = next((place for place, name in enumerate(names) if name), 0)
    wanted = set(map(key, request.wanted))
    for gap in range(first + 1, width):
        if names[gap] or filled[:, gap].any() or wanted & set(map(key, names[gap:])):
            continue
        if filled[:, gap:].any(1).sum() < filled[:, :gap].any(1).sum() / 2:
            return gap
    return width


def _leave_out_the_side(cells: Cells, body: Array, filled: Array, in_the_header: int) -> None:
    """In text, a filled cell right after the table may instead mean that a cell was cut in two."""
    width = len(cells.names)
    for row in np.flatnonzero(filled[:, width]) if cells.separator and width < body.shape[1] else ():
        if in_the_header <= width or numbers.is_number(body[row, width]):
            raise ValueError(too_many_cells(cells.rows[row], cells.separator))
    if len(beside := np.argwhere(filled[:, width:])):
        row, place = beside[0]
        example = f"{label(body[row, width + place])[:40]!r} in row {cells.rows[row]}"
        cells.notes.append(f"cells beside the table were left out ({len(beside):,}, such as {example})")


def _is_units(row: Array, below: Array) -> bool:
    """Text where the rows below have numbers."""
    if any(map(numbers.split_unit, row)):
        return False
    named = [place for place, cell in enumerate(row) if not numbers.is_blank(cell)]
    return any(numbers.split_unit(cell) for cell in below[:, named].ravel())


def _rows_of_data(cells: Cells, body: Array, filled: Array, has_header: bool) -> Array:
    """Their places. It notes what else there is: units below the header, remarks below the table, blank rows."""
    kept = np.flatnonzero(filled.any(1))
    if len(kept) and len(blank := np.flatnonzero(~filled[: kept[-1]].any(1))):
        cells.notes.append(f"blank rows and comments were skipped ({len(blank)}, from row {cells.rows[blank[0]]})")
    for _ in range(_MOST_UNIT_ROWS if has_header else 0):
        if len(kept) < 2 or not _is_units(body[kept[0]], body[kept[1 : 1 + _MOST_UNIT_ROWS]]):
            break
        cells.units = {place: label(cell) for place, cell in enumerate(body[kept[0]]) if filled[kept[0], place]}
        shown = ", ".join(cells.units.values())[:60]
        cells.notes.append(f"row {cells.rows[kept[0]]} was taken for units ({shown}), and skipped")
        kept = kept[1:]
    last = len(kept)
    is_wide = len(kept) and np.median(filled[kept[:SEARCHED_ROWS]].sum(1)) >= 2
    while is_wide and filled[kept[last - 1]].sum() == 1 and not any(map(numbers.split_unit, body[kept[last - 1]])):
        last -= 1
    if last < len(kept):
        cells.notes.append(f"the remarks below the table were skipped, from row {cells.rows[kept[last]]}")
    return kept[:last]


def _filled(grid: Array) -> Array:
    flags = (not isinstance(cell, str) or bool(cell.strip()) for cell in grid.flat)
    return np.fromiter(flags, bool, grid.size).reshape(grid.shape)


def cut_out(grid: Array, header: Header, request: Request, separator: str = "", in_the_header: int = 0) -> Cells:
    """``in_the_header`` is how many cells the header's line of text has, empty ones included."""
    has_header = request.header is not False
    first = header.row + has_header
    body, filled = grid[first:], _filled(grid[first:])
    names = _header_names(grid, header) if has_header else [str(place + 1) for place in range(header.width)]
    width = _width(names, filled, request)
    cells = Cells(names[:width], [], np.arange(first + 1, len(grid) + 1), separator)
    if above := sum(any(map(label, row)) for row in grid[: header.row]):
        start = "header is" if has_header else "table starts in"
        cells.notes.append(f"the {start} row {header.row + 1}, and the {above} above it with content were skipped")
    _leave_out_the_side(cells, body, filled, in_the_header or width)
    kept = _rows_of_data(cells, body[:, :width], filled[:, :width], has_header)
    cells.columns, cells.rows = [body[kept, place] for place in range(width)], cells.rows[kept]
    return cells
