"""Derivatives of every kind are right, or refused with advice."""

import pytest
import torch
from helpers import SURROGATES, assert_all_close, output_of, random_layer
from torch import func
from torch.autograd import forward_ad

import convexsnn as cs

SHORT = {"duration": 0.2, "settle": 0.1, "dt": 0.02}
KINDS = {
    "implicit": lambda **options: cs.ConvexSNN(3, 2, 8, bias=True, **SHORT, **options),
    "noisy": lambda **options: cs.ConvexSNN(3, 2, 8, delay=0.02, spike_cost=0.1, **SHORT, **options),
    "linear": lambda **options: random_layer(8, 2, 3, leak=0.0, bias=[5.0, 5.0], **SHORT, **options),
    "surrogate": lambda **options: cs.ConvexSNN(3, 2, 8, gradient="surrogate", **SHORT, **options),
    "dale": lambda **options: cs.DaleSNN(3, 2, 4, 3, jump=0.5, **SHORT, **options),
    "dale, surrogate": lambda **options: cs.DaleSNN(3, 2, 4, 3, jump=0.5, gradient="surrogate", **SHORT, **options),
    "lif": lambda **options: cs.LIF(3, 8, recurrent=True, delays=1, learn_decay=True, threshold=0.5, **options),
    "network": lambda **options: cs.LIFNetwork([3, 8, 4], decay=0.8 + 0.2j, threshold=0.3, **options),
    "population": lambda **options: cs.Population(
        cs.cells.Izhikevich(dt=1.0, learn=True), 3, 8, recurrent=True, **options
    ),
    "stack": lambda **options: cs.Stack(
        cs.LIF(3, 8, synapse=0.5, adaptation=True, threshold=0.3, **options),
        cs.Neurons(threshold=0.5, reset="soft", learn_decay=True, **options),
        cs.Readout(8, 2, **options),
    ),
}
SECOND = {
    "hessian": func.hessian,
    "forward twice": lambda f: func.jacfwd(func.jacfwd(f)),
    "reverse twice": lambda f: func.jacrev(func.jacrev(f)),
    "reverse of forward": lambda f: func.jacrev(func.jacfwd(f)),
    "autograd": lambda f: lambda x: torch.autograd.functional.hessian(f, x),
}
X = torch.tensor([3.0])


def vee(**options):
    return cs.ConvexSNN.from_weights([[2.0], [-1.0]], [[1.0], [1.0]], [1.0, 1.0], jump=0.02, **options)


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(params=["auto", "reference"])
def layer(request, kind):
    return KINDS[kind](backend=request.param, dtype=torch.float64)


@pytest.fixture
def x():
    return torch.randn(4, 2, 3, dtype=torch.float64)


def loss_of(layer):
    return lambda weights, x: output_of(func.functional_call(layer, weights, (x,))).square().sum()


def by_autograd(layer, x):
    return torch.autograd.grad(output_of(layer(x)).square().sum(), list(layer.parameters()))


def dual_derivative(f):
    def derivative(x):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(f(forward_ad.make_dual(x, torch.ones_like(x)))).tangent

    return derivative


@pytest.mark.parametrize("method", ["forward", "optimum"])
@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("transform", [func.jacfwd, func.jacrev, dual_derivative])
def test_the_slope_by_hand(transform, method, frozen):
    function = getattr(vee().requires_grad_(not frozen), method)
    assert transform(function)(X).item() == pytest.approx(2, rel=1e-3)
    slopes = transform(func.vmap(function))(torch.tensor([[3.0], [0.0], [-3.0]]))
    assert slopes.reshape(3, -1).sum(1).tolist() == pytest.approx([2, 0, -1], rel=1e-3)
    with torch.no_grad():
        assert transform(function)(X).item() == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("method", ["forward", "optimum"])
