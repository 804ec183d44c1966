"""DaleSNN as a layer: its function, its gradients, its back ends and its errors."""

import copy

import numpy as np
import pytest
import torch
from helpers import FAST, assert_all_close, device_of, relative
from torch import func
from torch.nn.utils import prune

import convexsnn as cs
from convexsnn import errors

COARSE = {"jump": 0.5, "offset": 3.0, "duration": 0.2, "settle": 0.06, "dt": 0.02, "dtype": torch.float64}


def bumpy(inputs=2, outputs=2, excitatory=20, inhibitory=15, **options):
    """A fresh layer is linear, and this is not."""
    layer = cs.DaleSNN(inputs, outputs, excitatory, inhibitory, **options)
    with torch.no_grad():
        layer.threshold += 0.2 * torch.randn_like(layer.threshold)
    return layer


def zigzag(**options):
    """|x| - max(0, 2x - 2): it rises to 1 at x = 1, and falls after it."""
    return cs.DaleSNN.from_weights([[1.0], [-1.0]], [0.0, 0.0], [[0.0], [2.0]], [0.0, 2.0], **options)


def gradients(layer, call, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad((call(x) - x[:, :1].sin()).square().sum(), [x, *layer.parameters()])


def test_a_function_by_hand():
    x, wanted = torch.tensor([[-2.0], [0.0], [0.5], [1.0], [2.0], [4.0]]), torch.tensor([2, 0, 0.5, 1, 0, -2])[:, None]
    assert torch.equal(zigzag().optimum(x), wanted)
    assert (zigzag()(x) - wanted).abs().max() < 0.01
    assert (zigzag(excitatory_slope=1.0, inhibitory_slope=3.0)(x) - wanted / 2).abs().max() < 0.02  # a jump


def test_the_rates_by_hand():
    # At x = 2, y_E = 0 + 6 and y_I = 2 + 6 + 0.25 y_E. Each leaks at twice its size, in jumps of 0.02 and 0.03.
    rates = zigzag(duration=1.0).rates(torch.tensor([2.0]))
    assert rates.tolist() == pytest.approx([600, 0, 0, 633], abs=3)


@pytest.mark.parametrize("inputs", [1, 2, 8, 200])
def test_a_fresh_layer_is_of_unit_scale_with_every_neuron_in_use(inputs):
    layer, x = cs.DaleSNN(inputs, 2, 30, 30), torch.randn(2000, inputs)
    y, rates = layer.trial(x)
    assert 0.5 < y.std() < 1.5 and y.min() < -1 and y.max() > 1
    assert (rates > 0).any(0).all()
    assert relative(y, layer.optimum(x)) < 0.01


@pytest.mark.parametrize("counts", [(1, 1), (1, 20), (20, 1), (5, 50), (10, 100)], ids=str)
@pytest.mark.parametrize("inputs", [1, 2, 30])
def test_few_neurons_or_uneven_populations_take_inputs_of_unit_scale(counts, inputs):
    layer, x = cs.DaleSNN(inputs, 5, *counts), torch.randn(300, inputs)
    assert (layer(x) - layer.optimum(x)).abs().max() < layer.jump


@pytest.mark.parametrize("seed", range(8))
def test_spikes_find_the_crossing_at_any_scale_and_slopes(seed):
    rng = np.random.default_rng(seed)
    scale, a_E, steepness = 10.0 ** rng.uniform(-3, 3), rng.uniform(0.05, 2), rng.uniform(0.2, 3)
    F_E, T_E, F_I, T_I = (scale * rng.normal(size=shape) for shape in ((3, 7, 4), (3, 7), (3, 5, 4), (3, 5)))
    x = rng.normal(size=(50, 4))
    p, q = ((np.einsum("mnk,bk->bmn", F, x) - T).max(2) for F, T in ((F_E, T_E), (F_I, T_I)))
    slopes = {"excitatory_slope": a_E, "inhibitory_slope": a_E + steepness}
    jump, offset = 0.01 * scale / steepness, 10 * scale / steepness
    layer = cs.DaleSNN.from_weights(F_E, T_E, F_I, T_I, jump=jump, offset=offset, **slopes)
    assert layer.optimum(torch.from_numpy(x)).detach().numpy() == pytest.approx((p - q) / steepness)
    assert layer(torch.from_numpy(x)).detach().numpy() == pytest.approx((p - q) / steepness, abs=jump)


def test_a_long_first_burst_is_no_runaway():
    x = torch.tensor([[-300.0]], dtype=torch.float64)
    for gradient in ("implicit", "surrogate"):
        assert zigzag(gradient=gradient)(x).item() == pytest.approx(300, abs=0.05)


def test_no_optimizer_can_break_dales_law_or_stability():
    layer, x = bumpy(), torch.randn(20, 2)
    before, optimizer = layer.connections, torch.optim.AdamW(layer.parameters(), lr=100.0, weight_decay=0.1)
    layer(x).sum().backward()
    optimizer.step()
    same_output = torch.block_diag(*[torch.ones(35, 35)] * 2)
    assert torch.equal(layer.connections, before)
    assert torch.equal(before.sign(), same_output * torch.where(layer.excitatory, 1, -1))
    assert layer.excitatory.tolist() == ([True] * 20 + [False] * 15) * 2


def test_it_is_the_plain_network_with_those_connections():
    layer, x = bumpy(dtype=torch.float64), torch.randn(300, 1, 2).double().cumsum(0) / 30
    run = layer.simulate(x, record=["spikes", "voltage", "events"])
    W, F, T = (value.detach().numpy() for value in (layer.connections, layer.forward_weight, layer.firing_threshold))
    recurrent, wanted = np.zeros(70), np.zeros((300, 70))
    for step, drive in enumerate(x[:, 0].numpy() @ F.T):
        recurrent *= np.exp(-layer.leak * layer.dt)
        while (margin := drive + recurrent - T).max() > 0:
            wanted[step, margin.argmax()] += 1
            recurrent += W[:, margin.argmax()]
    assert np.array_equal(run.spikes[:, 0].detach(), wanted)
    assert run.voltage[-1, 0].detach().numpy() == pytest.approx(drive + recurrent)
    assert run.events[:, [0, 2]].tolist() == np.argwhere(wanted).repeat(wanted[wanted > 0].astype(int), 0).tolist()


@pytest.mark.parametrize("options", [{}, {"noise": 0.02, "delay": 0.001}], ids=str)
def test_a_run_in_pieces_equals_the_whole(options):
    layer, x = bumpy(dtype=torch.float64, **options), torch.randn(3, 2).double().expand(40, 3, 2)
    start = layer.settled(x[0])
    whole, first = layer.simulate(x, start), layer.simulate(x[:15], start)
    second = layer.simulate(x[15:], first.state)
    assert_all_close([torch.cat([first.readout, second.readout]), *second.state], [whole.readout, *whole.state])
    assert_all_close([whole.state.readout[:, ::2] - layer.offset], [whole.readout[-1]])
    assert layer.simulate(x[:0], start).readout.shape == layer.simulate(x[:0]).readout.shape == (0, 3, 2)


def test_each_output_has_its_own_noise_and_a_seed_repeats_it():
    layer = cs.DaleSNN.from_weights(*[torch.zeros(2, 1, 1), torch.zeros(2, 1)] * 2, noise=0.1)
    torch.manual_seed(3)
    y = layer(torch.zeros(300, 1))
    assert y.std(0).min() > 0.01 and torch.corrcoef(y.T)[0, 1].abs() < 0.2
    torch.manual_seed(3)
    assert torch.equal(layer(torch.zeros(300, 1)), y)


@pytest.mark.parametrize(
    ("options", "least"),
    [({}, 0.999), ({"noise": 0.01, "delay": 0.001}, 0.9), ({"gradient": "surrogate"}, 0.97)],
    ids=str,
)
def test_the_gradient_is_that_of_the_crossing(options, least):
    layer, x = bumpy(**options), torch.randn(64, 2)
    for found, exact in zip(gradients(layer, layer, x), gradients(layer, layer.optimum, x), strict=True):
        assert torch.cosine_similarity(found.flatten(), exact.flatten(), 0) > least
        assert found.norm() / exact.norm() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    "options",
    [{"dt": 1e-4}, {"jump": 0.2}, {"excitatory_slope": 0.05}, {"excitatory_slope": 1.0, "inhibitory_slope": 2.0}],
    ids=str,
)
def test_no_items_surrogate_gradient_explodes(options):
    layer, x = bumpy(outputs=1, gradient="surrogate", **options), torch.randn(300, 2, requires_grad=True)
    found, exact = (torch.autograd.grad(call(x).sum(), x)[0] for call in (layer, layer.optimum))
    assert found.norm(dim=1).max() < 2 * exact.norm(dim=1).max() and relative(found, exact) < 0.5


