"""Lightning's callbacks, loggers and options, through the command."""

import csv
import signal
import sys

import pytest
import torch
from helpers import ROOT, SMALL, command, python, signal_at, train, weights

import convexsnn as cs

WATCH = "+callbacks.watch._target_=watch.Watch"
CALLBACKS = """
import lightning, torch

seen, lengths, dtypes = [], [], set()


class Watch(lightning.Callback):
    def __init__(self):
        self.epochs = 0

    def on_train_start(self, trainer, module):
        for part in module.modules():
            if isinstance(part, torch.nn.Linear):
                part.register_forward_hook(lambda part, x, y: dtypes.add((part.training, y.dtype)))

    def on_train_batch_end(self, trainer, module, *_):
        lengths.append(torch.nn.utils.get_total_norm([p.grad for p in module.parameters() if p.grad is not None]))

    def on_validation_end(self, trainer, module):
        self.epochs += 1
        rmse = trainer.callback_metrics["fit/rmse"].item()
        seen.append((self.epochs, trainer.current_epoch, trainer.global_step, rmse))

    def state_dict(self):
        return {"epochs": self.epochs}

    def load_state_dict(self, state):
        self.epochs = state["epochs"]


class Unsaveable(lightning.Callback):
    def state_dict(self):
        return {"me": self}
"""


