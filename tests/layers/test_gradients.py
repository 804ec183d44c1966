import pytest
import torch
from helpers import assert_all_close, random_layer, relative

import convexsnn as cs
from convexsnn import errors
from convexsnn.kernels import backends


def gradients(layer, function, x, weights):
    x = x.clone().requires_grad_()
    return torch.autograd.grad((function(x) * weights).sum(), [x, *layer.parameters()])


@pytest.mark.parametrize(("neurons", "outputs"), [(50, 1), (64, 8), (300, 7)])
@pytest.mark.parametrize(("gradient", "least"), [("implicit", 0.95), ("surrogate", 0.8)])
@pytest.mark.parametrize("cost", [0.0, 0.1])
def test_gradients_point_along_the_exact_ones(neurons, outputs, gradient, least, cost):
    layer = random_layer(
        neurons, outputs, dtype=torch.float32, gradient=gradient, spike_cost=cost, bias=torch.zeros(outputs)
    )
    x, weights = torch.randn(48, 4), torch.randn(48, outputs)
    pairs = list(zip(gradients(layer, layer, x, weights), gradients(layer, layer.optimum, x, weights), strict=True))
    for got, exact in pairs[: 4 + (outputs > 1)]:  # with one output, b moves y only where no neuron fires
        assert torch.cosine_similarity(got.flatten(), exact.flatten(), 0) >= least
        assert 0.5 < got.norm() / exact.norm() < 2


@pytest.mark.parametrize("options", [{}, {"spike_cost": 0.05}, {"leak": 0.0}], ids=str)
def test_optimum_passes_gradcheck(options):
    layer, x = random_layer(12, 3, bias=[1.0, 1.1, 0.9], **options), torch.randn(3, 4, dtype=torch.float64)
    # gradcheck nudges the parameters in place, so the layer sees each change.
    assert torch.autograd.gradcheck(lambda x, *_: layer.optimum(x), (x.requires_grad_(), *layer.parameters()))


def test_the_implicit_gradient_of_the_rates_by_hand():
    layer, x = cs.networks.relu([[2.0]], duration=20.0), torch.tensor([1.5], requires_grad=True)
    layer.rates(x).backward()
    assert x.grad.item() == pytest.approx(2 * layer.leak / layer.jump, rel=0.01)


@pytest.mark.parametrize("case", ["duplicates", "crowded", "silent", "linear"])
def test_the_implicit_gradient_stays_finite(case):
    angles = torch.linspace(0.2, 1.4, 20)
    G = torch.ones(20, 2) if case in ("duplicates", "linear") else torch.stack([angles.cos(), angles.sin()], 1)
    options = {"leak": 0.0, "bias": [1.0, 1.0]} if case == "linear" else {"noise": 0.05}
    layer = cs.ConvexSNN.from_weights(G, G, torch.full((20,), 50.0 * (case == "silent")), **options)
    x = torch.full((1, 2), 2.0)
    active = int((layer.rates(x) > 0).sum())
    assert {"silent": active == 0, "linear": active > 0}.get(case, active > 2)
    found = gradients(layer, layer, x, torch.ones(2))
    assert all(value.isfinite().all() for value in found)
    assert found[0].tolist()[0] == pytest.approx([0, 0] if case == "silent" else [1, 1], abs=0.05)


def test_the_implicit_gradient_refuses_another_decoder():
    layer = random_layer(5, 2, decoder=0.1 * torch.rand(2, 5))
    with pytest.raises(ValueError, match="gradient='surrogate'"):
        layer(torch.randn(2, 4)).sum().backward()


@pytest.mark.parametrize("options", [{}, {"delay": 0.002, "noise": 0.1, "spike_cost": 0.1}], ids=str)
def test_the_default_surrogate_is_stable_over_many_steps(options):
    layer, x = random_layer(300, 7, dtype=torch.float32, **options), torch.randn(4, 4)
    ramp = torch.linspace(0, 5, 10_000).clamp(max=1)[:, None, None]
    found = gradients(layer, lambda x: layer.simulate(ramp * x).readout[-1000:].mean(0), x, 1.0)
    assert relative(found[0], gradients(layer, layer.optimum, x, 1.0)[0]) < 0.5