def test_the_surrogate_stays_stable_over_a_long_run():
    layer = zigzag()
    x = torch.tensor([[2.0]], requires_grad=True)
    layer.simulate(x.expand(10_000, 1, 1)).readout[-1000:].mean().backward()
    assert x.grad.item() == pytest.approx(-1, abs=0.05)


def test_derivatives_by_hand_in_both_modes():
    layer, x = zigzag(), torch.tensor([3.0])
    for jacobian in (func.jacrev, func.jacfwd):
        assert jacobian(layer)(x).item() == jacobian(layer.optimum)(x).item() == -1
        assert jacobian(layer.rates)(x)[:, 0].tolist() == pytest.approx([-100, 0, 0, 50])
    assert func.hessian(lambda x: layer(x).square().sum())(x).item() == pytest.approx(2)
    silenced = torch.tensor([False, False, False, True])
    assert func.jacrev(lambda x: layer.trial(x, silenced).readout)(x).item() == 1


def test_a_window_without_a_spike_still_has_a_gradient():
    layer, x = zigzag(offset=2.001, duration=0.1), torch.tensor([4.0], requires_grad=True)
    layer.jump = 0.005
    y, rates = layer.trial(x)
    y.backward()
    assert not rates[:2].any() and x.grad == -1


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter's NumPy, on masked lanes
@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("options", [{}, {"gradient": "surrogate"}, {"noise": 0.05, "delay": 0.02}], ids=str)
def test_the_back_ends_agree(backend, options):
    layer, x = bumpy(2, 2, 4, 3, **COARSE, **options), torch.randn(2, 2, dtype=torch.float64) / 2

    def results(name):
        torch.manual_seed(1)
        mine, given = copy.deepcopy(layer).to(device_of(name)), x.to(device_of(name)).requires_grad_()
        mine.backend = name
        y, rates = mine.trial(given)
        return y, rates, *torch.autograd.grad(y.square().sum() + rates.sum(), [given, *mine.parameters()])

    assert_all_close(results(backend), results("reference"))


