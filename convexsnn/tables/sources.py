"""From a file to its cells. The kind of file is told by its content, not by its name."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from typing import Any

from convexsnn.tables import arrays, text, workbooks
from convexsnn.tables.cells import Cells, Request

MOST_BYTES = 2**30  # of a file, and of what a compressed one unpacks to
_PIECE = 2**20  # bytes. To read up to the limit at once would reserve that much.
_UNPACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_ZIP, _OLD_EXCEL, _PARQUET = (b"PK\x03\x04", b"PK\x05\x06"), b"\xd0\xcf\x11\xe0", b"PAR1\x15"
_SIGNS_OF_A_WORKBOOK = {"[Content_Types].xml", "mimetype"}


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"it holds more than the limit of {MOST_BYTES / 2**30:g} GiB: use a sample of its rows")


def _all_of(file: Any) -> bytes:
    content = io.BytesIO()
    while piece := file.read(_PIECE):
        content.write(piece)
        _check_size(content.tell())
    return content.getvalue()


def _unpacked(content: bytes) -> bytes:
    for mark, unpacker in _UNPACKERS.items():
        if re.match(mark, content):
            try:
                return _all_of(unpacker(io.BytesIO(content)))
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"it is a truncated or damaged compressed file ({error})") from None
    return content


def _zipped(content: bytes, request: Request, nested: bool) -> Cells:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()))
            workbooks.check_extents(archive)
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX/" not in name]
            if all(name.endswith(".npy") for name in names):
                return arrays.read_npz(content)
            if _SIGNS_OF_A_WORKBOOK.intersection(names):
                return workbooks.read(content, request)
            if len(names) > 1 or nested:
                raise ValueError(f"it is an archive of {', '.join(names[:5])}: unpack the table that you mean")
            member = archive.read(names[0])
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"it is a truncated or damaged Excel, zip or .npz file ({error})") from None
    return _cells(member, request, nested=True)


def _cells(content: bytes, request: Request, nested: bool = False) -> Cells:
    if content.startswith(_OLD_EXCEL):
        return workbooks.read(content, request)
    if content.startswith(_PARQUET):
        return arrays.read_parquet(content, _check_size)
    return _zipped(content, request, nested) if content.startswith(_ZIP) else text.read(content, request)


def read_cells(path: str, request: Request) -> Cells:
    with open(path, "rb") as file:
        if file.seekable():
            _check_size(file.seek(0, io.SEEK_END))
            file.seek(0)
        content = _all_of(file)
    return _cells(_unpacked(content), request)
