"""The claims of Podlaski and Machens (2024), from simulated spikes."""

import pytest
import torch

import convexsnn as cs
from convexsnn import analysis, errors

BOUNDS = ((-2, 2), (-2, 2))


@pytest.fixture
def layer():
    layer = cs.DaleSNN(2, 1, 50, 50)
    with torch.no_grad():
        layer.threshold += 0.02 * torch.randn(100)
    return layer.requires_grad_(False)


@pytest.mark.parametrize("nudge", [-0.5, 0.5])
@pytest.mark.parametrize(("a_E", "a_I"), [(0.25, 1.25), (1.0, 2.0), (1.0, 1.3), (1.3, 1.0), (2.0, 1.0)])
def test_the_crossing_is_stable_only_if_inhibition_is_the_steeper(a_E, a_I, nudge):
    """A DaleSNN refuses the other case, so this wires two neurons by hand. They cross at (2, 6)."""
    G, T = torch.tensor([[-a_E, 1], [-a_I, 1]]), torch.tensor([2 * a_E - 6, 2 * a_I - 6])
    pair = cs.ConvexSNN.from_weights(torch.zeros(2, 1), G, T, decoder=0.005 * torch.eye(2), centered=False)
    x, start = torch.zeros(1000, 1, 1), torch.tensor([[2 + nudge, 6 + max(a_E * nudge, a_I * nudge)]])
    state = cs.State(start, start @ G.T, torch.zeros(1, 0, 2), torch.zeros(1, dtype=torch.int64))
    if a_I < a_E and nudge > 0:
        with pytest.raises(errors.RunawayError, match="self-exciting"):
            pair.simulate(x, state)
        return
    y_E = pair.simulate(x, state).readout[-100:, 0, 0].mean()
    assert abs(y_E - 2) < 0.05 if a_I > a_E else y_E < 0.3


def test_excitation_and_inhibition_balance(layer):
    x = torch.randn(20, 2).expand(1000, -1, -1)
    run = layer.simulate(x, record=["events"])
    currents = analysis.currents(layer, x, run)
    firing = analysis.firing_rates(run, layer.dt, during=torch.arange(1000) > 0) > 0
    ratio = analysis.balance(currents)
    assert firing[:, :50].any(1).all() and firing[:, 50:].any(1).all()
    assert (ratio[firing] - 1).abs().max() < 0.01 and ratio[~firing].max() < 1 and ratio[~firing].mean() < 0.9
    # The balance is tight: at every step, what is left of two large currents is a jump or two.
    assert currents.excitation[:, firing].min() > 3
    assert (currents.excitation - currents.inhibition)[:, firing].abs().max() < 3 * layer.jump


@pytest.mark.parametrize(("population", "sign"), [("excitatory", -1), ("inhibitory", 1)])
def test_silencing_one_neuron_changes_only_its_own_region(layer, population, sign):
    regions, x = cs.geometry.convex_regions(layer, BOUNDS, population=population), 4 * torch.rand(2000, 2) - 2
    largest = regions.areas.argmax()
    inside = regions.locate(x) == largest
    change = layer.trial(x, torch.arange(100) == regions.neurons[largest]).readout[:, 0] - layer(x)[:, 0]
    assert not change[~inside].any()
    assert (sign * change[inside]).mean() > 0.03 and (sign * change[inside]).min() > -0.005


def test_short_delays_are_borne_and_long_ones_are_named(layer):
    x = torch.randn(100, 2)
    exact = layer.optimum(x)
    layer.delay = 0.001
    assert (layer(x) - exact).square().mean().sqrt() < 0.08
    layer.delay = 0.01
    with pytest.warns(errors.SaturationWarning, match="shorter delay"):
        assert (layer(x) - exact).mean() > 0.5
    layer.delay, layer.duration = 0.05, 1.0
    with pytest.raises(errors.RunawayError, match="inhibition came too late"):
        layer(x)
    short, long = analysis.error_by_delay(layer, x[:10], [0.001, 0.05])
    assert short < 0.08 and long == torch.inf
