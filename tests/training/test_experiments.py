"""Each experiment, judged by the model that it saved."""

import gzip
import struct

import numpy as np
import pytest
import torch
from helpers import logged_keys, train
from PIL import Image

import convexsnn as cs
from convexsnn.training.experiments import boards


def paraboloid_error(function):
    x = 8 * torch.rand(3000, 2) - 4
    return (function(x)[:, 0] - 0.3 * x.square().sum(1)).square().mean().sqrt()


def test_the_default_run_fits_the_paraboloid(tmp_path, capsys):
    metrics = train(tmp_path, "experiment=paraboloid", "seed=3")
    assert 0.03 < paraboloid_error(cs.load(tmp_path / "model.pt")) <= 0.045 and metrics["test/rmse"] <= 0.045
    assert all((tmp_path / name).is_file() for name in ("config.yaml", "checkpoints/last.ckpt", "figures/fit.png"))
    assert str(tmp_path) in capsys.readouterr().out


def test_the_papers_rule_fits_the_paraboloid(tmp_path):
    train(tmp_path, "rule=paper")
    assert paraboloid_error(cs.load(tmp_path / "model.pt").optimum) <= 0.12


@pytest.mark.parametrize("rule", ["implicit", "surrogate"])
def test_gradients_learn_the_paraboloid(rule, tmp_path):
    train(tmp_path, f"rule={rule}", "trainer.max_epochs=8")
    assert paraboloid_error(cs.load(tmp_path / "model.pt")) < 0.3  # it starts above 1; a full run takes minutes


