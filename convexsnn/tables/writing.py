"""CSV that a spreadsheet opens without running any of it."""

import codecs
import re
from collections.abc import Sequence
from typing import IO, Any

from convexsnn.tables.numbers import is_number

_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@＝＋－＠]")
_NEEDS_QUOTES = re.compile(r'[,;\t\r\n"]')  # a spreadsheet may split at any of these separators


def _field(cell: Any) -> str:
    if not isinstance(cell, (str, bytes)):
        return _field(str(cell)) if not isinstance(cell, float) else repr(float(cell)).removesuffix(".0")
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    if _FORMULA.match(text) and not is_number(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def write_csv(file: IO[bytes], names: Sequence[str], columns: Sequence[Sequence[Any]], byte_order_mark: bool) -> None:
    """Write UTF-8. Text that would be taken for a formula gets a leading apostrophe.

    Args:
        byte_order_mark: add one if there is text beyond ASCII, which Excel would otherwise garble.
    """
    lines = (",".join(map(_field, row)) + "\n" for rows in ([names], zip(*columns, strict=True)) for row in rows)
    text = "".join(lines)
    file.write((codecs.BOM_UTF8 if byte_order_mark and not text.isascii() else b"") + text.encode())
