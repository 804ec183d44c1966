"""BoundaryRule on a DaleSNN."""

import pytest
import torch

import convexsnn as cs


def test_one_step_by_hand():
    layer = cs.DaleSNN.from_weights([[1.0], [-1.0]], [0.0, 0.0], [[0.0], [2.0]], [0.0, 2.0], jump=0.001)
    rule = cs.BoundaryRule(layer, lr=0.5, drift=0.1, patience=1)
    y = rule.observe(torch.tensor([[3.0]]), torch.tensor([[1.0]]))
    rule.step()
    # The output is 2 too low. Half of that is removed, half by each population, and the two idle neurons drift.
    assert y.item() == pytest.approx(-1, abs=1e-3)
    assert layer.threshold.tolist() == pytest.approx([-0.5, -0.1, -0.1, 2.5], abs=1e-3)
    assert layer.forward_weight[:, 0].tolist() == pytest.approx([1, -1, 0, 2])


@pytest.mark.parametrize("backend", ["reference", "numba"])
def test_a_neuron_learns_only_from_its_own_output_and_its_own_spikes(backend):
    layer, x = cs.DaleSNN(2, 2, 10, 10, jump=0.3, backend=backend), torch.randn(3, 2)
    before, rule = layer.threshold.clone(), cs.BoundaryRule(layer, drift=0.0)
    y, rates = layer.trial(x)
    rule.observe(x, y + torch.tensor([0.0, 1.0]))
    rule.step()
    assert torch.equal(layer.threshold != before, (rates > 0).any(0) & (torch.arange(40) >= 20))


def test_the_defaults_learn_a_saddle_and_a_bump_at_once():
    def target(x):
        return torch.stack([x[:, 0] * x[:, 1], -(-x.square().sum(1)).exp()], dim=1)

    layer = cs.DaleSNN(2, 2, 50, 50)
    rule = cs.BoundaryRule(layer)
    for _ in range(600):
        x = 4 * torch.rand(100, 2) - 2
        rule.observe(x, target(x))
        rule.step()
    x = 4 * torch.rand(2000, 2) - 2
    assert ((layer(x) - target(x)).square().mean(0).sqrt() < 0.06 * target(x).std(0)).all()


def test_what_the_rule_refuses():
    layer = cs.DaleSNN(1, 1, 2, 2)
    with pytest.raises(ValueError, match="for a DaleSNN.*balanced"):
        cs.BoundaryRule(layer, variant="paper")
    with pytest.raises(ValueError, match="target must be finite"):
        cs.BoundaryRule(layer).observe(torch.ones(1, 1), torch.tensor([[torch.nan]]))
