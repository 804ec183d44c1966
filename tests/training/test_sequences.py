"""experiment=sequences and experiment=ecg, judged by the models that they save."""

import contextlib
import hashlib
import http.server
import signal
import threading
from functools import partial

import numpy as np
import pytest
import scipy.io
import torch
from forks import train_on_two_ranks
from helpers import command, logged_keys, signal_at, train, weights
from sklearn.linear_model import RidgeClassifier

import convexsnn as cs
from convexsnn.training.experiments.sequences import baseline, network, qt_database, reading, units, variations
from convexsnn.training.experiments.sequences.data import NO_LABEL, Labelled

SMALL = ("experiment=sequences", "model.num_neurons=24", "trainer.max_epochs=12")
LOGGED = {"fit/accuracy", "fit/confusion", "activity/raster", "activity/firing_rates"}


def bumps(items, seed=0, steps=30):
    """Two channels have one bump each, and the class says which came first. Their means tell nothing."""
    rng = np.random.default_rng(seed)
    rising = rng.random(items) < 0.5
    early, late = rng.integers(3, 9, items), rng.integers(13, 19, items)
    when = np.where(rising[:, None], np.stack([early, late], 1), np.stack([late, early], 1))
    x = np.exp(-((np.arange(steps)[:, None] - when[:, None]) ** 2) / 6) + 0.05 * rng.normal(size=(items, steps, 2))
    return x, np.where(rising, "up", "down")


def saved(folder, **arrays):
    np.savez(folder / "mine.npz", **arrays)
    return f"data.path={folder / 'mine.npz'}"


def scores(folder, x):
    model = cs.load(folder / "model.pt")
    return model(torch.as_tensor(x).transpose(0, 1))[0], np.array(model.metadata["classes"])


def assert_two_processes_match_one(options, folder):
    train(folder / "one", *options)
    train_on_two_ranks(folder / "two", *options)
    torch.testing.assert_close(weights(folder / "two"), weights(folder / "one"), rtol=0, atol=1e-3)


UNITS = {
    "offsets and scales": lambda x: x * [1e-9, 1e7] + [5e-9, -3e12],
    "power over decades": lambda x: 10 ** (6 * x - 9),
    "spikes": lambda x: x > 0.5,
}


@pytest.mark.parametrize("convert", UNITS.values(), ids=UNITS)
def test_order_in_time_is_learned_in_any_units(convert, tmp_path):
    x, y = bumps(300)
    metrics = train(tmp_path / "run", *SMALL, saved(tmp_path, x=convert(x), y=y))
    assert metrics["test/accuracy"] > 0.95 and metrics["test/items"] == 45
    assert max(metrics["test/baseline_accuracy"], metrics["test/linear_accuracy"]) < 0.8
    fresh, truth = bumps(100, seed=1)
    output, classes = scores(tmp_path / "run", convert(fresh))
    assert np.mean(classes[output.mean(0).argmax(1)] == truth) > 0.95


def test_each_step_is_labelled_within_its_length_and_logged(tmp_path, monkeypatch):
    def switches(seed):
        """The class is the channel that fired last, and -1 before any has."""
        x = np.random.default_rng(seed).random((200, 40, 1)) * 16 // 1 == [0, 1]
        last = np.maximum.accumulate(np.where(x.any(2), np.arange(40), -1), axis=1)
        return x.astype(float), np.where(last < 0, -1, np.take_along_axis(x.argmax(2), last, 1))

    monkeypatch.setenv("HOME", str(tmp_path))  # for wandb's own files
    (x, y), lengths = switches(0), 20 + np.arange(200) % 21
    padding = np.arange(40) >= lengths[:, None]
    x[padding], y[padding] = np.nan, 99
    options = "data.ignore=-1", "trainer.max_epochs=30", "logger=wandb", "logger.mode=offline"
    metrics = train(tmp_path / "run", *SMALL, saved(tmp_path, x=x, y=y, lengths=lengths), *options)
    assert metrics["test/accuracy"] > 0.9 > 0.7 > metrics["test/linear_accuracy"]
    fresh, truth = switches(1)
    output, classes = scores(tmp_path / "run", fresh)
    assert classes.tolist() == ["0", "1"] and (output.argmax(2).T.numpy() == truth)[truth >= 0].mean() > 0.9
    assert set(logged_keys(tmp_path / "run")) >= LOGGED


