"""A fresh layer in a user's own model: its neurons are alive, and plain AdamW trains it."""

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn

import convexsnn as cs


@pytest.mark.parametrize("inhibitory", [True, False])
@pytest.mark.parametrize(
    ("K", "M", "N"), [(100, 16, 48), (100, 48, 16), (100, 1, 20), (1, 1, 5), (2, 3, 30), (5, 7, 1)]
)
def test_most_neurons_and_all_outputs_of_a_fresh_layer_are_in_use(K, M, N, inhibitory):
    layer, x = cs.ConvexSNN(K, M, N, inhibitory=inhibitory, tolerance=0.01), 2 * torch.randn(2000, K)
    assert cs.analysis.neuron_use(layer, x)[""].alive >= 0.75 * N
    assert (layer(x).std(0) > 0.05).all()


MODELS = {
    "hidden": lambda **options: nn.Sequential(cs.ConvexSNN(64, 32, 64, **options), nn.Linear(32, 10)),
    "head": lambda **options: nn.Sequential(nn.Linear(64, 64), nn.ReLU(), cs.ConvexSNN(64, 10, 40, **options)),
    "Dale": lambda **options: nn.Sequential(nn.Linear(64, 64), nn.ReLU(), cs.DaleSNN(64, 10, 3, 3, **options)),
}


@pytest.mark.parametrize("options", [{}, {"tolerance": 0.02}], ids=str)
@pytest.mark.parametrize("kind", MODELS)
def test_adamw_with_weight_decay_on_everything_learns_digits(kind, options):
    x, labels = (torch.tensor(value) for value in load_digits(return_X_y=True))
    order, x, model = torch.randperm(len(x)), (x.float() - 5) / 6, MODELS[kind](**options)
    optimizer = torch.optim.AdamW(model.parameters(), 5e-3, weight_decay=0.1)
    for batch in order[300:].repeat(8).split(64):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[batch]), labels[batch]).backward()
        optimizer.step()
    assert (model(x[order[:300]]).argmax(1) == labels[order[:300]]).float().mean() > 0.93


def test_neuron_use_by_hand():
    rectifiers = cs.networks.relu([[1.0], [-1.0], [0.0]])
    model = nn.Sequential(nn.Dropout(0.9), rectifiers, nn.Linear(3, 1))
    found = cs.analysis.neuron_use(model, torch.tensor([[2.0], [3.0], [-2.0], [1.0]]))
    assert list(found) == ["1"] and (found["1"].alive, found["1"].total) == (2, 3)
    assert found["1"].share.tolist() == [0.75, 0.25, 0]
    assert model[0].training


def test_neuron_use_in_discrete_time_and_its_errors():
    use = cs.analysis.neuron_use(cs.Neurons(), torch.tensor([5.0, 0.0]).expand(3, 4, 2))[""]
    assert (use.alive, use.total) == (1, 2)
    with pytest.raises(ValueError, match="no spiking layer"):
        cs.analysis.neuron_use(nn.Linear(1, 1), torch.ones(1))
    with pytest.raises(ValueError, match="at least one input"):
        cs.analysis.neuron_use(cs.ConvexSNN(1, 1, 1), torch.ones(0, 1))