def test_the_waves_are_fitted_and_logged(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # for wandb's own files
    metrics = train(tmp_path, "experiment=waves", "trainer.max_epochs=8", "logger=wandb", "logger.mode=offline")
    x = torch.pi * (2 * torch.rand(2000, 2) - 1)
    error = cs.load(tmp_path / "model.pt")(x)[:, 0] - x[:, 0].sin() * x[:, 1].cos()
    assert error.square().mean().sqrt() < 0.012 and metrics["test/moving_rmse"] < 0.05
    assert {"geometry/fit", "activity/moving", "activity/silencing"} <= set(logged_keys(tmp_path))


@pytest.mark.parametrize("rule", ["implicit", "surrogate"])
def test_gradients_learn_the_waves(rule, tmp_path):
    options = "trainer.max_epochs=3", "data.points=4000", "data.batch_size=50", "model.jump=0.05"
    assert train(tmp_path, "experiment=waves", f"rule={rule}", *options)["test/rmse"] < 0.1  # of 0.5 at first


def test_the_pixel_classifier(tmp_path):
    metrics = train(tmp_path, "experiment=pixel_classifier", "data.test_stimuli=64")
    assert metrics["test/accuracy"] >= 0.98 and metrics["test/mean_rate"] < 5 and 0.7 < metrics["test/cv"] < 1.3
    layer, patterns = cs.load(tmp_path / "model.pt"), torch.cartesian_prod(*[torch.arange(2.0)] * 3)
    assert (layer.leak, layer.spike_cost, layer.noise, layer.num_neurons) == (2, 0.1, 0.1, 300)
    assert (layer(patterns) - 3 - 3 * torch.eye(8)[:, 1:]).square().mean().sqrt() < 0.15
    assert (tmp_path / "figures/regime.png").is_file()


def test_basis_functions_fit_what_is_not_convex(tmp_path):
    train(tmp_path, "experiment=basis_functions", "data.samples=1500")
    x = 4 * torch.rand(300, 2) - 2
    assert (cs.load(tmp_path / "model.pt")(x)[:, 0] - (1.5 * x[:, 0]).sin() * x[:, 1].cos()).std() < 0.06


def bars(count):
    """Class k is a bright row k."""
    labels, images = torch.arange(count) % 10, torch.randint(60, (count, 28, 28))
    images[torch.arange(count), labels] = 255
    return images.byte(), labels.byte()


@pytest.mark.parametrize("options", [("experiment=fashion_mnist",), ("experiment=mnist", "model.hidden=relu")])
def test_images_from_a_folder_of_gzip_files(options, tmp_path):
    for part, count in (("train", 600), ("t10k", 50)):
        for name, values in zip(("images-idx3", "labels-idx1"), bars(count), strict=True):
            header = struct.pack(f">{1 + values.dim()}I", 2048 + values.dim(), *values.shape)
            (tmp_path / f"{part}-{name}-ubyte.gz").write_bytes(gzip.compress(header + values.numpy().tobytes()))
    options = (*options, f"data.root={tmp_path}", "data.download=false")
    assert train(tmp_path / "run", *options)["test/accuracy"] == 1
    images, labels = bars(20)
    assert cs.load(tmp_path / "run/model.pt")(images[:, None] / 255).argmax(1).tolist() == labels.tolist()
    (tmp_path / "t10k-labels-idx1-ubyte.gz").write_bytes(b"no gzip")
    with pytest.raises(SystemExit, match="damaged"):
        train(tmp_path / "other", *options)


def test_missing_images_say_what_to_put_where(tmp_path, monkeypatch):
    def offline(_):
        raise RuntimeError("no network")

    monkeypatch.setattr("torchvision.datasets.MNIST.download", offline)
    with pytest.raises(SystemExit, match="download failed. Put train-images-idx3-ubyte.gz"):
        train(tmp_path / "run", "experiment=fashion_mnist", f"data.root={tmp_path}")


def test_sparse_coding(tmp_path):
    metrics = train(tmp_path, "experiment=sparse_coding", "data.size=32")
    assert metrics["test/raw_psnr"] > 26 and metrics["test/residual"] <= 1e-3
    assert 0 < np.mean(np.load(tmp_path / "solution.npz")["x"] != 0) < 0.25


def test_compressed_sensing(tmp_path):
    metrics = train(tmp_path, "experiment=compressed_sensing")
    assert metrics["test/relative_error"] < 1e-8 and metrics["test/raw_relative_error"] < 0.01
    assert np.count_nonzero(np.load(tmp_path / "solution.npz")["x"]) == 20


def test_geometry_trains_only_what_each_variant_names(tmp_path):
    metrics = train(tmp_path, "experiment=geometry", "trainer.max_epochs=20")
    assert metrics["test/accuracy_decay"] > max(0.9, metrics["test/accuracy_recurrent"], metrics["test/accuracy_stdp"])
    state = torch.load(tmp_path / "checkpoints/last.ckpt", weights_only=True)["state_dict"]

    def groups(part):
        values = [state[f"{name}.layers.0.{part}"].tolist() for name in ("recurrent", "stdp", "input", "decay")]
        return [values.index(value) for value in values]

    assert [groups(part) for part in ("recurrent_weight", "input_weight", "raw_decay")] == [
        [0, 1, 2, 3],
        [0, 0, 2, 3],
        [0, 0, 0, 3],
    ]
    assert cs.load(tmp_path / "model.pt")(torch.tensor([[[-1.5], [1.5]], [[0.3], [-0.3]]]))[0].any(0)[
        :, 0
    ].tolist() == [False, True]


def test_geometry_on_digits(tmp_path):
    assert train(tmp_path, "experiment=geometry_mnist", "trainer.max_epochs=5")["test/accuracy"] > 0.95
    assert (tmp_path / "figures/partitions.png").is_file()


def sudoku_rules_hold(solutions):
    boxes = solutions.reshape(-1, 2, 2, 2, 2).transpose(2, 3).reshape(-1, 4, 4)
    return (torch.cat([solutions, solutions.mT, boxes], dim=1).sort(2).values == torch.arange(1, 5)).flatten(1).all(1)


def test_generated_puzzles_have_one_solution_and_no_spare_clue():
    puzzles, solutions = boards.generate(3000)
    known = solutions.unique(dim=0)
    assert len(known) == 288 and sudoku_rules_hold(known).all()

    def fitting(puzzles):
        return ((puzzles[:, None] == known) | (puzzles[:, None] == 0)).flatten(2).all(2).sum(1)

    assert (fitting(puzzles) == 1).all() and (puzzles == solutions)[puzzles > 0].all()
    fewer = puzzles[0] * (1 - torch.eye(16).long())[puzzles[0].flatten() > 0].reshape(-1, 4, 4)
    assert (fitting(fewer) > 1).all()


def test_sudoku_is_learned_from_a_file(tmp_path):
    puzzles, solutions = boards.generate(4000)
    np.savez(tmp_path / "boards.npz", puzzles=puzzles, solutions=boards.one_hot(solutions).byte())
    options = f"data.path={tmp_path / 'boards.npz'}", "trainer.max_epochs=6", "data.batch_size=50"
    assert train(tmp_path / "run", "experiment=sudoku", *options)["test/accuracy"] > 0.9
    guesses = cs.load(tmp_path / "run/model.pt")(boards.one_hot(boards.generate(100)[0]).float()).argmax(-1) + 1
    assert sudoku_rules_hold(guesses).float().mean() > 0.85 and (tmp_path / "run/figures/boards.png").is_file()


ONES = np.ones((9, 4, 4))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": ONES}, "holds x"),
        ({"puzzles": ONES[0], "solutions": ONES}, "puzzles must be one-hot"),
        ({"puzzles": np.ones((9, 4, 4, 4)), "solutions": ONES}, "at most one 1"),
        ({"puzzles": ONES, "solutions": ONES * np.nan}, "solutions must hold the digits"),
        ({"puzzles": ONES, "solutions": ONES[:5]}, "9 puzzles, but 5"),
        ({"puzzles": 0 * ONES, "solutions": 0 * ONES}, "has a blank"),
        ({"puzzles": 2 * ONES, "solutions": ONES}, "contradicts"),
        ({"puzzles": ONES, "solutions": ONES}, "no rows to train on"),
        (None, "damaged"),
    ],
)
def test_a_bad_file_of_boards(arrays, message, tmp_path):
    path = tmp_path / "boards.npz"
    path.write_text("1,2,3") if arrays is None else np.savez(path, **arrays)
    with pytest.raises(SystemExit, match=message):
        train(tmp_path / "run", "experiment=sudoku", f"data.path={path}")


def test_a_dictionary_is_learned(tmp_path):
    metrics = train(tmp_path, "experiment=dictionary", "data.patches=4000", "model.num_atoms=36", "model.patch=6")
    assert metrics["test/objective"] < 0.93 * metrics["test/untrained_objective"]
    coder = cs.load(tmp_path / "model.pt")
    assert coder(coder.atoms[:3]).argmax(1).tolist() == [0, 1, 2] and (tmp_path / "figures/atoms.png").is_file()


def test_a_blank_image_has_no_dictionary(tmp_path):
    Image.new("L", (64, 64), 200).save(tmp_path / "blank.png")
    with pytest.raises(SystemExit, match="too little detail"):
        train(tmp_path / "run", "experiment=dictionary", f"data.path={tmp_path / 'blank.png'}")
