"""A user's own neurons, against their ``step`` in a loop that is written out here."""

import copy
import pickle
import types

import pytest
import snntorch
import torch
from helpers import FAST, SURROGATES, assert_all_close, device_of
from torch import func, nn
from torch.nn import functional as F
from torch.nn.utils import parametrize, prune

import convexsnn as cs
from convexsnn import errors
from convexsnn.kernels import backends

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter's NumPy, on masked lanes
DOUBLE = {"dtype": torch.float64}


@pytest.fixture(autouse=True)
def _no_warning_remembered():
    backends.warn_once.cache_clear()


class Tiring(cs.Cell):
    def __init__(self, gain=0.3, **options):
        super().__init__(v=-0.2, w=0.0, **options)
        self.gain, self.leak = nn.Parameter(torch.as_tensor(gain)), 0.8

    def step(self, current, v, w):
        v = self.leak * v + current - self.gain * w
        s = self.spike(v - 0.5)
        return s, v * (1 - s), 0.9 * w + s


class Applying(cs.Cell):
    """Its output and its state are ``function(current, v, gain)``."""

    def __init__(self, function, gain=0.7):
        super().__init__(v=0.3)
        self.function, self.gain = function, nn.Parameter(torch.as_tensor(gain))

    def step(self, current, v):
        v = self.function(current, v, self.gain)
        return v, v


def by_hand(layer, x):
    """The output, and each variable at each step."""
    currents = x if layer.input_weight is None else x @ layer.input_weight.T
    state = [torch.zeros_like(currents[0]) + value for value in layer.cell.resting_state().values()]
    output, steps = torch.zeros_like(currents[0]), []
    for current in currents:
        current = current + output @ layer.recurrent_weight.T if layer.recurrent else current
        output, *state = layer.cell.step(current if layer.bias is None else current + layer.bias, *state)
        steps.append([output, *state])
    return [torch.stack(values) for values in zip(*steps, strict=True)]


def in_two_runs(layer, x):
    first = layer.simulate(x[:2])
    second = layer.simulate(x[2:], first.state)
    parts = ([run.spikes, *run.variables.values()] for run in (first, second))
    return [torch.cat(pair) for pair in zip(*parts, strict=True)]


def with_gradients(run, layer, x):
    torch.manual_seed(1)
    x = x.detach().requires_grad_()
    values = run(layer, x)
    loss = sum((value * torch.randn(value.shape).to(x)).sum() for value in values)
    return [*values, *torch.autograd.grad(loss, [x, *layer.parameters()], materialize_grads=True)]


def assert_as_by_hand(layer, x, backend="numba", tolerance=1e-9):
    wanted, layer = with_gradients(by_hand, layer, x), copy.deepcopy(layer).to(device_of(backend))
    layer.backend = backend
    assert_all_close(with_gradients(in_two_runs, layer, x.to(device_of(backend))), wanted, tolerance)


WIRINGS = {
    "no weights": {},
    "input": {"in_features": 11, "out_features": 11, "bias": True},
    "both": {"in_features": 11, "out_features": 11, "recurrent": True},
    "recurrent only": {"out_features": 11, "recurrent": True},
}


@pytest.mark.parametrize("backend", ["reference", *FAST])
@pytest.mark.parametrize("wiring", WIRINGS)
def test_outputs_records_and_gradients_are_those_of_the_loop(wiring, backend):
    layer, x = cs.Population(Tiring(torch.rand(11)), **WIRINGS[wiring], **DOUBLE), torch.randn(6, 3, 11, **DOUBLE)
    assert 0.05 < layer(x)[0].mean() < 0.5
    assert_as_by_hand(layer, x, backend)


@pytest.mark.parametrize("backend", FAST)
def test_an_output_that_is_not_spikes_is_fed_back_too(backend, tiling):
    layer = cs.Population(Applying(lambda i, v, g: g * v + torch.tanh(i)), 3, 11, recurrent=True, **DOUBLE)
    assert_as_by_hand(layer, torch.randn(5, 2, 3, **DOUBLE), backend)


def in_place(i, v, g):
    v = v * g
    v += i
    v[v > 1] = 0.25
    return v.clamp_(min=-1).mul_(0.5)


