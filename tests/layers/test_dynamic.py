"""``DynamicSNN`` against SciPy's solution of the same system."""

import io
import math
import pickle

import numpy as np
import pytest
import torch
from helpers import assert_all_close, relative
from scipy import signal
from torch import nn

import convexsnn as cs
from convexsnn import errors
from convexsnn.ops.recurrence import accumulated

DT, TURN = 1e-3, 2 * math.pi
_MIXING = np.random.default_rng(0).normal(size=(6, 8))
SYSTEMS = {
    "integrator": (np.zeros((1, 1)), np.ones((1, 1))),
    "oscillator": (np.array([[-0.3, -TURN], [TURN, -0.3]]), np.array([[2.0], [0.0]])),
    "six": (2 * (_MIXING[:, :6] - _MIXING[:, :6].T) - np.eye(6) / 2, _MIXING[:, 6:]),
}


def drive(features, steps=4000):
    time = torch.arange(steps, dtype=torch.float64)[:, None, None] * DT
    return torch.sin((3 + torch.arange(features)) * time) + torch.cos(7 * time)


def solved(A, B, u, dt=DT):
    """z after each input."""
    transition, gain, *_ = signal.cont2discrete((A, B, np.eye(len(A)), 0 * B), dt)
    return torch.tensor(signal.dlsim((transition, gain, transition, gain, dt), u[:, 0].numpy())[1])[:, None]


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({}, 0.01),
        ({"dtype": torch.float32}, 0.01),
        ({"jump": 0.001}, 0.001),
        ({"leak": 0.0}, 0.01),
        ({"leak": 10.0}, 0.015),
        ({"delay": 0.001}, 0.01),
        ({"delay": 0.005}, 0.01),
        ({"noise": 0.001}, 0.02),
        ({"noise": 0.001, "delay": 0.002}, 0.05),
        ({"refractory": 0.005}, 0.01),
    ],
    ids=str,
)
def test_it_follows_the_system_with_no_more_spikes_than_that_takes(system, options, error):
    (A, B), net = SYSTEMS[system], cs.DynamicSNN(*SYSTEMS[system], **options)
    u = drive(B.shape[1])
    run, z = net.simulate(u.to(net.A.dtype), record="events"), solved(A, B, u)
    assert relative(run.readout, z) < error
    path = (z[1:] - math.exp(-net.leak * DT) * z[:-1]).abs().sum() / net.jump
    assert len(run.events) < (3 if net.noise else 1.2) * path


def test_the_readout_is_made_of_spikes_and_the_voltage_is_the_error():
    (A, B), u = SYSTEMS["oscillator"], drive(1, 500)
    net = cs.DynamicSNN(A, B)
    run = net.simulate(u, record=["spikes", "voltage"])
    jumps = (run.spikes @ net.decoder.T).detach().numpy()
    np.testing.assert_allclose(
        run.readout.detach(), signal.lfilter([1], [1, -math.exp(-DT)], jumps, axis=0), atol=1e-12
    )
    assert (run.voltage <= net.threshold).all()
    assert (run.voltage - (solved(A, B, u) - run.readout) @ net.encoder.T).abs().max() < net.jump / 3


def test_the_input_of_a_step_is_in_its_readout_at_any_dt():
    net = cs.DynamicSNN([[-5.0]], [[5.0]], jump=1e-4, dt=0.2)
    y, _ = net(torch.ones(3, 1, 1))
    assert y.flatten().tolist() == pytest.approx([1 - math.exp(-step) for step in (1, 2, 3)], abs=2e-4)