def test_a_network_that_learned_nothing_says_so(tmp_path, capsys):
    x = np.random.default_rng(0).normal(size=(90, 5, 1)) + 4 * (np.arange(90) % 3)[:, None, None] ** 2
    train(tmp_path / "run", *SMALL, saved(tmp_path, x=x, y=np.arange(90) % 3), "trainer.max_epochs=0")
    assert "no better than a baseline" in "".join(capsys.readouterr())


def test_a_stopped_run_ends_as_an_unbroken_one_but_not_on_other_data(tmp_path):
    x, y = bumps(80)
    options = *SMALL, saved(tmp_path, x=x, y=y), "trainer.max_epochs=4"
    train(tmp_path / "whole", *options)
    with signal_at(4, signal.SIGTERM), pytest.raises(SystemExit):
        train(tmp_path / "broken", *options)
    saved(tmp_path, x=x[::-1], y=y)
    with pytest.raises(SystemExit, match="no longer holds the numbers"):
        command(f"resume={tmp_path / 'broken'}")
    saved(tmp_path, x=x, y=y)
    command(f"resume={tmp_path / 'broken'}")
    torch.testing.assert_close(weights(tmp_path / "broken"), weights(tmp_path / "whole"), rtol=0, atol=0)


def test_two_processes_match_one_on_items_of_unequal_length(tmp_path):
    x, _ = bumps(41)
    data = saved(tmp_path, x=x, y=x[..., 0] > 0.5, lengths=10 + np.arange(41) % 21)
    options = *SMALL, data, "trainer.max_epochs=3", "data.batch_size=15", "data.noise=0", "model.dropout=0"
    assert_two_processes_match_one(options, tmp_path)


X, Y = np.ones((6, 5, 2)), np.arange(6) % 2


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"y": None}, "must hold the arrays x and y, but it holds x"),
        ({"x": X[..., 0]}, r"shape \(items, time, features\), got \(6, 5\): for one feature"),
        ({"x": X[:0]}, "x must have shape"),
        ({"x": X * 1j}, "real numbers, not complex"),
        ({"x": np.where(np.arange(5)[:, None] == 3, np.nan, X)}, "NaN or infinity, first at item 0, step 3"),
        ({"x": np.array([X[0], X[1, :3]], dtype=object)}, "Pad sequences"),
        ({"x": X.transpose(1, 0, 2)}, "swap its first two axes"),
        ({"y": np.eye(2)[Y]}, "one-hot"),
        ({"y": Y + 0.5}, "whole numbers or names, but it holds 0.5"),
        ({"y": np.where(Y, np.nan, 0)}, "y holds NaN"),
        ({"y": 0 * Y}, "from 2 to 1000 classes, but it holds 1"),
        ({"y": np.array(list("ababac"))}, "class 'c' has only one example"),
        ({"lengths": Y}, "from 1 to 5, but item 0 has 0"),
        ({"lengths": Y[:3] + 1}, r"lengths must have shape \(6,\)"),
        ({"length": Y + 1}, "must be called lengths"),
    ],
)
def test_bad_arrays_get_a_clear_message(arrays, message, tmp_path):
    saved(tmp_path, **{name: value for name, value in ({"x": X, "y": Y} | arrays).items() if value is not None})
    with pytest.raises(ValueError, match=f"mine.npz: .*{message}"):
        reading.read(str(tmp_path / "mine.npz"), None)


@pytest.mark.parametrize("option", ["model.tau=3", "model.dropout=1", "model.layers=0", "data.noise=-1", "data.test=1"])
def test_a_bad_option_is_named(option, tmp_path):
    with pytest.raises(SystemExit, match=option.split("=")[0]):
        train(tmp_path / "run", *SMALL, saved(tmp_path, x=X, y=Y), option)


