"""Draws the tutorial's pictures by running its own code. Git keeps them too, so that the page reads as it is."""

import contextlib
import re
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parent

if __name__ == "__main__":
    matplotlib.use("agg")
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text(encoding="utf-8"), re.S)
    with contextlib.chdir(DOCS / "pictures"):
        exec(compile("\n".join(blocks), "tutorial.md", "exec"), {})
