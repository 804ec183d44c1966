"""What a run logs beside its curves, and the callback that does some of it for any model."""

import json
import signal

import lightning
import pandas as pd
import pytest
import torch
from helpers import SMALL, command, read_offline_run, signal_at, train, weights
from lightning.pytorch.loggers import CSVLogger
from PIL import Image

import convexsnn as cs
from convexsnn.training import SpikingActivity
from convexsnn.training.dashboard import Dashboard
from convexsnn.training.experiments.paraboloid import Paraboloid


def logged(folder, name):
    rows = pd.concat(pd.read_csv(path) for path in sorted(folder.glob("**/metrics.csv")))
    return dict(rows[["step", name]].dropna().to_numpy().tolist())


@pytest.mark.as_users_get_them
def test_the_curves_begin_with_the_untrained_model_and_are_drawn(tmp_path, monkeypatch):
    monkeypatch.setattr(Dashboard, "__init__", lambda *_: pytest.fail("there is no logger"))
    train(tmp_path / "untrained", *SMALL, "trainer.max_epochs=0")
    train(tmp_path / "run", *SMALL)
    curves = pd.read_csv(tmp_path / "run/curves.csv")
    untrained = json.loads((tmp_path / "untrained/metrics.json").read_text())["test/rmse"]
    assert curves["step"].tolist() == [0, 3, 6, 9] and curves.notna().all(axis=None)
    assert curves["fit/rmse"][0] == pytest.approx(untrained, rel=0.05) and untrained > 2 * curves["fit/rmse"][1]
    assert "activity/active_per_input" not in curves
    with Image.open(tmp_path / "run/figures/curves.png") as figure:
        assert figure.width > 500


@pytest.mark.usefixtures("without_pictures")
def test_a_validation_that_needs_a_step_first_costs_only_that_point(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Paraboloid, "validate", lambda self: {"fit/rmse": 1 / self.rule.steps})
    train(tmp_path, *SMALL)
    assert pd.read_csv(tmp_path / "curves.csv")["step"].tolist() == [3, 6, 9]
    assert "no point at step 0" in capsys.readouterr().err


@pytest.mark.usefixtures("without_pictures")
def test_rates_and_updates_are_those_of_the_step_and_logging_changes_no_weight(tmp_path):
    options = (*SMALL, "model.noise=0.05", "rule.lr=0.9", "rule.drift=0.09", "rule.drift_until=0.5")
    options += ("rule.schedule=linear",)
    train(tmp_path / "alone", *options)
    with signal_at(7, signal.SIGTERM), pytest.raises(SystemExit):
        train(tmp_path / "run", *options, "logger=csv")
    before = weights(tmp_path / "run")
    command(f"resume={tmp_path / 'run'}")
    after = weights(tmp_path / "run")
    torch.testing.assert_close(after, weights(tmp_path / "alone"), rtol=0, atol=0)
    assert logged(tmp_path / "run", "rates/rule_lr") == pytest.approx({0: 0.9, 3: 0.7, 6: 0.4, 9: 0.1})
    assert logged(tmp_path / "run", "rates/rule_drift") == pytest.approx({0: 0.09, 3: 0.07, 6: 0, 9: 0})
    step = torch.cat([(after[name] - before[name]).flatten() for name in ("forward_weight", "threshold")])
    assert logged(tmp_path / "run", "update/size")[9] == pytest.approx(step.norm().item(), rel=1e-4)
    assert list(logged(tmp_path / "run", "spikes/layer/dead_share")) == [0, 3, 6, 9]


def test_the_animation_of_a_resumed_run_is_that_of_an_unbroken_one(tmp_path):
    train(tmp_path / "whole", *SMALL)
    with signal_at(4, signal.SIGTERM), pytest.raises(SystemExit):
        train(tmp_path / "cut", *SMALL)
    for _ in range(2):  # the second time it has no step left to take
        command(f"resume={tmp_path / 'cut'}")
        assert (tmp_path / "cut/figures/learning.gif").read_bytes() == (
            tmp_path / "whole/figures/learning.gif"
        ).read_bytes()
    with Image.open(tmp_path / "whole/figures/learning.gif") as animation:
        assert animation.n_frames == 10