def test_a_cut_file_is_refused(tmp_path):
    option, path = saved(tmp_path, x=X, y=Y), tmp_path / "mine.npz"
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(SystemExit, match="truncated"):
        train(tmp_path / "run", *SMALL, option)


def test_scaling_standardises_and_tames_heavy_tails():
    z = torch.randn(4000, dtype=torch.float64)
    values = torch.stack([1e200 * z, 1e9 + z, (5 * z).exp(), 7 + 0 * z], dim=1)
    scaled = torch.nn.Sequential(*units.scaling(values))(values)
    standard = (z - z.mean()) / z.std(correction=0)
    torch.testing.assert_close(scaled[:, :2], standard[:, None].expand(-1, 2), rtol=0, atol=1e-5)
    assert torch.corrcoef(torch.stack([scaled[:, 2], z]))[0, 1] > 0.98 and not scaled[:, 3].any()


def test_the_linear_baseline_is_scikit_learns():
    x, labels = torch.randn(400, 1, 6), torch.randint(3, (400, 1))
    x[:, 0, :3] += torch.eye(3)[labels[:, 0]]
    data = Labelled(x, labels)
    ours = baseline.linear_accuracy(data.items(slice(200)), data.items(slice(200, None)), 3, each_step=False)
    theirs = RidgeClassifier(0.2).fit(x[:200, 0], labels[:200, 0]).score(x[200:, 0], labels[200:, 0])
    assert ours == pytest.approx(theirs, abs=0.006) and ours > 0.5


def test_quick_dropout_drops_its_share_and_keeps_the_mean():
    kept = network.QuickDropout(0.15)(torch.ones(301, 333))
    assert (kept == 0).double().mean() == pytest.approx(0.15, abs=0.005) and kept.mean() == pytest.approx(1, abs=0.01)


def test_trimming_keeps_every_label():
    labels = torch.tensor([[0, NO_LABEL, NO_LABEL, NO_LABEL], [NO_LABEL, NO_LABEL, 1, NO_LABEL]])
    assert Labelled(torch.zeros(2, 4, 1), labels).trimmed().labels.tolist() == labels[:, :3].tolist()


@pytest.fixture
def records(tmp_path):
    """A folder of small files like the QT database's. The class is the channel that fires; the end has no label."""
    (folder := tmp_path / "records").mkdir()
    for name, items in zip(qt_database.SHA256, (60, 10), strict=True):
        labels = np.random.default_rng(items).integers(4, size=(items, 5)).repeat(10, axis=1)
        x, y = np.eye(4, dtype=np.int16)[labels], np.eye(6, dtype=np.uint8)[labels + 1]
        x[:, 40:], y[:, 40:] = 0, 0
        scipy.io.savemat(folder / name, {"x": x, "y": y})
    return folder


def small_ecg(records):
    return "experiment=ecg", f"data.root={records}", "data.download=false", "model.num_neurons=24", "model.layers=1"