FUNCTIONS = {
    "arithmetic": lambda i, v, g: (2 - v) * g / (3 + i * i) - torch.addcmul(i, v, g, value=0.1) + torch.lerp(v, i, g),
    "comparisons": lambda i, v, g: i * (i > v) + v * (i <= g) + ((i < 0) & ~(v >= 0) | (i == v) ^ (i != 1)).float(),
    "choices": lambda i, v, g: torch.where(i > 0, v, g).clamp(-g, g) + i.abs().clamp(max=1) + i.clamp_min(v),
    "extremes": lambda i, v, g: torch.maximum(i, v) - torch.minimum(v, g) / 2 + F.relu(i) + F.hardtanh(i) * i.sign(),
    "powers": lambda i, v, g: (i**2 + i**3 + v.square() / 9).tanh() + (i.abs() + 1) ** -1.5 + 2**i + (i * i + 1) ** g,
    "high powers": lambda i, v, g: (i / 3) ** 9 + (i / 3) ** 10 + (i + 9) ** -2 + (i + 9) ** 0.5 + i**0,
    "growth": lambda i, v, g: torch.exp(g * i) + (v * v + 1).log() + (i * i + g).sqrt() + (i * i + g).rsqrt(),
    "near zero": lambda i, v, g: torch.expm1(i * g) + torch.log1p(i * i) + torch.reciprocal(v * v + 1),
    "squashing": lambda i, v, g: torch.tanh(i + v) + torch.sigmoid(g * i) + F.softplus(i) + F.softplus(i, 30) / 2,
    "waves": lambda i, v, g: torch.sin(i + v) * torch.cos(g * i),
    "detach": lambda i, v, g: g * v.detach() + i * i.detach() + (v - v.detach()),
    "rounding": lambda i, v, g: i + (i.round() - i).detach() + (3 * i).floor() - i.ceil() + (v + i) % 1.5,
    "literals": lambda i, v, g: (
        torch.tensor(0.5) * g * v + i * v.new_tensor(2.0) + torch.ones(v.shape, device=v.device)
    ),
    "in place": in_place,
}


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_operation_is_fused(name, backend):
    layer = cs.Population(Applying(FUNCTIONS[name], 0.4 + torch.rand(9) / 2), **DOUBLE)
    assert_as_by_hand(layer, torch.randn(4, 2, 9, **DOUBLE), backend)


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_our_own_series_hold_over_the_whole_range(dtype, backend):
    limits = torch.finfo(dtype)
    reach = torch.tensor(limits.max, **DOUBLE).log().item()
    sizes = torch.linspace(-reach + 2, reach - 1, 1001, **DOUBLE).exp()
    both_signs = torch.cat([sizes, -sizes, torch.linspace(-3, 3, 601), torch.zeros(1)])
    cases = {
        torch.exp: both_signs.clamp(max=reach - 0.01),
        torch.expm1: both_signs.clamp(max=reach - 0.01),
        torch.log: torch.cat([sizes, torch.linspace(0.5, 2, 601), torch.tensor([limits.tiny / 8], **DOUBLE)]),
        torch.tanh: both_signs,
        torch.sigmoid: both_signs,
        F.softplus: both_signs.clamp(max=19),
    }
    for function, x in cases.items():
        cell, x = Applying(lambda i, v, g, f=function: f(i)), x.to(dtype)[:: 9 if backend == "triton" else 1]
        layer = cs.Population(cell, backend=backend, dtype=dtype, device=device_of(backend))
        with torch.no_grad():
            got, _ = layer(x[None, None].to(device_of(backend)))
        allowed = (8 if device_of(backend) == "cpu" else 200) * limits.eps
        torch.testing.assert_close(got.flatten().cpu().double(), function(x.double()), rtol=allowed, atol=limits.tiny)


def test_arithmetic_rounds_exactly_as_in_torch():
    layer, x = cs.Population(cs.cells.Izhikevich()), 10 * torch.rand(500, 2, 37)
    assert all(map(torch.equal, in_two_runs(layer, x), by_hand(layer, x)))


class Box(torch.autograd.Function):
    width = 0.5

    @staticmethod
    def forward(ctx, margin):
        ctx.save_for_backward(margin)
        fired = torch.zeros_like(margin)
        fired[margin > 0] = 1.0
        return fired

    @staticmethod
    def backward(ctx, grad):
        (margin,) = ctx.saved_tensors
        passed = grad.clone()
        passed[margin.abs() > Box.width] = 0
        return passed


