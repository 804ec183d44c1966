import errno
import os
import pickle

import pandas as pd
import pytest
import torch
from helpers import ROOT, output_of, train
from torch import nn

import convexsnn as cs

FIXTURES = ROOT / "tests" / "fixtures" / "v1"
PICKLES = FIXTURES.with_name("pickles")


def test_a_model_comes_back_whole(tmp_path):
    F, G = torch.randn(5, 3).double(), torch.randn(5, 2).double()
    layer = cs.ConvexSNN.from_weights(F, G, [3.0] * 5, decoder=0.1 * G.T, bias=[0.5, 1], spike_cost=0.1, centered=False)
    model, x = nn.Sequential(nn.Linear(4, 3).double(), layer, nn.ReLU()), torch.randn(7, 4).double()
    cs.save(model, tmp_path / "model.pt", {"note": "mine"})
    generator = torch.get_rng_state()
    loaded = cs.load(tmp_path / "model.pt")
    assert torch.equal(loaded(x), model(x)) and torch.equal(torch.get_rng_state(), generator)
    assert all(getattr(loaded[1], name) == getattr(layer, name) for name in layer.OPTIONS)
    assert loaded.metadata == {"note": "mine"}
    assert torch.load(tmp_path / "model.pt", weights_only=True)["format_version"] == 1


@pytest.mark.parametrize("name", ["run/model.pt", "table.pt", "lif.pt", "stack.pt", "graph.pt", "any_shape.pt"])
def test_models_of_format_1_still_give_their_outputs(name):
    earlier, later = (torch.load(FIXTURES / file, weights_only=True) for file in ("outputs.pt", "more_outputs.pt"))
    x, wanted = (earlier | later)[name]
    torch.testing.assert_close(output_of(cs.load(FIXTURES / name)(x)), wanted, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", ["convex", "dale", "lif", "stack", "graph"])
def test_pickled_layers_still_give_their_outputs(name):
    stored = torch.load(PICKLES / f"{name}.pt", weights_only=False)
    torch.testing.assert_close(output_of(stored["layer"](stored["x"])), stored["y"], rtol=1e-3, atol=1e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickled_regressor_still_predicts_and_lists_its_planes():
    stored = pickle.loads((PICKLES / "regressor.pkl").read_bytes())
    assert stored["model"].predict(pd.DataFrame(stored["rows"])) == pytest.approx(stored["y"], abs=1e-3)
    assert stored["model"].planes_["intercept"].tolist() == pytest.approx(stored["intercepts"])


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_checkpoint_of_each_format_still_resumes(version, tmp_path):
    metrics = train(tmp_path, f"resume={FIXTURES.with_name(version) / 'run'}", "trainer.max_epochs=12")
    assert metrics["test/rmse"] < 0.5
    assert len((tmp_path / "curves.csv").read_text().splitlines()) == 13


@pytest.mark.usefixtures("without_pictures")
def test_keys_that_format_1_ignored_stay_ignored(tmp_path):
    saved = torch.load(FIXTURES / "run/checkpoints/last.ckpt", weights_only=True)
    saved["config"]["trainer"].update(precision="nonsense", accumulate_grad_batches=4)
    saved["config"]["callbacks"] = "none"
    (tmp_path / "old/checkpoints").mkdir(parents=True)
    torch.save(saved, tmp_path / "old/checkpoints/last.ckpt")
    wanted = train(tmp_path / "plain", f"resume={FIXTURES / 'run'}", "trainer.max_epochs=6")
    assert train(tmp_path / "new", f"resume={tmp_path / 'old'}", "trainer.max_epochs=6") == wanted


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_bad_files_get_a_clear_error_and_run_no_code(tmp_path):
    path, good = tmp_path / "model.pt", (FIXTURES / "run/model.pt").read_bytes()
    content = torch.load(FIXTURES / "run/model.pt", weights_only=True)
    cases = [
        (good[:-100], "truncated"),
        (b"", "truncated"),
        (good[:300] + bytes([good[300] ^ 1]) + good[301:], "damaged"),
        ({"weight": torch.ones(2)}, "not a convexsnn model"),
        ({**content, "format_version": 99}, "upgrade convexsnn"),
        ({**content, "state_dict": {}}, "cannot be rebuilt"),
        ({**content, "modules": {"type": "system", "arguments": {}}}, "cannot be rebuilt"),
        ({**content, "metadata": Trap(tmp_path / "ran")}, "more than tensors"),
        ((FIXTURES / "run/checkpoints/last.ckpt").read_bytes(), "but a convexsnn checkpoint"),
    ]
    for bad, message in cases:
        path.write_bytes(bad) if isinstance(bad, bytes) else torch.save(bad, path)
        with pytest.raises(ValueError, match=message):
            cs.load(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_keeps_the_last_good_file(tmp_path, monkeypatch, fault):
    def fail(_):
        raise fault

    cs.save(cs.ConvexSNN(2, 1, 3), tmp_path / "model.pt")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(fault)):
        cs.save(cs.ConvexSNN(2, 1, 4), tmp_path / "model.pt")
    assert cs.load(tmp_path / "model.pt").num_neurons == 3 and os.listdir(tmp_path) == ["model.pt"]


def test_what_cannot_be_stored_is_refused(tmp_path):
    for model in (nn.Tanh(), cs.LIF(2, 3, surrogate=torch.sigmoid)):
        with pytest.raises(ValueError, match="state_dict"):
            cs.save(model, tmp_path / "model.pt")
