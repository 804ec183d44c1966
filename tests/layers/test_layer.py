"""The layer against hand calculations, a NumPy loop and CVXPY."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import assert_all_close, random_layer, relative

import convexsnn as cs
from convexsnn import errors
from convexsnn.kernels.reference import noise

SIZES = [(50, 1), (64, 8), (300, 7)]


def one_neuron(**options):
    return cs.ConvexSNN.from_weights([[1.0]], [[1.0]], [0.0], dtype=torch.float64, **options)


def by_cvxpy(layer, x):
    F, G, T, b = (v.detach().numpy() for v in (layer.forward_weight, layer.encoder, layer.threshold, layer.bias))
    y = cp.Variable(layer.out_features)
    excess, objective = F @ x.numpy() - G @ y - T, layer.leak / 2 * cp.sum_squares(y) + b @ y
    if layer.spike_cost:
        objective += layer.leak * layer.jump / (2 * layer.spike_cost) * cp.sum_squares(cp.pos(excess))
    problem = cp.Problem(cp.Minimize(objective), [] if layer.spike_cost else [excess <= 0])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return torch.from_numpy(y.value)


@pytest.mark.parametrize("spike_cost", [0.0, 0.05])
def test_optimum_of_a_batch_with_no_one_and_two_active_neurons(spike_cost):
    eye = torch.eye(2, dtype=torch.float64)
    layer = cs.ConvexSNN.from_weights(eye, eye, [0.0, 0.0], jump=0.1, spike_cost=spike_cost)
    x = torch.tensor([[-1, -2], [3, -1], [2, 5], [0, 0], [-1, 1e-9], [1e6, 1e-3]], dtype=torch.float64)
    torch.testing.assert_close(layer.optimum(x), x.relu() * 0.1 / (0.1 + spike_cost), rtol=1e-6, atol=0)
    assert layer.optimum(x[:0]).shape == (0, 2)


@pytest.mark.parametrize(("neurons", "outputs"), SIZES)
@pytest.mark.parametrize("kind", ["plain", "bias", "cost", "linear"])
def test_optimum_matches_cvxpy_and_the_spikes_match_it(neurons, outputs, kind):
    options = {
        "plain": {},
        "bias": {"bias": torch.randn(outputs)},
        "cost": {"spike_cost": 0.02},
        "linear": {
            "leak": 0.0,
            "bias": torch.full((outputs,), 4.0),
            "max_spikes": 10**7,
            "duration": 600.0,
            "settle": 590.0,
        },
    }[kind]
    layer, x = random_layer(neurons, outputs, jump=0.02, **options), torch.randn(8, 4, dtype=torch.float64)
    exact = layer.optimum(x)
    assert relative(exact[:2], torch.stack([by_cvxpy(layer, row) for row in x[:2]])) < 1e-5
    assert relative(layer(x), exact) < 0.01


def test_a_thin_signed_wedge_is_solved_exactly():
    layer = cs.ConvexSNN.from_weights([[1.0], [1.0]], [[1.0, 1e-4], [-1.0, 1e-4]], [0.0, 0.0], dtype=torch.float64)
    assert not layer.inhibitory
    assert_all_close([layer.optimum(torch.ones(1))], [torch.tensor([0, 1e4], dtype=torch.float64)], 1e-7)


def test_one_neuron_by_hand():
    """It fires when y has decayed from x + jump to x, which takes log(1 + jump / x) / λ."""
    layer, x = one_neuron(jump=1.0, centered=False, duration=1001.0), torch.tensor([2.5])
    rate = 2 / math.log(3.5 / 2.5)
    assert layer.rates(x).item() == pytest.approx(rate, rel=1e-3)
    assert layer(x).item() == pytest.approx(rate / 2, rel=1e-3)  # half a jump too high
    layer.centered = True
    assert layer(x).item() == pytest.approx(1 / math.log(3 / 2), rel=1e-3)


def test_a_silent_layer_rests_at_minus_bias_over_leak():
    assert one_neuron(bias=[3.0])(torch.tensor([-9.0])).item() == pytest.approx(-1.5)


@pytest.mark.parametrize("delay", [0, 3])
def test_simulate_matches_the_equations_in_numpy(delay):
    layer = random_layer(10, 2, spike_cost=0.03, delay=delay * 1e-3, centered=False, decoder=0.2 * torch.rand(2, 10))
    x = torch.linspace(0, 1, 400, dtype=torch.float64)[:, None, None] * torch.randn(4)
    F, G, T, D = (v.detach().numpy() for v in (layer.forward_weight, layer.encoder, layer.threshold, layer.decoder))
    own, others = np.diag(G @ D) + 0.03, G @ D - np.diag(np.diag(G @ D))
    spikes, r, late = np.zeros((400, 10)), np.zeros(10), np.zeros(10)
    for t in range(400):
        r, late = r * math.exp(-2e-3), late * math.exp(-2e-3) + (spikes[t - delay] if delay and t >= delay else 0)
        while (margin := F @ x[t, 0].numpy() - own * r - others @ (late if delay else r) - T).max() > 0:
            fired = margin > 0 if delay else np.arange(10) == margin.argmax()
            spikes[t], r = spikes[t] + fired, r + fired
            if delay:
                break
    run = layer.simulate(x, record=["spikes"])
    assert spikes.sum() > 10
    np.testing.assert_array_equal(run.spikes[:, 0].detach(), spikes)
    np.testing.assert_allclose(run.readout[-1, 0].detach(), D @ r)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("options", [{}, {"noise": 0.1, "delay": 0.007, "spike_cost": 0.1}], ids=str)
def test_two_half_runs_equal_one_whole_run(dtype, options):
    layer, x = random_layer(40, 3, dtype=dtype, **options), torch.randn(500, 3, 4, dtype=dtype).cumsum(0) / 20
    torch.manual_seed(1)
    whole = layer.simulate(x)
    torch.manual_seed(1)
    first = layer.simulate(x[:203])
    second = layer.simulate(x[203:], first.state)
    assert torch.equal(torch.cat([first.readout, second.readout]), whole.readout)
    assert all(map(torch.equal, second.state, whole.state))
    assert whole.spikes is whole.voltage is whole.events is None


def test_events_are_the_spikes_even_when_they_outgrow_their_buffer():
    run = random_layer(9, 2, jump=1e-4).simulate(torch.randn(6, 3, 4, dtype=torch.float64), record=("spikes", "events"))
    assert len(run.events) > 3 * 5000
    rebuilt = torch.zeros_like(run.spikes).index_put_(tuple(run.events.T), torch.ones(()).double(), accumulate=True)
    assert torch.equal(rebuilt, run.spikes)
    assert (run.events[:, 0].diff() >= 0).all()


def test_a_coarse_step_does_not_saturate():
    layer, x = one_neuron(dt=0.05), torch.full((100, 1, 1), 50.0)
    assert layer.simulate(x).readout.mean().item() == pytest.approx(50, abs=0.05)
    layer.delay = 0.05
    with pytest.warns(errors.SaturationWarning, match="lower dt"):
        layer.simulate(x)


@pytest.mark.parametrize(("leak", "spread"), [(2.0, 0.3), (0.0, 0.3 * math.sqrt(4))])
def test_noise_has_the_stated_size(leak, spread):
    layer = cs.ConvexSNN.from_weights(
        torch.zeros(50, 1), torch.ones(50, 1), torch.full((50,), 99.0), leak=leak, noise=0.3, dt=0.01
    )
    voltage = layer.simulate(torch.zeros(400, 100, 1), record=["voltage"]).voltage[-1].detach()
    assert voltage.std().item() == pytest.approx(spread, rel=0.04)
    assert (torch.corrcoef(voltage.T) - torch.eye(50)).abs().max() < 0.5


def test_the_generator_is_normal_and_white():
    from scipy import stats

    draws = noise.normal(torch.arange(2000) + 12345, 64).double()
    assert stats.kstest(draws.flatten(), "norm").pvalue > 0.01
    assert (draws[1:] * draws[:-1]).mean().abs() < 0.01
    assert (torch.corrcoef(draws.T) - torch.eye(64)).abs().max() < 0.1


def test_noise_follows_the_seed_whatever_the_thread_count():
    layer, x = random_layer(64, 3, dtype=torch.float32, noise=0.1), torch.randn(32, 4)

    def run(seed, threads):
        torch.set_num_threads(threads)
        torch.manual_seed(seed)
        y = layer(x)
        assert torch.get_num_threads() == threads
        return y

    assert torch.equal(run(1, 1), run(1, 3))
    assert not torch.equal(run(1, 1), run(2, 1))


def test_a_hundred_thousand_neurons_need_no_square_matrix():
    layer, x = random_layer(100_000, 2, dtype=torch.float32), torch.randn(2, 4)  # that matrix would take 40 GB
    assert relative(layer(x), layer.optimum(x)) < 0.02
    assert relative(layer.simulate(x.expand(50, 2, 4)).readout[-1], layer.optimum(x)) < 0.1


def test_from_weights_copies_exactly_and_leaves_the_generator_alone():
    F, G, T = (
        torch.randn(5, 2).double(),
        3 * torch.rand(5, 3).double().round() + torch.eye(5, 3),
        torch.randn(5).double(),
    )
    G[:, 0] += 0.01
    before = torch.get_rng_state()
    layer = cs.ConvexSNN.from_weights(F, G.numpy(), T.tolist(), bias=[1, 2, 3], jump=0.2)
    assert torch.equal(before, torch.get_rng_state())
    assert torch.equal(layer.encoder, G) and torch.equal(layer.threshold, T) and torch.equal(layer.decoder, 0.2 * G.T)
    assert layer.inhibitory and layer.bias.requires_grad and layer.bias.dtype == torch.float64
    F.zero_()
    assert layer.forward_weight.abs().min() > 0


@pytest.mark.parametrize("gradient", ["implicit", "surrogate"])
def test_empty_batches_give_empty_results(gradient):
    layer = cs.ConvexSNN(3, 2, 5, gradient=gradient)
    assert layer(torch.zeros(0, 3)).shape == layer.optimum(torch.zeros(0, 3)).shape == (0, 2)
    assert layer.rates(torch.zeros(4, 0, 3)).shape == (4, 0, 5)
    assert layer.simulate(torch.zeros(7, 0, 3), record=["events"]).readout.shape == (7, 0, 2)
    assert layer.simulate(torch.zeros(0, 2, 3)).readout.shape == (0, 2, 2)
    layer(torch.zeros(0, 3)).sum().backward()
    assert not layer.threshold.grad.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": -1e-3}, "dt must be finite and positive"),
        ({"delay": -1.0}, "delay"),
        ({"noise": math.nan}, "noise"),
        ({"jump": 0}, "jump"),
        ({"leak": "2"}, "leak must be a number"),
        ({"leak": 10.0, "dt": 0.1}, "leak · dt"),
        ({"settle": 2.0}, "settle .* less than duration"),
        ({"max_spikes": 0}, "max_spikes"),
        ({"gradient": "exact"}, "gradient must be one of"),
        ({"backend": "cuda"}, "backend must be one of"),
        ({"surrogate": cs.surrogates.ArcTan}, "surrogate must be a spike function"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        cs.ConvexSNN(2, 1, 3, **options)


def test_bad_tensors():
    layer, build = cs.ConvexSNN(2, 1, 3), cs.ConvexSNN.from_weights
    state = layer.simulate(torch.zeros(1, 4, 2)).state
    cases = {
        r"x must have shape \(\*, 2\)": lambda: layer(torch.zeros(5, 3)),
        "x .*must be finite": lambda: layer(torch.tensor([1, math.nan])),
        "x .*must be finite, but": lambda: layer.optimum(torch.tensor([1, math.inf])),
        "x must be finite": lambda: layer.simulate(torch.full((2, 1, 2), math.inf)),
        r"x must have shape \(time, batch, 2\)": lambda: layer.simulate(torch.zeros(5, 2)),
        "record must be one of": lambda: layer.simulate(torch.zeros(1, 1, 2), record=["rates"]),
        "silenced must be a bool": lambda: layer.simulate(torch.zeros(1, 1, 2), silenced=torch.arange(3)),
        "state.readout must have shape": lambda: layer.simulate(torch.zeros(1, 1, 2), state),
        "T must have shape": lambda: build([[1.0]], [[1.0]], [0.0, 0.0]),
        "G must be finite": lambda: build([[1.0]], [[math.nan]], [0.0]),
        "G has a zero row": lambda: build([[1.0]], [[0.0]], [0.0]),
        "inhibitory=True needs": lambda: build([[1.0]], [[-1.0]], [0.0], inhibitory=True),
        "optimum needs a decoder": lambda: random_layer(5, 2, decoder=torch.rand(2, 5)).optimum(torch.zeros(4)),
    }
    for message, call in cases.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("gradient", ["implicit", "surrogate"])
def test_networks_that_cannot_run_say_why(gradient):
    opposed, x = ([[1.0], [-1.0]], [[1.0], [-1.0]]), torch.tensor([0.35])
    with pytest.raises(errors.RunawayError, match="self-exciting"):
        one_neuron(decoder=[[-0.1]], gradient=gradient)(x)
    with pytest.raises(errors.RunawayError, match="narrower than a spike"):
        cs.ConvexSNN.from_weights(*opposed, [0.0, 0.0], centered=False, gradient=gradient)(x)
    assert cs.ConvexSNN.from_weights(*opposed, [0.0, 0.0], gradient=gradient)(x).item() == pytest.approx(0.35, abs=0.02)
    for method in ("forward", "optimum"):
        with pytest.raises(errors.InfeasibleError):
            getattr(cs.ConvexSNN.from_weights(*opposed, [-1.0, -1.0], gradient=gradient), method)(x)
        with pytest.raises(errors.UnboundedError, match="unbounded"):
            getattr(one_neuron(leak=0.0, bias=[-1.0], gradient=gradient), method)(x)


def test_a_trial_gives_the_readout_and_the_rates_of_the_same_spikes():
    layer, x = random_layer(12, 3, noise=0.3, duration=20.0), torch.randn(2, 5, 4, dtype=torch.float64)
    silenced = torch.arange(12) < 4
    result = layer.trial(x, silenced)
    assert type(result) is cs.Trial and result.rates.shape == (2, 5, 12) and not result.rates[..., silenced].any()
    assert relative(result.rates @ layer.decoder.T / layer.leak, result.readout) < 0.02
