"""A user's own experiment, from a folder outside the package."""

import json
import shutil
import signal
import sys

import pytest
import torch
from helpers import ROOT, command, logged_keys, python, signal_at, weights

import convexsnn as cs

OWN = ("--config-dir", "conf", "experiment=own")
SHORT = ("data.samples=300", "trainer.max_epochs=3")
MORE = """
import torch
import convexsnn as cs
from convexsnn.training import Experiment
from own import Rings


class Mixed(Rings):
    def __init__(self, cfg):
        super().__init__(cfg)
        self.model = torch.nn.Sequential(cs.ConvexSNN(2, 1, 12), torch.nn.Linear(1, 1), torch.nn.Softplus())

    def local_rule(self, schedule):
        return cs.BoundaryRule(self.model[0], lambda step: 0.5 * schedule.factor(step))

    def loss(self, x, target):
        hidden = self.rule.observe(x, target) if self.model.training else self.model[0](x)
        return (self.model[1:](hidden) - target).square().mean()


class Modelless(Experiment):
    pass


class Lossless(Rings):
    loss = Experiment.loss


class Rowless(Rings):
    def __init__(self, cfg):
        super().__init__(cfg)
        self.x = self.target = torch.empty(0)


class Loading(Rowless):
    def train_dataloader(self):
        return [torch.ones(3, 2)]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "examples/own_experiment", tmp_path / "mine")
    (folder / "more.py").write_text(MORE)
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield folder
    for name in ("own", "more"):
        sys.modules.pop(name, None)


def own(folder, *arguments):
    command(*OWN, f"output_dir={folder}", "trainer.progress_bar=false", *arguments)
    return json.loads((folder / "metrics.json").read_text())


def test_the_example_learns_and_saves_its_model(tmp_path):
    assert own(tmp_path / "run")["test/rmse"] < 0.1 and (tmp_path / "run/figures/rings.png").is_file()
    assert cs.load(tmp_path / "run/model.pt")(torch.tensor([1.2, -0.5])).item() == pytest.approx(1.3, abs=0.15)


@pytest.fixture
def site(tmp_path):
    """A folder with the package installed from its wheel."""
    built = python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path)
    assert built.returncode == 0, built.stderr
    python("-m", "pip", "install", "--no-deps", "--no-index", "--target", tmp_path / "site", *tmp_path.glob("*.whl"))
    return tmp_path / "site"


def test_it_resumes_exactly_but_only_if_the_command_names_its_code(tmp_path):
    whole = own(tmp_path / "whole", *SHORT)
    with signal_at(4, signal.SIGTERM), pytest.raises(SystemExit):
        own(tmp_path / "cut", *SHORT)
    with pytest.raises(SystemExit, match="same --config-dir and experiment="):
        command(f"resume={tmp_path / 'cut'}")
    assert own(tmp_path / "cut", f"resume={tmp_path / 'cut'}") == whole
    torch.testing.assert_close(weights(tmp_path / "cut"), weights(tmp_path / "whole"), rtol=0, atol=0)


@pytest.mark.parametrize("place", ["_target_", "model", "data", "callbacks", "loggers"])
def test_a_checkpoint_never_chooses_code(place, folder, tmp_path):
    (folder / "trap.py").write_text("open('sprung', 'w')\n")
    own(tmp_path / "run", *SHORT)
    path = tmp_path / "run/checkpoints/last.ckpt"
    saved, trap = torch.load(path, weights_only=True), {"_target_": "trap.Trap"}
    if place == "_target_":
        saved["config"].update(trap)
    else:
        saved["config"][place]["part"] = [trap] if place == "data" else trap
    torch.save(saved, path)
    if place in ("callbacks", "loggers"):
        own(tmp_path / "run", f"resume={tmp_path / 'run'}", "trainer.max_epochs=4")
    else:
        with pytest.raises(SystemExit, match="may not choose code"):
            own(tmp_path / "run", f"resume={tmp_path / 'run'}")
    assert not (folder / "sprung").exists()


def test_a_section_that_only_begins_like_callbacks_chooses_no_code(folder, tmp_path):
    own(tmp_path / "run", *SHORT)
    path = tmp_path / "run/checkpoints/last.ckpt"
    saved = torch.load(path, weights_only=True)
    saved["config"]["callbacks_extra"] = {"_target_": "trap.Trap"}
    torch.save(saved, path)
    with pytest.raises(SystemExit, match="may not choose code"):
        own(tmp_path / "run", f"resume={tmp_path / 'run'}")


def test_a_rule_beside_gradients_runs_from_a_wheel_under_ddp_and_wandb(folder, site, tmp_path):
    options = (*SHORT, "_target_=more.Mixed")
    own(tmp_path / "one", *options)
    ddp = ("trainer=ddp", "trainer.accelerator=cpu", "logger=wandb", "logger.mode=offline")
    environment = {"HOME": str(tmp_path), "PYTHONPATH": str(site), "NUMBA_CACHE_DIR": ""}
    done = python(site / "bin/convexsnn-train", *OWN, *options, *ddp, "output_dir=two", cwd=folder, **environment)
    assert done.returncode == 0 and "state_dict.pt" in done.stderr, done.stderr
    assert list(site.glob("convexsnn/kernels/convex/cpu/__pycache__/*.nbi"))  # so it was the wheel's code that ran
    torch.testing.assert_close(weights(folder / "two"), weights(tmp_path / "one"), rtol=0, atol=1e-4)
    assert torch.load(folder / "two/state_dict.pt", weights_only=True).keys() == weights(folder / "two").keys()
    assert logged_keys(folder / "two").count("fit/rmse") == 4


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("_target_=nowhere.Rings", "No module named 'nowhere'"),
        ("_target_=own.draw", "must be a subclass of"),
        ("_target_=more.Modelless", "must set self.model"),
        ("_target_=more.Lossless", "Lossless must define loss"),
        ("+model.num_neuron=3", "Did you mean model.num_neurons?"),
    ],
)
def test_mistakes_are_named_before_any_work(argument, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        own(tmp_path / "run", argument)
    assert not (tmp_path / "run").exists()


def test_a_users_file_cannot_add_keys_that_the_loop_ignores(folder, tmp_path):
    with (folder / "conf/experiment/own.yaml").open("a") as file:
        file.write("  precison: 64\n")
    with pytest.raises(SystemExit, match="Did you mean trainer.precision?"):
        own(tmp_path / "run")


def test_an_experiment_that_means_to_train_and_has_no_rows_is_told(capsys):
    with pytest.raises(SystemExit, match="Loading would train nothing.*train_dataloader"):
        command(*OWN, *SHORT, "_target_=more.Loading")
    command(*OWN, *SHORT, "_target_=more.Rowless")
    assert "Rowless has a loss but no x, so nothing was trained" in capsys.readouterr().err