OWN_SURROGATES = {
    "autograd.Function": Box.apply,
    "a smooth function": torch.sigmoid,
    "straight through": lambda u: ((u > 0).to(u) - u.atan()).detach() + u.atan(),
    "snnTorch's atan": snntorch.surrogate.atan(),
    "snnTorch's fast sigmoid": snntorch.surrogate.fast_sigmoid(),
}


@pytest.mark.parametrize(
    "surrogate", [*SURROGATES, *OWN_SURROGATES.values()], ids=[*map(str, SURROGATES), *OWN_SURROGATES]
)
def test_any_surrogate_is_fused(surrogate):
    x, layer = (
        torch.randn(9, 3, 4, **DOUBLE),
        cs.Population(Tiring(surrogate=surrogate), 4, 13, recurrent=True, **DOUBLE),
    )
    assert_as_by_hand(layer, x, tolerance=1e-6)
    fused = cs.LIF(4, 13, recurrent=True, surrogate=surrogate, backend="numba", **DOUBLE)
    looped = copy.deepcopy(fused)
    looped.backend = "reference"
    assert_all_close(*(with_gradients(lambda lif, x: lif(x)[:1], lif, x) for lif in (fused, looped)), 1e-6)


SETTINGS = types.SimpleNamespace(leak=0.5)
LEAK = 0.5


def test_a_number_that_changes_is_seen_wherever_it_is_kept(monkeypatch):
    x, held = torch.randn(6, 2, 5, **DOUBLE), {"leak": 0.5}
    tiring = cs.Population(Tiring(surrogate=Box.apply), **DOUBLE)
    reading = cs.Population(Applying(lambda i, v, g: (LEAK + SETTINGS.leak * held["leak"]) * v + i), **DOUBLE)
    for layer, change in [
        (tiring, lambda: setattr(tiring.cell, "leak", 0.1)),
        (tiring, lambda: monkeypatch.setattr(Box, "width", 2.0)),
        (tiring, lambda: setattr(tiring.cell, "surrogate", cs.surrogates.Sigmoid())),
        (reading, lambda: monkeypatch.setitem(globals(), "LEAK", 0.1)),
        (reading, lambda: monkeypatch.setattr(SETTINGS, "leak", 0.2)),
        (reading, lambda: held.update(leak=-1)),
    ]:
        with_gradients(in_two_runs, layer, x)
        change()
        assert_all_close(with_gradients(in_two_runs, layer, x), with_gradients(by_hand, layer, x))


def test_a_method_that_no_step_calls_may_read_anything():
    class Plotted(Tiring):
        scale = 2.0

        def step(self, current, v, w):
            return super().step(self.scaled(current), v, w)

        def scaled(self, current):
            return self.scale * LEAK * current

        def plot(self):
            return OUTSIDE

    layer, x = cs.Population(Plotted(), backend="numba", **DOUBLE), torch.randn(5, 2, 3, **DOUBLE)
    for Plotted.scale in (2.0, 3.0):
        assert_as_by_hand(layer, x)


def test_another_number_needs_no_other_kernel():
    from convexsnn.kernels.cells.cpu.printing import code_of

    layer, x, compiled = cs.LIF(3, 4), torch.randn(9, 2, 3), []
    for slope in (3.3, 4.4, 5.5):
        layer.surrogate = cs.surrogates.FastSigmoid(slope)
        layer(x)[0].sum().backward()
        compiled.append(code_of.cache_info().misses)
    assert len(set(compiled)) == 1


OUTSIDE = torch.tensor(0.5, **DOUBLE)
UNFUSABLE = {
    "uses cumsum": lambda i, v, g: g * v + i.cumsum(-1),
    "uses mean": lambda i, v, g: g * v + i - v.mean(-1, keepdim=True),
    "uses a sum over the neurons": lambda i, v, g: g * v + i - v.sum(-1, keepdim=True) / 9,
    "uses erf": lambda i, v, g: g * v + i.erf(),
    "uses roll": lambda i, v, g: g * v.roll(1, -1) + i,
    "uses item": lambda i, v, g: g * v + i * g.item(),
    "not one of a cell's own": lambda i, v, g: g * v * OUTSIDE + i,
    "for each size of batch": lambda i, v, g: g * v + i / len(i),
    "converts to torch.int64": lambda i, v, g: g * v + i.long() + i,
}