@pytest.mark.parametrize("way", SECOND)
def test_the_second_derivative_by_hand(way, method):
    function = getattr(vee(), method)
    assert SECOND[way](lambda x: function(x).square().sum())(X).item() == pytest.approx(8, rel=1e-3)


@pytest.mark.parametrize("way", SECOND)
@pytest.mark.parametrize("gradient", ["implicit", "optimum"])
def test_second_derivatives_of_the_weights_by_hand(way, gradient):
    layer = vee(dtype=torch.float64, centered=False)
    if gradient == "optimum":
        layer.forward = layer.optimum

    def output(g):  # y = 5 / g, whose second derivative is 10 / g³
        return func.functional_call(layer, {"raw_encoder": g.expand(2, 1)}, (X.double(),)).sum()

    assert SECOND[way](output)(torch.tensor([1.25]).double()).item() == pytest.approx(10 / 1.25**3, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"spike_cost": 0.1}, {"leak": 0.0}], ids=str)
def test_both_modes_agree_on_every_derivative_of_a_trial(options):
    layer, x = random_layer(6, 2, inputs=2, bias=[1.0, 1.1], **options), torch.randn(3, 2, dtype=torch.float64)
    layer.forward = lambda x: torch.cat(layer.trial(x, silenced=torch.arange(6) == 1), dim=1)
    weights = dict(layer.named_parameters())

    def loss(encoder):
        return loss_of(layer)({"raw_encoder": encoder}, x)

    assert_all_close(*(jac(loss_of(layer))(weights, x).values() for jac in (func.jacfwd, func.jacrev)))
    wanted = SECOND["autograd"](loss)(layer.raw_encoder)
    assert wanted.any()
    assert_all_close([way(loss)(layer.raw_encoder) for way in SECOND.values()], [wanted] * len(SECOND), 1e-6)


def test_grad_and_jacrev_match_autograd(layer, x):
    wanted = by_autograd(layer, x)
    assert wanted[0].any()
    assert_all_close(func.grad(loss_of(layer))(dict(layer.named_parameters()), x).values(), wanted)

    def pooled(x):
        return output_of(layer(x)).sum((0, 1))

    assert_all_close([func.jacrev(pooled)(x)], [torch.autograd.functional.jacobian(pooled, x)])


def test_per_sample_gradients_match_a_loop(layer, x):
    found = func.vmap(func.grad(loss_of(layer)), in_dims=(None, 1))(dict(layer.named_parameters()), x)
    assert_all_close(
        found.values(), map(torch.stack, zip(*(by_autograd(layer, one) for one in x.unbind(1)), strict=True))
    )


def test_vmap_over_inputs_equals_a_batch_and_keeps_the_gradient(layer, x):
    y = func.vmap(lambda one: output_of(layer(one)), in_dims=1, out_dims=1)(x)
    found = torch.autograd.grad(y.square().sum(), list(layer.parameters()))
    assert_all_close([y, *found], [output_of(layer(x)), *by_autograd(layer, x)])


def test_vmap_over_an_ensemble(kind, x):
    layers = [KINDS[kind](dtype=torch.float64) for _ in range(3)]
    weights, _ = func.stack_module_state(layers)
    found = func.vmap(func.grad(loss_of(layers[0])), in_dims=(0, None))(weights, x)
    assert_all_close(found.values(), map(torch.stack, zip(*(by_autograd(one, x) for one in layers), strict=True)))


def test_vmap_of_a_simulation(x):
    layer = KINDS["implicit"](dtype=torch.float64)
    spikes = func.vmap(lambda one: layer.simulate(one[:, None], record="spikes").spikes[:, 0], 1, 1)(x)
    assert torch.equal(spikes, layer.simulate(x, record="spikes").spikes)
    with pytest.raises(ValueError, match="record 'spikes'"):
        func.vmap(lambda one: layer.simulate(one[:, None], record="events").events, 1)(x)


def test_bad_input_is_named_under_vmap(layer, x):
    with pytest.raises(ValueError, match="must be finite"):
        func.vmap(lambda one: output_of(layer(one)), in_dims=1)(x * torch.nan)


