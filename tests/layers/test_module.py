"""Every layer behaves as a torch module."""

import copy
import ctypes
import gc
import multiprocessing
import os
import pickle
import sys

import pytest
import torch
from helpers import SURROGATES, assert_all_close, output_of, python
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

import convexsnn as cs
from convexsnn.ops.define import Dispatched

SHORT = {"duration": 0.4, "settle": 0.1, "dt": 0.01}
KINDS = {
    "implicit": lambda **options: cs.ConvexSNN(3, 2, 12, **SHORT, **options),
    "surrogate": lambda **options: cs.ConvexSNN(3, 2, 12, gradient="surrogate", **SHORT, **options),
    "dale": lambda **options: cs.DaleSNN(3, 2, 6, 5, jump=0.3, **SHORT, **options),
    "dale, surrogate": lambda **options: cs.DaleSNN(3, 2, 6, 5, jump=0.3, gradient="surrogate", **SHORT, **options),
    "lif": lambda **options: cs.LIF(3, 12, recurrent=True, delays=1, learn_decay=True, **options),
    "network": lambda **options: cs.LIFNetwork([3, 12, 6], skip=True, decay=0.8 + 0.2j, **options),
    "population": lambda surrogate=None, **options: cs.Population(
        cs.cells.AdEx(dt=4.0, learn=True, surrogate=surrogate), 3, 12, recurrent=True, **options
    ),
    "stack": lambda surrogate=None, **options: cs.Stack(
        cs.LIF(3, 12, synapse=0.5, adaptation=True, surrogate=surrogate, **options),
        cs.Neurons(threshold=0.5, reset="soft", learn_decay=True, **options),
        cs.Readout(12, 2, **options),
    ),
}


@pytest.fixture(params=KINDS)
def build(request):
    return KINDS[request.param]


@pytest.fixture
def layer(build):
    return build()


@pytest.fixture
def x():
    return torch.randn(6, 4, 3)


def out(layer, x):
    return output_of(layer(x))


def with_gradients(layer, x):
    x = x.clone().requires_grad_()
    y = out(layer, x)
    return [y, *torch.autograd.grad(y.square().sum(), [x, *layer.parameters()])]


def test_a_fresh_layer_is_active_and_has_gradients(layer, x):
    assert all(value.any() and value.isfinite().all() for value in with_gradients(layer, x))


def test_calls_are_independent_and_take_any_batch(layer, x):
    y = out(layer, x)
    assert_all_close([out(layer, x[:, :1]), out(layer, x[:, 2]), out(layer, x)], [y[:, :1], y[:, 2], y], 1e-5)
    assert torch.equal(out(layer, x.reshape(6, 2, 2, 3)), y.reshape(6, 2, 2, -1))
    assert_all_close([out(layer, x.permute(2, 1, 0).contiguous().permute(2, 1, 0))], [y], 1e-5)
    assert with_gradients(layer, x[:, :0])[0].shape == y[:, :0].shape


def test_optimizer_steps_in_a_row_then_strict_loading_across_back_ends(build, x):
    layer, other = build(dtype=torch.float64), build(dtype=torch.float64, backend="reference")
    optimizer = torch.optim.Adam(layer.parameters(), 0.05)
    for _ in range(2):
        before = copy.deepcopy(layer)
        optimizer.zero_grad()
        out(layer, x).sum().backward()
        optimizer.step()
        assert not any(map(torch.equal, layer.parameters(), before.parameters()))
    other.load_state_dict(layer.state_dict(), strict=True)
    assert_all_close([out(other, x)], [out(layer, x)])


@pytest.mark.parametrize("surrogate", SURROGATES, ids=str)
def test_pickle_deepcopy_and_save(build, surrogate, x, tmp_path):
    layer = build(surrogate=surrogate)
    wanted = with_gradients(layer, x)
    cs.save(layer, tmp_path / "model.pt")
    for clone in (pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer), cs.load(tmp_path / "model.pt")):
        assert_all_close(with_gradients(clone, x), wanted, 0)


def test_to_moves_every_constant(layer, x):
    assert all(value.dtype == torch.float64 for value in with_gradients(layer.to(torch.float64), x.double()))
    assert {value.dtype for value in layer.state_dict().values()} == {torch.float64}
    assert not [value for module in layer.modules() for value in vars(module).values() if torch.is_tensor(value)]
    assert out(layer.to("meta"), x.to("meta")).is_meta


def test_autocast(layer, x):
    front = torch.nn.Linear(3, 3)
    with torch.autocast("cpu", torch.bfloat16):
        hidden = front(x)
        y = out(layer, hidden)
    y.sum().backward()
    assert torch.equal(y, out(layer, hidden.float())) and front.weight.grad.any()


def test_a_backward_pass_inside_autocast(layer, x):
    with torch.autocast("cpu", torch.bfloat16):
        found = with_gradients(layer, x)
    assert_all_close(found, with_gradients(layer, x), 0.02)  # torch's own products around the ops are cast


def test_inference_mode(layer, x):
    with torch.inference_mode():
        y = out(layer, x)
    assert torch.equal(y, with_gradients(layer, x)[0])


def test_compiles_to_one_graph(layer, x):
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for batch in (4, 3):
        assert_all_close(with_gradients(compiled, x[:, :batch]), with_gradients(layer, x[:, :batch]), 1e-5)