@pytest.mark.parametrize("cause", UNFUSABLE)
def test_a_step_that_cannot_be_fused_runs_in_the_loop_with_one_warning(cause):
    layer, x = cs.Population(Applying(UNFUSABLE[cause]), 3, 5, recurrent=True, **DOUBLE), torch.randn(5, 2, 3, **DOUBLE)
    with pytest.warns(errors.BackendWarning, match=f"Applying.step, which .*{cause}") as seen:
        assert_as_by_hand(layer, x, "auto")
    assert len(seen) == 1
    layer.backend = "numba"
    with pytest.raises(ValueError, match=cause):
        layer(x)


def test_a_buffer_that_a_closure_reads_is_never_frozen():
    cell = Applying(lambda i, v, g: cell.leak * v + i)
    cell.register_buffer("leak", torch.tensor(0.5))
    layer, x = cs.Population(cell, **DOUBLE), torch.randn(4, 1, 3, **DOUBLE)
    with pytest.warns(errors.BackendWarning, match="not one of a cell's own"):
        layer(x)
    cell.leak.fill_(0.1)
    assert_all_close(layer(x)[:1], by_hand(layer, x)[:1])


def test_noise_in_a_step_is_never_frozen():
    for noise in (torch.randn_like, lambda v: torch.randn(v.shape), lambda v: torch.randn(())):
        backends.warn_once.cache_clear()
        with pytest.warns(errors.BackendWarning):
            output, _ = cs.Population(Applying(lambda i, v, g, noise=noise: i + noise(v)))(torch.zeros(4, 1, 3))
        assert len(output[:, 0, 0].unique()) == 4


def test_a_matrix_in_the_cell_is_named_and_trained_in_the_loop():
    layer = cs.Population(Applying(lambda i, v, g: v @ g + i, torch.randn(4, 4) / 3), **DOUBLE)
    with pytest.warns(errors.BackendWarning, match="uses matmul"):
        assert_as_by_hand(layer, torch.randn(5, 2, 4, **DOUBLE), "auto")


@pytest.mark.parametrize("backend", ["reference", "numba"])
def test_constants_of_any_kind_broadcast_over_a_map(backend):
    class Mixed(cs.Cell):
        def __init__(self):
            super().__init__(v=0.0)
            self.leak, self.plain = nn.Parameter(torch.rand(2, 1, 1)), torch.rand(4, **DOUBLE)
            self.register_buffer("alive", torch.rand(3, 4) > 0.3)
            self.squash = nn.Tanh()

        def step(self, current, v):
            v = self.leak * v + self.squash(current) * self.plain
            return torch.where(self.alive, v, 0), v

    assert_as_by_hand(cs.Population(Mixed(), **DOUBLE), torch.randn(5, 3, 2, 3, 4, **DOUBLE), backend)


def test_pruned_and_parametrized_constants_and_weights():
    layer, x = cs.Population(Tiring(torch.rand(7)), 3, 7, recurrent=True, **DOUBLE), torch.randn(6, 2, 3, **DOUBLE)
    parametrize.register_parametrization(layer.cell, "gain", nn.Softplus())
    parametrize.register_parametrization(layer, "input_weight", nn.Tanh())
    assert_as_by_hand(layer, x)
    layer = cs.Population(Tiring(torch.rand(7)), 3, 7, **DOUBLE)
    prune.l1_unstructured(layer.cell, "gain", 3)
    for _ in range(2):
        layer.simulate(x).v.sum().backward()
    assert torch.equal(layer.cell.gain_orig.grad != 0, layer.cell.gain_mask.bool())


def test_a_cell_without_state_or_constants_and_a_step_that_changes_its_arguments():
    class Threshold(cs.Cell):
        def step(self, current):
            return current > 1

    class Summing(cs.Cell):
        def step(self, current, v):
            current *= 2
            v += current
            return v, v

        def __init__(self):
            super().__init__(v=0)

    x = torch.tensor([[0], [2], [1]])
    for backend in ("reference", "numba"):
        assert cs.Population(Threshold(), backend=backend)(x)[0].flatten().tolist() == [0, 1, 0]
        given = x.float()
        assert cs.Population(Summing(), backend=backend).simulate(given).v.flatten().tolist() == [0, 4, 6]
        assert torch.equal(given, x)