def test_the_ecg_is_labelled_and_logged(records, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # for wandb's own files
    options = "trainer.max_epochs=40", "data.swap_leads=0", "logger=wandb", "logger.mode=offline"
    metrics = train(tmp_path / "run", *small_ecg(records), *options)
    test = scipy.io.loadmat(records / "QTDB_test.mat")
    right = scores(tmp_path / "run", test["x"])[0].argmax(2).T.numpy() == test["y"].argmax(2)
    assert metrics["test/accuracy"] == pytest.approx(right.mean()) and right.mean() > 0.8
    assert metrics["test/labelled_accuracy"] == pytest.approx(right[:, :40].mean())
    assert "checksums of the published ones" in "".join(capsys.readouterr())
    assert all((tmp_path / f"run/figures/{name}.png").is_file() for name in ("raster", "firing_rates", "confusion"))
    assert set(logged_keys(tmp_path / "run")) >= LOGGED


def test_a_stopped_ecg_run_ends_as_an_unbroken_one(records, tmp_path):
    options = *small_ecg(records), "trainer.max_epochs=3"
    train(tmp_path / "whole", *options)
    with signal_at(6, signal.SIGTERM), pytest.raises(SystemExit):
        train(tmp_path / "broken", *options)
    command(f"resume={tmp_path / 'broken'}")
    torch.testing.assert_close(weights(tmp_path / "broken"), weights(tmp_path / "whole"), rtol=0, atol=0)


def test_two_processes_match_one_on_the_ecg(records, tmp_path):
    options = *small_ecg(records), "trainer.max_epochs=2", "data.stretch=0", "data.swap_leads=0", "model.dropout=0"
    assert_two_processes_match_one(options, tmp_path)


@pytest.mark.parametrize("option", ["data.stretch=1", "data.stretch=-0.1", "data.swap_leads=often"])
def test_a_bad_variation_is_named(option, records, tmp_path):
    with pytest.raises(SystemExit, match=f"{option.partition('=')[0]} must be"):
        train(tmp_path / "run", *small_ecg(records), option)


def test_a_stretched_record_keeps_its_labels_its_order_and_its_start():
    torch.manual_seed(0)
    step = torch.arange(1040).expand(200, -1)
    x, labels = variations.stretched(Labelled(step[..., None].expand(-1, -1, 4).float(), step), most=0.1)
    within = labels != NO_LABEL
    assert (x == labels[..., None])[within].all() and (labels[:, :40] == step[:, :40]).all()
    assert x.diff(dim=1).unique().tolist() == [0, 1, 2]
    pace = (labels[:, 840] - 40) / 800
    assert 0.9 <= pace.min() < 0.91 and 1.09 < pace.max() <= 1.1
    assert within[pace < 0.99].all() and not within[pace > 1.01, -1].any()


def test_leads_are_swapped_whole_in_their_share_of_records():
    torch.manual_seed(0)
    data = Labelled(torch.arange(4.0).expand(2000, 3, 4), torch.zeros(2000, 3))
    kinds, counts = variations.with_leads_swapped(data, 0.3).x.unique(dim=0, return_counts=True)
    assert kinds.tolist() == [[[0, 1, 2, 3]] * 3, [[2, 3, 0, 1]] * 3]
    assert (counts / 2000).tolist() == pytest.approx([0.7, 0.3], abs=0.03)


@pytest.fixture
def served(records, monkeypatch):
    server = http.server.HTTPServer(("127.0.0.1", 0), partial(http.server.SimpleHTTPRequestHandler, directory=records))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(qt_database, "SOURCE", f"http://127.0.0.1:{server.server_port}")
    yield server
    server.shutdown()
    server.server_close()


def test_a_download_is_kept_only_with_its_checksum(records, served, tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match="wrong checksum"):
        qt_database.load(tmp_path / "new", download=True)
    assert not list(tmp_path.glob("new/*"))
    for name in list(qt_database.SHA256):
        monkeypatch.setitem(qt_database.SHA256, name, hashlib.sha256((records / name).read_bytes()).hexdigest())
    found = qt_database.load(tmp_path / "new", download=True)
    assert [(len(part.x), part.published) for part in found] == [(60, True), (10, True)]


def test_without_a_network_it_says_what_to_put_where(served, tmp_path):
    served.shutdown()
    served.server_close()
    with pytest.raises(SystemExit, match="Put QTDB_train.mat and QTDB_test.mat there"):
        train(tmp_path / "run", "experiment=ecg", f"data.root={tmp_path / 'empty'}")


def test_damaged_records_are_refused(records):
    path = records / "QTDB_test.mat"
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="QTDB_test.mat is damaged"):
        qt_database.load(records, download=False)
    scipy.io.savemat(path, {"x": np.zeros((2, 9, 3)), "y": np.zeros((2, 9, 6))})
    with pytest.raises(ValueError, match=r"must hold x \(items, time, 4\)"):
        qt_database.load(records, download=False)


