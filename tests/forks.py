"""Programs in processes of their own, without the seconds that a new one takes to import torch and Lightning.

A test of what a process imports, compiles or does on exit needs a new one, from ``helpers.python``.
"""

import multiprocessing
import os
import runpy
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from helpers import ROOT, clean_environment

# They are forks of a server, and not of the tests' process, where autograd may have threads that no fork survives.
CONTEXT = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
CONTEXT.set_forkserver_preload(["convexsnn.training.cli", "convexsnn.training.run", "convexsnn.kernels.cpu.backend"])
DDP = ("trainer=ddp", "trainer.accelerator=cpu")


def _as_main(arguments, cwd, environment, logs):
    if os.name == "posix":
        os.setsid()  # so that a test can signal it together with its children
    multiprocessing.set_start_method(None, force=True)  # for its own workers, as in a new process
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd)
    for number, name in enumerate(("stdout", "stderr"), start=1):
        os.dup2(os.open(logs / name, os.O_WRONLY | os.O_CREAT | os.O_APPEND), number)
        setattr(sys, name, os.fdopen(number, "w", buffering=1, encoding="utf-8"))
    sys.argv = arguments
    runpy.run_path(arguments[0], run_name="__main__")


class Script:
    """Starts as ``python script arguments`` would."""

    def __init__(self, *arguments, cwd=ROOT, **environment):
        self.arguments, self.logs = list(map(str, arguments)), tempfile.TemporaryDirectory()
        given = self.arguments, cwd, clean_environment(**environment), Path(self.logs.name)
        self.process = CONTEXT.Process(target=_as_main, args=given)
        self.process.start()

    def result(self, timeout=300):
        self.process.join(timeout)
        if self.process.is_alive():
            self.process.kill()
            raise subprocess.TimeoutExpired(self.arguments, timeout)
        with self.logs:
            said = [Path(self.logs.name, name).read_text(encoding="utf-8") for name in ("stdout", "stderr")]
        return subprocess.CompletedProcess(self.arguments, self.process.exitcode, *said)


def meeting_place():
    """The variables by which ranks find each other."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}


def train_on_two_ranks(folder, *options, cwd=ROOT):
    """Starts both, as a launcher does. Returns what they printed."""
    arguments = ROOT / "train.py", *options, *DDP, f"output_dir={folder}"
    world = {**meeting_place(), "WORLD_SIZE": "2"}
    ranks = [Script(*arguments, cwd=cwd, LOCAL_RANK=rank, **world) for rank in "01"]
    results = [rank.result() for rank in ranks]
    assert not any(done.returncode for done in results), [done.stderr for done in results]
    return "".join(done.stdout for done in results)
