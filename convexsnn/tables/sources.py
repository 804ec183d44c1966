"""From a file to its cells. The kind of file is told by its content, not by its name."""

import codecs
import csv
import io
import itertools
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from convexsnn.tables.header import SEARCHED_ROWS, Header, find_header, label

MOST_BYTES = 2**30  # of a file, and of what a compressed one unpacks to
MOST_CELLS = 100_000_000
_HEAD = 2**22  # characters in which the header is looked for
_SEPARATORS = "\t;|,"  # the first wins a tie, so that a lone column keeps its decimal commas
_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "mac_roman", "cp850", "cp932", "gbk", "cp949", "big5")


@dataclass
class Cells:
    names: list[str]  # "" where a column has none
    columns: list[NDArray[Any]]
    rows: NDArray[np.int64]  # each one's number, as a spreadsheet shows it
    separator: str = ""
    guessed_encoding: str | None = None
    notes: list[str] = field(default_factory=list)


def read_cells(path: str, wanted: Sequence[str], encoding: str | None, sheet: str | None) -> Cells:
    with open(path, "rb") as file:
        if file.seekable():
            _check_size(file.seek(0, io.SEEK_END))
            file.seek(0)
        content = file.read(MOST_BYTES + 1)
    _check_size(len(content))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return _workbook(content, wanted, sheet)
    if not content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _text(content, wanted, encoding)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()))
            names = archive.namelist()
            for name in names:
                if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                    _check_extent(archive.open(name).read(4096))
    except (zipfile.BadZipFile, RuntimeError) as error:
        raise ValueError(f"it is a truncated or damaged Excel or .npz file ({error})") from None
    return _arrays(content) if all(name.endswith(".npy") for name in names) else _workbook(content, wanted, sheet)


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"it holds more than the limit of {MOST_BYTES / 2**30:g} GiB: use a sample of its rows")


