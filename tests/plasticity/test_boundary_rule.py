import copy

import numpy as np
import pytest
import torch
from helpers import assert_all_close, random_layer

import convexsnn as cs

VARIANTS = ["balanced", "paper"]


def batch(size=20):
    x = torch.randn(size, 4, dtype=torch.float64)
    return x, 1 + x[:, :2].square() / 4


def test_the_paper_rule_equals_one_update_a_spike():
    layer, (x, target) = random_layer(10, 2, jump=0.3), batch(150)
    counts = layer.rates(x).detach().round().long().numpy()
    F, T, G = (v.detach().numpy().copy() for v in (layer.forward_weight, layer.threshold, layer.encoder))
    for row, wanted, fired in zip(x.numpy(), target.numpy(), counts, strict=True):
        for i in np.repeat(np.arange(10), fired):
            error = F[i] @ row - T[i] - G[i] @ wanted
            F[i], T[i] = F[i] - 0.01 * error * row, T[i] + 0.01 * error
        T -= 0.002
    rule = cs.BoundaryRule(layer, lr=0.01, drift=0.002, variant="paper")
    rule.observe(x, target)
    rule.step()
    assert_all_close([layer.forward_weight, layer.threshold], [torch.from_numpy(F), torch.from_numpy(T)])


def test_the_balanced_rule_by_hand():
    """Neuron 0 has the errors 1 and 3 at x = 1 and 3, so lr = 0.5 halves its plane. Neuron 1 is idle."""
    layer = cs.ConvexSNN.from_weights([[1.0], [0.0]], [[1.0], [1.0]], [0.0, 5.0])
    rule = cs.BoundaryRule(layer, lr=0.5, drift=0.25, patience=1)
    rule.observe(torch.tensor([[1.0], [3.0]]), torch.zeros(2, 1))
    rule.step()
    assert layer.forward_weight.flatten().tolist() == pytest.approx([0.5, 0], abs=1e-4)
    assert layer.threshold.tolist() == pytest.approx([0, 4.75], abs=1e-4)


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_hook_works_beside_gradient_steps(variant):
    layer, head = random_layer(10, 2), torch.nn.Linear(2, 1).double()
    optimizer, rule = torch.optim.SGD(head.parameters(), lr=0.01), cs.BoundaryRule(layer, variant=variant)
    handle = rule.attach(optimizer)

    def changes():
        before = layer.threshold.clone(), head.weight.clone()
        x, target = batch()

        def closure():
            head(rule.observe(x.requires_grad_(), target)).square().mean().backward()

        optimizer.step(closure)
        return not torch.equal(before[0], layer.threshold), not torch.equal(before[1], head.weight)

    assert changes() == (True, True)
    handle.remove()
    assert changes() == (False, True)
    assert layer.threshold.grad is None
    assert not any(getattr(value, "requires_grad", False) for value in rule.state_dict().values())


@pytest.mark.parametrize("variant", VARIANTS)
def test_state_survives_a_round_trip_even_between_observe_and_step(variant, tmp_path):
    layer, data = random_layer(10, 2), [batch() for _ in range(6)]
    rule = cs.BoundaryRule(layer, lr=lambda step: 0.01 / (1 + step), drift=0.01, variant=variant)
    for x, target in data[:3]:
        rule.step()
        rule.observe(x, target)
    assert rule.steps == 2  # a step with nothing observed does not count
    torch.save(rule.state_dict(), tmp_path / "rule.pt")
    other = cs.BoundaryRule(copy.deepcopy(layer), rule.lr, rule.drift, variant)
    other.load_state_dict(torch.load(tmp_path / "rule.pt", weights_only=True))
    for each in (rule, other):
        for x, target in data[3:]:
            each.observe(x, target)
            each.step()
    assert all(map(torch.equal, rule.layer.parameters(), other.layer.parameters()))


def test_a_diverging_step_is_refused():
    layer = random_layer(10, 2)
    before, rule = layer.forward_weight.clone(), cs.BoundaryRule(layer, lr=50.0, variant="paper")
    rule.observe(*batch(200))
    with pytest.raises(cs.errors.RunawayError, match="Lower lr"):
        rule.step()
    assert torch.equal(before, layer.forward_weight)


def test_bad_input():
    layer, (x, target) = random_layer(10, 2), batch()
    for message, call in {
        "target must have shape": lambda: cs.BoundaryRule(layer).observe(x, target[:, 0]),
        "target must be finite": lambda: cs.BoundaryRule(layer).observe(x, target / 0),
        "lr must be": lambda: cs.BoundaryRule(layer, lr=-1),
        "variant must be": lambda: cs.BoundaryRule(layer, variant="hebb"),
        "another rule": lambda: cs.BoundaryRule(layer).load_state_dict(
            cs.BoundaryRule(layer, variant="paper").state_dict()
        ),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