def test_an_exploding_surrogate_is_an_error():
    layer = cs.networks.maxout(torch.ones(300, 4), gradient="surrogate", surrogate=cs.surrogates.ArcTan())
    with pytest.raises(errors.RunawayError, match="Competitive"):
        layer(torch.ones(2, 4)).sum().backward()


def test_a_custom_surrogate_runs_on_the_reference_with_one_warning():
    def own(margin):
        return torch.sigmoid(4 * margin)

    backends.warn_once.cache_clear()
    layer, x = random_layer(6, 2, gradient="surrogate", surrogate=own, dt=0.05), torch.randn(3, 4, dtype=torch.float64)
    with pytest.warns(errors.BackendWarning, match="own") as seen:
        custom = [gradients(layer, layer, x, 1.0) for _ in range(2)]
    assert len(seen) == 1
    layer.surrogate = cs.surrogates.Sigmoid(4.0)
    assert_all_close(custom[0], gradients(layer, layer, x, 1.0))
    with pytest.raises(ValueError, match="custom surrogate"):
        random_layer(6, 2, surrogate=own, backend="numba")


@pytest.mark.parametrize("optimizer", [torch.optim.SGD, torch.optim.Adam])
def test_the_encoder_stays_valid_under_a_hostile_loss(optimizer):
    layer = cs.ConvexSNN(2, 3, 8)
    steps = optimizer(layer.parameters(), lr=0.7, weight_decay=0.5)
    for _ in range(20):
        steps.zero_grad()
        layer.encoder.sum().backward()
        steps.step()
        assert (layer.encoder >= 0).all() and (layer.encoder.norm(dim=1) > 0.499).all()
    layer.raw_encoder.data.zero_()
    layer(torch.randn(4, 2)).sum().backward()
    assert layer.encoder.norm(dim=1).tolist() == pytest.approx([0.5] * 8) and layer.raw_encoder.grad.isfinite().all()


@pytest.mark.parametrize("options", [{}, {"inhibitory": False}, {"centered": False}, {"decoder": True}], ids=str)
def test_the_ops_own_chain_rule_matches_autograd_through_the_derived_weights(options):
    """Forward mode derives the weights in plain torch. Some rows are negative, and some are below their floor."""
    layer, x = random_layer(9, 3, bias=[0.1, 0.2, 0.3]), torch.randn(20, 4, dtype=torch.float64)
    options = {"decoder": 0.1 * layer.encoder.T} if "decoder" in options else options
    layer = cs.ConvexSNN.from_weights(layer.forward_weight, layer.encoder, layer.threshold, bias=layer.bias, **options)
    layer.raw_encoder.data[::2] *= -0.2 if layer.inhibitory else 0.2

    def loss(weights, x):
        return torch.func.functional_call(layer, weights, (x,)).square().sum()

    of_weights, of_x = torch.func.jacfwd(loss, (0, 1))(dict(layer.named_parameters()), x)
    found = torch.autograd.grad(loss({}, x.requires_grad_()), [x, *layer.parameters()])
    assert_all_close(found, [of_x, *of_weights.values()])


def test_weights_may_change_between_a_trial_and_its_backward_pass():
    layer, x = random_layer(9, 3, bias=[0.1, 0.2, 0.3]), torch.randn(20, 4, dtype=torch.float64)
    wanted, loss = torch.autograd.grad(layer(x).sum(), list(layer.parameters())), layer(x).sum()
    with torch.no_grad():
        for value in layer.state_dict(keep_vars=True).values():
            value.mul_(2)
    assert_all_close(torch.autograd.grad(loss, list(layer.parameters())), wanted, 0)