@pytest.mark.parametrize("each_step", [False, True])
def test_the_linear_baseline_of_many_features_builds_no_gram_matrix_and_agrees(each_step, monkeypatch):
    labels = torch.randint(3, (40, 4 if each_step else 1)).expand(40, 4)
    data = Labelled(torch.randn(40, 4, 60) + labels[..., None] * torch.randn(60) / 3, labels)
    exact = baseline._fit(data, 4, each_step)
    monkeypatch.setattr(baseline, "_MOST_SOLVED", 10)
    monkeypatch.setattr(torch.linalg, "solve", None)
    torch.testing.assert_close(baseline._fit(data, 4, each_step), exact, rtol=0, atol=2e-3)


def test_a_run_says_how_it_read_the_file_and_what_it_doubts(tmp_path, capsys):
    x, y = bumps(40)
    train(tmp_path / "run", *SMALL, "trainer.max_epochs=1", saved(tmp_path, x=x, y=y), "data.ignore=Up")
    said = capsys.readouterr().err
    assert "as 40 items of 30 steps and 2 features, with one of 2 classes for each item (down, up)" in said
    assert "Warning: data.ignore=Up matches no label in y" in said


def test_one_hot_labels_and_swapped_axes_are_doubted(tmp_path):
    def doubts(x, y):
        saved(tmp_path, x=x, y=y)
        return " ".join(reading.read(str(tmp_path / "mine.npz"), None).doubts)

    (x, y), rng = bumps(40), np.random.default_rng(0)
    channels_first = rng.normal(size=(40, 64, 200)).cumsum(2)
    assert "one-hot" in doubts(x, np.eye(30)[np.arange(40) % 30])
    assert "swapped" in doubts(x.transpose(0, 2, 1), y) and "swapped" in doubts(channels_first, y)
    assert not doubts(x, y) and not doubts(x, x[..., 0] > 0.5) and not doubts(rng.random((40, 100, 700)) < 0.05, y)


def experiment_on(folder, *arguments):
    """Built, but not trained."""
    from convexsnn.training import experiments

    built = []
    build = experiments.build
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(experiments, "build", lambda cfg: built.append(build(cfg)) or built[0])
        train(folder / "run", *SMALL, "trainer.max_epochs=0", "overwrite=true", *arguments)
    return built[0]


@pytest.mark.parametrize("where", ["same file", "own file", "own file with _test"])
def test_a_given_test_set_is_tested_on_and_nothing_else(where, tmp_path, capsys):
    x, y = bumps(200)
    x_test, y_test = bumps(37, seed=1, steps=34)
    wrong = np.where(y_test == "up", "down", "up")
    if where == "same file":
        given = [saved(tmp_path, x=x, y=y, x_test=x_test, y_test=wrong, lengths_test=np.full(37, 30), X_val=x)]
    else:
        ending = "_test" * ("_test" in where)
        np.savez(tmp_path / "held (1).npz", **{f"x{ending}": x_test, f"y{ending}": wrong, "X_val": x})
        given = [saved(tmp_path, x=x, y=y), f"data.test_path={tmp_path / 'held (1).npz'}"]
    metrics = train(tmp_path / "run", *SMALL, *given)
    assert metrics["test/items"] == 37 and metrics["test/accuracy"] < 0.2
    assert "Nothing reads the arrays X_val" in capsys.readouterr().err


