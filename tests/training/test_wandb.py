"""Logging to wandb: offline, and online against a mock on loopback."""

import json
import os
import signal
import sys

import mock_wandb
import pytest
import wandb
from helpers import SMALL, command, python, read_offline_run, signal_at, train

import convexsnn as cs

KEY = "0123456789" * 4
LOGGED = (*SMALL, "logger=wandb", "logger.figures=0")


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """A fresh home and working folder, in which wandb knows of no server but the mock."""
    server = mock_wandb.Server()
    for name in [name for name in os.environ if name.startswith(("WANDB_", "XDG_", "NETRC"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("WANDB_BASE_URL", server.url)
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    monkeypatch.chdir(tmp_path)
    yield server
    wandb.teardown()
    server.shutdown()


def wandb_command(*arguments, **environment):
    done = python("-m", "wandb", *arguments, cwd=".", WANDB_ERROR_REPORTING="false", **environment)
    assert done.returncode == 0, done.stderr


def steps_logged(server):
    (rows,) = server.history.values()
    return [row["trainer/global_step"] for row in rows if "fit/rmse" in row]


@pytest.fixture(autouse=True)
def _no_final_figures(request):
    if "sweep" not in request.node.name:
        request.getfixturevalue("without_pictures")


@pytest.mark.parametrize("login", [".netrc", "_netrc", "--host"])
def test_every_login_that_wandb_knows_goes_online(login, server, tmp_path, monkeypatch):
    if login == "--host":
        wandb_command("login", "--host", server.url, KEY, WANDB_BASE_URL=server.url)
        assert server.url in (tmp_path / ".config/wandb/settings").read_text()
        monkeypatch.delenv("WANDB_BASE_URL")
    else:
        (tmp_path / login).write_text(f"machine {server.host}\n  login user\n  password {KEY}\n")
    train(tmp_path / "run", *LOGGED)
    assert f"api:{KEY}" in server.keys and steps_logged(server) == [0, 3, 6, 9] and server.exit_codes == [0]


@pytest.mark.parametrize("switch", ["wandb offline", "wandb disabled", "WANDB_MODE", "logger.mode"])
def test_a_run_that_is_told_to_stay_here_sends_nothing(switch, server, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    if switch.startswith("wandb"):
        wandb_command(switch.split()[1], WANDB_BASE_URL=server.url)
    if switch == "WANDB_MODE":
        monkeypatch.setenv(switch, "offline")
    train(tmp_path / "run", *LOGGED, *["logger.mode=offline"] * (switch == "logger.mode"))
    assert not server.keys and ("is disabled" if "disabled" in switch else "wandb sync") in capsys.readouterr().out


def test_without_a_login_a_terminal_gets_no_prompt(server, tmp_path, monkeypatch, capsys):
    class Terminal:
        def isatty(self):
            return True

        def __getattr__(self, name):
            pytest.fail(f"the terminal was asked for {name}")

    monkeypatch.setattr(sys, "stdin", Terminal())
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    train(tmp_path / "run", *LOGGED)
    assert not server.history and "wandb sync" in capsys.readouterr().out


def test_the_time_out_is_wandbs_own(server, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    monkeypatch.setenv("WANDB_INIT_TIMEOUT", "1")
    server.pause = 4
    train(tmp_path / "run", *LOGGED)
    assert "logged offline" in capsys.readouterr().out and read_offline_run(tmp_path / "run")


def test_a_clean_stop_is_no_failure_and_resuming_continues_the_run(server, tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    with signal_at(4, signal.SIGTERM), pytest.raises(SystemExit):
        train(tmp_path / "run", *LOGGED)
    command(f"resume={tmp_path / 'run'}", "trainer.max_epochs=4")
    assert steps_logged(server) == [0, 3, 6, 9, 12] and server.exit_codes == [0, 0]


def test_a_diverging_run_is_a_failure(server, tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    with pytest.raises(SystemExit, match="diverged"):
        train(tmp_path / "run", *LOGGED, "rule.lr=1e6")
    assert server.exit_codes == [1]


def test_a_sweep_logs_each_run_to_wandb_offline(tmp_path, capsys):
    command("--multirun", *SMALL, "seed=0,1", "logger=wandb", "logger.figures=1", f"output_dir={tmp_path / 'sweep'}")
    wandb.teardown()
    assert capsys.readouterr().out.count("wandb sync") == 2
    for seed in (0, 1):
        folder = tmp_path / "sweep" / str(seed)
        records = read_offline_run(folder)
        config = {item.key: json.loads(item.value_json) for record in records for item in record.run.config.update}
        items = [
            (item.key or item.nested_key[0], item.value_json) for record in records for item in record.history.item
        ]
        assert config["seed"] == seed and config["model"]["num_neurons"] == 8
        assert [name for name, _ in items].count("fit/rmse") == 4
        assert {"activity/neurons_used", "activity/neuron_use", "geometry/fit", "fit/learning"} <= dict(items).keys()
        assert float(dict(items)["test/rmse"]) == json.loads((folder / "metrics.json").read_text())["test/rmse"]
        assert [r.artifact.manifest.contents[0].path for r in records if r.artifact.type == "model"] == ["model.pt"]
        assert cs.load(folder / "model.pt").num_neurons == 8
