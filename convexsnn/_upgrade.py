"""Bringing a ``torch.export`` file of an earlier release up to date."""

import io
import json
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from convexsnn import _files
from convexsnn.ops.first_release import RENAMED

_TARGETS = {f"torch.ops.convexsnn.{name}.default": renamed for name, renamed in RENAMED.items()}


def _renamed(entry: dict[str, Any]) -> dict[str, Any]:
    """For each object in a graph's JSON, and so for the nodes of nested graphs too."""
    target = entry.get("target")
    if isinstance(target, str) and target in _TARGETS:
        name, first_argument = _TARGETS[target]
        if entry["inputs"][0]["name"] == first_argument:
            entry["target"] = f"torch.ops.convexsnn.{name}.default"
    return entry


def _is_graph(name: str) -> bool:
    return name.endswith(".json") and name.split("/")[-2:-1] == ["models"]


def _copy(old: zipfile.ZipFile, file: IO[bytes]) -> None:
    if not any(map(_is_graph, old.namelist())):
        raise zipfile.BadZipFile("it holds no graph")
    with zipfile.ZipFile(file, "w") as new:
        for member in old.infolist():
            if _is_graph(member.filename):
                new.writestr(member.filename, json.dumps(json.loads(old.read(member), object_hook=_renamed)))
                continue
            with old.open(member) as source, new.open(member.filename, "w", force_zip64=True) as copy:
                shutil.copyfileobj(source, copy)


def upgrade_exported(old_path: _files.PathLike, new_path: _files.PathLike) -> None:
    """Copy a ``torch.export`` file, so that ``torch.export.load`` opens it with this release.

    Only programs that were saved with the first release need it; others are copied as they are. It changes the
    names of ops in the graph, and neither loads the weights nor runs any code. The two paths may be the same.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(Path(old_path).read_bytes())) as old, _files.atomic(new_path) as file:
            _copy(old, file)
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, LookupError, TypeError) as error:
        raise ValueError(f"{old_path} is not a torch.export program, or it is damaged ({error})") from None
