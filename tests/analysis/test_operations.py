"""``analysis.operations``, against NeuroBench's harness and hand counts."""

import pytest
import snntorch
import torch
from neurobench.benchmarks import Benchmark
from neurobench.metrics.workload import ActivationSparsity, SynapticOperations
from neurobench.models import TorchModel
from torch import nn
from torch.nn.utils import prune

import convexsnn as cs
from convexsnn.analysis import Operations, operations


class Twin(nn.Module):
    """The network in snnTorch and a loop, which is what NeuroBench can read. It takes the batch first."""

    def __init__(self, net):
        super().__init__()
        self.convolution, _, _, lif, readout = net
        self.first, self.second = (snntorch.Leaky(0.75, 0.25, reset_mechanism="zero") for _ in range(2))
        for name, weight in {
            "inward": lif.input_weight,
            "back": lif.recurrent_weight,
            "out": readout.input_weight,
        }.items():
            self.add_module(name, nn.Linear(*weight.shape[::-1], bias=False))
            getattr(self, name).weight.data = weight.detach()

    def forward(self, x):
        u, v, spikes = torch.zeros(1), torch.zeros(1), torch.zeros(len(x), self.back.in_features)
        for step in x.unbind(1):
            current = self.convolution(step)
            fired, u = self.first(current, u.expand_as(current))
            spikes, v = self.second(self.inward(fired.flatten(1)) + self.back(spikes), v.expand_as(spikes))
            output = self.out(spikes)
        return output


@pytest.mark.parametrize("spiking_input", [True, False])
def test_the_counts_are_those_of_neurobench(spiking_input):
    options = {"decay": 0.75, "threshold": 0.25}
    convolution, lif = nn.Conv2d(2, 4, 3, stride=2, padding=1, groups=2), cs.LIF(36, 10, recurrent=True, **options)
    net = cs.Stack(convolution, cs.Neurons(**options), nn.Flatten(), lif, cs.Readout(10, 3))
    for weight in net.parameters():
        weight.data *= torch.rand_like(weight) < 0.7
    x = (torch.rand(12, 5, 2, 6, 6) < 0.3) * (1.0 if spiking_input else torch.randn(12, 5, 2, 6, 6))
    data = torch.utils.data.DataLoader(list(zip(x.unbind(1), torch.zeros(5), strict=True)), batch_size=5)
    metrics = [[], [SynapticOperations, ActivationSparsity]]
    twin = TorchModel(Twin(net))
    twin.add_activation_module(snntorch.Leaky)
    theirs = Benchmark(twin, data, [], [], metrics).run(quiet=True)
    ours = Operations._make(sum(column) / 5 for column in zip(*operations(net, x).values(), strict=True))
    counted = [theirs["SynapticOperations"][name] for name in ("Effective_ACs", "Effective_MACs", "Dense")]
    assert [ours.synaptic_operations, ours.multiply_accumulates, ours.dense] == pytest.approx(counted)
    assert ours.spikes == pytest.approx((1 - theirs["ActivationSparsity"]) * 12 * (36 + 10))
    assert ours.synaptic_operations > 0 and (ours.multiply_accumulates == 0) == spiking_input


def test_a_convex_layer_by_hand():
    """Only the first neuron fires: 10 spikes at once, then 20 a second. Each reaches two neurons and one readout."""
    F, G = [[1.0, 0.0], [0.5, 0.0], [-1.0, 2.0]], [[1.0, 0.0], [1.0, 0.0], [0.0, 1.0]]
    layer = cs.ConvexSNN.from_weights(F, G, [0.0, 0.0, 0.0], jump=0.25, leak=2.0, duration=2.0, settle=1.0)
    x = torch.tensor([[2.5, 0.0]])
    spikes, synaptic, products, _ = operations(layer, x)[""]
    assert abs(spikes - 50) <= 1 and (synaptic, products) == (3 * spikes, 3) and layer.settle == 1
    assert abs(spikes - len(layer.simulate(x.expand(2000, 1, 2), record="events").events)) <= 1


def test_a_dale_layers_spikes_reach_only_their_own_output():
    found = operations(nn.Sequential(cs.DaleSNN(3, 4, 5, 2)), torch.randn(6, 3))["0"]
    assert found.spikes > 0 and found.synaptic_operations == found.spikes * (5 + 2 + 1)


def test_delays_and_a_state_count_as_in_one_call():
    class InPieces(nn.Module):
        def __init__(self, layer):
            super().__init__()
            self.layer = layer

        def forward(self, x):
            return self.layer(x[4:], state=self.layer(x[:4])[1])

    x = (torch.rand(40, 2, 3) < 0.5).float()
    for layer in (cs.LIF(3, 6, recurrent=True, delays=2), cs.Population(cs.cells.Izhikevich(), 3, 6, recurrent=True)):
        assert operations(InPieces(layer), x)["layer"] == operations(layer, x)[""]
    once = torch.eye(4)[0, :, None, None]
    assert operations(cs.LIF(1, 5, delays=2, threshold=99), once)[""] == Operations(0, 15, 0, 60)


def test_other_layers():
    pruned = prune.l1_unstructured(nn.Linear(4, 6), "weight", 10)
    net = cs.Stack(pruned, nn.LSTM(6, 2), nn.Unflatten(1, (1, 2)), nn.ConvTranspose1d(1, 3, 2), nn.LayerNorm((3, 3)))
    found = operations(net, torch.randn(5, 1, 4))
    assert {name: each.multiply_accumulates for name, each in found.items()} == {"0": 70, "1": 320, "3": 60}
    assert net.training
    with pytest.warns(UserWarning, match=r"cannot count the own weights of self_attn \(MultiheadAttention\)"):
        operations(nn.TransformerEncoderLayer(4, 1, 8), torch.randn(5, 1, 4))
