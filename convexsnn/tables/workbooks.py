"""Tables in the sheets of Excel and OpenDocument files."""

import io
import re
import zipfile

import pandas as pd

from convexsnn.tables.cells import MOST_CELLS, Cells, Request, check_cells, cut_out
from convexsnn.tables.header import SEARCHED_ROWS, find_header

_DIMENSION = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]+)([0-9]+)"')
_FILLED_CELL = re.compile(rb'<c [^<>]*?\br="([A-Z]+)([0-9]+)"[^<>]*(?<!/)>\s*<(?!/)')
_START = 4096  # bytes of a sheet, which hold its dimension


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))


def check_extents(archive: zipfile.ZipFile) -> None:
    """One stray value far down and to the right would make the reader fill all the space up to it."""
    for name in archive.namelist():
        if not (name.startswith("xl/worksheets/") and name.endswith(".xml")):
            continue
        stated = _DIMENSION.search(archive.open(name).read(_START))
        if stated and int(stated[2]) * _column_number(stated[1]) > MOST_CELLS:  # which counts formatted cells too
            rows = columns = 0
            for cell in _FILLED_CELL.finditer(archive.read(name)):
                rows, columns = max(rows, int(cell[2])), max(columns, _column_number(cell[1]))
            check_cells(rows, columns)


def read(content: bytes, request: Request) -> Cells:
    try:
        frames = pd.read_excel(io.BytesIO(content), None, engine="calamine", header=None, dtype=object, na_filter=False)
    except Exception as error:
        raise ValueError(f"it is not a workbook that can be read, or it needs a password ({error})") from None
    if request.sheet is not None and request.sheet not in frames:
        raise ValueError(f"it has no sheet {request.sheet!r}, only {', '.join(map(repr, frames))}")
    grids = {name: frame.to_numpy(object) for name, frame in frames.items() if request.sheet in (None, name)}
    headers = {name: find_header(grid[:SEARCHED_ROWS], request.wanted, request.header) for name, grid in grids.items()}
    merits = {name: (header.matches, header.above_numbers) for name, header in headers.items()}
    chosen = max(merits, key=merits.__getitem__)
    cells = cut_out(grids[chosen], headers[chosen], request)
    if rivals := [name for name, merit in merits.items() if name != chosen and merit == merits[chosen]]:
        cells.notes.append(f"only the sheet {chosen!r} was read, not {rivals[0]!r}; the sheet option picks another")
    return cells
