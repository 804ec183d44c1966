"""``tolerance`` and ``polish``: the error and the cost at any scale, and the exact optimum with its gradient."""

import copy

import cvxpy
import numpy as np
import pytest
import torch
from helpers import FAST, assert_all_close, device_of, random_layer, relative
from torch import func

import convexsnn as cs
from convexsnn import errors

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter's NumPy, on masked lanes
DOUBLE = {"dtype": torch.float64}
BOTH = [{"tolerance": 0.05}, {"polish": True}]


def signed_layer(neurons, outputs, **options):
    G = torch.randn(neurons, outputs, **DOUBLE)
    G += 0.4 + G.mean(1, keepdim=True).abs() - G.mean(1, keepdim=True)  # so that every input is feasible
    return cs.ConvexSNN.from_weights(torch.randn(neurons, 4, **DOUBLE), G, torch.randn(neurons), **options)


def uneven_layer(**options):
    """Rows of lengths over six decades, for the same constraints."""
    layer, units = random_layer(30, 5), 10 ** (6 * torch.rand(30, 1, **DOUBLE) - 3)
    F, G, T = layer.forward_weight * units, layer.encoder * units, layer.threshold * units[:, 0]
    return cs.ConvexSNN.from_weights(F, G, T, **options)


LAYERS = {
    "fresh": lambda **options: cs.ConvexSNN(4, 16, 48, **DOUBLE, **options),
    "one output": lambda **options: random_layer(50, 1, **options),
    "alike": lambda **options: random_layer(64, 8, **options),
    "few neurons": lambda **options: random_layer(3, 9, **options),
    "signed": lambda **options: signed_layer(30, 5, **options),
    "uneven": uneven_layer,
    "bias": lambda **options: random_layer(20, 3, bias=[-0.5, 1.0, 0.2], leak=3.0, **options),
    "spike cost": lambda **options: random_layer(20, 3, spike_cost=0.2, **options),
}


def gradients(layer, call, x):
    x = x.clone().requires_grad_()
    y = call(x)
    return y, *torch.autograd.grad((y - x[:, :1].sin()).square().sum(), [x, *layer.parameters()])


@pytest.mark.parametrize("tolerance", [0.05, 0.01, 1e-3])
@pytest.mark.parametrize("kind", LAYERS)
def test_the_error_is_about_the_tolerance(kind, tolerance):
    layer, x = LAYERS[kind](tolerance=tolerance), torch.randn(100, 4, **DOUBLE)
    assert relative(layer(x), layer.optimum(x)) < 1.5 * tolerance


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("kind", [cs.ConvexSNN, lambda *sizes, **options: cs.DaleSNN(*sizes, 5, **options)])
def test_neither_the_error_nor_the_spikes_follow_the_scale_of_an_item(kind, dtype):
    layer = kind(4, 3, 12, tolerance=0.01, max_spikes=150, dtype=dtype)
    layer.threshold.data.zero_()
    x = torch.randn(50, 4, dtype=dtype) * torch.logspace(-12, 12, 7, dtype=dtype)[:, None, None]
    for found, exact in zip(layer(x), layer.optimum(x), strict=True):
        assert 1e-4 < relative(found.double(), exact.double()) < 0.015


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_nor_does_the_gradient(scale):
    layer, x = random_layer(64, 8, tolerance=0.01), scale * torch.randn(100, 4, **DOUBLE)
    layer.threshold.data *= scale
    for found, exact in zip(gradients(layer, layer, x), gradients(layer, layer.optimum, x), strict=True):
        assert relative(found, exact) < 0.1


@pytest.mark.parametrize("options", BOTH, ids=str)
def test_an_item_without_demand_rests_and_rates_keep_their_unit(options):
    layer = cs.ConvexSNN.from_weights([[1.0]], [[2.0]], [1.0], bias=[-1.0], **options)
    y, rates = layer.trial(torch.tensor([[-3.0], [2.0], [10.0]]))
    assert y[:, 0].tolist() == pytest.approx([0.5, 0.5, 4.5], rel=0.03)
    assert rates[:, 0].tolist() == pytest.approx([0, 0, 40], rel=0.03)  # a leak of 2 · 4, in jumps of 0.1 · 2


@pytest.mark.parametrize("tolerance", [None, 0.3])
@pytest.mark.parametrize("kind", LAYERS)
def test_a_polish_gives_the_optimum_and_its_gradient(kind, tolerance):
    layer, x = LAYERS[kind](polish=True, tolerance=tolerance), torch.randn(100, 4, **DOUBLE)
    (y, *found), (exact, *wanted) = gradients(layer, layer, x), gradients(layer, layer.optimum, x)
    assert relative(y, exact) < 1e-10
    assert_all_close(found, wanted, 1e-7)
    assert relative(layer.float()(x.float()).double(), exact) < 1e-4


def test_against_cvxpy_and_finite_differences():
    layer, x = signed_layer(12, 3, polish=True, bias=[1.0, -1.0, 0.0]), torch.randn(3, 4, **DOUBLE)
    G, b, demands = (
        v.detach().numpy() for v in (layer.encoder, layer.bias, x @ layer.forward_weight.T - layer.threshold)
    )
    for found, rates, demand in zip(*layer.trial(x), demands, strict=True):
        y = cvxpy.Variable(3)
        cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(y) + b @ y), [walls := G @ y >= demand]).solve("CLARABEL")
        assert np.r_[found.detach(), layer.jump * rates.detach()] == pytest.approx(
            np.r_[y.value, walls.dual_value], abs=1e-5
        )
    assert torch.autograd.gradcheck(layer.trial, x.requires_grad_(), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda x: layer(x).square(), x)


