"""Stack, its storage, the encoders and the penalty."""

import numpy as np
import pytest
import torch
from helpers import ROOT, assert_all_close, blocks
from sklearn.datasets import load_digits
from torch import nn

import convexsnn as cs


def convolutional():
    return cs.Stack(
        nn.Conv2d(1, 4, 3, padding="same", bias=False),
        nn.BatchNorm2d(4),
        cs.Neurons((4, 1, 1), synapse=0.3, learn_decay=True, learn_synapse=True, reset_voltage=-0.1),
        nn.MaxPool2d(2),
        cs.Stack(nn.Conv2d(4, 6, (3, 2), groups=2), cs.Neurons(threshold=0.3), nn.AvgPool2d(2, 1), nn.Dropout2d(0.1)),
        nn.AdaptiveAvgPool2d((1, None)),
        nn.Flatten(),
        cs.LIF(12, 9, adaptation=cs.Adaptation(time=(70, 90)), recurrent=True, threshold=0.2),
        cs.Readout(9, 3, learn_decay=True),
        cs.Neurons(threshold=None),
    )


def test_a_stack_equals_a_loop_over_the_steps():
    conv, readout, x = nn.Conv1d(2, 3, 2).double(), cs.Readout(12, 2, 0.5).double(), torch.rand(15, 4, 2, 5) < 0.5
    conv.bias.data.fill_(0.3)
    u, y, wanted = 0, 0, []
    for step in x.double():
        u = 0.75 * u + conv(step)
        spikes = (u > 0.125).double()
        u, y = u * (1 - spikes), 0.5 * y + 0.5 * spikes.flatten(1) @ readout.input_weight.T
        wanted.append(y)
    net = cs.Stack(conv, cs.Neurons(decay=0.75, threshold=0.125), nn.Flatten(), readout)
    assert wanted[-1].all()
    for dtype in (torch.bool, torch.uint8, torch.float64):
        assert_all_close([net(x.to(dtype))[0]], [torch.stack(wanted)])


class Residual(nn.Module):
    stateful = True

    def __init__(self):
        super().__init__()
        self.layer = cs.LIF(5, 5, threshold=0.2)

    def forward(self, x, state):
        spikes, state = self.layer(x, state)
        return x + spikes, state


def test_the_state_of_every_kind_of_layer_is_carried():
    shared = cs.Neurons(threshold=0.1)
    net = cs.Stack(nn.LSTM(3, 5), shared, Residual(), cs.LIFNetwork([5, 6, 4]), shared, cs.Stack(cs.Readout(4, 2)))
    x, state, pieces = 3 * torch.randn(20, 2, 3), None, []
    for piece in x.split([1, 7, 12]):
        output, state = net(piece, state)
        output.sum().backward()
        state = net.detach(state)
        pieces.append(output)
    run = net.simulate(x)
    assert_all_close([torch.cat(pieces), run.output], [net(x)[0]] * 2, 1e-6)
    assert list(run.layers) == ["1", "3.layers.0", "3.layers.1", "4", "5.0"] and run.output.any()
    assert [spikes.shape[-1] for spikes in run.spikes] == [5, 6, 4, 4]
    assert torch.equal(run.layers["3.layers.0"].voltage > 1, run.layers["3.layers.0"].spikes.bool())


def test_a_convolutional_stack_learns_digits_from_spikes():
    digits = load_digits()
    images, labels = torch.tensor(digits.images[:, None] / 16).float(), torch.tensor(digits.target)
    net = cs.Stack(nn.Conv2d(1, 8, 3), nn.BatchNorm2d(8), cs.Neurons(), nn.Flatten(), cs.Readout(288, 10, 0.5))
    optimizer = torch.optim.Adam(net.parameters(), 0.02)
    for rows in torch.randint(1500, (80, 48)):
        run = net.simulate(cs.encode.rate(images[rows], 8, dtype=torch.bool), record=())
        optimizer.zero_grad()
        (
            nn.functional.cross_entropy(run.output.mean(0), labels[rows]) + cs.penalties.firing_rate(run.spikes)
        ).backward()
        optimizer.step()
    scores, _ = net.eval()(cs.encode.rate(images[1500:], 20))
    assert (scores.mean(0).argmax(1) == labels[1500:]).float().mean() > 0.8


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_stack_is_saved_whole(tmp_path, dtype):
    net, x = convolutional().to(dtype), torch.rand(12, 3, 1, 8, 8, dtype=dtype)
    net(x)  # batch norm takes its statistics
    net[0].weight.data *= 8
    cs.save(net.eval(), tmp_path / "model.pt")
    generator = torch.get_rng_state()
    loaded = cs.load(tmp_path / "model.pt")
    assert torch.equal(generator, torch.get_rng_state())
    assert repr(loaded) == repr(net) and dict(loaded.named_parameters()).keys() == dict(net.named_parameters()).keys()
    assert torch.equal(loaded(x)[0], net(x)[0]) and net(x)[0].any()
    assert loaded(x[:0])[0].shape == (0, 3, 3)


