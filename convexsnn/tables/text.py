"""Tables in text: their encoding, their separator and their comments."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from convexsnn._arrays import Array
from convexsnn.tables.cells import Cells, Request, check_cells, cut_out, too_many_cells
from convexsnn.tables.header import SEARCHED_ROWS, Header, find_header
from convexsnn.tables.numbers import is_number

_HEAD = 2**22  # characters in which the header is looked for
_SEPARATORS = "\t;|,"  # the first wins a tie, so that a lone column keeps its decimal commas
_SPACE = " "
_COMMENT = re.compile(r"[ \t]*#(\s.*|[^0-9]*)")  # unlike #12, or #N/A before numbers
_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "mac_roman", "cp850", "cp932", "gbk", "cp949", "big5")


class _Layout(NamedTuple):
    header: Header
    separator: str
    rows: list[list[str]]  # the first ones

    def merit(self) -> tuple[int, int, Header]:
        """If no name matches, the right separator is the one that frees the most numbers."""
        freed = 0 if self.header.matches else sum(is_number(cell) for row in self.rows for cell in row)
        return self.header.matches, freed, self.header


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


def _with_single_spaces(text: str) -> str:
    """Aligned columns, and a header behind NumPy's comment mark, as cells with one space between them."""
    return re.sub(r"(?m)^ *(?:# (?=\S))?| +$", "", re.sub(r"[ \t]+", _SPACE, text))


def _under(text: str, separator: str, request: Request) -> _Layout:
    rows: list[list[str]] = []
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != _SPACE)
    try:
        rows.extend(itertools.islice(reader, SEARCHED_ROWS))
    except csv.Error:  # a quote that never closes; pandas will say where
        rows.append([])
    return _Layout(find_header(rows, request.wanted, request.header), separator, rows)


def _layout(text: str, request: Request) -> _Layout:
    """The separator under which the likeliest header is found."""
    head, declared = text[:_HEAD], re.match(r'"?sep=(.)"?\n', text)
    if declared:
        return _under(head, declared[1], request)
    best = max((_under(head, separator, request) for separator in _SEPARATORS), key=_Layout.merit)
    if best.header.matches and best.header.width > 1 and best.header.above_numbers:
        return best
    spaced = _under(_with_single_spaces("\n".join(head.split("\n")[:SEARCHED_ROWS])), _SPACE, request)
    first = spaced.rows[spaced.header.row] if spaced.header.width and request.header is not False else []
    is_clean = not set("".join(first)) & set(_SEPARATORS)
    has_numbers = spaced.header.above_numbers or not spaced.header.width
    return spaced if is_clean and has_numbers and spaced.merit() > best.merit() else best


def _decoded(content: bytes, request: Request) -> tuple[str, str, _Layout]:
    """The text, its encoding and its layout. The names that were asked for can tell the code page."""
    best: tuple[str, str, _Layout] | None = None
    for encoding in _encodings(content, request.encoding):
        try:
            text = content.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
        except (LookupError, UnicodeError) as error:
            raise ValueError(f"it cannot be read with the encoding {encoding}: {error}") from None
        if "\0" in text:
            raise ValueError("it is not a CSV, TSV, Excel, Parquet or .npz file: it holds binary data")
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        layout = _layout(text, request)
        if best is None or layout.header.matches > best[-1].header.matches:
            best = text, encoding, layout
        if layout.header.matches == len(request.wanted):
            break
    if best is None or not best[0].strip():
        raise ValueError("it is empty" if best else "its encoding is unknown: name it with the encoding option")
    return best


def _without_comments(text: str, header_row: int) -> str:
    """Blank lines in the place of the comments after the header, so that rows keep their numbers."""
    if "#" not in text:
        return text
    lines, comments, row, quoted = text.split("\n"), set(), 0, False
    for place, line in enumerate(lines):
        if not quoted and row > header_row and _COMMENT.fullmatch(line):
            comments.add(place)
        else:
            quoted ^= line.count('"') % 2 == 1
        row += not quoted
    if len(comments) >= sum(map(bool, lines[header_row + 1 :])):  # then the mark belongs to the first column
        return text
    return "\n".join("" if place in comments else line for place, line in enumerate(lines))


def _grid(text: str, separator: str, width: int) -> Array:
    check_cells(text.count("\n"), width)
    full = separator.join("x" * max(width, 1))  # a first row, so that pandas takes no shorter one for the table's
    options = {"dtype": object, "na_filter": False, "skip_blank_lines": False, "skipinitialspace": True}
    try:
        frame = pd.read_csv(io.BytesIO(f"{full}\n{text}".encode()), sep=separator, header=None, **options)
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw", str(error)):
            raise ValueError(too_many_cells(int(found[1]) - 1, separator)) from None
        if found := re.search(r"inside string starting at row (\d+)", str(error)):
            raise ValueError(f"a quote that opens in row {found[1]} is never closed") from None
        raise
    return frame.to_numpy()[1:]


def _lacks_a_name_for_row_names(text: str, layout: _Layout) -> bool:
    """As R's ``write.table`` writes them: in quotes, and in a first column that the header leaves out."""
    header, *body = layout.rows
    quoted = all(line.startswith('"') for line in text.split("\n", 2)[:2])
    return quoted and bool(body) and all(len(row) == len(header) + 1 for row in body if row)


def read(content: bytes, request: Request) -> Cells:
    text, encoding, layout = _decoded(content, request)
    separator = layout.separator
    text = _without_comments(text, layout.header.row)
    if separator == _SPACE:
        text = _with_single_spaces(text)
    if layout.header.row == 0 and layout.rows and _lacks_a_name_for_row_names(text, layout):
        text = '""' + separator + text
        layout = _under(text[:_HEAD], separator, request)
    header, _, rows = layout
    grid = _grid(text, separator, max(map(len, rows), default=0))
    in_the_header = len(rows[header.row]) if rows else 0
    cells = cut_out(grid, header, request, separator, in_the_header)
    cells.ragged = any(1 < len(row) < len(cells.names) for row in rows[header.row :])
    cells.guessed_encoding = encoding if request.encoding is None and encoding in _CODE_PAGES else None
    return cells
