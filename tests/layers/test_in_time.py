import pytest
import torch
from helpers import assert_all_close
from torch import nn

import convexsnn as cs


def network():
    return cs.Stack(
        nn.Linear(2, 2),
        cs.InTime(cs.ConvexSNN(2, 2, 12, jump=0.02)),
        cs.DynamicSNN(-torch.eye(2), 5 * torch.eye(2), 16),
        cs.Stack(cs.InTime(cs.DaleSNN(2, 1, 4, 4))),
        cs.LIF(1, 3, threshold=0.1),
    ).double()


def signal():
    return torch.sin(torch.arange(300)[:, None, None] / 200 + torch.rand(1, 2, 2)).double() + 1


def test_a_stack_runs_each_layer_in_time_and_carries_its_state():
    net, x = network(), signal()
    y = net[0](x)
    for layer in (net[1].layer, net[2], net[3][0].layer):
        y = layer.simulate(y).readout
    first, state = net[:4](x[:120])
    assert_all_close([torch.cat([first, net[:4](x[120:], net.detach(state))[0]])], [y])
    y.square().sum().backward()
    assert all(value.grad.abs().sum() > 0 for value in net[:4].parameters())


def test_a_rectifier_feeds_an_integrator():
    net = cs.Stack(cs.InTime(cs.networks.relu([[1.0]], jump=0.01, leak=50.0)), cs.DynamicSNN([[0.0]], [[1.0]]))
    y, _ = net(torch.sin(torch.arange(6283) / 1000)[:, None, None])
    assert y[-1].item() == pytest.approx(2, abs=0.02)


def test_simulate_keeps_each_layers_run():
    net, x = network(), signal()
    run = net.simulate(x, record=["events", "voltage"])
    assert list(run.layers) == ["1", "2", "3.0", "4"] and torch.equal(run.output, net(x)[0])
    assert [spikes.shape[2] for spikes in run.spikes] == [12, 16, 8, 3]
    assert len(run.layers["2"].events) == run.spikes[1].sum() > 0 and run.layers["3.0"].voltage.shape == (300, 2, 8)


def test_it_is_saved(tmp_path):
    net, x = network(), signal()
    cs.save(net, tmp_path / "model.pt")
    assert torch.equal(cs.load(tmp_path / "model.pt")[:4](x)[0], net[:4](x)[0])


def test_other_modules_and_unequal_steps_are_refused():
    with pytest.raises(ValueError, match="layer must be a ConvexSNN"):
        cs.InTime(nn.Linear(1, 1))
    net = network()
    net[2].dt = 0.002
    with pytest.raises(ValueError, match=r"same dt, got \[0.001, 0.002\]"):
        net(signal())