def test_the_state_and_the_records_by_name():
    layer, x = cs.Population(Tiring()), torch.zeros(1, 2, 3)
    run = layer.simulate(x, {"v": torch.tensor([0.0, 0.5, 1.0])}, record="v")
    assert run.spikes[0, 0].tolist() == run.state.w[0].tolist() == run.state.spikes[0].tolist() == [0, 0, 1]
    assert run.v[0, 0].tolist() == pytest.approx([0, 0.4, 0]) and run.w is None
    assert layer(x)[1].v.unique().item() == pytest.approx(-0.16)
    nothing, state = layer(x[:0], run.state)
    assert nothing.shape == (0, 2, 3) and torch.equal(state.v, run.state.v)
    assert layer(x[:, :0])[1].v.shape == (0, 3) and not run.state.detach().v.requires_grad
    assert torch.equal(pickle.loads(pickle.dumps(run.state)).v, copy.deepcopy(run.state.detach()).v)


def test_in_a_stack():
    net, x = cs.Stack(nn.Linear(3, 4), cs.Population(Tiring()), cs.LIF(4, 5), cs.Readout(5, 2)), torch.randn(9, 2, 3)
    run = net.simulate(x, record=["voltage", "w"])
    assert run.layers["1"].w.shape == (9, 2, 4) and len(run.spikes) == 2
    first, state = net(x[:4])
    assert_all_close([torch.cat([first, net(x[4:], net.detach(state))[0]])], [run.output], 1e-6)
    assert cs.analysis.neuron_use(net, x)["1"].total == 4


@pytest.mark.parametrize("backend", ["auto", "reference"])
def test_it_compiles_to_one_graph_and_again_when_a_number_changes(backend):
    torch.compiler.reset()
    first = cs.Population(Tiring(), 3, 6, recurrent=True, backend=backend)
    net = cs.Stack(first, cs.Population(cs.cells.Izhikevich(), 6, 4), cs.LIF(4, 2, surrogate=torch.sigmoid)).double()
    compiled = torch.compile(net, fullgraph=True, backend="aot_eager")
    for batch, first.cell.leak in ((4, 0.8), (3, 0.5), (3, 0.2)):
        x = torch.randn(30, batch, 3, **DOUBLE)
        results = [with_gradients(lambda net, x: [net(x)[0], net(x)[1][0].v], each, x) for each in (compiled, net)]
        assert_all_close(*results)


def test_a_step_that_cannot_be_fused_compiles_too():
    torch.compiler.reset()
    layer, x = cs.Population(Applying(UNFUSABLE["uses erf"])), torch.randn(3, 2, 4)
    with pytest.warns(errors.BackendWarning, match="erf"):
        assert_all_close(torch.compile(layer, fullgraph=True, backend="aot_eager")(x)[:1], layer(x)[:1], 1e-6)


def test_its_first_call_may_be_under_any_transform_or_mode():
    x = torch.randn(5, 3, 4, **DOUBLE)
    fresh = (cs.Population(Applying(lambda i, v, g, k=k: g * v + i.sin() * k), **DOUBLE) for k in range(2, 9))
    layer = next(fresh)
    found = func.vmap(func.grad(lambda w, x: func.functional_call(layer, w, x[:, None])[0].sum()), (None, 1))(
        dict(layer.named_parameters()), x
    )
    wanted = [torch.autograd.grad(by_hand(layer, one)[0].sum(), layer.cell.gain)[0] for one in x.split(1, dim=1)]
    assert_all_close([found["cell.gain"]], [torch.stack(wanted)])
    for mode in (torch.inference_mode(), torch.autocast("cpu"), cs.deferred_checks(), torch.device("meta")):
        layer = next(fresh)
        with mode:
            output, _ = layer(x)
        assert_all_close([output], by_hand(layer, x)[:1])
    with torch.autograd.set_detect_anomaly(True):
        assert_as_by_hand(cs.Population(Applying(lambda i, v, g: g * v + i.cos()), **DOUBLE), x)


def test_an_exported_program_runs_and_trains_without_the_cells_class(tmp_path):
    layer, x = cs.Population(Tiring(), 3, 5, recurrent=True), torch.randn(6, 2, 3)
    state = layer(x)[1].detach()
    with torch.no_grad():
        torch.export.save(torch.export.export(layer, (x, state)), tmp_path / "layer.pt2")
    program = torch.export.load(tmp_path / "layer.pt2").module()
    torch.testing.assert_close(program(x, state), layer(x, state))
    gradients = [
        torch.autograd.grad(each(x, state)[0].sum(), each.get_parameter("cell.gain")) for each in (program, layer)
    ]
    assert_all_close(*gradients, 1e-6)


