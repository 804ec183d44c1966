import copy
import importlib
import math
import warnings

import nir
import numpy as np
import pytest
import snntorch
import torch
from helpers import ROOT, assert_all_close, blocks, output_of
from snntorch.export_nir import export_to_nir
from snntorch.import_nir import import_from_nir
from torch import nn

import convexsnn as cs

DT = 1e-4
RANDOM = np.random.default_rng(0)
DOUBLE = {"dtype": torch.float64}


@pytest.fixture(autouse=True)
def _the_same_numbers_in_any_order():
    RANDOM.bit_generator.state = np.random.default_rng(0).bit_generator.state


def between(low, high, shape):
    return RANDOM.uniform(low, high, shape)


def affine(inputs, outputs):
    return nir.Affine(between(-1, 1.5, (outputs, inputs)), between(-0.2, 0.2, outputs))


def neurons(kind, *shape):
    fields = {
        **{name: between(2, 9, shape) * DT for name in ("tau", "tau_mem", "tau_syn")},
        "r": between(1, 3, shape) * (0.2 / DT if kind in (nir.I, nir.IF) else 1),
        "w_in": between(1, 2, shape),
        "v_leak": between(-0.2, 0.2, shape),
        "v_threshold": between(0.5, 1, shape),
        "v_reset": between(-0.3, 0.1, shape),
    }
    return kind(**{name: value for name, value in fields.items() if name in kind.__dataclass_fields__})


def graph(shape, edges, **nodes):
    ends = {"input": nir.Input(np.array(shape)), "output": nir.Output(np.array(shape))}
    pairs = [pair for path in edges.split(",") for pair in zip(path.split(), path.split()[1:], strict=False)]
    return nir.NIRGraph({**ends, **nodes}, pairs, type_check=False)


class Euler:
    """One node in NIR's own variables, a step at a time."""

    def __init__(self, node):
        self.node, self.v, self.current = node, getattr(node, "v_leak", 0), 0

    def __call__(self, x):
        node = self.node
        if isinstance(node, nir.Affine):
            return x @ node.weight.T + node.bias
        if hasattr(node, "tau_syn"):
            x = self.current = self.current + DT / node.tau_syn * (node.w_in * x - self.current)
        if hasattr(node, "v_leak"):
            tau = node.tau if hasattr(node, "tau") else node.tau_mem
            self.v = self.v + DT / tau * (node.v_leak - self.v + node.r * x)
        else:
            self.v = self.v + DT * node.r * x
        if not hasattr(node, "v_threshold"):
            return self.v
        spikes = self.v > node.v_threshold
        self.v = np.where(spikes, node.v_reset, self.v)
        return spikes.astype(float)


def assert_gives(source, x, wanted, tmp_path):
    """When loaded, in pieces, after another trip through NIR, and after one through model.pt."""
    x, wanted = torch.from_numpy(x), torch.from_numpy(np.array(wanted))
    net = cs.nir.load(source, DT, **DOUBLE)
    first, state = net(x[:0])
    second, state = net(x[:7], state)
    pieces = torch.cat([first, second, net.simulate(x[7:], net.detach(state)).output])
    cs.nir.save(net, tmp_path / "again.nir", DT)
    cs.save(net, tmp_path / "model.pt")
    others = [cs.nir.load(tmp_path / "again.nir", DT, **DOUBLE), cs.load(tmp_path / "model.pt")]
    assert_all_close([pieces, *(other(x)[0] for other in others)], [wanted] * 3)
    assert wanted.std() > 0.1
    assert all(gradient.any() for gradient in torch.autograd.grad(second.sum(), list(net.parameters())))
    return net


@pytest.mark.parametrize("kind", [nir.I, nir.IF, nir.LI, nir.LIF, nir.CubaLI, nir.CubaLIF])
def test_each_neuron_follows_forward_euler_with_and_without_weights(kind, tmp_path):
    nodes = {"a": neurons(kind, 4), "w": affine(4, 5), "b": neurons(kind, 5)}
    a, w, b = map(Euler, nodes.values())
    x = between(-1, 3, (60, 2, 4))
    net = assert_gives(graph([4], "input a w b output", **nodes), x, [b(w(a(step))) for step in x], tmp_path)
    assert isinstance(net, cs.Stack) and isinstance(net.b, (cs.LIF, cs.Readout))


