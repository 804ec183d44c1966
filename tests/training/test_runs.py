"""The training command: its files, its errors, and what it survives."""

import argparse
import json
import signal

import pytest
import torch
import yaml
from forks import train_on_two_ranks
from helpers import ROOT, SMALL, command, signal_at, train, weights

import convexsnn as cs

pytestmark = pytest.mark.usefixtures("without_pictures")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("experiment=nope", "paraboloid"),
        ("model.nuerons=3", "nuerons"),
        ("+trainer.precision=nonsense", "trainer.precision must be one of"),
        ("+trainer.deterministic=true", "Nothing reads trainer.deterministic"),
        ("++model.num_neuron=3", "Did you mean model.num_neurons?"),
        ("+rule.weight_decay=0.1", "Nothing reads rule.weight_decay"),
        ("+model.gradient=surrogate", "Nothing reads model.gradient"),
        ("+logger.project=mine", "Nothing reads logger.project"),
        ("+epochs=3", "Nothing reads epochs"),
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
    whole = train(tmp_path / "whole", *SMALL, options)
    with signal_at(step, number), pytest.raises(SystemExit) as stop:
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
    assert train_on_two_ranks(tmp_path / "two", *options).count("figures are in") == 1
    torch.testing.assert_close(weights(tmp_path / "two"), weights(tmp_path / "one"), rtol=0, atol=1e-4)


def test_the_sweep_file_names_real_keys(tmp_path):
    sweep = yaml.safe_load((ROOT / "sweeps/paraboloid.yaml").read_text())
    chosen = [
        f"{key}={choice['values'][0] if 'values' in choice else choice['min']}"
        for key, choice in sweep["parameters"].items()
    ]
    train(tmp_path, *chosen, *SMALL)
    assert sweep["metric"]["name"] in (tmp_path / "curves.csv").read_text()


def test_keys_that_are_read_may_be_added(tmp_path):
    train(tmp_path, *SMALL, "+model.inhibitory=false", "+width=5", "model.num_neurons=${width}")
    layer = cs.load(tmp_path / "model.pt")
    assert not layer.inhibitory and layer.num_neurons == 5


def test_a_run_that_holds_an_unread_key_resumes_but_takes_no_other(tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("convexsnn.training.keys.check", lambda *_, **__: None)
        train(tmp_path, *SMALL, "+note=mine")
    with pytest.raises(SystemExit, match="Nothing reads trainer.precison"):
        command(f"resume={tmp_path}", "+trainer.precison=16")
    command(f"resume={tmp_path}", "trainer.max_epochs=4")
    assert len((tmp_path / "curves.csv").read_text().splitlines()) == 1 + 5


def test_the_command_starts_where_argparse_checks_each_help(monkeypatch, capsys):
    add_argument = argparse.ArgumentParser.add_argument

    def as_in_python_3_14(parser, *names, **options):
        if options.get("help") and "%" in options["help"]:  # a TypeError, unless it is a string
            options["help"] % {"default": None, "prog": ""}
        return add_argument(parser, *names, **options)

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", as_in_python_3_14)
    command("--cfg", "job")
    assert "num_neurons" in capsys.readouterr().out and argparse.ArgumentParser.add_argument is as_in_python_3_14