@pytest.fixture(autouse=True)
def watch(request, tmp_path, monkeypatch):
    """Gives the user's module, once a run has imported it from the working folder."""
    from convexsnn.training.experiments.paraboloid import Paraboloid

    monkeypatch.setattr(Paraboloid, "test", lambda self: ({"test/rmse": self.validate()["fit/rmse"]}, {}))
    if "figures" not in request.node.name:
        request.getfixturevalue("without_pictures")
    (tmp_path / "watch.py").write_text(CALLBACKS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield lambda: sys.modules["watch"]
    sys.modules.pop("watch", None)


def column(path, name):
    with path.open() as file:
        return [float(row[name]) for row in csv.DictReader(file) if row[name]]


def test_a_callback_sees_the_curves_and_keeps_its_state_across_a_resume(watch, tmp_path):
    with signal_at(4, signal.SIGTERM), pytest.raises(SystemExit):
        train(tmp_path / "run", *SMALL, WATCH)
    command(f"resume={tmp_path / 'run'}", WATCH)
    counts, curve = [row[:3] for row in watch().seen], [row[3] for row in watch().seen]
    assert counts == [(1, 0, 3), (2, 1, 6), (3, 2, 9)]
    assert curve == pytest.approx(column(tmp_path / "run/curves.csv", "fit/rmse")[1:])


def test_a_state_that_is_no_plain_data_does_not_spoil_the_checkpoint(tmp_path, capsys):
    train(tmp_path / "run", *SMALL, "+callbacks.odd._target_=watch.Unsaveable")
    command(f"resume={tmp_path / 'run'}", "trainer.max_epochs=4")
    said = capsys.readouterr().err
    assert said.count("is not saved") == 1 and "goes on without callbacks.odd" in said


def test_lightnings_own_callbacks_and_another_logger(tmp_path):
    def entry(name, kind, **options):
        settings = ",".join(f"{key}:{value}" for key, value in options.items())
        return f"+{name}={{_target_:lightning.pytorch.{kind},{settings}}}"

    stop = entry("callbacks.stop", "callbacks.EarlyStopping", monitor="fit/rmse", min_delta=100, patience=1)
    keep = entry("callbacks.keep", "callbacks.ModelCheckpoint", monitor="fit/rmse", dirpath="kept")
    train(tmp_path / "run", *SMALL, stop, keep, entry("loggers.mine", "loggers.CSVLogger", save_dir="logs"))
    assert column(tmp_path / "run/curves.csv", "step") == [0, 3, 6] and (tmp_path / "run/model.pt").exists()
    assert len(list(tmp_path.glob("kept/*.ckpt"))) == 1
    assert len(column(next(tmp_path.glob("logs/**/metrics.csv")), "fit/rmse")) == 3


def test_the_csv_logger_has_the_curves_and_the_result(tmp_path):
    metrics = train(tmp_path / "run", *SMALL, "logger=csv", "trainer.evaluate_every=2")
    path = tmp_path / "run/csv/version_0/metrics.csv"
    assert sorted(set(column(path, "step"))) == [0, 6, 9] and column(path, "test/rmse") == [metrics["test/rmse"]]
    assert column(path, "fit/rmse") == pytest.approx(column(tmp_path / "run/curves.csv", "fit/rmse"))


def test_tensorboard_has_one_curve_across_a_resume_and_figures(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    with signal_at(4, signal.SIGTERM), pytest.raises(SystemExit):
        train(tmp_path / "run", *SMALL, "logger=tensorboard", "logger.figures=1")
    command(f"resume={tmp_path / 'run'}")
    events = EventAccumulator(str(tmp_path / "run/tensorboard"), {"histograms": 0}).Reload()
    assert [event.step for event in events.Scalars("fit/rmse")] == [0, 3, 6, 9]
    assert [event.step for event in events.Histograms("weights/threshold")] == [0, 3, 6, 9]
    assert [event.step for event in events.Images("geometry/fit")] == [9]


@pytest.mark.parametrize(
    "options", [("model.noise=0.05",), ("rule=paper",), ("rule=implicit", "rule.revive=0")], ids=str
)
def test_accumulated_batches_equal_a_larger_one(options, tmp_path):
    train(tmp_path / "large", *SMALL, *options)
    train(tmp_path / "small", *SMALL, *options, "data.batch_size=10", "+trainer.accumulate_grad_batches=5")
    torch.testing.assert_close(weights(tmp_path / "small"), weights(tmp_path / "large"), rtol=0, atol=1e-4)
    with pytest.raises(SystemExit, match="accumulate_grad_batches cannot change"):
        command(f"resume={tmp_path / 'small'}", "trainer.accumulate_grad_batches=2")


def test_the_gradient_is_clipped(watch, tmp_path):
    train(tmp_path / "run", *SMALL, "rule=implicit", "trainer.gradient_clip_val=0.01", WATCH)
    assert watch().lengths == pytest.approx([0.01] * 9, rel=1e-3)


@pytest.mark.parametrize("rule", ["balanced", "implicit"])
def test_double_precision_trains_saves_and_resumes_in_float64(rule, tmp_path):
    options = (*SMALL, f"rule={rule}", "trainer.precision=64")
    train(tmp_path / "whole", *options)
    with signal_at(4, signal.SIGTERM), pytest.raises(SystemExit):
        train(tmp_path / "cut", *options)
    command(f"resume={tmp_path / 'cut'}")
    torch.testing.assert_close(weights(tmp_path / "cut"), weights(tmp_path / "whole"), rtol=0, atol=0)
    threshold = cs.load(tmp_path / "cut/model.pt").threshold
    assert threshold.dtype == torch.float64 and (threshold != threshold.float()).all()
    assert torch.get_default_dtype() == torch.float32


def test_mixed_precision_reaches_ordinary_modules_in_training_only(watch, tmp_path):
    own = ("--config-dir", ROOT / "examples/own_experiment/conf", "experiment=own", "data.samples=300")
    command(*own, "trainer.precision=bf16-mixed", "trainer.max_epochs=2", WATCH, f"output_dir={tmp_path / 'run'}")
    assert watch().dtypes == {(True, torch.bfloat16), (False, torch.float32)}


@pytest.mark.parametrize("limit", ["00:00:00:00", "{milliseconds:1}"])
def test_a_run_that_is_out_of_time_reports_and_can_be_finished(limit, tmp_path, capsys):
    whole = train(tmp_path / "whole", *SMALL)
    assert train(tmp_path / "cut", *SMALL, f"trainer.max_time={limit}") != whole
    assert "Continue with resume=" in capsys.readouterr().err
    assert train(tmp_path / "cut", f"resume={tmp_path / 'cut'}", "trainer.max_time=null") == whole


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("trainer.gradient_clip_val=1", "rule=balanced uses no gradients"),
        ("trainer.precision=bf16-mixed", "rule=balanced uses no gradients"),
        ("rule=implicit trainer.precision=16-mixed trainer=cpu", "needs a GPU"),
        ("trainer.precision=bf16-true", "trainer.precision must be one of"),
        ("trainer.max_time=90", "DD:HH:MM:SS"),
        ("trainer.accumulate_grad_batches=0", "at least 1"),
        ("experiment=compressed_sensing trainer.max_time=00:00:01:00", "trains nothing"),
        (f"experiment=compressed_sensing {WATCH}", "never be called"),
        ("+callbacks.watch._target_=watch.Wach", "cannot be imported"),
        ("+callbacks.watch._target_=torch.nn.ReLU", "must be a subclass"),
        (f"{WATCH} +callbacks.watch.every=2", "callbacks.watch could not be built. TypeError"),
        ("+callbacks.watch=yes", "needs a class"),
    ],
)
def test_options_without_a_meaning_are_refused(arguments, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        train(tmp_path / "run", *arguments.split())
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("argument", "answer"),
    [
        ("--help", "tensorboard"),
        ("model.nuerons=3", "nuerons"),
        ("+trainer.precison=64", "Did you mean"),
        ("seed=-1", "seed"),
    ],
)
def test_help_and_mistakes_answer_without_torch(argument, answer):
    done = python("-X", "importtime", "train.py", argument)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines() if line.startswith("import time")}
    assert answer in done.stdout + done.stderr and "hydra" in imported and "torch" not in imported


def test_watching_changes_no_result(tmp_path):
    options = (*SMALL, "model.noise=0.05", "trainer.evaluate_every=2")
    assert train(tmp_path / "watched", *options, WATCH) == train(tmp_path / "alone", *options)
    assert (tmp_path / "watched/curves.csv").read_text() == (tmp_path / "alone/curves.csv").read_text()


def test_the_learning_rate_monitor_logs_each_steps_own_rate_across_a_resume(tmp_path):
    monitor = ["+callbacks.rates._target_=lightning.pytorch.callbacks.LearningRateMonitor"]
    with signal_at(5, signal.SIGTERM), pytest.raises(SystemExit):
        train(tmp_path, *SMALL, *monitor, "logger=csv", "rule=implicit", "rule.lr=0.09", "rule.schedule=linear")
    train(tmp_path, f"resume={tmp_path}", *monitor)
    rows = [row for path in sorted(tmp_path.glob("csv/*/metrics.csv")) for row in csv.DictReader(path.open())]
    rates = [
        (int(row["step"]), float(rate)) for row in rows if (rate := row.get("lr-AdamW") or row.get("lr-AdamW/pg1"))
    ]
    assert rates == [(0, 0.09), (3, pytest.approx(0.06)), (6, pytest.approx(0.03))]
