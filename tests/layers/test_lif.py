import copy
import math

import pytest
import snntorch
import torch
from helpers import FAST, SURROGATES, assert_all_close, device_of

import convexsnn as cs

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter's NumPy, on masked lanes
EVERYTHING = {"recurrent": True, "learn_decay": True, "learn_threshold": True, "bias": True, "delays": 2}


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (cs.surrogates.ArcTan(2.0), snntorch.surrogate.atan(2.0)),
        (cs.surrogates.FastSigmoid(25.0), snntorch.surrogate.fast_sigmoid(25)),
        (cs.surrogates.Sigmoid(4.0), snntorch.surrogate.sigmoid(4)),
    ],
    ids=["arctan", "fast_sigmoid", "sigmoid"],
)
def test_spikes_and_gradients_equal_snntorch(ours, theirs):
    layer = cs.LIF(6, 30, decay=0.75, recurrent=True, surrogate=ours, dtype=torch.float64)
    x, weights = torch.randn(40, 5, 6, dtype=torch.float64, requires_grad=True), torch.randn(40, 5, 30).double()
    leaky = snntorch.Leaky(beta=0.75, reset_mechanism="zero", spike_grad=theirs).double()
    u, s, wanted = torch.zeros(5, 30).double(), torch.zeros(5, 30).double(), []
    for step in x:
        s, u = leaky(step @ layer.input_weight.T + s.double() @ layer.recurrent_weight.T, u)
        wanted.append(s.double())
    got, wanted = layer(x)[0], torch.stack(wanted)
    assert torch.equal(got, wanted) and 0.05 < got.mean() < 0.5
    gradients = [torch.autograd.grad((spikes * weights).sum(), [x, *layer.parameters()]) for spikes in (got, wanted)]
    assert_all_close(*gradients, 1e-6)


def test_the_soft_reset_complex_decay_and_delays_by_hand():
    x = torch.tensor([1.5, 0.0, 0.0]).reshape(3, 1, 1)
    spikes, state = cs.LIF.from_weights([[1.0]], decay=0.5, reset="soft")(x)
    assert spikes.flatten().tolist() == [1, 0, 0] and state.voltage.item() == 0.125
    assert cs.LIF.from_weights([[0.5]], decay=0.5j)(x)[1].voltage.item() == pytest.approx(-0.1875)
    assert cs.LIF.from_weights([[0.0]], delay_weight=[[[0.0]], [[1.0]]])(x)[0].flatten().tolist() == [0, 0, 1]


@pytest.mark.parametrize("backend", ["reference", *FAST])
def test_the_exponential_surrogate_by_hand(backend):
    layer = cs.LIF.from_weights(
        [[1.0]], surrogate=cs.surrogates.Exponential(), backend=backend, device=device_of(backend)
    )
    x = torch.tensor([[[0.6], [1.0], [1.2], [-1e4]]], device=device_of(backend), requires_grad=True)
    (slopes,) = torch.autograd.grad(layer(x)[0].sum(), x)
    assert slopes.flatten().tolist() == pytest.approx([0.5 * math.exp(-2), 0.5, 0.5 * math.exp(-1), 0], rel=1e-4)


def in_two_calls(layer, x, backend):
    torch.manual_seed(1)
    layer, x = copy.deepcopy(layer).to(device_of(backend)), x.to(device_of(backend)).requires_grad_()
    layer.backend = backend
    first, state = layer(x[:3])
    second, state = layer(x[3:], state)
    outputs = [first, second, torch.view_as_real(state.voltage + 0j)]
    loss = sum((value * torch.randn(value.shape).to(x)).sum() for value in outputs)
    return *outputs, *torch.autograd.grad(loss, [x, *layer.parameters()])


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("reset", ["hard", "soft"])
@pytest.mark.parametrize(("decay", "detach"), [(0.8, True), (0.8, False), (0.6 + 0.5j, False)])
def test_every_gradient_matches_the_reference(backend, reset, decay, detach, tiling):
    surrogate = cs.surrogates.Competitive(2.0) if tiling == "tiled" else None
    options = {"decay": decay, "threshold": torch.rand(13), "reset": reset, "detach_reset": detach}
    layer = cs.LIF(3, 13, surrogate=surrogate, dtype=torch.float64, **options, **EVERYTHING)
    x = torch.randn(7, 2, 3, dtype=torch.float64)
    assert_all_close(in_two_calls(layer, x, backend), in_two_calls(layer, x, "reference"))