def test_a_nested_recurrent_layer_becomes_one_fused_layer(tmp_path):
    nodes = {"w": affine(3, 6), "lif": neurons(nir.CubaLIF, 6), "back": affine(6, 6)}
    inner = graph([6], "input lif output, lif back lif", lif=nodes["lif"], back=nodes["back"])
    w, lif, back = map(Euler, nodes.values())
    x, wanted = between(-2, 3, (60, 2, 3)), [np.zeros(6)]
    for step in x:
        wanted.append(lif(w(step) + back(wanted[-1])))
    source = graph([3], "input w inner output", w=nodes["w"], inner=inner)
    before = copy.deepcopy(source.edges), source.nodes["w"].weight.copy()
    (layer,) = assert_gives(source, x, wanted[1:], tmp_path)
    layer.input_weight.data.zero_()
    assert layer.recurrent and source.edges == before[0] and (source.nodes["w"].weight == before[1]).all()


def test_branches_delays_and_a_cycle_through_two_layers(tmp_path):
    nodes = {"e": neurons(nir.LIF, 4), "ei": affine(4, 3), "i": neurons(nir.IF, 3), "ie": affine(3, 4)}
    e, ei, i, ie = map(Euler, nodes.values())
    delays, scale, x = np.array([0, 3, 1, 9]), between(1, 2, 4), between(-3, 3, (50, 2, 4))
    late, wanted = np.zeros(3), []
    for t, step in enumerate(x):
        spikes = e(step + ie(late))
        late = i(ei(spikes))
        wanted.append(spikes + scale * np.where(t >= delays, x[t - delays, :, range(4)].T, 0))
    edges = "input e ei i ie e output, input delay scale output"
    source = graph([4], edges, delay=nir.Delay(delays * DT), scale=nir.Scale(scale), **nodes)
    assert_gives(source, x, wanted, tmp_path)


