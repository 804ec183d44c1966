"""What the Triton back end asks of a device, counted at torch's dispatcher. The counts are the same without one."""

import collections
import contextlib
import importlib

import pytest
import torch
from helpers import assert_all_close, device_of, needs_triton, random_layer
from torch.profiler import ProfilerActivity, profile, record_function

import convexsnn as cs

pytestmark = [needs_triton, pytest.mark.filterwarnings("ignore::RuntimeWarning")]
DEVICE = device_of("triton")
MOST_LAUNCHES = 20
SHORT = {"duration": 0.12, "settle": 0.04, "dt": 0.02, "jump": 0.4, "backend": "triton"}
# Operations that launch nothing themselves. One that is missing here counts as a launch.
VIEWS = """alias as_strided as_strided_ chunk detach expand flatten imag movedim narrow numpy_T permute real reshape
select slice split split_with_sizes squeeze squeeze_ t transpose unbind unfold unsqueeze view view_as view_as_real
view_as_complex _reshape_alias _unsafe_view"""
OTHERS = """contiguous empty empty_like empty_strided new_empty new_empty_strided resize_ resolve_conj resolve_neg
result_type to"""
FREE = {f"aten::{name}" for name in f"{VIEWS} {OTHERS}".split()}
WAITS = {"aten::item", "aten::is_nonzero", "aten::nonzero", "aten::equal", "tolist", "numpy"}
UPLOADS = {"aten::lift_fresh"}  # which is how a tensor made from Python's numbers shows


def launches_of(event):
    if event.name == "kernel":
        return [event.name]
    inner = [name for child in event.cpu_children for name in launches_of(child)]
    return [event.name] if len(inner) <= 1 and event.name.startswith("aten::") and event.name not in FREE else inner


def names_of(event):
    below = [] if event.name == "kernel" else [name for child in event.cpu_children for name in names_of(child)]
    return [event.name, *below]


Traffic = collections.namedtuple("Traffic", ["launches", "waits", "uploads"])


def traffic(work, block=contextlib.nullcontext):
    tiles = importlib.import_module("convexsnn.kernels.gpu.tiles")
    launch = tiles.launch

    def marked_launch(kernel, programs, **arguments):
        copied = {k: v.contiguous() if isinstance(v, torch.Tensor) else v for k, v in arguments.items()}
        with record_function("kernel"):  # what the interpreter does in there, a device does not
            launch(kernel, programs, **copied)

    with pytest.MonkeyPatch.context() as patch, block():
        patch.setattr(tiles, "launch", marked_launch)
        for name in ("tolist", "numpy"):  # these two go round the dispatcher
            patch.setattr(torch.Tensor, name, record_function(name)(getattr(torch.Tensor, name)))
        with profile(activities=[ProfilerActivity.CPU]) as seen:
            work()
    outermost = [event for event in seen.events() if event.cpu_parent is None]
    names = [name for event in outermost for name in names_of(event)]
    return Traffic(
        [name for event in outermost for name in launches_of(event)],
        [name for name in names if name in WAITS],
        [name for name in names if name in UPLOADS],
    )


def convex(**options):
    return random_layer(5, 2, dtype=torch.float32, **SHORT, **options).to(DEVICE)


def dale(**options):
    return cs.DaleSNN(4, 3, 3, 2, **{**SHORT, "jump": 1.0}, **options).to(DEVICE)


def lif(**options):
    return cs.LIF(4, 5, threshold=0.2, backend="triton", **options).to(DEVICE)


def trial(layer, x):
    return layer(x)


def readout(layer, x):
    return layer.simulate(x).readout


def spikes(layer, x):
    fired, _ = layer(x)
    return fired