@pytest.mark.parametrize("each_step", [False, True])
@pytest.mark.parametrize("people", [3, 12])
def test_a_group_stays_on_one_side(people, each_step, tmp_path):
    rng = np.random.default_rng(0)
    person = rng.integers(people, size=120)
    x = np.tile(person[:, None, None] + 0.5, (1, 5, 1))
    y = rng.integers(2, size=(120, 5) if each_step else 120)
    built = experiment_on(tmp_path, saved(tmp_path, x=x, y=y, groups=np.char.add("p", person.astype(str))))
    sides = [part[:, 0, 0] for part in (built.x, built.x_validation, built.test_data.x)]
    assert sum(len(side.unique()) for side in sides) == people and sum(map(len, sides)) == 120
    assert min(map(len, sides)) > 0 and (people == 3 or len(sides[0]) > 75)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"x_test": np.zeros((4, 30, 2))}, "must hold the arrays x_test and y_test"),
        ({"x_test": np.zeros((4, 30, 3)), "y_test": ["up"] * 4}, r"test set has the shape \(3,\)"),
        ({"x_test": np.zeros((4, 30, 2)), "y_test": [0, 1, 0, 1]}, "names in one"),
        ({"x_test": np.zeros((4, 30, 2)), "y_test": np.full((4, 30), "up")}, "a class for each step, and the other"),
        ({"x_test": np.full((4, 30, 2), np.nan), "y_test": ["up"] * 4}, "end in _test: x holds NaN"),
        ({"groups": np.arange(39)}, r"groups must have shape \(40,\)"),
        ({"groups": np.arange(40) % 2}, "at least 3 values"),
        ({"groups": np.full(40, np.nan)}, "finite number"),
    ],
)
def test_a_bad_test_set_or_bad_groups_are_named(more, message, tmp_path):
    x, y = bumps(40)
    with pytest.raises(SystemExit, match=message):
        train(tmp_path / "run", *SMALL, saved(tmp_path, x=x, y=y, **more))


def test_groups_on_both_sides_of_a_given_test_set_are_pointed_out(tmp_path, capsys):
    x, y = bumps(40)
    experiment_on(
        tmp_path, saved(tmp_path, x=x, y=y, groups=np.arange(40) % 5, x_test=x, y_test=y, groups_test=[4.0] * 40)
    )
    assert "shares 1 groups with the training set, such as 4" in capsys.readouterr().err


def test_a_run_from_before_test_sets_were_read_keeps_its_split(tmp_path):
    x, y = bumps(60)
    options = (*SMALL, "trainer.max_epochs=3", saved(tmp_path, x=x, y=y))
    whole = train(tmp_path / "whole", *options)
    with signal_at(2, signal.SIGTERM), pytest.raises(SystemExit):
        train(tmp_path / "cut", *options)
    path = tmp_path / "cut/checkpoints/last.ckpt"
    older = torch.load(path, weights_only=True)
    for key in ("test_path", "compress", "num_workers"):
        del older["config"]["data"][key]
    torch.save(older, path)
    saved(tmp_path, x=x, y=y, x_test=x[:9], y_test=y[:9], groups=np.arange(60) % 4)
    assert train(tmp_path / "cut", f"resume={tmp_path / 'cut'}") == whole


def test_frames_are_learned_and_the_model_takes_them_and_goes_to_nir(tmp_path, capsys):
    def frames(items, seed):
        x, y = bumps(items, seed)
        return (x[:, :, :, None, None] * np.eye(3)[:2] > 0.5).astype(np.uint8), y

    x, y = frames(300, 0)
    metrics = train(tmp_path / "run", *SMALL, saved(tmp_path, x=x, y=y), "model.adaptation=false")
    said = capsys.readouterr().err
    assert metrics["test/accuracy"] > 0.9 and "frames of 2 × 2 × 3" in said and "NIR" not in said
    fresh, truth = frames(50, 1)
    output, classes = scores(tmp_path / "run", fresh)
    assert np.mean(classes[output.mean(0).argmax(1)] == truth) > 0.9
    cs.nir.save(cs.load(tmp_path / "run/model.pt"), tmp_path / "model.nir", dt=1e-3, input_shape=(2, 2, 3))


@pytest.mark.parametrize("keys", [(), ("model.adaptation=false",), ("data.compress=false",), ("both",)], ids=str)
def test_the_run_names_just_the_keys_that_keep_its_model_from_nir(keys, tmp_path, capsys):
    both = ("model.adaptation=false", "data.compress=false")
    keys = both if keys == ("both",) else keys
    x, y = bumps(40)
    experiment_on(tmp_path, saved(tmp_path, x=10 ** (6 * x), y=y), *keys)
    said = capsys.readouterr().err
    assert [key in said for key in both] == [key not in keys for key in both]
    with contextlib.nullcontext() if keys == both else pytest.raises(ValueError, match="NIR has no"):
        cs.nir.save(cs.load(tmp_path / "run/model.pt"), tmp_path / "model.nir", dt=1e-3)
