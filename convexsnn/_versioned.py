"""Torch files that name their kind and format version, and are read without running code."""

import io
import zipfile
from typing import Any

import torch

from convexsnn._files import PathLike, atomic


def write(path: PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()  # torch would turn a full disk into an obscure RuntimeError
    torch.save({"format": f"convexsnn-{kind}", "format_version": version, **content}, buffer)
    with atomic(path) as file:
        file.write(buffer.getbuffer())


def read(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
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
