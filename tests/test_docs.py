import inspect
import json
import re
import shlex

import pytest
from helpers import ROOT, blocks, command, python

import convexsnn as cs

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


def public(owner, path):
    """Each public name below a module or a class."""
    if inspect.ismodule(owner):
        defined = [name for name, value in vars(owner).items() if getattr(value, "__module__", None) == owner.__name__]
        names = getattr(owner, "__all__", defined)
    else:
        ours = (kind for kind in owner.__mro__ if kind.__module__.startswith("convexsnn"))
        names = [name for kind in ours for name, value in vars(kind).items() if inspect.isfunction(value)]
    for name in (name for name in names if not name.startswith("_") and name != "extra_repr"):
        yield f"{path}.{name}"
        if inspect.ismodule(value := getattr(owner, name)) or inspect.isclass(value):
            yield from public(value, f"{path}.{name}")


def test_the_reference_has_every_public_name(tmp_path):
    done = python("-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path)
    assert done.returncode == 0, done.stderr
    pages = "".join(page.read_text(encoding="utf-8") for page in tmp_path.glob("reference/*.html"))
    pages = pages.replace("currents.currents", "currents")  # a function with its module's name
    names = [
        *public(cs, "convexsnn"),
        *public(cs.training, "convexsnn.training"),
        *public(cs.tables, "convexsnn.tables"),
    ]
    assert len(names) > 100 and not [name for name in names if f'id="{name}"' not in pages]
