"""Parameters and buffers of another shape than the layer made: broadcast, or refused by name."""

import copy

import pytest
import torch
from helpers import FAST, assert_all_close, device_of, output_of, random_layer
from torch import nn
from torch.func import functional_call

import convexsnn as cs

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter's NumPy, on masked lanes
SHORT = {"duration": 0.12, "settle": 0.04, "dt": 0.02, "jump": 0.4}
FILTERED = {"synapse": 0.5, "adaptation": True, "reset_voltage": 0.1, "threshold": 0.05}
LAYERS = {
    "trial": lambda: random_layer(5, 2, dtype=torch.float32, bias=[0.1, 0.2], **SHORT),
    "steps": lambda: random_layer(5, 2, dtype=torch.float32, decoder=torch.rand(2, 5), gradient="surrogate", **SHORT),
    "dale": lambda: cs.DaleSNN(4, 2, 3, 2, **SHORT),
    "lif": lambda: cs.LIF(4, 5, recurrent=True, bias=True, delays=2, **FILTERED),
    "complex": lambda: cs.LIF(4, 5, decay=0.5 + 0.5j, bias=True, threshold=0.2),
    "neurons": lambda: cs.Neurons(4, **FILTERED),
    "readout": lambda: cs.Readout(4, 5, synapse=0.5),
}
MATRICES = ("forward_weight", "raw_encoder", "fixed_decoder", "input_weight", "recurrent_weight", "delay_weight")


def tensors_of(layer):
    return {name: value for name, value in layer.state_dict().items() if name != "signed"}


def wrong_shapes(shape):
    longer = [(*shape[:axis], size + 2, *shape[axis + 1 :]) for axis, size in enumerate(shape)]
    return [*longer, (*shape[:-1], 0), (*shape, 3), (7, *shape)]


@pytest.mark.parametrize("backend", ["reference", "numba"])
@pytest.mark.parametrize("kind", LAYERS)
def test_a_shape_that_does_not_fit_is_refused_by_name(kind, backend):
    layer, x = LAYERS[kind](), torch.randn(3, 2, 4)
    layer.backend = backend
    for name, value in tensors_of(layer).items():
        too_few_axes = [(), (1,)] if name in (*MATRICES, "adaptation_range", "raw_adaptation") else []
        for shape in [*wrong_shapes(value.shape), *too_few_axes]:
            with pytest.raises(ValueError, match=name):
                functional_call(layer, {name: torch.full(shape, 0.5)}, x)


@pytest.mark.parametrize("backend", ["reference", *FAST])
@pytest.mark.parametrize("shape", [(), (1,)], ids=str)
@pytest.mark.parametrize("kind", LAYERS)
def test_one_value_is_shared_by_all_neurons_and_gets_the_sum_of_their_gradients(kind, shape, backend):
    device = device_of(backend)
    layer, x = LAYERS[kind]().to(device), torch.randn(2, 1, 4, device=device)
    layer.backend = backend
    vectors = {name: value for name, value in tensors_of(layer).items() if value.dim() == 1}
    shared = {name: torch.full(shape, 0.25, device=device) for name in vectors}
    each = {name: torch.full_like(value, 0.25) for name, value in vectors.items()}

    def results(given):
        learned = [
            value.requires_grad_() for name, value in given.items() if name not in ("encoder_floor", "reset_voltage")
        ]
        y = output_of(functional_call(layer, given, x))
        return y, *(gradient.sum() for gradient in torch.autograd.grad(y.sum(), learned))

    assert_all_close(results(shared), results(each), 1e-5)


def test_a_shared_threshold_can_be_assigned_and_trained():
    layer, x = cs.LIF(8, 256, synapse=0.5), torch.randn(20, 4, 8)
    each = copy.deepcopy(layer)
    each.threshold.fill_(0.5)
    layer.threshold = nn.Parameter(torch.tensor([0.5]))
    spikes, _ = layer(x)
    spikes.sum().backward()
    assert torch.equal(spikes, each(x)[0]) and layer.threshold.grad.item() < 0


@pytest.mark.parametrize(
    ("kind", "name"), [("trial", "threshold"), ("steps", "threshold"), ("complex", "input_weight")]
)
def test_an_exported_program_checks_them_too(kind, name):
    x = torch.randn(3, 2, 4)
    program = torch.export.export(LAYERS[kind](), (x,)).module()
    getattr(program, name).data = torch.ones(3)
    with pytest.raises(ValueError, match=name):
        program(x)


@pytest.mark.parametrize(("kind", "name"), [("steps", "threshold"), ("complex", "input_weight")])
def test_so_does_the_backward_pass(kind, name):
    layer = LAYERS[kind]()
    y = output_of(layer(torch.randn(3, 2, 4)))
    getattr(layer, name).data = torch.ones(3)
    with pytest.raises(ValueError, match=name):
        y.sum().backward()


def test_a_neurons_constants_reach_the_kernels_only_as_a_copy():
    layer, x = LAYERS["complex"](), torch.randn(3, 2, 4)
    program, loss = torch.export.export(copy.deepcopy(layer), (x,)).module(), layer(x)[0].sum()
    wanted = torch.autograd.grad(loss, layer.input_weight, retain_graph=True)
    layer.raw_decay.data = program.raw_decay.data = torch.ones(3)
    assert_all_close(torch.autograd.grad(loss, layer.input_weight), wanted, 0)
    with pytest.raises(RuntimeError, match="size"):
        program(x)


def test_a_tensor_on_another_device_is_named():
    with pytest.raises(ValueError, match="threshold is on meta"):
        functional_call(cs.LIF(4, 5), {"threshold": torch.ones(5, device="meta")}, torch.ones(1, 1, 4))


@pytest.mark.parametrize("variant", ["balanced", "paper"])
def test_a_local_rule_needs_a_threshold_for_each_neuron(variant):
    layer, x = cs.ConvexSNN(2, 1, 6), torch.randn(8, 2)
    rule = cs.BoundaryRule(layer, variant=variant)
    rule.observe(x, x[:, :1])
    layer.threshold = nn.Parameter(torch.zeros(1))
    for call in (rule.step, lambda: rule.observe(x, x[:, :1])):
        with pytest.raises(ValueError, match=r"threshold, for a local rule, must have shape \(6\)"):
            call()