CALLS = {
    "trial": lambda layer, x, **mask: layer.trial(x, **mask),
    "simulate": lambda layer, x, **mask: layer.simulate(torch.stack([0 * x, x]), **mask),
}


@pytest.mark.parametrize("backend", ["reference", *FAST])
@pytest.mark.parametrize("options", [{}, {"noise": 1e-3}, {"tolerance": 0.02}, {"polish": True}], ids=str)
def test_the_offset_rises_for_an_output_below_it(options, backend):
    place = {"device": device_of(backend), "backend": backend}
    layer = zigzag(jump=0.2, offset=2.0, duration=0.1, settle=0.02, dt=0.01, **place, **options)
    y = layer(torch.tensor([[1.0], [10.0]], device=place["device"]))
    assert y[1].item() == pytest.approx(-8, abs=0.4) and layer.offset == 2


@pytest.mark.parametrize("offset", [0.0, 6.0, 7.1, 14.0])
def test_and_for_populations_with_too_little_drive(offset):
    layer = cs.DaleSNN.from_weights([[0.0]], [7.0], [[0.0]], [8.0], offset=offset)  # p = -7 and q = -8
    assert layer(torch.zeros(1)).item() == pytest.approx(1, abs=layer.jump)
    assert layer.simulate(torch.zeros(50, 1, 1)).readout[-1].item() == pytest.approx(1, abs=3 * layer.jump)


