"""Runs with SLURM's variables and signals, and a stand-in for scontrol."""

import os
import signal

import pytest
import torch
from forks import DDP, Script, meeting_place
from helpers import ROOT, SMALL, command, signal_at, train, weights

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs SIGUSR1")
BATCH_SCRIPT = {
    "ENVIRONMENT": "BATCH",
    "SLURM_JOB_ID": "4711",
    "SLURM_JOB_NAME": "fit",
    "SLURM_NTASKS": "1",
    "SLURM_NNODES": "1",
    "SLURM_NODEID": "0",
    "SLURM_PROCID": "0",
    "SLURM_LOCALID": "0",
}
# A run that says how many processes it has, and whose last one gets SIGUSR1 at step 4 if the job is new.
TELLING = """
import os, signal
from convexsnn.training import cli, learner
step = learner.Learner.training_step
def telling(self, batch):
    if batch.step == 4 and self.global_rank == self.trainer.world_size - 1:
        print(f"processes={self.trainer.world_size}", flush=True)
        if "SLURM_RESTART_COUNT" not in os.environ:
            signal.raise_signal(signal.SIGUSR1)
    step(self, batch)
learner.Learner.training_step = telling
cli.main()
"""


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    torch.set_num_threads(1)
    train(folder, *SMALL)
    return weights(folder)


@pytest.fixture
def requests(unbroken, without_pictures, tmp_path, monkeypatch):
    """Makes this a batch job in an empty folder, and gives the file in which scontrol notes its calls."""
    scontrol = tmp_path / "bin/scontrol"
    scontrol.parent.mkdir()
    scontrol.write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/requests\n')
    scontrol.chmod(0o755)
    for name, value in {**BATCH_SCRIPT, "PATH": f"{scontrol.parent}:{os.environ['PATH']}"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "requests"


@pytest.mark.parametrize("where", [(), ("output_dir=runs/paraboloid/mine", "overwrite=true")], ids=["default", "named"])
def test_a_requeued_job_continues_its_own_run(where, requests, unbroken, tmp_path, monkeypatch):
    with signal_at(4, signal.SIGUSR1), pytest.raises(SystemExit) as stop:
        command(*SMALL, *where)
    assert stop.value.code == 128 + signal.SIGUSR1 and requests.read_text() == "requeue 4711\n"
    (folder,) = tmp_path.glob("runs/paraboloid/*")
    assert not list(tmp_path.rglob("hpc_ckpt*")) and not (folder / "model.pt").exists()

    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    with signal_at(0, signal.SIGTERM):  # which a run that began again would meet
        command(*SMALL, *where)
    assert list(tmp_path.glob("runs/paraboloid/*")) == [folder] and (folder / "model.pt").exists()
    torch.testing.assert_close(weights(folder), unbroken, rtol=0, atol=0)


def test_no_other_run_is_taken_over(requests, unbroken, tmp_path, monkeypatch):
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("left by another program")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    command(*SMALL, "seed=1")
    train(tmp_path / "mine", *SMALL)
    command(*SMALL)
    assert len(list(tmp_path.glob("runs/paraboloid/*"))) == 2
    torch.testing.assert_close(weights(tmp_path / "mine"), unbroken, rtol=0, atol=0)
    monkeypatch.setenv("SLURM_JOB_ID", "4712")
    with pytest.raises(SystemExit, match="already holds a run"):
        train(tmp_path / "mine", *SMALL)


def test_a_refused_requeue_says_how_to_go_on(requests, tmp_path, capsys):
    (tmp_path / "bin/scontrol").write_text("#!/bin/sh\necho not permitted >&2\nexit 1\n")
    with signal_at(4, signal.SIGUSR1), pytest.raises(SystemExit):
        command(*SMALL)
    said = capsys.readouterr().err
    assert "could not be requeued: not permitted" in said and "Continue with resume=" in said


def test_a_batch_script_with_four_tasks_runs_one_process(requests, unbroken, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    train(tmp_path / "run", *SMALL)
    torch.testing.assert_close(weights(tmp_path / "run"), unbroken, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("options", "advice"), [((), "add trainer=ddp"), ((*DDP, "trainer.devices=2"), "one task for each device")]
)
def test_tasks_that_do_not_fit_the_run_are_refused(options, advice, requests, tmp_path, monkeypatch):
    for name, value in {"SLURM_NTASKS": "4", "SLURM_STEP_ID": "0", "SLURM_PROCID": "3"}.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(SystemExit, match=advice):
        train(tmp_path / "run", *SMALL, *options)


def srun(folder, tasks, **more):
    (folder / "telling.py").write_text(TELLING)
    job = {**BATCH_SCRIPT, **meeting_place(), **more, "SLURM_NTASKS": str(tasks), "SLURM_STEP_ID": "0"}

    def task(rank):
        own = {"SLURM_PROCID": str(rank), "SLURM_LOCALID": str(rank), "PYTHONPATH": str(ROOT)}
        return Script("telling.py", *SMALL, *DDP, cwd=folder, **job | own)

    started = [task(rank) for rank in range(tasks)]
    return [script.result() for script in started]


def test_one_task_starts_two_processes_and_two_tasks_finish_their_run(requests, unbroken, tmp_path):
    (cut,) = srun(tmp_path, tasks=1)
    assert "processes=2" in cut.stdout and requests.read_text() == "requeue 4711\n", cut.stderr
    whole = srun(tmp_path, tasks=2, SLURM_RESTART_COUNT="1")
    assert not any(done.returncode or "processes=" in done.stdout for done in whole), whole[0].stderr
    assert sum(done.stdout.count("figures are in") for done in whole) == 1
    (folder,) = tmp_path.glob("runs/paraboloid/*")
    torch.testing.assert_close(weights(folder), unbroken, rtol=0, atol=1e-4)
