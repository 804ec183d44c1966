"""The ready-made cells, against runs that ``fixtures/brian2/record.py`` made with Brian2 2.9."""

import numpy as np
import pytest
import torch
from helpers import FAST, ROOT, assert_all_close, device_of
from sklearn.datasets import load_digits
from torch import nn

import convexsnn as cs

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter's NumPy, on masked lanes
each_cell = pytest.mark.parametrize("kind", [cs.cells.Izhikevich, cs.cells.AdEx])


@pytest.fixture
def in_float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@each_cell
@pytest.mark.parametrize("backend", ["reference", *FAST])
def test_every_spike_and_the_state_are_those_of_brian2(kind, backend, in_float64):
    stored, prefix = np.load(ROOT / "tests/fixtures/brian2/runs.npz"), f"{kind.__name__}_"
    theirs = {name.removeprefix(prefix): torch.tensor(stored[name]) for name in stored if name.startswith(prefix)}
    constants = {name.removeprefix("constant_"): value for name, value in theirs.items() if "constant_" in name}
    steps, device = 150 if backend == "triton" else 2000, device_of(backend)  # the interpreter is slow
    layer = cs.Population(kind(**constants, dt=float(stored["dt"])), backend=backend, device=device)
    run, spikes = layer.simulate(theirs["current"][:steps, None].to(device)), theirs["spikes"]
    assert run.spikes[:, 0].nonzero().tolist() == spikes[spikes[:, 0] < steps].tolist() != []
    for name, values in run.variables.items():
        assert_all_close([values[::10, 0]], [theirs[f"every_tenth_{name}"][: steps // 10]], 1e-6)


@each_cell
def test_a_recurrent_layer_with_the_defaults_learns_digits(kind):
    digits = load_digits()
    x, labels = torch.tensor(digits.data / 8 - 1).float().expand(30, -1, -1), torch.tensor(digits.target)
    net = cs.Stack(cs.Population(kind(), 64, 64, recurrent=True), cs.Readout(64, 10))
    optimizer = torch.optim.Adam(net.parameters(), 0.03)
    for batch in torch.randint(1400, (200, 64)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(net(x[:, batch])[0].mean(0), labels[batch]).backward()
        optimizer.step()
    assert (net(x[:, 1400:])[0].mean(0).argmax(1) == labels[1400:]).float().mean() > 0.8


@each_cell
@pytest.mark.parametrize("learn", [False, True])
def test_a_model_file_holds_them(kind, learn, tmp_path):
    cell = kind(b=torch.rand(5) / 5, dt=0.25, learn=learn, surrogate=cs.surrogates.Sigmoid(3.0))
    net = cs.Stack(cs.Population(cell, 3, 5, recurrent=True, bias=True, checkpoint_every=7), cs.Population(kind()))
    cs.save(net, tmp_path / "model.pt")
    loaded, x = cs.load(tmp_path / "model.pt"), 3 * torch.rand(40, 2, 3)
    assert str(loaded) == str(net) and "Sigmoid" in str(net)
    runs = [each[0].simulate(x) for each in (loaded, net)]
    assert torch.equal(runs[0].v, runs[1].v) and runs[0].spikes.any()
    runs[0].spikes.sum().backward()
    assert all(value.grad.any() for value in loaded[0].parameters())
    assert len(list(loaded[0].cell.parameters())) == (len(cell.state_dict()) if learn else 0)


def test_a_model_file_can_name_no_other_cell(tmp_path):
    cs.save(cs.Population(cs.cells.AdEx()), tmp_path / "model.pt")
    content = torch.load(tmp_path / "model.pt")
    content["modules"]["arguments"]["cell"]["type"] = "os.system"
    torch.save(content, tmp_path / "model.pt")
    with pytest.raises(ValueError, match="is damaged"):
        cs.load(tmp_path / "model.pt")


def test_bad_input():
    for message, call in {
        "dt must be finite and positive": lambda: cs.cells.Izhikevich(dt=0),
        "a must be finite": lambda: cs.cells.Izhikevich(a=float("nan")),
        "C must be positive": lambda: cs.cells.AdEx(C=0),
        "tau_w must be a rectangular array": lambda: cs.cells.AdEx(tau_w="slow"),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