def test_compiles_with_inductor(x):
    class Both(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.convex, self.lif = KINDS["implicit"](), cs.LIF(2, 5, recurrent=True)

        def forward(self, x):
            return self.lif(self.convex(x) + self.convex.simulate(x).readout)[0]

    model, x = Both().double(), x.double()
    assert_all_close(with_gradients(torch.compile(model, fullgraph=True), x), with_gradients(model, x), 1e-6)


@pytest.mark.parametrize("kind", ["implicit", "surrogate", "dale", "lif"])
def test_a_trace_on_real_tensors_holds_both_passes_and_none_of_their_results(kind, x):
    layer, other = KINDS[kind](), (2 * x.flip(0)).detach().requires_grad_()

    def gradient(x):
        return torch.autograd.grad(out(layer, x).square().sum(), x)

    assert_all_close(make_fx(gradient)(x.detach().requires_grad_())(other), gradient(other))


@pytest.mark.parametrize("kind", ["implicit", "surrogate", "lif"])
def test_opcheck_on_the_calls_that_a_layer_makes(kind, x):
    calls, layer = [], KINDS[kind]()

    class Note(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            if op.namespace == "convexsnn":
                calls.append((op, args))
            return op(*args, **kwargs or {})

    with Note(), Dispatched():
        with_gradients(layer, x)
    for (op, args), forward in zip(calls, (True, False), strict=True):
        args = tree_map_only(torch.Tensor, lambda value: value.detach().clone(), args)
        if forward:
            tree_map_only(torch.Tensor, lambda value: value.requires_grad_(value.is_floating_point()), args)
        outcome = torch.library.opcheck(op, args)
        assert set(outcome.values()) == {"SUCCESS"}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_use_after_a_fork(layer):
    torch.set_num_threads(2)
    x = torch.randn(6, 2000, 3)  # enough for both the kernels and torch to use their threads
    y = out(layer, x)
    child = multiprocessing.get_context("fork").Process(target=lambda: os._exit(not torch.equal(out(layer, x), y)))
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


class Heap(ctypes.Structure):
    _fields_ = [("sizes", ctypes.c_size_t * 10)]


def bytes_in_use():
    """Not the resident size, which drifts by megabytes as aligned blocks fragment the heap."""
    if sys.platform != "linux" or not (info := getattr(ctypes.CDLL(None), "mallinfo2", None)):
        pytest.skip("needs glibc")
    info.restype = Heap
    sizes = info().sizes
    return sizes[4] + sizes[7]  # mapped blocks, and blocks on the heap


@pytest.mark.parametrize("kind", ["implicit", "surrogate", "dale", "lif"])
def test_memory_does_not_grow_over_1000_steps(kind):
    layer, x = KINDS[kind](), torch.randn(2, 32, 3)

    def after(steps):
        for _ in range(steps):
            out(layer, x).sum().backward()
        gc.collect()
        return bytes_in_use(), len(gc.get_objects())

    (size, objects), (later_size, later_objects) = after(300), after(1000)
    assert later_size - size < 1e5 and later_objects - objects < 500
    kept = [out(layer, x).detach() for _ in range(1000)]
    assert bytes_in_use() - later_size >= sum(value.nbytes for value in kept) > 1e5  # a leak would show


def test_importing_loads_no_heavy_library():
    heavy = "lightning", "hydra", "wandb", "torchvision", "matplotlib", "triton", "numba", "pandas"
    assert python("-c", f"import sys, convexsnn.layers; print(set({heavy}) & set(sys.modules))").stdout == "set()\n"


FORK_BEFORE_THE_FIRST_CALL = """
import multiprocessing, convexsnn as cs, torch
torch.set_num_threads(2)
torch.randn(2**22).exp().sum()
child = multiprocessing.get_context("fork").Process(target=lambda: cs.ConvexSNN(3, 2, 40)(torch.randn(4000, 3)))
child.start()
child.join(100)
child.kill()
print(child.exitcode)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_between_a_parallel_operation_and_the_first_call():
    assert python("-c", FORK_BEFORE_THE_FIRST_CALL).stdout == "0\n"


def test_each_pass_of_a_trial_is_one_op(x):
    calls, layer = [], KINDS["implicit"]()

    class Note(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            calls.append(op.name())
            return op(*args, **kwargs or {})

    with Note(), Dispatched():
        layer(x).backward(torch.ones(6, 4, 2))
    moving_data = ("view", "detach", "_to_copy", "promote_types", "ones", "zeros", "empty", "clone")
    assert [name for name in calls if not any(word in name for word in moving_data)] == [
        "convexsnn::trial_v3",
        "convexsnn::trial_backward_v3",
    ]


def test_tables_are_read_without_torch_and_every_name_loads_on_use():
    program = """
import sys, convexsnn.training.tables, convexsnn as cs
print(cs.tables.read_table.__name__, "torch" in sys.modules, hasattr(cs, "nothing"), set(cs.__all__) <= set(dir(cs)))
print(all(getattr(cs, name) for name in cs.__all__), cs.training.tables.read_table is cs.tables.read_table)
"""
    done = python("-c", program)
    assert done.stdout == "read_table False False True\nTrue True\n", done.stderr
