"""Synapses, adaptation, the other resets, recorded voltages, Neurons and Readout."""

import copy
import math
import pickle

import numpy as np
import pytest
import snntorch
import torch
from helpers import FAST, SURROGATES, assert_all_close, device_of
from scipy.signal import lfilter

import convexsnn as cs

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter's NumPy, on masked lanes
DOUBLE = {"dtype": torch.float64}
QUICK = cs.Adaptation(time=(2, 6), coupling=(0, 3), jump=(0, 4))  # it acts within a few steps
LEARNED = {"learn_decay": True, "learn_threshold": True, "threshold": 0.4, **DOUBLE}
SYNAPSE = {"synapse": 0.6, "learn_synapse": True}
ATTACHED = {"detach_reset": False}
LAYERS = {
    "synapse": lambda: cs.LIF(3, 13, recurrent=True, bias=True, reset="subtract", **SYNAPSE, **ATTACHED, **LEARNED),
    "complex": lambda: cs.LIF(3, 13, decay=0.6 + 0.5j, reset_voltage=-0.3, **SYNAPSE, **ATTACHED, **LEARNED),
    "adaptive": lambda: cs.LIF(3, 13, decay=0.7, adaptation=QUICK, recurrent=True, bias=True, **LEARNED),
    "both": lambda: cs.LIF(3, 13, adaptation=QUICK, reset="soft", delays=1, **SYNAPSE, **ATTACHED, **LEARNED),
    "no weights": lambda: cs.Neurons(3, decay=0.5, adaptation=QUICK, reset_voltage=0.2, **ATTACHED, **LEARNED),
    "no reset": lambda: cs.Neurons(reset="none", **LEARNED),
    "readout": lambda: cs.Readout(3, 13, 0.7, learn_decay=True, **SYNAPSE, **DOUBLE),
}


def variables(layer):
    return ["voltage"] + ["current"] * (layer.synapse is not None) + ["adaptation"] * (layer.adaptation is not None)


def in_two_runs(layer, x, backend):
    """All that is recorded and carried, and the gradients of a loss that reads all of it."""
    torch.manual_seed(1)
    layer, x = copy.deepcopy(layer).to(device_of(backend)), x.to(device_of(backend)).requires_grad_()
    layer.backend = backend
    first = layer.simulate(x[:3], record=variables(layer))
    second = layer.simulate(x[3:], first.state, record=())
    values = [value for part in (first, second, second.state) for value in part if isinstance(value, torch.Tensor)]
    outputs = [torch.view_as_real(value) if value.is_complex() else value for value in values]
    loss = sum((value * torch.randn(value.shape).to(x)).sum() for value in outputs)
    return *outputs, *torch.autograd.grad(loss, [x, *layer.parameters()])


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("kind", LAYERS)
def test_every_gradient_matches_the_reference(backend, kind):
    layer, x = LAYERS[kind](), 2 * torch.randn(6, 2, 3, **DOUBLE)
    wanted = in_two_runs(layer, x, "reference")
    assert all(value.any() for value in wanted if value.numel())
    assert_all_close(in_two_runs(layer, x, backend), wanted)


@pytest.mark.parametrize("backend", FAST[1:])
@pytest.mark.parametrize("tiling", ["tiled"], indirect=True)
@pytest.mark.parametrize("kind", ["complex", "adaptive", "both"])
def test_so_does_every_gradient_in_tiles(backend, kind, tiling):
    test_every_gradient_matches_the_reference(backend, kind)


