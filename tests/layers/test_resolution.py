"""What float32 and the time step cannot resolve is either right all the same, or said."""

import math

import pytest
import torch
from helpers import FAST, device_of

import convexsnn as cs
from convexsnn import errors

POINT = torch.tensor([0.6, 0.8])


def circle(neurons, turn=2 * math.pi):
    angles = torch.linspace(0, turn, neurons + 1)[:-1]
    return torch.stack([angles.cos(), angles.sin()], dim=1)


def one_neuron(**options):
    return cs.ConvexSNN.from_weights([[1.0]], [[1.0]], [0.0], **options)


@pytest.mark.parametrize("options", [{}, {"leak": 0.0, "bias": [1.0, 0.0]}], ids=str)
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("neurons", [3, 8, 101])
def test_a_feasible_set_of_one_point_survives_rounding(neurons, scale, options):
    x = scale * torch.cat([POINT[None], torch.randn(20, 2)])
    found = cs.networks.spike_coding(circle(neurons), **options).optimum(x)
    torch.testing.assert_close(found, x, rtol=0, atol=1e-5 * scale + 1e-6 * bool(options))


def test_so_does_one_whose_weights_were_rounded_apart():
    G, mix, x = circle(12), torch.randn(2, 5), torch.randn(30, 5, requires_grad=True)
    found = cs.ConvexSNN.from_weights(G @ mix, G, torch.zeros(12)).optimum(x)
    torch.testing.assert_close(found, x @ mix.T, rtol=0, atol=1e-4)
    assert torch.autograd.grad(found[:, 0].sum(), x)[0].mean(0) == pytest.approx(mix[0], abs=1e-3)


def test_but_a_set_that_is_empty_by_more_is_infeasible():
    with pytest.raises(errors.InfeasibleError):
        cs.networks.spike_coding(circle(8), -1e-3).optimum(POINT)


def test_a_ring_too_fine_for_float32_says_so_and_is_right_in_float64():
    layer = cs.networks.spike_coding(circle(1500), jump=2 / 1500, leak=10.0)
    with pytest.warns(errors.PrecisionWarning, match="needs float64"):
        layer.simulate(POINT.expand(100, 1, 2))
    with pytest.warns(errors.PrecisionWarning, match="needs float64"), cs.deferred_checks():
        layer.simulate(POINT.expand(100, 1, 2))
    spikes = len(layer.double().simulate(POINT.double().expand(1000, 1, 2), record=["events"]).events)
    assert spikes == pytest.approx(750 * (1 + 10), rel=0.01)  # the readout once, and again for each time constant


def test_a_trial_that_rounding_keeps_from_ending_names_float64():
    layer = cs.networks.spike_coding(circle(1500), jump=2 / 1500, leak=10.0, max_spikes=50_000)
    with pytest.raises(errors.SimulationError, match="try float64"):
        layer(POINT)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (circle(100), {"jump": 0.01}),
        (circle(100), {"jump": 1e-3, "T": 0.01}),
        (circle(100), {"jump": 1e-3, "spike_cost": 1e-3}),
        (circle(100, turn=2.5), {"jump": 1e-3}),
    ],
    ids=["coarse", "thresholds", "spike cost", "none opposed"],
)
def test_rings_that_float32_resolves_fire_as_in_float64_without_a_word(rows, options):
    layer = cs.networks.spike_coding(rows, leak=10.0, **options)
    assert layer.rates(POINT).sum().item() == pytest.approx(layer.double().rates(POINT).sum().item(), rel=0.01)


def test_a_clock_that_ticks_twice_a_step_is_still_a_clock():
    run = one_neuron(jump=0.001).simulate(torch.ones(500, 1, 1), record=["events", "spikes"])
    for recorded in (run, run.spikes):
        with pytest.warns(errors.PrecisionWarning, match="several times in a step"):
            assert cs.analysis.interspike_cv(recorded).item() == 0


def test_nor_does_the_burst_at_the_onset_make_one_irregular():
    run = one_neuron(jump=0.1).simulate(torch.ones(2000, 1, 1), record=["events"])
    assert cs.analysis.interspike_cv(run).item() < 0.1


def step_by_step(layer, x, steps):
    state = None
    for _ in range(steps):
        readout, state, *_ = layer.simulate(x.reshape(1, 1, -1), state)
    return readout.item()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter's NumPy, on masked lanes
@pytest.mark.parametrize("backend", ["reference", *FAST])
def test_single_steps_warn_of_saturation_as_a_long_run_does(backend):
    layer = one_neuron(jump=0.001, delay=0.002, backend=backend).to(device_of(backend))
    with pytest.warns(errors.SaturationWarning):
        step_by_step(layer, torch.tensor(3.0, device=device_of(backend)), 3)


@pytest.mark.parametrize("block", [torch.no_grad, cs.deferred_checks])
def test_but_not_of_an_onset_that_the_neurons_catch_up_with(block):
    with block():
        assert step_by_step(one_neuron(delay=0.002), torch.tensor(3.0), 60) == pytest.approx(3, abs=0.1)


def test_single_steps_of_two_populations_warn_that_they_oscillate():
    with pytest.warns(errors.SaturationWarning), torch.no_grad():
        step_by_step(cs.DaleSNN(1, 1, 20, 20, delay=0.02), torch.zeros(1), 200)
    assert abs(step_by_step(cs.DaleSNN(1, 1, 20, 20, delay=0.001), torch.zeros(1), 200)) < 0.1


@pytest.mark.parametrize(("delay", "acts_as"), [(1e-4, 0.001), (0.0014, 0.001), (0.0025, 0.002)])
def test_a_delay_that_rounding_changes_by_much_says_so(delay, acts_as):
    with pytest.warns(errors.PrecisionWarning, match=f"acts as {acts_as},"):
        one_neuron(delay=delay)
    layer = cs.DaleSNN(1, 1, 2, 2, delay=0.0021)
    layer.delay = delay
    with pytest.warns(errors.PrecisionWarning, match=f"acts as {acts_as},"):
        layer.simulate(torch.zeros(1, 1, 1))