@pytest.mark.parametrize("backend", ["reference", *FAST])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_polish_bears_neurons_that_depend_on_each_other(dtype, backend):
    place = {"dtype": dtype, "device": device_of(backend)}
    angles = torch.arange(8, **place) * torch.pi / 4
    ring = torch.stack([angles.cos(), angles.sin()], dim=1).repeat(2, 1)  # each twice, and all meet in one point
    layer, x = cs.networks.spike_coding(ring, polish=True, backend=backend), torch.randn(2, 2, **place)
    assert_all_close([layer(x)], [x], 1e-5 if dtype == torch.float32 else 1e-12)


def test_spikes_go_on_for_a_neuron_too_weak_to_have_fired():
    layer = cs.networks.relu(torch.eye(4, **DOUBLE), polish=True)
    x = torch.tensor([1.0, 1e-3, 1e-6, 1e-9], **DOUBLE)
    assert layer(x).tolist() == pytest.approx(x.tolist(), rel=1e-6)
    layer.polish, layer.tolerance = False, 0.01
    assert not layer(x)[1:].any()


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("options", BOTH, ids=str)
@pytest.mark.parametrize("signed", [False, True])
def test_the_back_ends_agree(signed, options, backend, tiling):
    extras = {"spike_cost": 0.02, "bias": [0.1, -0.2, 0.3], **options}
    layer, x = (signed_layer if signed else random_layer)(11, 3, **extras), torch.randn(2, 4, **DOUBLE)

    def results(name):
        mine, given = copy.deepcopy(layer).to(device_of(name)), x.to(device_of(name)).requires_grad_()
        mine.backend = name
        y, rates = mine.trial(given, silenced=torch.arange(11) == 3)
        return y, rates, *torch.autograd.grad(y.square().sum() + rates.sin().sum(), [given, *mine.parameters()])

    assert_all_close(results(backend), results("reference"), 1e-7)


@pytest.mark.parametrize("options", BOTH, ids=str)
@pytest.mark.parametrize("kind", [cs.ConvexSNN, lambda *sizes, **options: cs.DaleSNN(*sizes, 5, **options)])
def test_compiled_mapped_deferred_and_saved(kind, options, tmp_path):
    layer, x = kind(4, 3, 8, **options), torch.randn(5, 4)
    wanted = gradients(layer, layer, x)
    torch.compiler.reset()
    assert_all_close(gradients(layer, torch.compile(layer, fullgraph=True, backend="aot_eager"), x), wanted, 1e-5)
    with cs.deferred_checks():
        assert_all_close(gradients(layer, layer, x), wanted, 0)
    jacobians = func.vmap(func.jacrev(layer))(x), func.vmap(func.jacfwd(layer))(x)
    assert_all_close(
        jacobians, [torch.autograd.functional.jacobian(lambda x: layer(x).sum(0), x).transpose(0, 1)] * 2, 1e-4
    )
    cs.save(layer, tmp_path / "model.pt")
    assert torch.equal(cs.load(tmp_path / "model.pt")(x), wanted[0]) and layer(x[:0]).shape == (0, 3)


@pytest.mark.parametrize("backend", ["reference", *FAST])
@pytest.mark.parametrize("options", BOTH, ids=str)
def test_failures_are_named(options, backend):
    place = {"device": device_of(backend)}
    opposed = cs.ConvexSNN.from_weights([[1.0], [1.0]], [[1.0], [-1.0]], [0.0, 0.0], max_spikes=40, **place, **options)
    opposed.backend = backend
    with pytest.raises(errors.InfeasibleError, match="item 1"):
        opposed(torch.tensor([[-1.0], [0.003]], **place))
    with pytest.raises(ValueError, match="^x .* must be finite"):
        opposed(torch.tensor([[torch.nan]], **place))
    with pytest.raises(errors.SpikeLimitError, match="1 / tolerance"):
        cs.networks.relu([[1.0]], max_spikes=2, backend=backend, **place, **options)(torch.ones(1, **place))


def test_a_polish_finds_a_contradiction_too_small_for_spikes():
    layer = cs.ConvexSNN.from_weights([[1.0], [-1.0]], [[1.0], [-1.0]], [0.0, -1e-6], polish=True, **DOUBLE)
    with pytest.raises(errors.InfeasibleError):
        layer(torch.ones(1))


@pytest.mark.parametrize("options", BOTH, ids=str)
@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"noise": 0.1}, "noise or a delay"),
        ({"delay": 0.001}, "noise or a delay"),
        ({"gradient": "surrogate"}, "surrogate"),
        ({"leak": 0.0}, "leak=0"),
        ({"decoder": [[0.1]]}, "a fixed decoder"),
    ],
)
def test_what_a_trial_cannot_combine_them_with_and_simulate_ignores(options, other, cause):
    plain, asked = (cs.ConvexSNN.from_weights([[1.0]], [[1.0]], [0.0], **other, **more) for more in ({}, options))
    with pytest.raises(ValueError, match=f"{next(iter(options))}.* cannot be combined with .*{cause}"):
        asked(torch.ones(1))
    runs = [(torch.manual_seed(0), layer.simulate(torch.ones(30, 1, 1)))[1] for layer in (plain, asked)]
    assert torch.equal(*(run.readout for run in runs))


@pytest.mark.parametrize(
    "options", [{"tolerance": 0}, {"tolerance": 1}, {"tolerance": 1e-6}, {"polish": "yes"}], ids=str
)
def test_bad_values(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must be"):
        cs.ConvexSNN(2, 1, 3, **options)(torch.ones(2))