@pytest.mark.parametrize("seed", range(24))
def test_random_layers_match_the_reference(seed):
    random = np.random.default_rng(seed)
    torch.set_num_threads(2)
    N, K, batch = (int(random.integers(1, most)) for most in (150, [6, 200][seed % 5 == 0], 14))
    dtype, unit = [torch.float32, torch.float64][seed % 2], 10.0 ** random.integers(-4, 5)
    options = {
        "reset": str(random.choice(["hard", "soft", "subtract", "none"])),
        "detach_reset": bool(seed % 3),
        "adaptation": [False, True, QUICK][random.integers(3)],
        "decay": 0.95 * torch.rand(N),
        "surrogate": SURROGATES[seed % len(SURROGATES)],
        **[{}, SYNAPSE, {"synapse": torch.rand(N)}][random.integers(3)],
        **LEARNED,
        "dtype": dtype,
    }
    if seed % 4 == 3:
        layer, x = cs.Neurons(**options), torch.randn(25, batch, 2, N, dtype=dtype)
    else:
        layer = cs.LIF(K, N, recurrent=bool(seed % 4), bias=True, **options)
        x = unit * torch.randn(25, batch, K, dtype=dtype)
        layer.input_weight.data /= unit
    assert_all_close(in_two_runs(layer, x, "numba"), in_two_runs(layer, x, "reference"), [2e-4, 1e-8][seed % 2])


@pytest.mark.parametrize("kind", LAYERS)
def test_gradients_of_what_is_recorded_equal_finite_differences_away_from_spikes(kind):
    layer, x = LAYERS[kind](), torch.randn(5, 2, 3, **DOUBLE, requires_grad=True)
    layer.surrogate = cs.surrogates.Triangle(1e-7)  # then the gradient is the true one

    def recorded(x, *parameters):
        run = layer.simulate(x, record=variables(layer))
        return tuple(getattr(run, name) for name in variables(layer))

    assert torch.autograd.gradcheck(recorded, (x, *layer.parameters()), fast_mode=True)


@pytest.mark.parametrize(
    ("reset", "theirs"), [("hard", {"reset_mechanism": "zero", "reset_delay": False}), ("subtract", {})]
)
def test_a_synapse_gives_the_spikes_of_snntorchs_synaptic(reset, theirs):
    x = 0.4 * torch.randn(80, 4, 20, **DOUBLE) + 0.1
    peer, steps = snntorch.Synaptic(alpha=0.75, beta=0.875, **theirs).double(), []
    current, voltage = torch.zeros_like(x[0]), torch.zeros_like(x[0])
    for step in x:
        spikes, current, voltage = peer(step, current, voltage)
        steps.append(torch.stack([spikes.double(), current, voltage]))
    spikes, current, voltage = torch.stack(steps, dim=1)
    run = cs.Neurons(synapse=0.75, decay=0.875, reset=reset, **DOUBLE).simulate(x, record=["voltage", "current"])
    assert torch.equal(run.spikes, spikes) and 0.05 < spikes.mean() < 0.6
    assert_all_close([run.current, run.voltage * (1 - run.spikes * (reset == "hard"))], [current, voltage])


def test_subtracting_gives_the_spikes_and_gradients_of_snntorchs_default():
    x = (0.5 * torch.randn(50, 3, 2, 4, 4, **DOUBLE) + 0.2).requires_grad_()
    peer, voltage, steps = snntorch.Leaky(beta=0.75).double(), torch.zeros_like(x[0]), []
    for step in x:
        spikes, voltage = peer(step, voltage)
        steps.append(spikes.double())
    outputs, weights = (
        [cs.Neurons(decay=0.75, reset="subtract", **DOUBLE)(x)[0], torch.stack(steps)],
        torch.randn_like(x),
    )
    assert torch.equal(*outputs)
    assert_all_close(*(torch.autograd.grad(spikes, x, weights) for spikes in outputs), 1e-6)


def test_adaptation_follows_the_published_equations():
    a, b, q, beta, alpha = 0.4, 1.5, 120, math.exp(-1 / 80), 0.9
    x, u, w, wanted = 6 * torch.randn(300, **DOUBLE) + 8, 0.0, 0.0, []
    for current in x.tolist():
        before_reset = alpha * u + (1 - alpha) * (current - w)
        s = float(before_reset > 1)
        u = before_reset * (1 - s)
        w = beta * w + (1 - beta) * q * (a * u + b * s)
        wanted.append((s, before_reset))
    run = cs.Neurons(decay=alpha, adaptation=cs.Adaptation(80, q * a, q * b), **DOUBLE).simulate(x[:, None])
    assert_all_close([run.spikes[:, 0], run.voltage[:, 0]], torch.tensor(wanted, **DOUBLE).T)
    assert run.spikes.sum() > 2