def test_a_run_follows_its_input_below_the_offset_from_call_to_call():
    layer, state = zigzag(offset=1.0, leak=20.0), None
    for x in torch.tensor([1.0, 10.0, 30.0, 1.0]):
        readout, state, *_ = layer.simulate(x.expand(400, 1, 1), state)
        assert readout[-50:].mean().item() == pytest.approx(layer.optimum(x[None]).item(), abs=0.05)


@pytest.mark.parametrize("scale", [1.0, 30.0])
def test_no_input_to_a_fresh_layer_lacks_offset(scale):
    layer, x = cs.DaleSNN(20, 6, 3, 2), scale * torch.randn(40, 20)
    assert (layer(x) - layer.optimum(x)).abs().max() < layer.jump


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("options", [{"tolerance": 0.1}, {"polish": True}], ids=str)
def test_the_back_ends_agree_at_a_given_accuracy(options, backend):
    layer, x = cs.DaleSNN(3, 2, 3, 2, dtype=torch.float64, **options), 5 * torch.randn(3, 3, dtype=torch.float64)
    layer.backend = "reference"
    wanted = layer.trial(x)
    layer.to(device_of(backend)).backend = backend
    assert_all_close(layer.trial(x.to(device_of(backend))), wanted, 1e-9)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_population_that_is_silenced_whole(call):
    layer, x = zigzag(backend="reference"), torch.ones(1, 1)
    with pytest.raises(errors.RunawayError, match="every inhibitory neuron"):
        call(layer, x, silenced=~layer.excitatory)
    with pytest.raises(errors.InfeasibleError, match="Every excitatory neuron"):
        call(layer, x, silenced=layer.excitatory)


def test_too_many_spikes_are_not_blamed_on_the_network():
    with pytest.raises(errors.SpikeLimitError, match="max_spikes"):
        zigzag(max_spikes=100)(torch.ones(1))


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("method", ["forward", "optimum", "simulate"])
def test_input_that_is_not_finite(bad, method):
    with pytest.raises(ValueError, match="x.* must be finite"):
        getattr(zigzag(), method)(torch.full((1, 1, 1), bad))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("inhibitory_slope", 0.25, "must exceed excitatory_slope"),
        ("excitatory_slope", -1.0, "excitatory_slope"),
        ("offset", -1.0, "offset"),
        ("leak", 0.0, "leak"),
        ("settle", 1.0, "settle"),
    ],
)
def test_bad_options_are_refused_when_built_and_when_changed(name, value, message):
    with pytest.raises(ValueError, match=message):
        zigzag(**{name: value})
    layer = zigzag()
    setattr(layer, name, value)
    with pytest.raises(ValueError, match=message):
        layer(torch.ones(1))


def test_bad_shapes():
    with pytest.raises(ValueError, match="num_inhibitory"):
        cs.DaleSNN(2, 1, 3, 0)
    with pytest.raises(ValueError, match=r"F_I must have shape \(neurons, 2\)"):
        cs.DaleSNN.from_weights(torch.ones(3, 2), torch.ones(3), torch.ones(3, 1), torch.ones(3))
    with pytest.raises(ValueError, match="state.readout"):
        bumpy().simulate(torch.ones(1, 1, 2), cs.ConvexSNN(2, 2, 70).simulate(torch.ones(1, 1, 2)).state)


def test_pruned_weights_are_read_afresh():
    layer, x = zigzag(), torch.tensor([4.0])
    prune.custom_from_mask(layer, "forward_weight", torch.tensor([[1], [1], [1], [0]]))
    with torch.no_grad():
        layer.forward_weight_orig *= 2
    assert layer.optimum(x) == 8 and layer.trial(x).readout.item() == pytest.approx(8, abs=0.02)
