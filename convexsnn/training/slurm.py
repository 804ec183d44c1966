"""Runs under SLURM: who starts the processes, and how a requeued job finds its own run."""

import contextlib
import json
import os
import signal
import subprocess
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

from convexsnn import _files

_NOTE = "slurm.json"


def job() -> str | None:
    """The job's name for ``scontrol``, or None outside SLURM."""
    if "SLURM_ARRAY_JOB_ID" in os.environ and "SLURM_ARRAY_TASK_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID")


def started_tasks() -> int:
    """How many copies of this command SLURM has started. A batch script or a shell is one, whatever it asked for."""
    if "SLURM_PROCID" not in os.environ or os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive"):
        return 1
    by_srun = "SLURM_STEP_ID" in os.environ
    # Other launchers announce their tasks by setting the variables that Lightning reads.
    announced = "SLURM_NTASKS_PER_NODE" in os.environ and os.environ.get("ENVIRONMENT") != "BATCH"
    return int(os.environ.get("SLURM_NTASKS", "1")) if by_srun or announced else 1


def note_run(folder: Path, command: list[str]) -> None:
    """Mark ``folder`` as this job's run of ``command``."""
    if job() is not None:
        _files.write_text(folder / _NOTE, json.dumps({"job": job(), "command": command}) + "\n")


def own_run(folders: Iterable[Path], command: list[str]) -> Path | None:
    """The folder in which this job ran ``command`` before it was requeued."""
    if job() is None or os.environ.get("SLURM_RESTART_COUNT", "0") == "0":
        return None
    for folder in sorted(folders, reverse=True):
        with contextlib.suppress(OSError, ValueError):
            if json.loads((folder / _NOTE).read_text()) == {"job": job(), "command": command}:
                return folder
    return None


@contextlib.contextmanager
def time_warning() -> Iterator[threading.Event]:
    """An event that is set by SIGUSR1, which ``sbatch --signal=USR1@...`` sends shortly before the time limit."""
    warned = threading.Event()
    if job() is None or threading.current_thread() is not threading.main_thread():
        yield warned
        return
    previous = signal.signal(signal.SIGUSR1, lambda *_: warned.set())
    try:
        yield warned
    finally:
        signal.signal(signal.SIGUSR1, previous)


def requeue() -> str:
    """Ask SLURM to run this job again, and say how that went."""
    try:
        done = subprocess.run(["scontrol", "requeue", str(job())], capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"Job {job()} could not be requeued: {error}"
    if done.returncode:
        return f"Job {job()} could not be requeued: {done.stderr.strip()}"
    return f"Job {job()} is requeued, and will continue this run."