def test_wandb_gets_histograms_rasters_and_each_curves_best_end(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    short = ("experiment=pixel_classifier", "model.num_neurons=40", "trainer.max_epochs=50", "data.test_stimuli=1")
    train(tmp_path / "run", *short, "data.test_dt=0.001", "logger=wandb", "logger.mode=offline", "logger.figures=1")
    records = read_offline_run(tmp_path / "run")
    items = {(item.key, *item.nested_key)[not item.key :]: item.value_json for r in records for item in r.history.item}
    for name in ("weights/threshold", "weights/forward_weight", "spikes/layer/firing_rates"):
        assert sum(json.loads(items[name, "values"])) in (40, 120)
    assert ("activity/raster", "_type") in items and ("geometry/largest_region",) not in items
    assert 0.2 < float(items["activity/cv",]) < 2 and float(items["activity/balance",]) == pytest.approx(1, abs=0.1)
    marks = {record.metric.name: record.metric.summary for record in records if record.HasField("metric")}
    assert marks["fit/rmse"].min and marks["fit/rmse"].last and not marks["fit/rmse"].max
    assert marks["fit/accuracy"].max and marks["fit/accuracy"].last and not marks["fit/accuracy"].min


class Own(lightning.LightningModule):
    """In each layer some neurons fire at a rate that is known, and the others never do."""

    def __init__(self):
        super().__init__()
        self.steps = cs.LIF.from_weights(torch.tensor([[5.0], [5.0], [-5.0], [0.0]]))
        self.convex = cs.ConvexSNN.from_weights([[1.0], [-1.0]], [[1.0], [1.0]], [0.0, 0.0])
        self.dale = cs.DaleSNN(1, 1, 2, 2)
        self.readout = cs.Readout(4, 1)

    def training_step(self, x, _):
        spikes = self.steps.simulate(x.expand(10, -1, -1)).spikes
        return self.readout(spikes)[0].sum() + self.convex.trial(x).readout.sum() + self.dale(x).sum()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.0)


def test_the_callback_counts_the_spikes_of_a_users_own_module(tmp_path):
    module, x = Own(), torch.ones(3, 1)
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    callbacks = [SpikingActivity(every_n_steps=4, batches=2)]
    trainer = lightning.Trainer(
        max_steps=9, logger=CSVLogger(tmp_path), callbacks=callbacks, accelerator="cpu", **quiet
    )
    trainer.fit(module, torch.utils.data.DataLoader(x, batch_size=3))
    assert logged(tmp_path, "spikes/steps/per_item") == {0: 20, 4: 20, 8: 20}
    assert logged(tmp_path, "spikes/steps/dead_share")[8] == logged(tmp_path, "spikes/convex/dead_share")[8] == 0.5
    for name in ("convex", "dale"):
        layer = getattr(module, name)
        spikes = layer.rates(x[0]).sum().item() * (layer.duration - layer.settle)
        assert logged(tmp_path, f"spikes/{name}/per_item")[4] == pytest.approx(spikes) and spikes > 0
    assert "spikes/readout/per_item" not in pd.read_csv(next(tmp_path.glob("**/metrics.csv")))
    assert not cs.layers.observing.is_observed(module.convex)


def test_it_sees_a_run_in_time_too():
    seen = []
    for layer in (cs.ConvexSNN(2, 2, 6), cs.DaleSNN(2, 1, 3, 3)):
        stop = cs.layers.observing.observe(layer, lambda rates, time: seen.append(rates * time))
        run = layer.simulate(3 * torch.randn(1, 4, 2).expand(500, -1, -1), record=["spikes"])
        stop()
        assert run.spikes.any() and torch.allclose(seen.pop(), run.spikes.sum(0), atol=1e-3)
