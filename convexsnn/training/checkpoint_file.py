"""The format of ``checkpoints/last.ckpt``."""

from pathlib import Path
from typing import Any

CHECKPOINT = Path("checkpoints", "last.ckpt")
VERSION = 2


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 read none of these keys, but stored any that a user added. They must not start to count."""
    config = content.get("config")
    if isinstance(config, dict) and isinstance(config.get("trainer"), dict):
        config["trainer"].update(precision=32, gradient_clip_val=None, accumulate_grad_batches=1, max_time=None)
        config.update(callbacks={}, loggers={})
        config.pop("_target_", None)
    return {"tracker_id": None, "callbacks": {}, **content}


def read(folder: Path) -> dict[str, Any]:
    from convexsnn import _versioned  # it imports torch

    content = _versioned.read(folder / CHECKPOINT, "checkpoint", VERSION)
    return _from_version_1(content) if content["format_version"] == 1 else content


def write(folder: Path, content: dict[str, Any]) -> None:
    from convexsnn import _versioned

    (folder / CHECKPOINT).parent.mkdir(exist_ok=True)
    _versioned.write(folder / CHECKPOINT, "checkpoint", VERSION, content)