def test_neurons_without_a_leak_and_a_reset_voltage_by_hand():
    x = torch.full((8, 1), 0.375)
    assert cs.Neurons(decay=1, reset="soft")(x)[0].flatten().tolist() == [0, 0, 1, 0, 0, 1, 0, 0]
    voltage = cs.Neurons(decay=1, reset_voltage=-1).simulate(x).voltage
    assert voltage[:5].flatten().tolist() == [0.375, 0.75, 1.125, -0.625, -0.25]


def test_a_readout_is_a_linear_filter():
    x, readout = torch.rand(40, 3, 5) < 0.3, cs.Readout(5, 2, decay=0.75, synapse=0.5, **DOUBLE)
    readout.bias.data.normal_()
    drive = (x.double() @ readout.input_weight.T + readout.bias).detach().numpy()
    wanted = lfilter([0.25], [1, -0.75], lfilter([1], [1, -0.5], drive, axis=0), axis=0)
    assert_all_close([readout(x)[0]], [torch.from_numpy(wanted)])
    total = cs.Readout(5, 2, decay=1, average=False, **DOUBLE)
    assert_all_close([total(x)[0]], [x.double().cumsum(0) @ total.input_weight.T])
    assert_all_close([cs.Neurons(decay=1, threshold=None)(x)[0]], [x.float().cumsum(0)])


def test_constants_broadcast_over_a_map():
    decay, x = torch.tensor([0.2, 0.9]).reshape(2, 1, 1), torch.rand(9, 3, 2, 4, 5)
    neurons = cs.Neurons(decay=decay, learn_decay=True)
    spikes, state = neurons(x)
    spikes.sum().backward()
    assert state.voltage.shape == (3, 2, 4, 5) and neurons.threshold.shape == (2, 1, 1)
    for channel in range(2):
        alone = cs.Neurons(decay=decay[channel].item(), learn_decay=True)
        fired, _ = alone(x[:, :, channel])
        fired.sum().backward()
        assert torch.equal(fired, spikes[:, :, channel])
        assert alone.raw_decay.grad.item() == pytest.approx(neurons.raw_decay.grad[channel].item(), rel=1e-5)


@pytest.mark.parametrize("kind", LAYERS)
def test_a_sequence_can_be_fed_in_pieces_and_its_records_changed_in_place(kind):
    layer, x, state, pieces = LAYERS[kind](), torch.randn(20, 2, 3, **DOUBLE), None, []
    for piece in x.split([0, 1, 0, 7, 12]):
        run = layer.simulate(piece, state)
        state = run.state.detach()
        pieces.append(run.voltage)
    whole = layer.simulate(x).voltage
    assert_all_close([torch.cat(pieces)], [whole])
    wanted = torch.autograd.grad(2 * whole.real.sum(), list(layer.parameters()), retain_graph=True)
    assert_all_close(torch.autograd.grad(whole.mul_(2).real.sum(), list(layer.parameters())), wanted)
    assert layer(x[:, :0])[0].shape[:2] == (20, 0)


def test_constants_stay_valid_and_the_voltage_bounded_under_any_optimizer():
    layer, x = cs.LIF(3, 50, adaptation=True, learn_decay=True, **SYNAPSE), torch.randn(50, 4, 3)
    optimizer, first = torch.optim.Adam(layer.parameters(), lr=3.3), layer.adaptation
    for _ in range(10):
        optimizer.zero_grad()
        layer.simulate(x).voltage.square().mean().backward()
        optimizer.step()
        for values, (low, high) in zip([layer.synapse, *layer.adaptation], [(0, 1), *cs.Adaptation()], strict=True):
            assert 0.9999 * low <= values.min() and values.max() <= 1.0001 * high
    assert not any(map(torch.equal, first, layer.adaptation))
    kick = torch.nn.functional.pad(torch.ones(1, 1, 3), (0, 0, 0, 0, 0, 9999))
    edge = cs.Neurons(decay=[0, 0.5, 0.99], adaptation=cs.Adaptation(60, 120, 0), threshold=1e9)
    early, *_, late = edge.simulate(kick).voltage.abs().split(100)
    assert (late.amax(0) < early.amax(0)).all()


