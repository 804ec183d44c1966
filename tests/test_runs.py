"""The training command: its files, its errors, and what it survives."""

import json
import os
import signal

import pytest
import torch
import yaml
from helpers import ROOT, command, python, train

import convexsnn as cs
from convexsnn.training.learner import Learner

SMALL = ("model.num_neurons=8", "data.grid=12", "data.batch_size=50", "trainer.max_epochs=3")


@pytest.fixture(autouse=True)
def _quick_figures(monkeypatch):
    from convexsnn.training.experiments.paraboloid import Paraboloid

    if "wandb" not in os.environ["PYTEST_CURRENT_TEST"]:
        monkeypatch.setattr(Paraboloid, "progress_figures", lambda _: {})


def weights(folder):
    return torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["state_dict"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("experiment=nope", "paraboloid"),
        ("model.nuerons=3", "nuerons"),
        ("model.dt=0.6", "leak · dt"),
        ("model.duration=-1", "duration"),
        ("model.num_neurons=0", "model.num_neurons"),
        ("rule.lr=fast", "rule.lr"),
        ("rule=stdp", "rule, for experiment=paraboloid"),
        ("seed=-1", "seed"),
        ("experiment=table", "data.path"),
        ("resume=nowhere", "must be a run's folder"),
        pytest.param("trainer=gpu", "CUDA", marks=pytest.mark.skipif(torch.cuda.is_available(), reason="has a GPU")),
    ],
)
def test_bad_settings_stop_before_any_work(arguments, message, tmp_path, capsys):
    with pytest.raises(SystemExit) as stop:
        train(tmp_path / "run", arguments)
    said = f"{stop.value.code}{capsys.readouterr().err}"
    assert stop.value.code and message in said and "Traceback" not in said and not (tmp_path / "run").exists()


def test_a_run_is_seeded_and_never_overwritten_unasked(tmp_path):
    first, before = train(tmp_path, *SMALL), (tmp_path / "model.pt").read_bytes()
    with pytest.raises(SystemExit, match="already holds a run"):
        train(tmp_path, *SMALL, "seed=1")
    assert (tmp_path / "model.pt").read_bytes() == before
    assert train(tmp_path, *SMALL, "seed=1", "overwrite=true") != first == train(tmp_path / "again", *SMALL)


@pytest.mark.parametrize(
    ("number", "step", "options"),
    [(signal.SIGINT, 2, "model.noise=0.05"), (signal.SIGTERM, 3, "rule=implicit"), (signal.SIGTERM, 5, "rule=paper")],
)
def test_a_signal_leaves_a_checkpoint_that_resumes_to_the_same_weights(number, step, options, tmp_path):
    whole, original = train(tmp_path / "whole", *SMALL, options), Learner.training_step

    def interrupted(self, batch):
        if batch[0] == step:
            signal.raise_signal(number)
        original(self, batch)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(Learner, "training_step", interrupted)
        train(tmp_path / "cut", *SMALL, options)
    assert stop.value.code == 128 + number and not (tmp_path / "cut/model.pt").exists()
    with pytest.raises(SystemExit, match="seed cannot change"):
        command(f"resume={tmp_path / 'cut'}", "seed=4")
    command(f"resume={tmp_path / 'cut'}")
    torch.testing.assert_close(weights(tmp_path / "cut"), weights(tmp_path / "whole"), rtol=0, atol=0)
    assert json.loads((tmp_path / "cut/metrics.json").read_text()) == whole


def test_a_damaged_checkpoint_gets_a_clear_error(tmp_path):
    train(tmp_path, *SMALL)
    path = tmp_path / "checkpoints/last.ckpt"
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(SystemExit, match="truncated"):
        command(f"resume={tmp_path}")


@pytest.mark.parametrize("rule", ["balanced", "implicit"])
def test_a_diverging_run_says_so_and_keeps_its_checkpoint(rule, tmp_path):
    with pytest.raises(SystemExit, match="diverged at step .* lower rule.lr"):
        train(tmp_path, *SMALL, f"rule={rule}", "rule.lr=1e6")
    assert all(value.isfinite().all() for value in weights(tmp_path).values()) and not (tmp_path / "model.pt").exists()


@pytest.mark.parametrize(
    "options",
    [
        (*SMALL, "data.grid=11", "model.noise=0.05"),
        ("experiment=geometry", "data.samples=301", "trainer.max_epochs=3", "rule.lr=0.003"),
    ],
    ids=["boundary rule", "STDP and gradients"],
)
def test_two_processes_match_one(options, tmp_path):
    train(tmp_path / "one", *options)
    done = python("train.py", *options, "trainer=ddp", "trainer.accelerator=cpu", f"output_dir={tmp_path / 'two'}")
    assert done.returncode == 0 and done.stdout.count("figures are in") == 1, done.stderr
    torch.testing.assert_close(weights(tmp_path / "two"), weights(tmp_path / "one"), rtol=0, atol=1e-4)


def read_offline_run(folder):
    """The records of wandb's log, which has LevelDB's framing."""
    from wandb.proto.wandb_internal_pb2 import Record

    (path,) = folder.glob("wandb/offline-run-*/run-*.wandb")
    data, at, parts, records = path.read_bytes(), 7, b"", []
    while at + 7 <= len(data):
        size, kind = int.from_bytes(data[at + 4 : at + 6], "little"), data[at + 6]
        parts, at = parts + data[at + 7 : at + 7 + size], at + 7 + size
        at += -at % 32768 if -at % 32768 < 7 else 0
        if kind in (1, 4):
            records, parts = [*records, Record.FromString(parts)], b""
    return records


def test_a_sweep_logs_each_run_to_wandb_offline(tmp_path, monkeypatch, capsys):
    import wandb

    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        monkeypatch.delenv(name)
    for name in ("HOME", "WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_CONFIG_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("NETRC", str(tmp_path / "none"))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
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
        assert [name for name, _ in items].count("fit/rmse") == 3
        assert {"activity/neurons_used", "activity/neuron_use", "geometry/fit"} <= dict(items).keys()
        assert float(dict(items)["test/rmse"]) == json.loads((folder / "metrics.json").read_text())["test/rmse"]
        assert [r.artifact.manifest.contents[0].path for r in records if r.artifact.type == "model"] == ["model.pt"]
        assert cs.load(folder / "model.pt").num_neurons == 8


def test_the_sweep_file_names_real_keys(tmp_path):
    sweep = yaml.safe_load((ROOT / "sweeps/paraboloid.yaml").read_text())
    chosen = [
        f"{key}={choice['values'][0] if 'values' in choice else choice['min']}"
        for key, choice in sweep["parameters"].items()
    ]
    train(tmp_path, *chosen, *SMALL)
    assert sweep["metric"]["name"] in (tmp_path / "curves.csv").read_text()