def test_convolution_pooling_and_flattening(tmp_path):
    weight, bias, two = between(-1, 1, (4, 1, 3, 3)), between(0, 1, 4), np.array([2, 2])
    nodes = {
        "conv": nir.Conv2d((9, 9), weight, 2, 2, 1, 2, bias),
        "lif": neurons(nir.LIF, 4, 6, 6),
        "sum": nir.SumPool2d(two, two, 0 * two),
        "mean": nir.AvgPool2d(two, two // 2, two // 2),
        "flat": nir.Flatten({"input": np.array([4, 4, 4])}, 0),
    }
    x, lif, functional = between(-1, 2, (20, 2, 2, 9, 9)), Euler(nodes["lif"]), nn.functional
    wanted = []
    for step in x:
        spikes = lif(functional.conv2d(*map(torch.from_numpy, (step, weight, bias)), 2, 2, 1, 2).numpy())
        sums = torch.from_numpy(spikes.reshape(2, 4, 3, 2, 3, 2).sum((3, 5)))
        wanted.append(functional.avg_pool2d(sums, 2, 1, 1).flatten(1).numpy())
    assert_gives(graph([2, 9, 9], "input conv lif sum mean flat output", **nodes), x, wanted, tmp_path)


def with_statistics(norm):
    for value in (norm.running_mean, norm.running_var, norm.weight, norm.bias):
        value.data.uniform_(0.2, 1)
    return norm


OURS = {
    "recurrent": (lambda: cs.LIF(4, 9, recurrent=True, bias=True, decay=torch.rand(9), threshold=torch.rand(9)), (4,)),
    "no leak": (lambda: cs.LIF(4, 9, decay=1, synapse=0.5, recurrent=True, reset_voltage=-0.5), (4,)),
    "skip and delays": (lambda: cs.LIFNetwork([4, 8, 5], skip=True, delays=2, synapse=0.4, bias=True), (4,)),
    "dense": (
        lambda: cs.Stack(with_statistics(nn.BatchNorm1d(4)), cs.Readout(4, 6), nn.Dropout(), cs.Neurons(synapse=1)),
        (4,),
    ),
    "one axis": (lambda: cs.Stack(nn.Conv1d(2, 3, 3, padding="same"), cs.Neurons(threshold=0.3)), (2, 7)),
    "images": (
        lambda: cs.Stack(
            nn.Conv2d(1, 4, 3, bias=False),
            with_statistics(nn.BatchNorm2d(4)),
            cs.Neurons(),
            nn.AvgPool2d(2),
            with_statistics(nn.BatchNorm2d(4)),
            nn.AdaptiveAvgPool2d(1),
            nn.Flatten(),
            cs.LIF(4, 9),
        ),
        (1, 8, 8),
    ),
}


@pytest.mark.parametrize("kind", OURS)
def test_a_round_trip_gives_the_same_spikes(kind, tmp_path):
    make, shape = OURS[kind]
    net, x = make().eval(), 2 * torch.randn(40, 3, *shape)
    cs.nir.save(net, tmp_path / "net.nir", 1e-3, input_shape=shape if len(shape) > 1 else None)
    generator = torch.get_rng_state()
    loaded = cs.nir.load(nir.read(tmp_path / "net.nir"), 1e-3)  # with the package's own check of the shapes
    assert torch.equal(loaded(x)[0], net(x)[0]) and 0.02 < net(x)[0].mean() < 0.95
    assert torch.equal(generator, torch.get_rng_state())


def test_an_open_input_shape_is_guessed_aloud_or_asked_for(tmp_path):
    body = [nn.Conv2d(1, 2, 3), cs.Neurons(), nn.AvgPool2d(2)]
    with pytest.warns(match=r"taken to be \(1, 8, 8\)"):
        cs.nir.save(cs.Stack(*body, nn.Flatten(), cs.Readout(18, 2)), tmp_path / "net.nir", DT)
    with pytest.raises(ValueError, match="give input_shape"):
        cs.nir.save(cs.Stack(*body), tmp_path / "net.nir", DT)


def stepwise(peer, x):
    state, outputs = None, []
    for step in x:
        output, state = peer(step) if state is None else peer(step, state)
        outputs.append(output_of(output))
    return torch.stack(outputs).float()


def test_what_snntorch_exports():
    zero = {"reset_mechanism": "zero", "reset_delay": False, "init_hidden": True, "threshold": torch.ones(6) / 2}
    peer = nn.Sequential(
        nn.Linear(4, 6),
        snntorch.Synaptic(torch.full((6,), 0.5), torch.full((6,), 0.8), **zero),
        nn.Linear(6, 6),
        snntorch.Leaky(torch.linspace(0.7, 0.95, 6), **zero),
    )
    x = 2 * torch.randn(60, 3, 4)
    wanted = torch.stack([peer(step) for step in x])
    net = cs.nir.load(export_to_nir(peer, x[0, 0]), DT)
    assert torch.equal(net(x)[0], wanted) and wanted.mean() > 0.02


def test_a_recurrent_layer_that_snntorch_exports():
    """Its own RSynaptic does not reset as the graph says, so the loop is closed around a Synaptic."""
    options = {"alpha": 0.5, "beta": 0.8, "reset_mechanism": "zero"}
    peer = nn.Sequential(nn.Linear(4, 6), snntorch.RSynaptic(linear_features=6, init_hidden=True, **options))
    linear, looped = peer
    x, neuron, wanted = 2 * torch.randn(60, 3, 4), snntorch.Synaptic(reset_delay=False, **options), [torch.zeros(3, 6)]
    for step in x:
        spikes, _, _ = neuron(linear(step) + looped.recurrent(wanted[-1]))
        wanted.append(spikes)
    net = cs.nir.load(export_to_nir(peer, x[0, 0]), DT)
    assert torch.equal(net(x)[0], torch.stack(wanted[1:])) and net(x)[0].any()


@pytest.mark.parametrize("options", [{}, {"synapse": 0.5}], ids=str)
def test_what_snntorch_imports(options, tmp_path):
    """snnTorch 1.0 with nirtorch 2.6 imports no recurrent graph at all."""
    net, x = cs.LIFNetwork([4, 9, 5], decay=0.8, bias=True, **options), torch.randn(60, 3, 4)
    cs.nir.save(net, tmp_path / "net.nir", DT)
    assert torch.equal(stepwise(import_from_nir(nir.read(tmp_path / "net.nir")), x), net(x)[0]) and net(x)[0].any()


@pytest.fixture(scope="module")
def norse():
    with warnings.catch_warnings(action="ignore"):
        return importlib.import_module("norse.torch")


def test_what_norse_exports(norse):
    six = torch.ones(6)
    box = norse.LIFBoxParameters(tau_mem_inv=200 * six, v_leak=0.1 * six, v_th=0.3 * six, v_reset=0 * six)
    integrator = norse.LIBoxParameters(tau_mem_inv=100 * six, v_leak=-0.2 * six)
    peer = norse.SequentialState(nn.Linear(4, 6), norse.LIFBoxCell(box), nn.Linear(6, 6), norse.LIBoxCell(integrator))
    x = 3 * torch.randn(60, 3, 4)
    run = cs.nir.load(norse.to_nir(peer, x[0, :1], dt=1), 1e-3).simulate(x)
    assert_all_close([run.output], [stepwise(peer, x)], 1e-5)
    assert run.spikes[0].mean() > 0.02


@pytest.mark.parametrize("options", [{}, {"synapse": 0.5}, {"recurrent": True}], ids=str)
def test_what_norse_imports(norse, options, tmp_path):
    net, x = cs.LIFNetwork([4, 9, 5], decay=0.8, bias=True, **options), torch.randn(60, 3, 4)
    cs.nir.save(net, tmp_path / "net.nir", 1e-3)
    peer = norse.from_nir(nir.read(tmp_path / "net.nir"), dt=1e-3)
    assert torch.equal(stepwise(peer, x), net(x)[0]) and net(x)[0].any()


def test_a_norse_lif_cell_loads_as_the_manual_says(norse):
    six = torch.ones(6)
    rates = {"tau_mem_inv": 200 * six, "tau_syn_inv": 300 * six}
    cell = norse.LIFCell(norse.LIFParameters(**rates, v_leak=0 * six, v_th=0.3 * six, v_reset=0 * six))
    peer, x = norse.SequentialState(nn.Linear(4, 6), cell), torch.randn(60, 3, 4)
    names = {"norse": importlib.import_module("norse"), "nir": nir, "cs": cs, "model": peer, "sample": x[0, :1]}
    exec(*blocks(ROOT / "docs/nir.md", "py"), names)
    assert torch.equal(names["net"](x)[0], stepwise(peer, x)) and stepwise(peer, x).mean() > 0.02


def test_norse_drops_the_integrator_of_a_readout(norse, tmp_path):
    readout, x = cs.Readout(4, 2), torch.randn(20, 3, 4)
    cs.nir.save(readout, tmp_path / "net.nir", 1e-3)
    peer = norse.from_nir(nir.read(tmp_path / "net.nir"), dt=1e-3)
    assert_all_close([stepwise(peer, x)], [x @ readout.input_weight.T], 1e-5)


def test_snntorchs_default_reset_loads_when_it_is_named():
    six = torch.ones(6)
    leaky = snntorch.Leaky(0.9 * six, threshold=six / 2, init_hidden=True)
    peer = nn.Sequential(nn.Linear(4, 6), snntorch.Synaptic(six / 2, 0.8 * six, six, init_hidden=True), leaky)
    x = 2 * torch.randn(60, 3, 4)
    wanted = torch.stack([peer(step) for step in x])
    exported = export_to_nir(peer, x[0, 0])
    assert torch.equal(cs.nir.load(exported, DT, reset="subtract")(x)[0], wanted)
    assert cs.nir.load(exported, DT)(x)[0].sum() < wanted.sum()


def test_another_reset_needs_neurons_that_reset_to_rest():
    with pytest.raises(ValueError, match="'x' with reset='soft': its v_reset"):
        cs.nir.load(graph([2], "input x output", x=neurons(nir.LIF, 2)), DT, reset="soft")
    with pytest.raises(ValueError, match="reset must be one of"):
        cs.nir.load(graph([2], "input output"), DT, reset="zero")


def test_integrators_that_count_time_in_steps_name_dt():
    sinabs = graph([2], "input x output", x=nir.IF(r=np.ones(2), v_threshold=np.ones(2)))
    with pytest.warns(UserWarning, match="r = 1, so at dt=0.0001 .* with dt=1"):
        cs.nir.load(sinabs, DT)
    with warnings.catch_warnings(action="error"):
        assert cs.nir.load(sinabs, 1)(torch.full((9, 1, 2), 0.4))[0].sum() == 6


def test_a_subgraph_that_declares_the_wrong_size_goes_by_its_weights(tmp_path):
    parts = {"w": affine(4, 3), "n": neurons(nir.LIF, 3)}
    nir.write(tmp_path / "net.nir", graph([4], "input inner output", inner=graph([3], "input w n output", **parts)))
    x, plain = torch.randn(30, 2, 4), cs.nir.load(graph([4], "input w n output", **parts), DT)
    assert torch.equal(cs.nir.load(tmp_path / "net.nir", DT)(x)[0], plain(x)[0])


def test_what_nir_cannot_express_is_refused_by_name(tmp_path):
    path = tmp_path / "net.nir"
    path.write_text("earlier")
    for message, module in {
        "adaptation": cs.Neurons(adaptation=True),
        "complex decay": cs.Neurons(decay=0.5j),
        "reset='soft'": cs.Neurons(reset="soft"),
        "reset='subtract'": cs.Neurons(reset="subtract"),
        "only some of its neurons": cs.Neurons(decay=[0.5, 1, 1, 1]),
        r"MaxPool2d\): NIR has no node": nn.MaxPool2d(2),
        "padding_mode='reflect'": nn.Conv2d(2, 2, 3, padding_mode="reflect"),
        "square kernels": nn.Conv2d(2, 2, (3, 1)),
        "ceil_mode": nn.AvgPool2d(3, ceil_mode=True),
        "does not divide": nn.AdaptiveAvgPool2d(3),
        "running statistics": nn.BatchNorm2d(2, track_running_stats=False),
        "cannot take items of shape": nn.Conv2d(3, 2, 3),
        "items with one axis": cs.LIF(4, 2),
    }.items():
        with pytest.raises(ValueError, match=f"Cannot write layer 1 .*{message}"):
            cs.nir.save(cs.Stack(nn.Identity(), module), path, DT, input_shape=(2, 4, 4))
    assert path.read_text() == "earlier"


def test_what_we_cannot_express_is_refused_by_name(tmp_path):
    two = np.ones(2)
    for message, node in {
        r"'x' \(Threshold\): convexsnn has no such node": nir.Threshold(two),
        "'x' .*whole number of steps": nir.Delay(1.5 * DT * two),
        "'x' .*tau of 5e-05 is shorter than dt": nir.LI(DT / 2 * two, two, two),
        "'x' .*tau must be positive": nir.LI(-two, two, two),
        "'x' .*scale must be finite": nir.Scale(math.nan * two),
        "'x'.*cannot take items of shape": affine(3, 2),
        "in torch.float32, must be finite": nir.Scale(1e300 * two),
    }.items():
        with pytest.raises(ValueError, match=message):
            cs.nir.load(graph([2], "input x output", x=node), DT)
    cs.nir.save(cs.LIF(2, 2), tmp_path / "net.nir", DT)
    (tmp_path / "cut.nir").write_bytes((tmp_path / "net.nir").read_bytes()[:2000])
    for message, source in {
        "one Output node": graph([2], "input output, input other", other=nir.Output(np.array([2]))),
        "No path leads .* to 'x'": graph([2], "input output, x output", x=affine(2, 2)),
        "different shapes": graph([2], "input output, input x output", x=affine(2, 3)),
        "names a node that is not there": graph([2], "input x output"),
        "cut.nir is not a NIR graph": tmp_path / "cut.nir",
        "must be a path or": 3,
    }.items():
        with pytest.raises(ValueError, match=message):
            cs.nir.load(source, DT)
