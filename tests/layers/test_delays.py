import numpy as np
import pytest
import torch
from helpers import assert_all_close
from torch import nn

import convexsnn as cs

DOUBLE = {"dtype": torch.float64}


def test_it_interpolates_as_numpy_does():
    delays, x = [0, 0.25, 2, 3.5, 7], torch.randn(20, 1, 5, **DOUBLE)
    got, _ = cs.LearnedDelay(5, 7, delay=delays, **DOUBLE)(x)
    times = np.arange(-1, 20)
    wanted = [np.interp(times[1:] - delay, times, [0, *x[:, 0, k]]) for k, delay in enumerate(delays)]
    assert_all_close([got[:, 0]], [torch.tensor(np.stack(wanted, axis=1))])


def test_gradients_pieces_and_maps():
    layer, x = cs.LearnedDelay((2, 1, 1), 4, **DOUBLE), torch.randn(9, 2, 2, 1, 3, **DOUBLE, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x, _: layer(x), (x, layer.raw_delay))
    state, pieces = None, []
    for piece in x.split([1, 0, 5, 3]):
        output, state = layer(piece, state)
        pieces.append(output)
    assert torch.equal(torch.cat(pieces), layer(x)[0])


def test_the_delays_stay_in_their_range_and_keep_a_gradient():
    layer, x = cs.LearnedDelay(6, 5, delay=[0, 5, 1, 2, 3, 4]), torch.randn(30, 2, 6)
    optimizer = torch.optim.SGD(layer.parameters(), 0.3)
    for _ in range(5):
        optimizer.zero_grad()
        layer(x)[0].square().sum().backward()
        optimizer.step()
        assert layer.raw_delay.grad.all() and 0 <= layer.delay.min() <= layer.delay.max() <= 5


@pytest.mark.parametrize("longest", [3, 49, 997])
def test_rounded_delays_pass_spikes_as_spikes(longest):
    layer, x = cs.LearnedDelay(200, longest), torch.rand(longest + 9, 1, 200) < 0.5
    wanted = layer.delay.round()
    assert torch.equal(layer.round_().delay, wanted) and layer(x)[0].unique().tolist() == [0, 1]


def test_it_is_saved_compiled_and_rounded_for_nir(tmp_path):
    net, x = cs.Stack(cs.LearnedDelay(4, 6), cs.LIF(4, 9, threshold=0.3)), (torch.rand(30, 2, 4) < 0.4).float()
    cs.save(net, tmp_path / "model.pt")
    assert torch.equal(cs.load(tmp_path / "model.pt")(x)[0], net(x)[0])
    assert torch.equal(torch.compile(net, fullgraph=True, backend="aot_eager")(x)[0], net(x)[0])
    before = net[0].delay
    cs.nir.save(net, tmp_path / "net.nir", dt=1e-3)
    assert torch.equal(net[0].delay, before) and "delay=" in str(net[0])
    net[0].round_()
    assert torch.equal(cs.nir.load(tmp_path / "net.nir", dt=1e-3)(x)[0], net(x)[0]) and net(x)[0].any()


def test_a_width_spreads_each_input_in_a_triangle():
    layer = cs.LearnedDelay(1, 6, delay=3, width=2)
    assert layer(torch.eye(7)[0, :, None, None])[0].flatten().tolist() == [0, 0, 0.25, 0.5, 0.25, 0, 0]
    layer = cs.LearnedDelay(5, 6, width=2.5, **DOUBLE)
    assert torch.autograd.gradcheck(lambda _: layer(torch.arange(40).reshape(8, 1, 5).sin()), layer.raw_delay)
    assert layer(torch.eye(7)[0, :, None, None].expand(-1, 1, 5))[0].sum(0).tolist() == [pytest.approx([1] * 5)]


def test_it_recovers_the_delays_of_smooth_signals():
    wanted, layer = 9 * torch.rand(6), cs.LearnedDelay(6, 10, delay=5)
    optimizer, times = torch.optim.Adam(layer.parameters(), 0.02), torch.arange(90.0)[:, None, None].expand(-1, 1, 6)
    for _ in range(200):
        optimizer.zero_grad()
        (layer((times / 6).sin())[0] - ((times - wanted) / 6).sin())[10:].square().mean().backward()
        optimizer.step()
    assert_all_close([layer.delay], [wanted], 0.005)


def accuracy_on_timing(learned, seed):
    """Each channel fires once, and a class is a set of channels that fire together. Each then has its own lag."""
    torch.manual_seed(seed)
    members, lags = torch.rand(10, 20).argsort(1) < 8, torch.randint(16, (20,))

    def scores(items):
        labels = torch.randint(10, (items,))
        times = torch.where(members[labels], torch.randint(30, (items, 1)), torch.randint(30, (items, 20))) + lags
        return net(nn.functional.one_hot(times, 70).permute(2, 0, 1).float())[0].amax(0), labels

    net = cs.Stack(cs.LearnedDelay(20, 20).requires_grad_(learned), cs.LIF(20, 64, decay=0.7), cs.Readout(64, 10, 0.7))
    optimizer = torch.optim.Adam(net.parameters(), 0.01)
    for _ in range(500):
        found, labels = scores(64)
        optimizer.zero_grad()
        nn.functional.cross_entropy(10 * found, labels).backward()
        optimizer.step()
    net[0].round_()
    found, labels = scores(2000)
    return (found.argmax(1) == labels).float().mean()


def test_learned_delays_beat_fixed_ones_on_a_task_of_timing():
    # Over several tasks, since random delays suit some by chance, and training amplifies each processor's rounding.
    learned, fixed = (sum(accuracy_on_timing(learned, seed) for seed in range(3)) / 3 for learned in (True, False))
    assert learned > max(0.88, fixed + 0.03)


def test_bad_input():
    layer = cs.LearnedDelay(3, 4)
    for message, call in {
        "max_delay must be an integer": lambda: cs.LearnedDelay(3, 2.5),
        "features must be an integer": lambda: cs.LearnedDelay(0, 2),
        "width must lie between": lambda: cs.LearnedDelay(3, 2, width=0.5),
        "delay must lie between": lambda: cs.LearnedDelay(3, 2, delay=3),
        r"x must have shape \(time, batch, 3\)": lambda: layer(torch.zeros(5, 1, 4)),
        "the state of a delay must have shape": lambda: layer(torch.zeros(5, 1, 3), torch.zeros(4, 2, 3)),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
