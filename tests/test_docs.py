import json
import re
import shlex

import pytest
from helpers import ROOT, blocks, command

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})


def test_the_commands_name_real_keys(capsys):
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    lines = [line for line in lines if line.startswith("python train.py") and "--multirun" not in line]
    for line in lines:
        command(*shlex.split(line, comments=True)[2:], "--cfg", "job")
    assert capsys.readouterr().out.count("\noutput_dir: ") == len(lines) > 2


def test_the_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_notebooks_are_stored_without_outputs():
    cells = [cell for path in ROOT.glob("notebooks/*.ipynb") for cell in json.loads(path.read_bytes())["cells"]]
    assert cells and not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)
