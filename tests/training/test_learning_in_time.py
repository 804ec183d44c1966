"""The experiments dynamics and efficient_coding."""

import signal

import numpy as np
import pytest
import scipy.signal
import torch
from helpers import ROOT, command, logged_keys, relative, signal_at, train, weights
from hydra import compose, initialize_config_dir
from scipy.integrate import solve_ivp

import convexsnn as cs
from convexsnn.training import experiments
from convexsnn.training.experiments.dynamics import choosing, fitting, systems

QUICK = {
    "dynamics": ("data.recordings=10", "data.windows=500", "model.num_pieces=20", "rule.feedback=100"),
    "efficient_coding": ("data.windows=8",),
}
BRIEF = "experiment=dynamics", "data.windows=1000", "trainer.max_epochs=4", "model.num_pieces=30", "model.jump=0.02"


@pytest.fixture(autouse=True)
def _brief_trials(monkeypatch):
    monkeypatch.setattr(choosing, "_WINDOWS", 60)


def duffing(items, steps, seed):
    """A force and a position from rest, with each sample from before its force acts."""
    u = scipy.signal.lfilter(*scipy.signal.butter(2, 0.06), np.random.default_rng(seed).normal(size=(items, steps)))
    y, z = np.zeros((items, steps)), np.zeros((2, items))
    for step in range(steps):
        y[:, step] = z[0]
        z[1] += 0.1 * (6 * u[:, step] - z[1] - z[0] - z[0] ** 3)
        z[0] += 0.1 * z[1]
    return 5 + 1e-3 * u[..., None], 300 + 1e2 * y[..., None]


@pytest.mark.parametrize("name", systems.SYSTEMS)
def test_the_systems_match_scipy(name):
    system, first = systems.SYSTEMS[name], np.ones((1, len(systems.SYSTEMS[name].names)))
    wanted = solve_ivp(lambda _, z: system.flow(z, [0.7]), (0, 300 * system.dt), first[0], rtol=1e-10, atol=1e-10).y
    assert systems.trajectories(system, first, np.full((300, 1, 1), 0.7))[-1, 0] == pytest.approx(wanted[:, -1], 1e-5)


@pytest.mark.parametrize("noise", [0, 0.5])
def test_the_pace_of_a_sine(noise):
    y = 1e200 * (9 + (0.02 * torch.arange(5000).double()).sin()[:, None, None] + noise * torch.randn(5000, 3, 1))
    assert fitting.pace_of(y) == pytest.approx(0.02, rel=0.1)


def test_the_van_der_pol_oscillator_is_learned(tmp_path):
    metrics = train(tmp_path, "experiment=dynamics", "data.recordings=60", "trainer.max_epochs=3", "rule.feedback=200")
    assert metrics["test/relative_error"] < 0.05 and metrics["test/linear_relative_error"] > 0.5
    assert {path.stem for path in tmp_path.glob("figures/*")} == {"curves", "trajectories", "phase_portraits"}


def test_a_hidden_state_is_found_and_the_model_is_in_the_users_units(tmp_path):
    u, y = duffing(12, 600, seed=0)
    np.savez(tmp_path / "mine.npz", u=u, y=y[..., 0], dt=1e-7)
    metrics = train(tmp_path / "run", *BRIEF, f"data.path={tmp_path / 'mine.npz'}")
    assert metrics["test/rmse"] < metrics["test/linear_rmse"] / 3
    model, (u, y) = cs.load(tmp_path / "run/model.pt"), (torch.tensor(v).transpose(0, 1) for v in duffing(3, 300, 1))
    whole, _ = model(u)
    assert model.outputs.order > 1 and whole.dtype == torch.float64 and relative(whole - 300, y - 300) < 0.1
    torch.testing.assert_close(model(u[100:], model(u[:100])[1])[0], whole[100:], rtol=0, atol=3)
    assert relative(model(u[100:], model.state_after(u[:100], y[:100]))[0] - 300, y[100:] - 300) < 0.1


def test_one_long_recording_in_a_table(tmp_path):
    u, y = duffing(1, 5000, seed=0)
    rows = np.column_stack([0.1 * np.arange(5000), u[0], y[0]])
    np.savetxt(tmp_path / "log.csv", rows, delimiter=";", header="time;force;position", comments="")
    columns = "data.inputs=force", "data.target=position", "data.dt=0.1", "data.order=2", "data.memory=0"
    metrics = train(tmp_path / "run", *BRIEF, f"data.path={tmp_path / 'log.csv'}", *columns)
    assert metrics["test/relative_error"] < metrics["test/linear_relative_error"] / 3


