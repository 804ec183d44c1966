"""Pruned and parametrized layers: no stale weights, and local rules that learn or refuse."""

import copy

import numpy as np
import pytest
import torch
from helpers import assert_all_close, random_layer
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune

import convexsnn as cs


class Mask(nn.Module):
    def __init__(self, mask):
        super().__init__()
        self.register_buffer("mask", mask)

    def forward(self, weight):
        return weight * self.mask


class Exp(nn.Module):
    def forward(self, weight):
        return weight.exp()

    def right_inverse(self, weight):
        return weight.log()


@pytest.fixture(params=["prune", "parametrization"])
def masked(request):
    def apply(layer, name, mask):
        if request.param == "prune":
            prune.custom_from_mask(layer, name, mask)
        else:
            parametrize.register_parametrization(layer, name, Mask(mask))

    return apply


def batch(size=100):
    x = torch.randn(size, 4, dtype=torch.float64)
    return x, 1 + x[:, :1].square() / 4


def learn(rule, *data):
    rule.observe(*data)
    rule.step()


@pytest.mark.filterwarnings("ignore:.*weight_norm:FutureWarning")
@pytest.mark.parametrize("derive", [lambda *given: prune.l1_unstructured(*given, 0.3), nn.utils.weight_norm])
def test_nothing_reads_stale_weights(derive):
    layer, x = random_layer(8, 1, inputs=2), torch.randn(5, 2, dtype=torch.float64)
    for name in ("forward_weight", "raw_encoder"):
        derive(layer, name)
    readers = (
        lambda layer: layer.optimum(x),
        lambda layer: layer.rates(x),
        lambda layer: layer.simulate(x[:, None]).readout,
        lambda layer: layer.encoder,
        lambda layer: layer.decoder,
        lambda layer: cs.analysis.error_by_delay(layer, x, [0.002]),
        lambda layer: torch.tensor(np.vstack(cs.geometry.convex_regions(layer, ((-3, 3), (-3, 3))).polygons)),
    )
    for read in readers:
        with torch.no_grad():
            for parameter in layer.parameters():
                parameter.mul_(1.1)
        first = read(layer)
        layer(x)  # runs the hooks
        assert_all_close([first], [read(layer)], 0)
    for _ in range(2):  # a stale weight would have a spent graph
        layer.optimum(x).sum().backward()


def test_the_paper_rule_on_a_mask_equals_one_update_a_spike(masked):
    layer, (x, target), free = random_layer(10, 1, jump=0.3), batch(150), torch.rand(10, 5) < 0.6
    free[0] = False
    masked(layer, "forward_weight", free[:, :4])
    masked(layer, "threshold", free[:, 4])
    counts, free = layer.rates(x).detach().round().long().numpy(), free.numpy()
    F, T = (value.detach().numpy().copy() for value in (layer.forward_weight, layer.threshold))
    for row, wanted, fired in zip(x.numpy(), target.numpy(), counts, strict=True):
        for i in np.repeat(np.arange(10), fired):
            error = F[i] @ row - T[i] - wanted[0]
            F[i], T[i] = F[i] - 0.01 * error * row * free[i, :4], T[i] + 0.01 * error * free[i, 4]
        T -= 0.002 * free[:, 4]
    learn(cs.BoundaryRule(layer, lr=0.01, drift=0.002, variant="paper"), x, target)
    assert_all_close([layer.forward_weight, layer.threshold], [torch.from_numpy(F), torch.from_numpy(T)])


def test_the_balanced_rule_learns_as_if_masked_inputs_were_absent(masked):
    layer = random_layer(12, 1)
    rule = cs.BoundaryRule(layer, lr=0.7)
    masked(layer, "forward_weight", (torch.arange(4) == 0).expand(12, 4))
    for _ in range(150):
        x, target = batch()
        learn(rule, x + torch.tensor([0, 30, 30, 30]), target)  # a turn in the masked inputs would throw T far off
    x, target = batch(500)
    assert not layer.forward_weight[:, 1:].any() and (layer(x) - target).square().mean().sqrt() < 0.05


def test_stdp_learns_on_the_synapses_that_are_left(masked):
    layer, x, free = cs.LIF(3, 6, recurrent=True, threshold=0.3), torch.rand(20, 2, 3), torch.rand(6, 6) < 0.5
    layer.recurrent_weight.data *= free
    dense = copy.deepcopy(layer)
    masked(layer, "recurrent_weight", free)
    for each in (layer, dense):
        learn(cs.STDP(each), x)
    assert dense.recurrent_weight[~free].any()
    assert_all_close([layer.recurrent_weight, layer.input_weight], [dense.recurrent_weight * free, dense.input_weight])


@pytest.mark.parametrize("variant", ["balanced", "paper"])
def test_an_invertible_parametrization_changes_nothing(variant):
    layer, data = random_layer(10, 1), batch()
    plain, before = copy.deepcopy(layer), layer.forward_weight.clone()
    parametrizations.weight_norm(layer, "forward_weight")
    for each in (layer, plain):
        learn(cs.BoundaryRule(each, variant=variant), *data)
    assert not torch.allclose(plain.forward_weight, before)
    assert_all_close([layer.forward_weight, layer.threshold], [plain.forward_weight, plain.threshold])


@pytest.mark.parametrize("function", [nn.Softplus(), nn.ReLU(), nn.Hardtanh(-5, 5)], ids=str)
def test_a_parametrization_without_an_inverse_is_refused(function):
    layer, lif = random_layer(10, 1), cs.LIF(3, 4)
    earlier = cs.BoundaryRule(layer)
    parametrize.register_parametrization(layer, "threshold", function)
    parametrize.register_parametrization(lif, "input_weight", function)
    for call in (lambda: cs.BoundaryRule(layer), lambda: learn(earlier, *batch()), lambda: cs.STDP(lif)):
        with pytest.raises(ValueError, match=f"{type(function).__name__} cannot be inverted"):
            call()


def test_an_update_outside_a_parametrizations_range_changes_nothing():
    layer = cs.ConvexSNN.from_weights([[1.0]], [[1.0]], [0.1])
    parametrize.register_parametrization(layer, "threshold", Exp())
    before = copy.deepcopy(layer.state_dict())
    with pytest.raises(ValueError, match="threshold cannot be inverted at the rule's update"):
        learn(cs.BoundaryRule(layer), torch.tensor([[1.0], [2.0]]), torch.tensor([[9.0], [9.0]]))
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


def test_save_refuses_a_file_that_load_could_not_read(tmp_path):
    layer, x = random_layer(5, 1), batch()[0]
    prune.l1_unstructured(layer, "forward_weight", 0.5)
    with pytest.raises(ValueError, match="prune.remove"):
        cs.save(layer, tmp_path / "model.pt")
    cs.save(prune.remove(layer, "forward_weight"), tmp_path / "model.pt")
    assert torch.equal(cs.load(tmp_path / "model.pt")(x), layer(x))