def test_an_integrator_holds_its_value_in_float32_at_a_small_dt():
    net = cs.DynamicSNN([[0.0]], [[1.0]], 2, dt=1e-5)
    with torch.no_grad():
        y, _ = net(torch.zeros(1_000_000, 1, 1), net.state_at([5.0]))
    assert y[-1].item() == pytest.approx(5, abs=0.03)


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("lost", ["first", "odd", "random"])
def test_losing_half_of_the_neurons_at_most_doubles_the_error(system, lost):
    (A, B), net = SYSTEMS[system], cs.DynamicSNN(*SYSTEMS[system])
    u, neuron = drive(B.shape[1]), torch.arange(100)
    half = {"first": neuron < 50, "odd": neuron % 2 == 1, "random": torch.randperm(100) < 50}[lost]
    silenced = (torch.arange(len(u)) >= len(u) // 2)[:, None, None] & half
    z = solved(A, B, u)
    assert relative(net.simulate(u, silenced=silenced).readout, z) < 2 * relative(net(u)[0], z)


@pytest.mark.parametrize("seed", range(6))
def test_random_systems_in_awkward_units(seed):
    rng = np.random.default_rng(seed)
    M, K = rng.integers(1, 6, 2)
    mixing, units = rng.normal(size=(M, M)), 10.0 ** rng.uniform(-5, 5, M)
    A = units[:, None] * (3 * (mixing - mixing.T) - np.eye(M)) / units
    B, u = units[:, None] * rng.normal(size=(M, K)), drive(K, 1500)
    net = cs.DynamicSNN(A, B, 2 * M + 7 * seed, scale=units, delay=DT * (seed % 3), dtype=torch.float32)
    assert ((net(u.float())[0] - solved(A, B, u)) / torch.tensor(units)).abs().max() < 3 * net.jump


def test_a_delay_that_is_set_later_widens_the_thresholds_of_any_code():
    (A, B), u = SYSTEMS["oscillator"], drive(1)
    net = cs.DynamicSNN(A, B, directions=torch.randn(60, 2))
    narrow = net.threshold
    net.delay = DT
    assert (net.threshold >= narrow).all() and relative(net(u)[0], solved(A, B, u)) < 0.1
    net.threshold = narrow
    with pytest.warns(errors.SaturationWarning, match="ping-pong"):
        net(u)
    net.threshold = None
    assert net.threshold.max() > 10 * narrow.max()


@pytest.mark.parametrize("neurons", [10, 1000])
def test_noise_at_rest_is_no_ping_pong(neurons):
    y, _ = cs.DynamicSNN([[-1.0]], [[1.0]], neurons, noise=0.003)(torch.zeros(5000, 2, 1))
    assert y.abs().max() < 0.03


@pytest.mark.parametrize("options", [{"delay": DT, "num_neurons": 4}, {"spikes_per_step": 1}], ids=str)
def test_a_system_that_is_too_fast_warns(options):
    with pytest.warns(errors.SaturationWarning, match="saturated"):
        cs.DynamicSNN([[0.0]], [[100.0]], **options)(torch.ones(200, 1, 1))


def test_an_unstable_system_ends_in_an_error_that_says_so():
    with pytest.raises(errors.SpikeLimitError, match="unstable"):
        cs.DynamicSNN([[30.0]], [[1.0]])(torch.ones(1000, 1, 1))


def test_an_unstable_system_at_rest_stays_finite():
    y, _ = cs.DynamicSNN([[300.0]], [[1.0]])(torch.zeros(5000, 1, 1))
    assert not y.any()


@pytest.mark.parametrize("options", [{}, {"noise": 0.002, "delay": 0.003}], ids=str)
def test_items_and_pieces_are_independent(options):
    net, u = cs.DynamicSNN(*SYSTEMS["six"], **options), torch.randn(300, 3, 2, dtype=torch.float64)
    state = net.state_at(torch.randn(3, 6))
    whole, last = net(u, state)
    first, middle = net(u[:111], state)
    second, end = net(u[111:], middle)
    assert_all_close([torch.cat([first, second]), *end], [whole, *last], 0)
    assert_all_close([net(u[:, 1:2], cs.State(*(value[1:2] for value in state)))[0]], [whole[:, 1:2]], 1e-12)
    assert net(u[:0])[0].shape == (0, 3, 6) and net(u[:, :0])[0].shape == (300, 0, 6)


@pytest.mark.parametrize("steps", [1, 2, 7, 64, 101])
def test_the_recurrence_is_that_of_a_loop(steps):
    values, transition = torch.randn(steps, 2, 3, dtype=torch.float64), torch.randn(3, 3, dtype=torch.float64) / 2
    y = [values[0]]
    for value in values[1:]:
        y.append(y[-1] @ transition.T + value)
    assert_all_close([accumulated(values, transition)], [torch.stack(y)])


def by_differences(loss, value):
    slopes = np.zeros_like(value)
    for place in np.ndindex(value.shape):
        nudge = np.zeros_like(value)
        nudge[place] = 1e-6
        slopes[place] = (loss(value + nudge) - loss(value - nudge)) / 2e-6
    return torch.tensor(slopes)


@pytest.mark.parametrize(
    ("system", "gradient", "error"), [("oscillator", "implicit", 0.01), ("integrator", "surrogate", 0.1)]
)
def test_the_gradients_are_those_of_the_system_even_across_a_state(system, gradient, error):
    (A, B), u = SYSTEMS[system], drive(1, 1000)
    net, gain = cs.DynamicSNN(A, B, gradient=gradient), torch.ones((), requires_grad=True)
    first, state = net(gain * u[:400])
    (first.square().sum() + net(gain * u[400:], state)[0].square().sum()).backward()
    assert relative(net.A.grad, by_differences(lambda A: solved(A, B, u).square().sum(), A)) < error
    assert relative(net.B.grad, by_differences(lambda B: solved(A, B, u).square().sum(), B)) < error
    assert gain.grad.item() == pytest.approx(2 * solved(A, B, u).square().sum().item(), rel=error)


def test_a_current_along_the_code_is_an_input():
    net, push = cs.DynamicSNN([[0.0]], [[0.0]]), torch.ones(1, requires_grad=True)
    y = net.simulate(torch.zeros(1000, 1, 1), current=net.encoder @ push).readout[-1]
    assert y.item() == pytest.approx(1, abs=0.01) and torch.autograd.grad(y, push)[0].item() == pytest.approx(
        1, abs=0.01
    )


def test_spikes_have_a_gradient_whichever_the_readout_has():
    net = cs.DynamicSNN([[0.0]], [[1.0]])
    count = net.simulate(torch.ones(1000, 1, 1), record="spikes").spikes.sum((0, 1)) @ net.directions
    assert count.item() == pytest.approx(150, abs=1)
    assert torch.autograd.grad(count, net.B)[0].item() == pytest.approx(150, rel=0.05)


def test_gradient_descent_finds_a_system():
    (A, B), u = SYSTEMS["oscillator"], drive(1, 1000)
    net, z = cs.DynamicSNN(0.7 * A, 0.7 * B), solved(A, B, u)
    optimizer = torch.optim.Adam(net.parameters(), lr=0.05)
    for _ in range(200):
        optimizer.zero_grad()
        (net(u)[0] - z).square().mean().backward()
        optimizer.step()
    assert relative(net(u.flip(0))[0], solved(A, B, u.flip(0))) < 0.1


def test_it_works_under_torch_func_compile_and_export():
    net, u = cs.DynamicSNN(*SYSTEMS["oscillator"], delay=DT), 30 * torch.randn(9, 2, 1, dtype=torch.float64)
    y = net(u)[0]
    wanted = torch.autograd.grad(y.square().sum(), net.A)
    compiled = torch.compile(net, fullgraph=True, backend="aot_eager")(u)[0]
    assert_all_close([compiled, *torch.autograd.grad(compiled.square().sum(), net.A)], [y, *wanted])
    by_func = torch.func.grad(lambda A: torch.func.functional_call(net, {"A": A}, u)[0].square().sum())(net.A.detach())
    assert_all_close([by_func, torch.func.vmap(lambda u: net(u[:, None])[0][:, 0], 1, 1)(u)], [*wanted, y])
    torch.export.save(torch.export.export(net, (u,)), file := io.BytesIO())
    assert_all_close([torch.export.load(file).module()(u)[0]], [y])


def test_it_is_saved_pickled_and_moved(tmp_path):
    net = cs.DynamicSNN(*SYSTEMS["six"], 30, threshold=torch.linspace(0.006, 0.01, 30), scale=torch.rand(6) + 1)
    u, seed = drive(2, 200), torch.get_rng_state()
    cs.save(net, tmp_path / "model.pt")
    copies = [cs.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(net))]
    assert torch.equal(torch.get_rng_state(), seed)
    assert all(torch.equal(each(u)[0], net(u)[0]) for each in copies)
    assert net.float()(u.float())[0].dtype == torch.float32
    with torch.autocast("cpu"):
        assert relative(net(u.float())[0], copies[0](u)[0]) < 0.1