Y = np.random.default_rng(0).normal(size=(2, 300, 1)).cumsum(1)
GAP = np.where(np.arange(300)[:, None] == 17, np.nan, Y)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"u": Y, "y": Y}, "give data.dt"),
        ({"u": Y, "y": Y, "dt": [1, 2]}, "dt must be one number"),
        ({"u": Y, "y": Y, "dt": 0}, "dt must be finite and positive"),
        ({"u": Y, "z": Y, "dt": 1}, "must hold the array y"),
        ({"U": Y, "y": Y, "dt": 1}, "holds U, but no u"),
        ({"u": Y[:, 1:], "y": Y, "dt": 1}, "same items and samples"),
        ({"u": Y[..., 0], "y": Y[..., 0], "dt": 1}, r"use u\[:, :, None\]"),
        ({"y": Y.swapaxes(0, 1).repeat(20, 1) * np.tile([1, -1], 20)[:, None], "dt": 1}, "time seems to come first"),
        ({"u": Y, "y": GAP, "dt": 1}, "item 0 at sample 17. A recording must have no gaps"),
        ({"y": Y, "t": np.r_[:100, 105:305], "dt": 1}, "from 99 to 105"),
        ({"y": Y[:, :100], "dt": 1}, "too few"),
        ({"y": 0 * Y, "dt": 1}, "never change"),
        ({"y": Y.astype(complex), "dt": 1}, "real numbers"),
    ],
)
def test_a_file_that_cannot_be_learned_from_is_explained(arrays, message, tmp_path):
    np.savez(tmp_path / "mine.npz", **arrays)
    with pytest.raises(SystemExit, match=message):
        train(tmp_path / "run", "experiment=dynamics", f"data.path={tmp_path / 'mine.npz'}")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("header", "row", "keys", "message"),
    [
        ("n,a,b", "40,1,", ("data.target=b", "data.dt=1"), "row 42, column 'b' is empty.*no gaps"),
        ("n,a,b", "", ("data.target=b", "data.dt=1"), "missing after row 41"),
        ("Time (s),a,b", None, ("data.target=b", "data.dt=1"), "from 39 to 41"),
        ("n,a,b", None, ("data.target=b",), "give data.dt"),
        ("n,a,b", None, ("data.dt=1",), "data.target must name a column"),
        ("n,a,b", None, ("data.target=[b, a]", "data.dt=1"), "twice"),
    ],
)
def test_so_is_a_table(header, row, keys, message, tmp_path):
    rows = [f"{k},{k % 3},{k % 7}" if k != 40 else row for k in range(300)]
    (tmp_path / "log.csv").write_text("\n".join([header, *(line for line in rows if line is not None)]))
    with pytest.raises(SystemExit, match=message):
        train(tmp_path / "run", "experiment=dynamics", f"data.path={tmp_path / 'log.csv'}", "data.inputs=a", *keys)


def test_the_learned_code_is_nearly_as_good_as_the_derived_one(tmp_path):
    metrics = train(tmp_path, "experiment=efficient_coding", "trainer.max_epochs=10")
    assert metrics["test/error_ratio"] < 1.3 and metrics["test/weight_distance"] < 0.2
    assert metrics["test/mean_rate"] <= metrics["test/derived_mean_rate"] < 1.02 * metrics["test/mean_rate"]
    assert metrics["test/untrained_mean_rate"] > 1.5 * metrics["test/mean_rate"]
    assert metrics["test/untrained_relative_error"] > 2 * metrics["test/relative_error"]


def test_it_codes_a_users_fast_and_correlated_signals(tmp_path):
    def signals(seed):
        sources = scipy.signal.lfilter([1], [1, -1.6, 0.7], np.random.default_rng(seed).normal(size=(3000, 2)), axis=0)
        return 1e3 + sources @ np.array([[1, 0.9, 50, 0], [0, 0.3, -20, 0]])

    np.savez(tmp_path / "mine.npz", x=signals(0))
    train(
        tmp_path / "run", "experiment=efficient_coding", f"data.path={tmp_path / 'mine.npz'}", "trainer.max_epochs=10"
    )
    x = torch.tensor(signals(1)).float()[:, None]
    assert relative(cs.load(tmp_path / "run/model.pt")(x)[0] - 1e3, x - 1e3) < 0.1


@pytest.mark.parametrize("name", QUICK)
def test_they_resume_exactly_and_log_to_wandb(name, tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "offline")
    options = f"experiment={name}", *QUICK[name], "trainer.max_epochs=2"
    wanted = train(tmp_path / "whole", *options, "logger=wandb")
    assert {"rates/rule_lr", "fit/loss", "test/relative_error"} <= set(logged_keys(tmp_path / "whole"))
    with signal_at(2, signal.SIGTERM), pytest.raises(SystemExit):
        command(*options, f"output_dir={tmp_path / 'cut'}", "trainer.progress_bar=false")
    assert train(tmp_path / "cut", f"resume={tmp_path / 'cut'}") == wanted
    torch.testing.assert_close(weights(tmp_path / "cut"), weights(tmp_path / "whole"), rtol=0, atol=0)


@pytest.mark.parametrize("name", QUICK)
def test_their_models_can_be_wrapped_for_ddp(name, tmp_path):
    """It refuses a model of which no parameter wants a gradient. The rules' own tests have two ranks."""
    with initialize_config_dir(str(ROOT / "conf"), version_base=None):
        experiment = experiments.build(compose("config", [f"experiment={name}", *QUICK[name]]))
    torch.distributed.init_process_group("gloo", init_method=f"file://{tmp_path / 'store'}", rank=0, world_size=1)
    try:
        assert torch.nn.parallel.DistributedDataParallel(experiment.model).module is experiment.model
    finally:
        torch.distributed.destroy_process_group()
