"""Writing without losing the previous file, and reading without running code."""

import contextlib
import io
import os
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import torch

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that replaces ``path`` only once it is whole and on the disk."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # a pipe or a device must be written, not replaced
        with target.open("wb") as stream:
            yield stream
        return
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, f"could not write {path}: {error.strerror or error}") from None
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode())


def write_versioned(path: PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()  # torch would turn a full disk into an obscure RuntimeError
    torch.save({"format": f"convexsnn-{kind}", "format_version": version, **content}, buffer)
    with atomic(path) as file:
        file.write(buffer.getbuffer())


def read_versioned(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:  # torch does not look at the checksums
                intact = archive.testzip() is None
        except Exception:
            intact = False
        if not intact:
            raise ValueError(f"{path} is not a convexsnn {kind}, or it is truncated or damaged")
        file.seek(0)
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception:
            raise ValueError(f"{path} is not a convexsnn {kind}: it holds more than tensors and plain data") from None
    found = content.get("format") if isinstance(content, dict) else None
    if not isinstance(found, str) or found != f"convexsnn-{kind}":
        other = (
            f", but a {found.replace('-', ' ')}" if isinstance(found, str) and found.startswith("convexsnn-") else ""
        )
        raise ValueError(f"{path} is not a convexsnn {kind}{other}")
    version = content.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{path} is damaged: it has no valid format version")
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, newer than the {newest} that this release reads: upgrade convexsnn"
        )
    return dict(content)