def test_adaptation_can_be_given_for_each_neuron():
    given = cs.Adaptation(torch.tensor([10.0, 20, 50]), 3, torch.tensor([0.0, 1, 7]))
    got = cs.Neurons(adaptation=given, **DOUBLE).adaptation
    assert_all_close(got, [given.time.double(), torch.full((3,), 3.0, **DOUBLE), given.jump.double()])


def test_a_plain_layer_keeps_its_state_and_its_pickles():
    layer, x = cs.LIF(2, 3, learn_decay=True), torch.randn(5, 1, 2)
    voltage, spikes, inputs = layer.simulate(x).state
    assert list(layer.state_dict()) == ["input_weight", "raw_decay", "threshold"]
    earlier = copy.deepcopy(layer)
    for name in ("raw_synapse", "raw_adaptation", "adaptation_range", "reset_voltage", "average"):
        delattr(earlier, name)
    assert torch.equal(pickle.loads(pickle.dumps(earlier))(x)[1].voltage, voltage)


def test_stdp_on_neurons_with_a_synapse_gives_the_same_in_pieces():
    x, learned = (torch.rand(30, 2, 4) < 0.4).float(), []
    for sizes in ([30], [7, 23]):
        torch.manual_seed(1)
        layer, state = cs.LIF(4, 6, recurrent=True, synapse=0.5, delays=1), None
        rule, before = cs.STDP(layer), layer.recurrent_weight.clone()
        for piece in x.split(sizes):
            _, state = rule.observe(piece, state)
        rule.step()
        learned.append([layer.recurrent_weight - before, layer.delay_weight])
    assert_all_close(*learned, 1e-6)
    assert learned[0][0].any()


def test_bad_input():
    x, synaptic = torch.zeros(4, 1, 2), cs.LIF(2, 3, synapse=0.5)
    for message, call in {
        "synapse must lie": lambda: cs.LIF(2, 3, synapse=1.5),
        "synapse must be the current's decay": lambda: cs.Neurons(synapse=True),
        "learn_synapse needs": lambda: cs.LIF(2, 3, learn_synapse=True),
        "adaptation must be True": lambda: cs.LIF(2, 3, adaptation=0.5),
        "adaptation.time must be finite and positive": lambda: cs.Neurons(adaptation=cs.Adaptation(time=0)),
        r"adaptation.jump must be \(lowest": lambda: cs.Neurons(adaptation=cs.Adaptation(jump=(2, 1))),
        "at most twice the shortest time": lambda: cs.Neurons(adaptation=cs.Adaptation(time=5)),
        "real and below 1 with adaptation": lambda: cs.LIF(2, 3, decay=1, adaptation=True),
        "real and below 1 with average=True": lambda: cs.Readout(2, 3, decay=1),
        "reset_voltage needs reset='hard'": lambda: cs.Neurons(reset="soft", reset_voltage=1),
        "need a threshold": lambda: cs.Neurons(threshold=None, adaptation=True),
        "did you mean decay=0.5": lambda: cs.Neurons(0.5),
        "must broadcast together": lambda: cs.Neurons(3, decay=[0.1, 0.2]),
        r"constants of shape \(3,\)": lambda: cs.Neurons(3)(x),
        r"x must have shape \(time, batch": lambda: cs.Neurons()(torch.zeros(4)),
        "x .*must be finite": lambda: cs.Neurons(synapse=0.5)(x / 0),
        "x must be finite": lambda: cs.Readout(2, 3)(x / 0),
        "record, for this layer": lambda: synaptic.simulate(x, record=["adaptation"]),
        "state has no current": lambda: synaptic(x, cs.LIF(2, 3)(x)[1]),
        "state has current, and": lambda: cs.LIF(2, 3)(x, synaptic(x)[1]),
        "state must be the state": lambda: cs.Neurons()(x, x[0]),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
