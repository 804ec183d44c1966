"""What Mancoo, Keemink and Machens claim, from simulated spikes."""

import math

import pytest
import torch
from helpers import random_layer, relative
from sklearn.linear_model import Lasso

import convexsnn as cs


def circle(neurons, first=0.0, last=2 * math.pi):
    angles = torch.linspace(first, last, neurons + 1)[:-1]
    return torch.stack([angles.cos(), angles.sin()], dim=1)


def test_the_relu_layer():
    F, T, x = torch.randn(12, 4), torch.randn(12), torch.randn(30, 4)
    torch.testing.assert_close(cs.networks.relu(F, T, jump=0.01)(x), (x @ F.T - T).relu(), atol=0.01, rtol=0)


def test_maxout():
    F, T, x = torch.randn(3, 5, 4), torch.randn(3, 5), torch.randn(30, 4)
    wanted = (torch.einsum("mpk,bk->bmp", F, x) - T).amax(-1).relu()
    torch.testing.assert_close(cs.networks.maxout(F, T, jump=0.01)(x), wanted, atol=0.01, rtol=0)


def test_spike_coding_tracks_a_changing_signal():
    x = 2 * circle(3000, 0, 12)[:, None]
    assert (cs.networks.spike_coding(circle(20)).simulate(x).readout - x).abs().max() < 0.06


def test_sparse_coding_rates_match_a_non_negative_lasso():
    atoms = torch.nn.functional.normalize(torch.randn(12, 20, dtype=torch.float64), dim=0)
    x = atoms[:, :3] @ torch.tensor([1.0, 2.0, 0.5]).double()
    layer = cs.networks.sparse_coding(atoms, 0.1, jump=0.002, duration=20.0, settle=10.0)
    wanted = Lasso(0.1 / 12, fit_intercept=False, positive=True, tol=1e-10).fit(atoms, x).coef_
    assert relative(layer.rates(x) * layer.jump / layer.leak, torch.from_numpy(wanted)) < 0.01


def test_silencing_a_neuron_changes_only_its_own_region():
    centres, x = torch.linspace(-2, 2, 5), torch.linspace(-2.4, 2.4, 48)[:, None]
    layer = cs.networks.maxout(2 * centres[:, None], centres**2 - 1)  # tangents of x² + 1
    intact, lesioned = (
        layer.simulate(x.expand(2000, -1, -1), silenced=torch.arange(5) == lost).readout[1000:].mean(0)
        for lost in (-1, 3)
    )
    inside = cs.analysis.active_set(layer, x)[:, 3]
    assert torch.equal(inside, (x[:, 0] - 1).abs() < 0.5)
    assert (intact - lesioned)[~inside].abs().max() < 0.01 and (intact - lesioned)[inside].min() > 0.02


@pytest.mark.filterwarnings("ignore::convexsnn.errors.SaturationWarning")
def test_with_a_delay_an_open_feasible_set_is_stable_and_a_closed_one_fires_volleys():
    x = torch.linspace(0, 4, 4000).clamp(max=1)[:, None, None] * torch.ones(2)

    def spikes(G, delay):
        return len(cs.networks.spike_coding(G, delay=delay).simulate(x, record=["events"]).events)

    opened, closed = circle(32, 0, math.pi / 2), circle(128)
    assert spikes(opened, 0.002) < 2 * spikes(opened, 0.0)
    assert spikes(closed, 0.002) > 100 * spikes(closed, 0.0)


def test_more_neurons_fire_less_and_survivors_fire_more():
    x = torch.ones(4000, 1, 2)

    def rates(neurons, silenced=None):
        layer = cs.networks.spike_coding(circle(neurons, 0, math.pi / 2), spike_cost=0.02, noise=0.02)
        return cs.analysis.firing_rates(layer.simulate(x, silenced=silenced, record=["events"]), layer.dt)[0]

    assert rates(10).mean() > 3 * rates(40).mean() > 9 * rates(160).mean()
    lost = torch.arange(40) % 5 < 2
    assert rates(40, lost)[~lost].mean() > 1.4 * rates(40)[~lost].mean() and not rates(40, lost)[lost].any()


def test_one_output_is_convex_and_with_several_the_optimal_value_is():
    a, b = torch.randn(2, 100, 4, dtype=torch.float64)
    for layer, value in ((random_layer(20, 1), lambda y: y[:, 0]), (random_layer(20, 4), lambda y: y.square().sum(1))):
        ends, middle = value(layer.optimum(a)) + value(layer.optimum(b)), value(layer.optimum((a + b) / 2))
        assert (2 * middle <= ends + 1e-9).all()
