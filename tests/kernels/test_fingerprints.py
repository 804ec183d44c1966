"""A kernel is compiled again when code that it uses changes, and only then."""

import shutil

import pytest
from helpers import ROOT, python

from convexsnn.kernels.cpu import fingerprints

TRIAL, CHOU = "convexsnn.kernels.convex.cpu.trial", "convexsnn.kernels.solvers.cpu.chou"
SOLVER = "convexsnn.solve.problems.program"


def forget():
    fingerprints.fingerprint.cache_clear()
    fingerprints._read.cache_clear()


@pytest.mark.parametrize(
    ("file", "line", "affected"),
    [
        ("kernels/cpu/simd.py", "# a comment\n", set()),
        ("kernels/cpu/simd.py", "LIMIT = 2\n", {TRIAL, CHOU, SOLVER}),
        ("kernels/convex/cpu/spiking.py", "LIMIT = 2\n", {TRIAL, SOLVER}),
        ("kernels/solvers/cpu/chou.py", "LIMIT = 2\n", {CHOU}),
        ("solve/core/pacing.py", "LIMIT = 2\n", {SOLVER}),
    ],
)
def test_an_edit_reaches_the_kernels_that_use_it(file, line, affected, tmp_path, monkeypatch):
    before = {module: fingerprints.fingerprint(module) for module in (TRIAL, CHOU, SOLVER)}
    shutil.copytree(ROOT / "convexsnn", tmp_path / "convexsnn", ignore=shutil.ignore_patterns("__pycache__"))
    path = tmp_path / "convexsnn" / file
    path.write_text(path.read_text(encoding="utf-8").replace("\n\n\n", f"\n{line}\n\n", 1), encoding="utf-8")
    monkeypatch.setattr(fingerprints, "_ROOT", tmp_path)
    forget()
    try:
        assert {module for module in before if fingerprints.fingerprint(module) != before[module]} == affected
    finally:
        forget()


def test_every_process_finds_the_same():
    program = f"from convexsnn.kernels.cpu.fingerprints import fingerprint; print(fingerprint({SOLVER!r}))"
    assert python("-c", program, PYTHONHASHSEED="1").stdout.strip() == fingerprints.fingerprint(SOLVER)
