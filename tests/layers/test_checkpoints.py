"""``checkpoint_every``: the same results, from much less memory."""

import copy

import pytest
import torch
from helpers import FAST, assert_all_close, device_of
from torch import func

import convexsnn as cs

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter's NumPy, on masked lanes
LAYERS = {
    "lif": lambda: cs.LIF(3, 5, recurrent=True, adaptation=True, synapse=0.5, learn_decay=True, threshold=0.2),
    "neurons": lambda: cs.Neurons(decay=0.5j, learn_threshold=True),
    "readout": lambda: cs.Readout(3, 2, learn_decay=True),
    "population": lambda: cs.Population(cs.cells.Izhikevich(learn=True), 3, 5, recurrent=True),
}


def results(layer, x):
    torch.manual_seed(1)
    x = x.clone().requires_grad_()
    first = layer.simulate(x[:7])
    second, _ = layer(x[7:], first.state)
    recorded = first.v if isinstance(layer, cs.Population) else first.voltage.real
    loss = sum((value * torch.randn(value.shape).to(value)).sum() for value in (recorded, second))
    return recorded, second, *torch.autograd.grad(loss, [x, *layer.parameters()])


@pytest.mark.parametrize(("backend", "every"), [("reference", 3), ("numba", 1), ("numba", 99)])
@pytest.mark.parametrize("kind", LAYERS)
def test_outputs_and_gradients_do_not_change(kind, backend, every):
    plain, x = LAYERS[kind]().double(), torch.randn(11, 2, 3, dtype=torch.float64)
    layer = copy.deepcopy(plain).to(device_of(backend))
    layer.backend, layer.checkpoint_every = backend, every
    assert_all_close(results(layer, x.to(device_of(backend))), results(plain, x))


@pytest.mark.parametrize("backend", FAST)
def test_nor_do_they_when_the_last_stretch_is_short(backend):
    test_outputs_and_gradients_do_not_change("lif", backend, 3)


@pytest.mark.parametrize("backend", ["reference", "numba"])
def test_little_is_kept_for_the_way_back(backend):
    def kept(**options):
        layer, storages = cs.LIF(2, 50, recurrent=True, adaptation=True, backend=backend, **options), {}

        def note(value):
            storages[value.untyped_storage().data_ptr()] = value.untyped_storage()
            return value

        with torch.autograd.graph.saved_tensors_hooks(note, lambda value: value):
            layer(torch.randn(400, 8, 2))
        return sum(storage.nbytes() for storage in storages.values())

    assert 10 * kept(checkpoint_every=50) < kept()


def test_under_the_compiler_and_vmap():
    torch.compiler.reset()
    plain, x = LAYERS["lif"](), torch.randn(11, 3, 3)
    layer = copy.deepcopy(plain)
    layer.checkpoint_every = 4
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    mapped = func.vmap(lambda one: layer(one)[0], in_dims=1, out_dims=1)
    outputs = [(plain, plain(x)[0]), (layer, compiled(x)[0]), (layer, mapped(x))]
    wanted, *others = (torch.autograd.grad(y.sum(), list(owner.parameters())) for owner, y in outputs)
    for found in others:
        assert_all_close(found, wanted, 1e-5)


def test_a_failure_in_an_early_stretch_is_named():
    x = torch.zeros(9, 1, 3).index_fill(0, torch.tensor(1), torch.nan)
    with pytest.raises(ValueError, match="x must be finite"):
        cs.LIF(3, 4, checkpoint_every=2)(x)