def test_a_model_file_cannot_hold_it_but_a_pickle_and_a_state_dict_can(tmp_path):
    layer, x = cs.Population(Tiring(), 3, 5), torch.randn(6, 2, 3)
    wanted, other = layer(x)[0], cs.Population(Tiring(0.9), 3, 5)
    other.load_state_dict(layer.state_dict())
    assert torch.equal(pickle.loads(pickle.dumps(layer))(x)[0], wanted) and torch.equal(other(x)[0], wanted)
    with pytest.raises(ValueError, match="cannot store a Tiring.*state_dict"):
        cs.save(layer, tmp_path / "model.pt")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("backend", ["reference", *FAST])
def test_what_is_not_finite_is_named_even_if_the_step_would_hide_it(backend):
    device = device_of(backend)
    layer = cs.Population(Applying(lambda i, v, g: torch.where(i + v > g, 1, (i + 2).log())), backend=backend).to(
        device
    )
    x = torch.zeros(3, 2, 5, device=device)
    with pytest.raises(ValueError, match="^x .*must be finite"):
        layer(x.index_fill(0, torch.tensor(1, device=device), torch.inf))
    with pytest.raises(ValueError, match="state.v must be finite"):
        layer(x, {"v": torch.inf})
    with pytest.raises(errors.RunawayError, match="made a NaN"), cs.deferred_checks():
        layer(x - 3)
    layer.cell.gain.data.fill_(torch.nan)
    with pytest.raises(ValueError, match="gain must be finite"):
        layer(x)


@pytest.mark.parametrize("backend", FAST)
def test_a_gradient_that_overflows_is_an_error(backend):
    layer = cs.Population(Applying(lambda i, v, g: (1e30 * v).sin() + i), backend=backend).to(device_of(backend))
    with pytest.raises(errors.RunawayError, match="gradient overflowed"):
        layer(torch.rand(5, 1, 3, device=device_of(backend), requires_grad=True))[0].sum().backward()


def test_printing_shows_the_dynamics():
    shown = str(cs.Population(Tiring(torch.tensor([0.25, 0.5])), 3, 2, checkpoint_every=9))
    for part in ("state=(v=-0.2, w=0)", "gain=0.25 to 0.5 (learned)", "leak=0.8", "ArcTan", "checkpoint_every=9"):
        assert part in shown
    shown = str(cs.LIF(2, 3, decay=0.7, synapse=0.5, adaptation=cs.Adaptation(80, 1, 2), learn_threshold=True))
    for part in ("decay=0.7,", "synapse=0.5", "time=80", "threshold=1 (learned)", "reset='hard'", "ArcTan"):
        assert part in shown
    assert "decay=0+0.5j" in str(cs.Neurons(decay=0.5j))
    assert "decay=0.9" in str(cs.Readout(2, 3)) and "decay=…" in str(cs.LIF(2, 3, device="meta"))


def test_bad_input():
    class Unfinished(cs.Cell):
        def step(self, current, v):
            return v

        def __init__(self):
            super().__init__(v=0)

    x, layer = torch.zeros(4, 2, 3), cs.Population(Tiring())
    for message, call in {
        "cell must be an instance": lambda: cs.Population(Tiring),
        "out_features, for a layer with weights": lambda: cs.Population(Tiring(), recurrent=True),
        "checkpoint_every must be": lambda: cs.Population(Tiring(), checkpoint_every=0),
        "cannot be called spikes": lambda: cs.Cell(spikes=0.0),
        "v must be a finite number": lambda: cs.Cell(v=torch.nan),
        "surrogate must be a spike function": lambda: cs.Cell(surrogate="atan"),
        r"x must have shape \(\*, 2\)": lambda: cs.Population(Tiring(), 2, 3)(x),
        r"x must be a tensor of shape \(time": lambda: layer(x[0, 0]),
        "must return the output, v; got 1 value": lambda: cs.Population(Unfinished())(x),
        "must give the output as a real tensor": lambda: cs.Population(Applying(lambda i, v, g: 1.0))(x),
        "record, for this layer": lambda: layer.simulate(x, record=["voltage"]),
        "state has the variables": lambda: layer(x, cs.Population(cs.cells.Izhikevich())(x)[1]),
        "state.v must have shape": lambda: layer(x[:, :1], layer(x)[1]),
        "each name in state": lambda: layer(x, {"u": 0.0}),
        "state must be the state": lambda: layer(x, cs.Neurons()(x)[1]),
        r"gain, of shape \(7,\), does not": lambda: cs.Population(Tiring(torch.rand(7)))(x),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