def test_rate_coding_has_the_right_mean():
    x = torch.tensor([0.0, 0.001, 0.3, 1.0], dtype=torch.bfloat16).expand(2000, 4)
    spikes = cs.encode.rate(x, 100, dtype=torch.uint8)
    assert spikes.shape == (100, 2000, 4) and spikes.dtype == torch.uint8
    assert spikes.double().mean((0, 1)).tolist() == pytest.approx([0, 0.001, 0.3, 1], abs=3e-4, rel=0.01)
    again = [cs.encode.rate(np.full(9, 0.5), 9, generator=torch.Generator().manual_seed(1)) for _ in range(2)]
    assert torch.equal(*again)


def test_latency_coding_by_hand():
    spikes = cs.encode.latency([1.0, 0.5, 0.11, 0.1, 0.0], 5, threshold=0.1)
    assert spikes.nonzero().tolist() == [[0, 0], [2, 1], [4, 2]]


def test_the_penalty_by_hand_and_it_wakes_silent_neurons():
    spikes = torch.tensor([[0, 1, 1], [0, 0, 1], [0, 0, 1], [0, 0, 1]], dtype=torch.bool)[:, None]
    assert cs.penalties.firing_rate(spikes, (0.125, 0.5)).item() == pytest.approx((0.125**2 + 0.5**2) / 3)
    assert cs.penalties.firing_rate([spikes, spikes], 0).item() == pytest.approx(2 * (0.25**2 + 1) / 3)
    layer, x = cs.LIF(3, 8, threshold=9.0), torch.randn(50, 8, 3)
    optimizer = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(150):
        optimizer.zero_grad()
        cs.penalties.firing_rate(layer(x)[0], (0.05, 0.1)).backward()
        optimizer.step()
    assert (layer(x)[0].mean((0, 1)) > 0.03).all()


@pytest.mark.parametrize("layer", [nn.Conv2d(1, 2, 3), nn.BatchNorm2d(1)])
def test_images_without_a_time_axis_are_explained(layer):
    with pytest.raises((RuntimeError, ValueError), match=r"Layer 0 .* got \(5, 1, 8, 8\), taken as \(time, batch"):
        cs.Stack(layer, cs.Neurons())(torch.zeros(5, 1, 8, 8))


def test_bad_input(tmp_path):
    x, net = torch.zeros(4, 2, 3), cs.Stack(cs.Neurons(), nn.Linear(3, 3), cs.Neurons())
    for message, call in {
        r"Layer 0 \(Sequential\) holds a LIF": lambda: cs.Stack(nn.Sequential(cs.LIF(3, 3)))(x),
        r"Layer 0 \(Flatten\) must return": lambda: cs.Stack(nn.Flatten(0))(x),
        "batch_first=False": lambda: cs.Stack(nn.GRU(3, 3, batch_first=True))(x),
        "one state for each of the 2 layers": lambda: net(x, net(x)[1][:1]),
        "x must be a tensor of shape": lambda: net(torch.zeros(3)),
        "record, for this network": lambda: net.simulate(x, record=["current"]),
        "cannot store a GRU": lambda: cs.save(cs.Stack(nn.GRU(3, 3)), tmp_path / "model.pt"),
        "between 0 and 1, but it spans 0 to 255": lambda: cs.encode.rate(torch.tensor([0, 255]), 3),
        "x must be finite": lambda: cs.encode.latency(x / 0, 3),
        "steps must be": lambda: cs.encode.latency(x, 0),
        "target must be a rate": lambda: cs.penalties.firing_rate(x, 20),
        "spikes must be": lambda: cs.penalties.firing_rate([]),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def foreign_neurons():
    import norse.torch
    import snntorch

    leaky = snntorch.Leaky(0.9, init_hidden=True)
    return [leaky, nn.Sequential(nn.Linear(3, 3), leaky), norse.torch.LIFCell(), nn.GRUCell(3, 3)]


def test_other_libraries_neurons_are_refused_and_not_run_on_time_times_batch():
    for module in foreign_neurons():
        with pytest.raises(ValueError, match="Layer 0 .* for one step.*stateful = True"):
            cs.Stack(module)(torch.ones(10, 4, 3))


def test_wrapped_as_the_manual_shows_they_fire_as_ours_do():
    (example,) = (block for block in blocks(ROOT / "docs/neurons.md", "python") if "stateful = True" in block)
    names = {"torch": torch, "nn": nn, "cs": cs}
    exec(example, names)
    x = torch.full((10, 4, 3), 0.4)
    theirs, ours = cs.Stack(names["OverTime"]()), cs.Neurons(reset="subtract")
    first, state = theirs(x[:4])
    assert torch.equal(torch.cat([first, theirs(x[4:], state)[0]]), ours(x)[0]) and ours(x)[0].sum() == 36


def test_latency_coding_is_snntorchs_with_clip():
    from snntorch import spikegen

    x = torch.tensor([0.0, 0.1, 0.3, 0.6, 1.0])
    theirs = {clip: spikegen.latency(x, 11, linear=True, normalize=True, clip=clip) for clip in (True, False)}
    assert torch.equal(cs.encode.latency(x, 11), theirs[True])
    assert theirs[False][-1, 0] == 1