LEARNING = {"bias": True, "learn_decay": True, "learn_threshold": True}
CASES = {
    "implicit": (convex, {"bias": [0.3, 0.2]}, trial),
    "implicit, noise and delay": (convex, {"noise": 0.05, "delay": 0.02}, trial),
    "implicit, no leak": (convex, {"leak": 0.0, "bias": [0.0, 0.0]}, trial),
    "tolerance": (convex, {"tolerance": 0.1, "bias": [0.3, 0.2], "spike_cost": 0.1}, trial),
    "polish": (convex, {"polish": True}, trial),
    "DaleSNN": (dale, {}, trial),
    "DaleSNN, tolerance": (dale, {"tolerance": 0.1}, trial),
    "surrogate": (convex, {"gradient": "surrogate", "bias": [0.3, 0.2]}, trial),
    "simulate": (convex, {"noise": 0.05, "delay": 0.02, "spike_cost": 0.1}, readout),
    "LIF": (lif, {}, spikes),
    "LIF, recurrent": (lif, {"recurrent": True, "decay": 0.9j, **LEARNING}, spikes),
    "LIF, delays": (lif, {"recurrent": True, "delays": 3}, spikes),
    "LIF, adaptive": (lif, {"recurrent": True, "synapse": 0.5, "adaptation": True, **LEARNING}, spikes),
    "Neurons": (lambda: cs.Neurons(learn_decay=True, backend="triton").to(DEVICE), {}, spikes),
    "Population": (lambda: cs.Population(cs.cells.AdEx(learn=True), 4, 5, backend="triton").to(DEVICE), {}, spikes),
    "Readout": (lambda: cs.Readout(4, 5, backend="triton").to(DEVICE), {}, spikes),
}


def both_passes(case):
    """The input, and a function that gives the output and all gradients for it."""
    make, options, call = CASES[case]
    layer, x = make(**options), torch.randn(3, 2, 4, device=DEVICE, requires_grad=True)
    cotangent = torch.randn_like(call(layer, x))

    def work():
        y = call(layer, x)
        return y, *torch.autograd.grad(y, [x, *layer.parameters()], cotangent)

    return x, work


def test_the_counter_sees_each_kind_of_traffic():
    x = torch.ones(3, 3)
    seen = traffic(lambda: (float((x.T @ x).relu().sum()), x.tolist(), torch.tensor([1.0])))
    assert {"aten::matmul", "aten::relu", "aten::sum"} <= set(seen.launches)
    assert seen.waits == ["aten::item", "tolist"]
    assert seen.uploads == ["aten::lift_fresh"]


@pytest.mark.parametrize("case", CASES)
def test_both_passes_take_few_launches_and_no_wait_when_checks_are_deferred(case):
    _, work = both_passes(case)
    seen = traffic(work, cs.deferred_checks)
    assert "kernel" in seen.launches
    assert len(seen.launches) <= MOST_LAUNCHES, seen.launches
    assert not seen.waits
    assert not seen.uploads


@pytest.mark.parametrize("case", ["implicit", "surrogate", "LIF, recurrent"])
def test_otherwise_each_pass_waits_once(case):
    _, work = both_passes(case)
    seen = traffic(work)
    assert len(seen.launches) <= MOST_LAUNCHES, seen.launches
    assert len(seen.waits) == 2


@pytest.mark.parametrize("options", [{}, {"noise": 0.05, "delay": 0.02}, {"gradient": "surrogate"}], ids=str)
def test_two_populations_never_wait_either(options):
    layer, x = dale(**options), torch.randn(1, 4, device=DEVICE)
    layer(x).sum().backward()  # a process's first call also sets things up
    seen = traffic(lambda: layer(x).sum().backward(), cs.deferred_checks)
    assert 0 < seen.launches.count("kernel") <= 6  # however many outputs there are
    assert not seen.waits
    assert not seen.uploads


def test_a_small_image_takes_few_launches():
    atoms, image = torch.randn(2, 2, 2, device=DEVICE), torch.randn(4, 4, device=DEVICE)
    seen = traffic(lambda: cs.solve.conv_lasso(atoms, image, 0.5, max_steps=20, polish=False, backend="triton"))
    assert 0 < seen.launches.count("kernel") <= 4


@pytest.mark.skipif(DEVICE != "cuda", reason="it needs a CUDA device")
@pytest.mark.parametrize("case", [name for name, (_, options, _) in CASES.items() if "noise" not in options])
def test_both_passes_can_be_captured_in_a_cuda_graph(case):
    x, work = both_passes(case)
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        work()
    torch.cuda.current_stream().wait_stream(stream)
    with cs.deferred_checks(), torch.cuda.graph(graph):
        captured = work()
    with torch.no_grad():
        x.normal_()
    with cs.deferred_checks():
        graph.replay()
    assert_all_close(captured, work(), 1e-5)
    with torch.no_grad():
        x.fill_(torch.nan)
    with pytest.raises(ValueError, match="finite"), cs.deferred_checks():
        graph.replay()
