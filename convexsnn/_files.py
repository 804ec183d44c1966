"""Writing without losing the previous file."""

import contextlib
import os
import re
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

PathLike = str | os.PathLike[str]

_STANDARD_STREAMS = {"/dev/stdout": "/dev/fd/1", "/dev/stderr": "/dev/fd/2"}
_DESCRIPTOR = re.compile(r"/(dev|proc/self)/fd/(?P<number>\d+)")


def _open_stream(path: PathLike) -> IO[bytes] | None:
    """A descriptor, a pipe or a device, which must be written and not replaced. None for an ordinary file."""
    name = os.path.abspath(path)
    if found := _DESCRIPTOR.fullmatch(_STANDARD_STREAMS.get(name, name)):
        return os.fdopen(os.dup(int(found["number"])), "wb")  # opening it anew would empty a file behind >>
    return open(path, "wb") if os.path.exists(path) and not os.path.isfile(path) else None


def _open_like(path: Path, earlier: Path) -> IO[bytes]:
    """A new file that, from its first byte, no more people can read than the one that it will replace."""
    if not earlier.exists():
        return path.open("wb")
    status = earlier.stat()
    path.touch(mode=0o600)
    file, mode = path.open("wb"), stat.S_IMODE(status.st_mode)
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):  # only root may give a file away, and others only to their own groups
            os.chown(path, -1, status.st_gid)
            os.chown(path, status.st_uid, -1)
        if path.stat().st_gid != status.st_gid:
            mode &= ~stat.S_IRWXG
    with contextlib.suppress(OSError):  # some file systems have no modes
        path.chmod(mode)
    return file


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that replaces ``path`` only once it is whole and on the disk, and keeps its permissions."""
    if (stream := _open_stream(path)) is not None:
        with stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with _open_like(partial, target) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, f"could not write {path}: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode())