@pytest.mark.parametrize("kind", ["surrogate", "lif", "network", "population"])
def test_fused_kernels_refuse_what_the_reference_can_do(kind, x):
    fused, reference = KINDS[kind](dtype=torch.float64), KINDS[kind](dtype=torch.float64, backend="reference")
    for transform in (func.jacfwd, dual_derivative, *SECOND.values()):
        with pytest.raises(NotImplementedError, match="backend='reference'"):
            transform(lambda x: output_of(fused(x)).sum())(x)

    def loss(x):
        return output_of(reference(x)).square().sum()

    assert_all_close([func.jacfwd(loss)(x)], [func.grad(loss)(x)])
    wanted = SECOND["autograd"](loss)(x)
    assert wanted.any()
    assert_all_close([func.hessian(loss)(x)], [wanted])


def test_neurons_without_weights_refuse_a_second_derivative_too():
    with pytest.raises(NotImplementedError, match="backend='reference'"):
        SECOND["autograd"](lambda x: cs.Neurons()(x[None])[0].sum())(X)


@pytest.mark.parametrize("way", SECOND)
def test_a_lif_neurons_second_derivative_by_hand(way):
    layer = cs.LIF.from_weights([[1.0]], surrogate=cs.surrogates.Sigmoid(1.0), backend="reference")
    p = torch.sigmoid(X - 1)
    assert SECOND[way](lambda x: layer(x[None])[0].sum())(X).item() == pytest.approx(p * (1 - p) * (1 - 2 * p))


@pytest.mark.parametrize("surrogate", SURROGATES, ids=str)
def test_a_surrogates_second_derivative_is_that_of_its_slope(surrogate):
    u, weights = torch.randn(2, 5, dtype=torch.float64) / 2
    assert torch.autograd.gradcheck(func.grad(lambda u: surrogate(u) @ weights), u.requires_grad_())


def test_a_compiled_forward_derivative_is_never_zero():
    torch.compiler.reset()
    assert torch.compile(func.jacfwd(vee()), backend="aot_eager")(X).item() == pytest.approx(2, rel=1e-3)
    lif = cs.LIF(1, 2)
    with pytest.raises(NotImplementedError, match="backend='reference'"):
        torch.compile(func.jacfwd(lambda x: lif(x)[0]), backend="aot_eager")(X[None])


def test_outputs_may_be_changed_in_place(layer, x):
    y = output_of(layer(x))
    wanted = torch.autograd.grad((3 * output_of(layer(x)) + 1).sum(), list(layer.parameters()))
    assert_all_close(torch.autograd.grad(y.mul_(3).add_(1).sum(), list(layer.parameters())), wanted)


def test_an_exported_layer_can_be_saved_and_loaded(kind, x, tmp_path):
    layer = KINDS[kind](dtype=torch.float64)
    torch.export.save(torch.export.export(layer, (x,)), tmp_path / "layer.pt2")
    torch.testing.assert_close(torch.export.load(tmp_path / "layer.pt2").module()(x), layer(x))


def test_an_exported_program_takes_and_returns_states(x, tmp_path):
    class Both(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.lif, self.convex = cs.LIF(3, 3), KINDS["implicit"]()

        def forward(self, x, lif_state=None, state=None):
            spikes, lif_state = self.lif(x, lif_state)
            return lif_state, self.convex.simulate(spikes, state)

    model, x = Both().requires_grad_(False), x.float()
    lif_state, run = model(x)
    torch.export.save(torch.export.export(model, (x, lif_state, run.state)), tmp_path / "both.pt2")
    later = torch.export.load(tmp_path / "both.pt2").module()(x, lif_state, run.state)
    torch.testing.assert_close(later, model(x, lif_state, run.state))
    assert (type(later[0]), type(later[1])) == (cs.LIFState, cs.Run)
