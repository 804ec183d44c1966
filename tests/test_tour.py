"""One short use of each dependency and each kernel. ``make oldest`` runs it on the lowest versions that we allow."""

import cvxpy
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FAST, SMALL, assert_all_close, device_of, logged_keys, output_of, train
from PIL import Image

import convexsnn as cs
from convexsnn.tables import read_table
from convexsnn.training.experiments import pictures

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::convexsnn.errors.FitWarning")
SHORT = {"duration": 0.12, "settle": 0.04, "dt": 0.02, "jump": 0.4}
LAYERS = {
    "trial": lambda: cs.ConvexSNN(3, 2, 5, **SHORT),
    "polish": lambda: cs.ConvexSNN(3, 2, 5, tolerance=0.1, polish=True),
    "pairs": lambda: cs.DaleSNN(3, 2, 2, 2, tolerance=0.1),
    "steps": lambda: cs.ConvexSNN(3, 2, 5, gradient="surrogate", delay=0.02, **SHORT),
    "dale": lambda: cs.DaleSNN(3, 2, 3, 3, **SHORT),
    "lif": lambda: cs.LIF(3, 5, recurrent=True, adaptation=True, threshold=0.1),
    "cell": lambda: cs.Population(cs.cells.AdEx(dt=4.0, learn=True, surrogate=cs.surrogates.Competitive()), 3, 5),
}


def both_passes(layer, x):
    y = output_of(layer(x))
    return y, *torch.autograd.grad(y.square().sum(), list(layer.parameters()))


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("kind", LAYERS)
def test_the_kernels(kind, backend):
    layer, x = LAYERS[kind]().to(device_of(backend)), torch.randn(2, 1, 3, device=device_of(backend))
    layer.backend = "reference"
    wanted = both_passes(layer, x)
    layer.backend = backend
    assert_all_close(both_passes(layer, x), wanted, 1e-3)


@pytest.mark.parametrize("kind", LAYERS)
def test_one_compiled_graph(kind):
    torch.compiler.reset()
    layer, x = LAYERS[kind](), torch.randn(2, 2, 3)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert_all_close(both_passes(compiled, x), both_passes(layer, x), 1e-5)


def test_a_closed_loop_and_its_export():
    plant = cs.control.spring()
    controller, target = plant.lqg(), np.ones((500, 1, 2))
    assert plant.run(controller, target).cost == pytest.approx(plant.run(controller, target, ideal=True).cost, rel=0.01)
    run = controller.network.simulate(torch.ones(50, 1, 3), record="events")
    assert sum(map(len, cs.analysis.to_neo(run, 1e-3).segments[0].spiketrains)) == len(run.events) > 0


def test_the_rules_that_learn_in_time():
    net, z = cs.DynamicSNN([[0.0]], [[0.0]], 2), torch.linspace(0, 1, 1000)[:, None, None]
    rule = cs.DynamicsRule(net, num_pieces=3)
    rule.observe(torch.zeros(1000, 5, 1), z.expand(-1, 5, -1))
    rule.step()
    assert (y := net(0 * z)[0])[-1].item() == pytest.approx(1, abs=0.1)
    assert torch.autograd.grad(y.sum(), net.pieces.weight)[0].any()
    rule = cs.BalanceRule(cs.networks.random_code(1, 4, spikes_per_step=4))
    assert rule.observe(z)[0].any() and rule.state_dict()["raw_encoder"].any()


def test_the_solvers():
    assert cs.solve.qp(np.eye(2), [-2, -1], [[1, 1]], upper=[1]).x.tolist() == pytest.approx([1, 0], abs=1e-9)
    assert cs.solve.lasso(np.eye(2), [2, 0.5], 1.0).x.tolist() == pytest.approx([1, 0])
    assert cs.solve.basis_pursuit([[1, 2]], [2]).x.tolist() == pytest.approx([0, 1])


def test_a_cvxpy_problem():
    x, point = cvxpy.Variable(2, nonneg=True), cvxpy.Parameter(2)
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - point)), [cvxpy.sum(x) <= 1])
    layer = cs.solve.CvxpyLayer(problem, [point], [x])
    (slopes,) = torch.func.vmap(torch.func.jacrev(layer))(torch.tensor([[1.0, 0.5]]))
    assert slopes.flatten().tolist() == pytest.approx([0.5, -0.5, -0.5, 0.5])


@pytest.mark.parametrize("logger", ["tensorboard", "wandb"])
def test_a_run_and_its_resumption(logger, tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "offline")
    train(tmp_path, *SMALL, f"logger={logger}")
    assert "fit/rmse" in logged_keys(tmp_path) if logger == "wandb" else any(tmp_path.glob("tensorboard/events*"))
    train(tmp_path, f"resume={tmp_path}", "trainer.max_epochs=4")
    assert pd.read_csv(tmp_path / "curves.csv")["epoch"].max() == 4 and any(tmp_path.glob("figures/*.png"))


def test_users_files(tmp_path):
    frame = pd.DataFrame({"a": np.linspace(-1, 1, 40)})
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    for name in ("t.parquet", "t.xlsx"):
        assert read_table(str(tmp_path / name), ["a"]).values([0]) == pytest.approx(frame.to_numpy())
    fit = cs.SpikingRegressor(num_neurons=4, max_steps=100, random_state=0).fit(frame, frame["a"].abs())
    assert fit.score(frame, frame["a"].abs()) > 0.9
    Image.new("L", (4, 3), 51).save(tmp_path / "grey.png")
    assert pictures.grey_square(str(tmp_path / "grey.png"), 2).mean() == pytest.approx(0.2)


def test_nir(tmp_path):
    layer, x = cs.LIF(3, 4), torch.randn(9, 2, 3)
    cs.nir.save(layer, tmp_path / "net.nir", dt=1e-3)
    assert torch.equal(cs.nir.load(tmp_path / "net.nir", dt=1e-3)(x)[0], layer(x)[0])