@pytest.mark.parametrize("seed", range(10))
def test_random_layers_match_the_reference(seed):
    torch.manual_seed(seed)
    torch.set_num_threads(2)
    N, batch, dtype = (
        int(torch.randint(1, 150, ())),
        int(torch.randint(1, 14, ())),
        [torch.float32, torch.float64][seed % 2],
    )
    options = {"recurrent": seed != 3, "threshold": [1.0, -0.5][seed > 6], "decay": [0.9, 0.9j][seed == 5]}
    layer, x = (
        cs.LIF(4, N, surrogate=SURROGATES[seed % len(SURROGATES)], dtype=dtype, **options),
        torch.randn(30, batch, 4, dtype=dtype),
    )
    assert_all_close(in_two_calls(layer, x, "numba"), in_two_calls(layer, x, "reference"), [1e-4, 1e-8][seed % 2])


def test_outputs_on_huge_pages_match_the_reference_and_can_be_changed_in_place():
    layer, x = cs.LIF(8, 150, recurrent=True, dtype=torch.float64), torch.randn(103, 19, 8, dtype=torch.float64)
    assert_all_close(in_two_calls(layer, x, "numba"), in_two_calls(layer, x, "reference"), 1e-8)
    spikes = layer(x)[0]
    assert spikes.nbytes > 2**21 and spikes.mul_(2).max() == 2


def test_a_sequence_can_be_fed_in_pieces():
    net = cs.LIFNetwork([3, 9, 4], skip=True, decay=0.5 + 0.6j, dtype=torch.float64, **EVERYTHING)
    x, state, pieces = 2 * torch.randn(20, 2, 3, dtype=torch.float64), None, []
    for piece in x.split([1, 0, 7, 12]):
        spikes, state = net(piece, state)
        pieces.append(spikes)
    assert torch.equal(torch.cat(pieces), net(x)[0]) and net(x)[0].any()


@pytest.mark.parametrize("decay", [0.0, 1.0, 0.7j])
def test_the_decay_stays_valid_and_trainable(decay):
    layer, x = cs.LIF(3, 5, decay=decay, learn_decay=True), torch.randn(20, 4, 3)
    optimizer = torch.optim.Adam(layer.parameters(), lr=3.3)
    for _ in range(10):
        optimizer.zero_grad()
        layer(x)[0].sum().backward()
        assert layer.raw_decay.grad.abs().min() > 0
        optimizer.step()
        assert (layer.decay.abs() <= 1 + 1e-6).all() and (layer.decay.is_complex() or (layer.decay >= 0).all())


def test_bad_input():
    layer, x = cs.LIF(2, 3), torch.zeros(4, 1, 2)
    spoiled = x.index_fill(0, torch.tensor(1), math.inf)
    for message, call in {
        "decay must lie": lambda: cs.LIF(2, 3, decay=1.1),
        r"complex with \|decay\|": lambda: cs.LIF(2, 3, decay=0.9 + 0.9j),
        "threshold must have shape": lambda: cs.LIF(2, 3, threshold=[1.0, 2.0]),
        "reset must be": lambda: cs.LIF(2, 3, reset="zero"),
        "x must have shape": lambda: layer(torch.zeros(4, 1, 3)),
        "x .*must be finite": lambda: layer(spoiled),
        "state.voltage must have shape": lambda: layer(torch.zeros(4, 2, 2), layer(x)[1]),
        "recurrent_weight must have shape": lambda: cs.LIF.from_weights(torch.ones(3, 2), torch.ones(2, 2)),
        "sizes must": lambda: cs.LIFNetwork([3]),
        "weights, for this layer": lambda: cs.STDP(layer, weights=["recurrent"]),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_the_memory_of_a_large_output_is_used_again_only_once_no_view_is_left():
    layer, x = cs.LIF(2, 130).requires_grad_(False), torch.randn(100, 50, 2)
    kept = layer(x)[0].numpy()[-1]
    wanted, address = kept.copy(), kept.ctypes.data
    assert layer(-x)[0][-1].data_ptr() != address
    assert (kept == wanted).all()
    del kept
    outputs = [layer(x)[0] for _ in range(4)]
    assert address in [spikes[-1].data_ptr() for spikes in outputs]
