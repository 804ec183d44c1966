"""What an experimenter can do to a layer, against a simulator that is written from the paper's equations."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_all_close, random_layer, relative
from scipy.optimize import fsolve, minimize

import convexsnn as cs
from convexsnn import errors

DOUBLE = {"dtype": torch.float64}


def integrate_and_fire(F, recurrent, T, x, current, silenced, leak, dt, refractory=0, most=math.inf):
    """Spike counts and voltages, with the voltage itself as the state."""
    V, earlier, last = np.zeros(len(F)), np.zeros(F.shape[1]), np.full(len(F), -math.inf)
    keep, spikes, voltages = math.exp(-leak * dt), np.zeros((len(x), len(F))), []
    for t in range(len(x)):
        V = keep * V + F @ (x[t] - keep * earlier) + (1 - keep) / leak * current[t]
        earlier = x[t]
        while spikes[t].sum() < most:
            above = np.where(silenced[t] | (t - last < refractory), -math.inf, V - T)
            if above.max() <= 0:
                break
            neuron = above.argmax()
            V, last[neuron] = V + recurrent[:, neuron], t
            spikes[t, neuron] += 1
        voltages.append(V)
    return spikes, np.array(voltages)


@pytest.mark.filterwarnings("ignore::convexsnn.errors.SaturationWarning")
@pytest.mark.parametrize("seed", range(8))
def test_any_connectivity_fires_as_an_independent_simulator_does(seed):
    rng = np.random.default_rng(seed)
    N, steps, size = int(rng.integers(1, 40)), 300, 10.0 ** rng.integers(-4, 5)
    refractory, most = (0, 3)[seed % 2], (None, 1, 2)[seed % 3]
    F, T = size * rng.normal(size=(N, 2)), size * rng.uniform(0.1, 0.5, N)
    recurrent = size * (rng.normal(size=(N, N)) * 0.1 / N - np.diag(rng.uniform(0.1, 0.3, N)))
    x = 1 + np.cumsum(rng.normal(size=(steps, 2, 2)), axis=0) / 20
    current, silenced = size * rng.normal(20, 30, size=(steps, 2, N)), rng.random((steps, 2, N)) < 0.3
    layer = cs.networks.from_connectivity(
        F, recurrent, T, leak=20.0, refractory=refractory * 1e-3, spikes_per_step=most
    )
    np.testing.assert_array_equal(layer.connections.detach(), recurrent)
    run = layer.simulate(torch.tensor(x), current=current, silenced=silenced, record=["spikes", "voltage"])
    for item in range(2):
        given = x[:, item], current[:, item], silenced[:, item]
        spikes, voltage = integrate_and_fire(F, recurrent, T, *given, 20.0, 1e-3, refractory, most or math.inf)
        assert spikes.sum() > 0
        np.testing.assert_array_equal(run.spikes[:, item].detach(), spikes)
        np.testing.assert_allclose(run.voltage[:, item].detach(), voltage, atol=1e-9 * size)


def test_the_readout_of_any_connectivity_is_the_filtered_spikes_even_with_no_reset():
    layer = cs.networks.from_connectivity([[1.0], [0.0]], [[-0.5, 0.0], [0.0, 0.0]], 0.25)
    run = layer.simulate(torch.ones(3, 1, 1), record="spikes")
    assert run.spikes[:, 0].tolist() == [[2, 0], [0, 0], [0, 0]]
    assert run.readout[-1, 0].tolist() == pytest.approx([2 * math.exp(-0.004), 0])


def test_a_current_gives_the_rate_of_a_leaky_integrate_and_fire_neuron():
    layer = cs.networks.from_connectivity([[0.0]], [[-1.0]], 1.0, leak=10.0, dt=1e-5, **DOUBLE)
    run = layer.simulate(torch.zeros(100_000, 1, 1), current=30.0, record="events")
    assert float(run.events[:, 0].diff().double().mean()) * 1e-5 == pytest.approx(math.log(3 / 2) / 10, rel=1e-3)


def test_a_constant_current_lowers_a_threshold_and_has_that_gradient():
    layer, current = cs.networks.relu([[1.0]], jump=0.01), torch.tensor([3.0], requires_grad=True)
    y = layer.simulate(torch.ones(4000, 1, 1), current=current).readout[-500:].mean()
    assert y.item() == pytest.approx(1 + 3 / layer.leak, abs=0.01)
    assert torch.autograd.grad(y, current)[0].item() == pytest.approx(1 / layer.leak, rel=0.05)


@pytest.mark.parametrize("limit", [{"refractory": 0.002}, {"spikes_per_step": 1}], ids=str)
def test_either_limit_lets_opposed_neurons_bear_noise(limit):
    x = torch.sin(torch.arange(3000) / 200)[:, None, None]
    with pytest.raises(errors.RunawayError, match="spikes_per_step=1"):
        cs.networks.spike_coding([[1.0], [-1.0]], noise=1e-3).simulate(x)
    layer = cs.networks.spike_coding([[1.0], [-1.0]], noise=1e-3, **limit)
    assert (layer.simulate(x).readout - x).square().mean().sqrt() < 0.04
    assert layer(torch.ones(1)).item() == pytest.approx(1, abs=0.02)


LAYERS = {
    "convex": lambda **options: cs.ConvexSNN(2, 2, 20, **DOUBLE, **options),
    "dale": lambda **options: cs.DaleSNN(2, 2, 5, 5, offset=2.0, jump=0.05, **DOUBLE, **options),
    "dynamic": lambda **options: cs.DynamicSNN(-torch.eye(2), 3 * torch.eye(2), 20, **DOUBLE, **options),
}


def slow_input(steps=600):
    return 0.5 + 0.3 * torch.sin(torch.arange(steps, **DOUBLE)[:, None, None] / 300 + torch.rand(1, 3, 2, **DOUBLE))


@pytest.mark.parametrize("kind", LAYERS)
def test_a_refractory_period_holds_across_calls_and_only_then_has_its_own_state(kind):
    layer, x = LAYERS[kind](refractory=0.003, noise=torch.linspace(0, 0.002, 20)), slow_input()
    first = layer.simulate(x[:1], record="spikes")
    whole = layer.simulate(x[1:], first.state, record="spikes")
    state, pieces = first.state, []
    for piece in x[1:].split(200):
        _, state, spikes, _, _ = layer.simulate(piece, state.detach(), record="spikes")
        pieces.append(spikes)
    assert torch.equal(torch.cat(pieces), whole.spikes) and isinstance(state, cs.RefractoryState)
    assert whole.spikes.unfold(0, 3, 1).sum(-1).max() == 1 and whole.spikes.sum() > 10
    layer.refractory = 0.0
    assert type(layer.simulate(x[:1], state).state) is cs.State


@pytest.mark.parametrize("kind", LAYERS)
def test_neurons_are_silenced_by_step_and_by_item(kind):
    layer, x = LAYERS[kind](), slow_input()
    intact = layer.simulate(x, record="spikes").spikes
    silenced = torch.zeros(600, 3, 20, dtype=torch.bool)
    silenced[300:, 1, intact[300:, 1].sum(0).argmax()] = True
    spikes = layer.simulate(x, silenced=silenced, record="spikes").spikes
    assert intact[silenced].sum() > 0 == spikes[silenced].sum()
    assert torch.equal(spikes[:, [0, 2]], intact[:, [0, 2]]) and torch.equal(spikes[:300], intact[:300])


@pytest.mark.filterwarnings("ignore:The network is in a ping-pong")
@pytest.mark.parametrize("kind", LAYERS)
def test_connections_are_what_a_spike_does(kind):
    layer, x = LAYERS[kind](spike_cost=torch.linspace(0.001, 0.002, 20)), slow_input(1)[:, :1]
    state = layer.simulate(x.expand(50, 1, 2)).state
    kick = {"current": 200 * torch.rand(20, **DOUBLE), "record": ["spikes", "voltage"]}
    run = layer.simulate(x, state, **kick)
    if kind == "dale":  # which cannot be silenced whole
        before = layer.forward_weight @ x[0, 0] - math.exp(-2e-3) * state.inhibition[0]
        before = before - math.expm1(-2e-3) / 2 * kick["current"]
    else:
        before = layer.simulate(x, state, silenced=True, **kick).voltage[0, 0]
    assert run.spikes.sum() > 0
    assert_all_close([run.voltage[0, 0]], [before + layer.connections @ run.spikes[0, 0]])


def test_each_neuron_has_its_own_noise():
    noise = torch.tensor([0.0, 0.1, 1.0])
    layer = cs.networks.relu(torch.ones(3, 1), 100.0, noise=noise, leak=50.0)
    voltage = layer.simulate(torch.zeros(400, 100, 1), record="voltage").voltage[100:]
    assert voltage.std((0, 1)).tolist() == pytest.approx(noise.tolist(), rel=0.06)


@pytest.mark.parametrize("kind", LAYERS)
def test_equal_values_for_each_neuron_act_as_one_number(kind):
    runs = []
    for noise, cost in ((0.002, 0.001), ([0.002] * 20, np.full(20, 0.001))):
        torch.manual_seed(0)
        runs.append(LAYERS[kind](noise=noise, spike_cost=cost).simulate(slow_input(), record="spikes"))
    assert torch.equal(runs[0].spikes, runs[1].spikes)


def test_a_cost_for_each_neuron_softens_each_constraint_by_its_own_amount():
    costs = torch.linspace(0.002, 0.02, 12, **DOUBLE)
    layer, x = random_layer(12, 3, spike_cost=costs, jump=0.01), 2 * torch.randn(5, 4, **DOUBLE).requires_grad_()
    G, demands = layer.encoder.detach().numpy(), (x @ layer.forward_weight.T - layer.threshold).detach().numpy()
    stiffness = 0.01 / costs.numpy()
    wanted = [minimize(lambda y, c=c: y @ y + stiffness @ (c - G @ y).clip(0) ** 2, np.zeros(3)).x for c in demands]
    np.testing.assert_allclose(layer.optimum(x).detach(), wanted, atol=1e-4)
    assert relative(layer(x), layer.optimum(x)) < 0.01
    found, exact = (torch.autograd.grad(y.square().sum(), x)[0] for y in (layer(x), layer.optimum(x)))
    assert relative(found, exact) < 0.05


def test_neurons_without_a_cost_among_others_keep_their_hard_constraints():
    layer = cs.networks.relu(torch.ones(2, 1), spike_cost=[0.0, 0.1])
    assert layer.optimum(torch.ones(1)).tolist() == pytest.approx([1, 0.5])
    assert layer(torch.ones(1)).tolist() == pytest.approx([1, 0.5], abs=0.03)


def test_the_boundary_rule_takes_each_neurons_own_cost():
    thresholds = []
    for cost in (0.05, [0.05] * 8):
        torch.manual_seed(0)
        layer, x = random_layer(8, 2, spike_cost=cost, noise=1e-6), torch.randn(30, 4, **DOUBLE)
        rule = cs.BoundaryRule(layer)
        rule.observe(x, x[:, :2].abs())
        rule.step()
        thresholds.append(layer.threshold)
    assert_all_close(*thresholds, 1e-6)


def test_a_spike_cost_spreads_a_dale_layers_spikes():
    layer, x = cs.DaleSNN(2, 1, 50, 50), torch.randn(40, 2) / 2
    plain = layer.trial(x)
    layer.spike_cost = 0.005
    y, rates = layer.trial(x)
    assert (plain.rates > 0).sum(1).max() == 2 and (rates > 0).sum(1).min() >= 10
    assert rates.max() < plain.rates.max() / 3
    assert (y - layer.optimum(x)).abs().max() < 0.02 and (y - plain.readout).square().mean().sqrt() < 0.1
    for name in ("forward_weight", "threshold"):
        found, exact = (torch.autograd.grad(y.sum(), getattr(layer, name))[0] for y in (layer(x), layer.optimum(x)))
        assert relative(found, exact) < 0.1


def test_a_dale_layers_optimum_with_a_cost_solves_the_steady_state():
    layer, x = cs.DaleSNN(2, 1, 7, 9, spike_cost=torch.linspace(0.002, 0.01, 16), **DOUBLE), torch.randn(2, **DOUBLE)
    demand = (layer.forward_weight @ x - layer.threshold + layer.offset * layer.excitatory).detach()
    G, D = layer.encoder, layer.decoder
    y = fsolve(lambda y: y - (D @ ((demand - G @ torch.tensor(y)).relu() / layer.spike_cost)).numpy(), [6.0, 7.0])
    assert layer.optimum(x).item() == pytest.approx(y[0] - layer.offset, abs=1e-6)


def test_a_current_moves_a_dale_layers_crossing_beyond_its_offset():
    layer, x = cs.DaleSNN(1, 1, 3, 3, offset=1.0, leak=20.0), torch.zeros(600, 1, 1)
    current = -100.0 * layer.excitatory
    first = layer.simulate(x, current=current)
    later = layer.simulate(x[:20], first.state, current=current)
    for run in (first, later):
        assert run.readout[-10:].mean().item() == pytest.approx(layer.optimum(x[0]).item() - 5, abs=0.05)


@pytest.mark.parametrize("kind", LAYERS)
def test_forked_trials_differ_only_in_their_noise(kind):
    layer, x = LAYERS[kind](noise=0.005), slow_input()[:, :2]
    state = layer.simulate(x).state
    torch.manual_seed(3)
    forked = state.fork(4)
    assert_all_close(
        [value[4:] for value in forked[:3]],
        [value[1:].expand_as(own[4:]) for value, own in zip(state, forked[:3], strict=False)],
        0,
    )
    spikes = layer.simulate(x[:, :1].expand(-1, 8, -1), forked, record="spikes").spikes
    assert len(spikes.transpose(0, 1).unique(dim=0)) == 8
    torch.manual_seed(3)
    assert torch.equal(state.fork(4).noise_key, forked.noise_key)
    with pytest.raises(ValueError, match="trials must be an integer"):
        state.fork(0)


@pytest.mark.parametrize("kind", LAYERS)
def test_the_options_are_saved(kind, tmp_path):
    options = {"noise": torch.linspace(0, 0.01, 20), "spike_cost": np.full(20, 1e-3), "refractory": 0.002}
    layer, x = LAYERS[kind](**options, spikes_per_step=3), slow_input(50)
    cs.save(layer, tmp_path / "model.pt")
    loaded, state = cs.load(tmp_path / "model.pt"), layer.simulate(x).state
    assert loaded.spikes_per_step == 3 and "noise=[...], refractory=0.002" in repr(loaded)
    assert torch.equal(loaded.simulate(x, state).readout, layer.simulate(x, state).readout)


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refractory": -1.0}, "refractory must be finite and non-negative"),
        ({"refractory": 1e9}, "refractory / dt must be at most"),
        ({"spikes_per_step": 0}, "spikes_per_step must be an integer"),
        ({"spikes_per_step": 1.5}, "spikes_per_step must be an integer"),
        ({"noise": [0.1] * 3}, r"noise, unless it is a number, must have shape \(20\)"),
        ({"spike_cost": [-0.1] * 20}, "spike_cost must be finite and non-negative"),
        ({"noise": [math.nan] * 20}, "noise must be finite and non-negative"),
    ],
)
def test_bad_options_are_named(kind, options, message):
    with pytest.raises(ValueError, match=message):
        LAYERS[kind](**options)


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize(
    ("bench", "message"),
    [
        ({"current": torch.zeros(5, 20)}, r"current must have shape .* \(time, batch, N\) = \(5, 3, 20\)"),
        ({"current": math.inf}, "current must be finite"),
        ({"current": "a"}, "current must be a rectangular array"),
        ({"silenced": torch.zeros(20)}, "silenced must be a bool mask"),
        ({"silenced": torch.zeros(2, 5, 3, 20, dtype=torch.bool)}, "silenced must have shape"),
    ],
)
def test_bad_arguments_are_named(kind, bench, message):
    with pytest.raises(ValueError, match=message):
        LAYERS[kind]().simulate(slow_input(5), **bench)


def test_a_refractory_period_that_is_no_whole_step_warns():
    with pytest.warns(errors.PrecisionWarning, match="refractory=0.0015 acts as 0.002"):
        cs.ConvexSNN(1, 1, 1, refractory=0.0015)


@pytest.mark.parametrize(
    "make",
    [
        lambda: cs.ConvexSNN(1, 1, 2, refractory=0.002, polish=True),
        lambda: cs.DaleSNN(1, 1, 2, 2, spike_cost=0.01, tolerance=0.1),
    ],
)
def test_an_accuracy_is_refused_where_it_needs_time_steps(make):
    with pytest.raises(ValueError, match="cannot be combined with (refractory|a spike_cost)"):
        make()(torch.zeros(1))
