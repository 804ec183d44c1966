"""Where files go: over private ones, into pipes, and nowhere when nothing can be written."""

import os
import shutil
import stat

import pytest
from helpers import ROOT, python, read_offline_run

import convexsnn as cs
from convexsnn import _files

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")
PREDICT = ("-c", "from convexsnn.training.predict import main; main()", ROOT / "tests/fixtures/v1/table.pt")


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o400], ids=oct)
def test_saving_keeps_a_files_permissions(mode, tmp_path):
    path = tmp_path / "model.pt"
    path.touch()
    path.chmod(mode)
    with _files.atomic(path) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == mode
    cs.save(cs.LIF(2, 3), path)
    assert stat.S_IMODE(path.stat().st_mode) == mode and cs.load(path).num_neurons == 3


def test_a_new_file_follows_the_umask(tmp_path):
    cs.save(cs.LIF(2, 3), tmp_path / "model.pt")
    (tmp_path / "plain").touch()
    assert (tmp_path / "model.pt").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_predictions_go_to_dev_stdout_be_it_a_pipe_or_a_log(tmp_path):
    features = cs.load(PREDICT[-1]).metadata["features"]
    (tmp_path / "new.csv").write_text(",".join(features) + "\n" + ",".join("1" * len(features)) + "\n")
    arguments = (*PREDICT, tmp_path / "new.csv", "-o", "/dev/stdout")
    piped = python(*arguments)
    assert piped.returncode == 0 and "predicted_" in piped.stdout, piped.stderr
    (tmp_path / "log").write_text("earlier\n")
    with (tmp_path / "log").open("a") as log:
        _files.write_text(f"/dev/fd/{log.fileno()}", "later\n")
    assert (tmp_path / "log").read_text() == "earlier\nlater\n"


def test_a_run_finishes_with_a_read_only_install_and_home(tmp_path):
    """Files stand where the folders would go, which stops root too."""
    shutil.copytree(ROOT / "convexsnn", tmp_path / "convexsnn", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "conf", tmp_path / "conf")
    shutil.copy(ROOT / "train.py", tmp_path)
    for package in tmp_path.glob("convexsnn/**/__init__.py"):
        (package.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME"), str(tmp_path / "home"))
    small = ("model.num_neurons=8", "data.grid=12", "trainer.max_epochs=1", "logger=wandb", "logger.mode=offline")
    done = python("train.py", *small, "output_dir=run", cwd=tmp_path, NUMBA_CACHE_DIR="", **nowhere)
    assert done.returncode == 0 and done.stderr.count("Set NUMBA_CACHE_DIR") == 1, done.stderr
    assert [record for record in read_offline_run(tmp_path / "run") if record.artifact.type == "model"]