def test_the_weights_are_those_of_the_equations():
    (A, B), net = SYSTEMS["oscillator"], cs.DynamicSNN(*SYSTEMS["oscillator"], dt=1e-6)
    G = net.encoder
    wanted = [G @ torch.tensor(B), G @ torch.tensor(A + np.eye(2)), -net.jump * G @ G.T]
    assert_all_close([net.forward_weight, net.feedback_weight, net.connections], wanted, 1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": [[0.0, 1.0]]}, r"A must have shape \(1, 1\)"),
        ({"A": [[math.nan]]}, "A must be finite"),
        ({"B": [1.0]}, r"B must have shape \(1, K\)"),
        ({"B": np.zeros((1, 0))}, "one column of zeros"),
        ({"num_neurons": 1}, "two for each dimension"),
        ({"scale": 0.0}, "scale must be finite and positive"),
        ({"directions": [[1.0], [0.0]]}, "none of them may be zero"),
        ({"threshold": [1.0, 2.0]}, "threshold, unless it is a number"),
        ({"leak": 2000.0}, "leak · dt must be below 1"),
        ({"jump": 0}, "jump must be finite and positive"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        cs.DynamicSNN(**{"A": [[0.0]], "B": [[1.0]], **arguments})


def test_bad_inputs_and_weights_are_named():
    net = cs.DynamicSNN([[0.0]], [[1.0]])
    with pytest.raises(ValueError, match=r"u must have shape \(time, batch, 1\)"):
        net(torch.ones(5, 1))
    with pytest.raises(ValueError, match="u must be finite"):
        net(torch.full((5, 1, 1), torch.nan))
    net.A = nn.Parameter(torch.full((1, 1), 1e9))
    with pytest.raises(ValueError, match=r"exp\(A dt\).* must be finite"):
        net(torch.ones(5, 1, 1))
    net.A = nn.Parameter(torch.zeros(2, 2))
    with pytest.raises(ValueError, match=r"A must have shape \(1, 1\)"):
        net(torch.ones(5, 1, 1))