def _check_cells(rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS:
        raise ValueError(f"its {rows:,} rows by {columns:,} columns pass the limit of {MOST_CELLS:,} cells")


def _check_extent(sheet: bytes) -> None:
    """One stray cell far down and to the right would make the reader fill all the space up to it."""
    if found := re.search(rb'<dimension ref="(?:\w+:)?([A-Z]+)([0-9]+)"', sheet):
        _check_cells(int(found[2]), sum((letter - 64) * 26**power for power, letter in enumerate(found[1][::-1])))


def _below(grid: NDArray[Any], header: Header) -> Cells:
    if not header.width:
        raise ValueError(f"it has no row of column names among its first {SEARCHED_ROWS} rows")
    body, rows = grid[header.row + 1 :], np.arange(header.row + 2, len(grid) + 1)
    filled = np.fromiter((any(not isinstance(cell, str) or cell.strip() for cell in row) for row in body), bool)
    cells = Cells([label(cell) for cell in grid[header.row]], list(body[filled].T), rows[filled])
    if above := sum(any(map(label, row)) for row in grid[: header.row]):
        cells.notes.append(f"the header is row {header.row + 1}, and the {above} above it with content were skipped")
    if filled.any() and (blank := rows[~filled & (rows < cells.rows[-1])]).size:
        cells.notes.append(f"blank rows were skipped ({len(blank)}, from row {blank[0]})")
    return cells


def _encodings(content: bytes, given: str | None) -> Iterator[str]:
    """The one encoding that is certain, or else each code page that fits."""
    marked = next((name for mark, name in _MARKED.items() if content.startswith(mark)), None)
    even, odd = content[0:2000:2].count(0), content[1:2000:2].count(0)
    if marked or given:
        yield marked or str(given)
    elif max(even, odd) > 4 * min(even, odd) + min(len(content), 2000) / 8:
        yield "utf-16-le" if odd > even else "utf-16-be"
    else:
        for name in ("utf-8", *_CODE_PAGES):
            try:
                content.decode(name)
            except UnicodeDecodeError:
                continue
            yield name
            if name == "utf-8":
                return


def _layout(text: str, wanted: Sequence[str]) -> tuple[Header, str, int]:
    """The header, the separator under which it is found, and the widest of the first rows."""
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    layouts = []
    for separator in declared[1] if declared else _SEPARATORS:
        rows: list[list[str]] = []
        reader = csv.reader(io.StringIO(text[:_HEAD], newline=None), delimiter=separator, skipinitialspace=True)
        try:
            rows.extend(itertools.islice(reader, SEARCHED_ROWS))
        except csv.Error:  # a quote that never closes; pandas will say where
            rows.append([])
        layouts.append((find_header(rows, wanted), separator, max(map(len, rows), default=0)))
    return max(layouts, key=lambda layout: layout[0])


def _text(content: bytes, wanted: Sequence[str], given: str | None) -> Cells:
    best: tuple[tuple[Header, str, int], str, str] | None = None
    for encoding in _encodings(content, given):
        try:
            text = content.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
        except (LookupError, UnicodeError) as error:
            raise ValueError(f"it cannot be read with the encoding {encoding}: {error}") from None
        if "\0" in text:
            raise ValueError("it is not a CSV, TSV, Excel or .npz file: it holds binary data")
        layout = _layout(text, wanted)
        if best is None or layout[0].matches > best[0][0].matches:  # the names asked for can tell the code page
            best = layout, text, encoding
        if layout[0].matches == len(wanted):
            break
    if best is None or not best[1].strip():
        raise ValueError("it is empty" if best else "its encoding is unknown: name it with the encoding option")
    (header, separator, width), text, encoding = best
    lines = text.replace("\r\n", "\n").replace("\r", "\n").encode()
    _check_cells(lines.count(b"\n"), width)
    options = {"dtype": object, "na_filter": False, "skip_blank_lines": False, "skipinitialspace": True}
    try:  # a first row of full width, so that pandas takes no shorter one for the table's
        full = (separator.join("x" * max(width, 1)) + "\n").encode()
        grid = pd.read_csv(io.BytesIO(full + lines), sep=separator, header=None, **options).to_numpy()[1:]
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw", str(error)):
            raise ValueError(f"row {int(found[1]) - 1} has more cells than the header") from None
        if found := re.search(r"inside string starting at row (\d+)", str(error)):
            raise ValueError(f"a quote that opens in row {found[1]} is never closed") from None
        raise
    cells = _below(grid, header)
    cells.separator, cells.guessed_encoding = separator, encoding if given is None and encoding in _CODE_PAGES else None
    return cells


def _workbook(content: bytes, wanted: Sequence[str], sheet: str | None) -> Cells:
    try:
        frames = pd.read_excel(io.BytesIO(content), None, engine="calamine", header=None, dtype=object, na_filter=False)
    except Exception as error:
        raise ValueError(f"it is not a workbook that can be read, or it needs a password ({error})") from None
    if sheet is not None and sheet not in frames:
        raise ValueError(f"it has no sheet {sheet!r}, only {', '.join(map(repr, frames))}")
    grids = {name: frame.to_numpy(object) for name, frame in frames.items() if sheet in (None, name)}
    headers = {name: find_header(grid[:SEARCHED_ROWS], wanted) for name, grid in grids.items()}
    chosen = max(headers, key=lambda name: headers[name][:2])
    cells = _below(grids[chosen], headers[chosen])
    if rivals := [name for name, header in headers.items() if name != chosen and header[:2] == headers[chosen][:2]]:
        cells.notes.append(f"only the sheet {chosen!r} was read, not {rivals[0]!r}; the sheet option picks another")
    return cells


def _arrays(content: bytes) -> Cells:
    """A vector is a column. A matrix X gives the columns X_0, X_1, ..., and a record array gives its fields."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
    except Exception as error:
        raise ValueError(f"it is not an .npz file of plain arrays ({error})") from None
    columns: list[tuple[str, NDArray[Any]]] = []
    for name, array in arrays.items():
        if array.dtype.names and array.ndim == 1:
            columns += [(part, array[part]) for part in array.dtype.names]
        elif array.ndim == 2:
            columns += [(name if array.shape[1] == 1 else f"{name}_{i}", part) for i, part in enumerate(array.T)]
        else:
            columns.append((name, array))
    if len({column.shape for _, column in columns}) != 1 or columns[0][1].ndim != 1:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise ValueError(f"its arrays must be vectors or matrices with one row an example, got {shapes or 'none'}")
    return Cells([label(name) for name, _ in columns], [c for _, c in columns], np.arange(1, len(columns[0][1]) + 1))
