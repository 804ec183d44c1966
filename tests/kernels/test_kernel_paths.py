"""The paths that the fast kernels take only for some sizes or scales, against the reference."""

import copy

import pytest
import torch
from helpers import FAST, assert_all_close, device_of, needs_triton, random_layer
from torch.nn.utils import prune

import convexsnn as cs
from convexsnn.kernels import backends
from convexsnn.kernels.convex.ramp_types import Solved
from convexsnn.kernels.convex.types import AveragesCotangent, Derivation, Dynamics, Layer, Weights

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter's NumPy, on masked lanes


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def with_gradients(layer, x, backend, call):
    torch.manual_seed(1)
    layer, x = copy.deepcopy(layer).to(device_of(backend)), x.detach().to(device_of(backend)).requires_grad_()
    layer.backend = backend
    outputs = call(layer, x)
    loss = sum((value * torch.randn(value.shape).to(x)).sum() for value in outputs)
    return *outputs, *torch.autograd.grad(loss, [x, *layer.parameters()])


def assert_as_the_reference(layer, x, backend, call, tolerance=1e-8):
    wanted = with_gradients(layer, x, "reference", call)
    assert all(value.any() for value in wanted)
    assert_all_close(with_gradients(layer, x, backend, call), wanted, tolerance)


def lif_outputs(layer, x):
    spikes, state = layer(x)
    return spikes, state.voltage


def awkward_gradient_problem(seed):
    """Rows of any length, some negative, short, vanished or alike; and from no neuron to many more than M active."""
    N, M = [(9, 3), (40, 2), (6, 11), (1, 1)][seed % 4]
    raw = normal(N, M) * 10 ** (2 * torch.rand(N, 1) - 1) * 10.0 ** (3 * (seed % 3 - 1))
    raw[-1] = raw[0]
    floor = raw.norm(dim=1) * torch.rand(N) * 1.5
    raw[N // 2] *= seed % 2
    how, fixed = Derivation(inhibitory=seed % 5 > 1, jump=0.1, centered=True), None
    if seed % 5 == 0:
        raw[N // 2], floor = normal(M) * raw.std(correction=0).clamp(min=1e-3), floor * 1e-9
        fixed = raw.T * (0.1 + torch.rand(N))
    weights = Weights(normal(N, 2), raw, floor, normal(N), normal(M), fixed, None)
    rates = (torch.rand(4, N) < torch.tensor([[0.0], [0.1], [0.5], [1.0]])) * torch.randint(1, 50, (4, N)).double()
    grad = AveragesCotangent(normal(4, M), normal(4, N) if seed % 2 else None)
    return (
        Solved(normal(4, M), rates, rates[:, :0]),
        grad,
        Layer(weights, how, Dynamics(2.0, 0.1 * (seed % 3 == 1), 0, 1e-3, 1e6)),
    )


def moved(value, device):
    if isinstance(value, tuple):
        return value._make(moved(part, device) for part in value)
    return value.to(device) if isinstance(value, torch.Tensor) else value


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("seed", range(12))
def test_implicit_gradients_agree_on_awkward_weights(backend, seed):
    torch.manual_seed(seed)
    problem, device = awkward_gradient_problem(seed), torch.device(device_of(backend))
    wanted, _ = backends.load("reference", torch.device("cpu")).implicit(*problem, 2.0, False)
    found, status = backends.load(backend, device).implicit(*(moved(part, device) for part in problem), 2.0, False)
    assert not status.any()
    for name, mine, theirs in zip(wanted._fields, found, wanted, strict=True):
        assert (mine.cpu() - theirs).abs().max() <= 1e-6 * theirs.abs().max() + 1e-12, name


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize(
    "options",
    [
        {"leak": 400.0, "duration": 0.2, "settle": 0.11, "jump": 2.0},  # many epochs, and exp(λt) beyond float32
        {"leak": 1e-6, "duration": 1.0, "settle": 0.0, "jump": 0.3},
        {"leak": 2.0, "duration": 0.05, "settle": 0.01, "jump": 0.02},  # more spikes than an epoch of Triton's holds
    ],
    ids=["large leak", "tiny leak", "many spikes"],
)
def test_trials_agree_across_epochs(backend, options):
    layer = cs.ConvexSNN.from_weights(1 + normal(4, 2).abs(), normal(4, 2).abs(), normal(4) / 4, **options)
    x = torch.ones(1, 2, dtype=torch.float64)
    wanted = with_gradients(layer, x, "reference", cs.ConvexSNN.trial)
    assert_all_close(with_gradients(layer, x, backend, cs.ConvexSNN.trial), wanted, 1e-6)


def test_a_long_trial_in_float32_stays_on_its_boundary():
    layer = cs.ConvexSNN.from_weights([[1.0]], [[1.0]], [0.0], leak=500.0, duration=100.0, settle=1.0, max_spikes=10**7)
    assert layer(torch.tensor([3.0])).item() == pytest.approx(3.0, abs=1e-3)


@pytest.mark.parametrize("backend", FAST)
def test_a_tape_cut_into_pieces_gives_the_same_gradients(backend, monkeypatch):
    monkeypatch.setattr("convexsnn.kernels.convex.fused_backward._TAPE_SIZE", {"cpu": 70, "cuda": 70})
    layer = random_layer(5, 2, dt=0.02, jump=0.4, delay=0.02)
    assert_as_the_reference(layer, normal(6, 5, 4), backend, lambda layer, x: [layer.simulate(x).readout])


@pytest.mark.parametrize(
    ("steps", "batch", "K", "N", "threshold"),
    [
        (1, 1, 3, 20, 0.1),  # too few steps to transpose the weights
        (2, 2, 3, 20, 0.1),
        (5, 3, 200, 20, 0.5),  # the input's product is left to BLAS
        (9, 45, 5, 300, 1.0),  # several groups of items, the last of them short
        (90, 9, 2, 50, -0.5),  # several blocks of steps, with most neurons firing
    ],
)
def test_lif_sizes_agree(steps, batch, K, N, threshold):
    layer = cs.LIF(K, N, recurrent=True, bias=True, threshold=threshold, learn_decay=steps > 1, dtype=torch.float64)
    if steps == 1:
        layer.recurrent_weight = None
    assert_as_the_reference(layer, normal(steps, batch, K), "numba", lif_outputs)


@needs_triton
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-8)], ids=str)
@pytest.mark.parametrize("recurrent", [True, False])
def test_lif_items_that_share_a_program_agree(dtype, tolerance, recurrent, tiling, monkeypatch):
    monkeypatch.setattr("convexsnn.kernels.cells.gpu.backward._CACHED_NEURONS", 4)
    layer = cs.LIF(3, 11, recurrent=recurrent, threshold=0.3, learn_threshold=True, dtype=dtype)
    assert_as_the_reference(layer, normal(3, 5, 3).to(dtype), "triton", lif_outputs, tolerance)


def test_delays_too_large_to_unfold_give_the_same(monkeypatch):
    layer, x = cs.LIF(3, 9, delays=3, bias=True, threshold=0.3, dtype=torch.float64), normal(8, 2, 3)
    wanted = with_gradients(layer, x, "numba", lif_outputs)
    monkeypatch.setattr("convexsnn.layers.lif._MOST_UNFOLDED", 0)
    assert_all_close(with_gradients(layer, x, "numba", lif_outputs), wanted)


@needs_triton
def test_a_solvers_launch_pauses_and_goes_on(monkeypatch):
    from convexsnn.kernels.gpu import tiles

    A, b, launch, launches = normal(4, 3).abs(), 1 + normal(4).abs(), tiles.launch, []
    monkeypatch.setattr("convexsnn.kernels.convex.gpu.trial._LAUNCH_SPIKES", 1)
    monkeypatch.setattr("convexsnn.kernels.convex.gpu.trial._LAUNCH_WINDOWS", 0)
    monkeypatch.setattr(tiles, "launch", lambda *args, **named: launches.append(launch(*args, **named)))

    def results(backend):
        device = device_of(backend)
        found = cs.solve.nnls(A.to(device), b.to(device), tol=0.3, polish=False, record=True, backend=backend)
        assert len(launches) > len(found.recording.steps)  # more than one a stage
        return found.x, found.recording.events

    assert_all_close(results("triton"), results("reference"), 1e-6)


@needs_triton
@pytest.mark.parametrize(("name", "value"), [("_FEW_SITES", 0), ("_LAUNCH_VISITS", 7)])
def test_sites_agree_phase_by_phase_and_across_launches(name, value, monkeypatch):
    monkeypatch.setattr(f"convexsnn.kernels.solvers.gpu.sites.{name}", value)
    filters, image = normal(2, 2, 1), normal(3, 1)

    def results(backend):
        given = filters.to(device_of(backend)), image.to(device_of(backend))
        found = cs.solve.conv_lasso(*given, 0.3, tol=0.9, polish=False, record=True, backend=backend)
        assert found.steps > 0
        return found.x, found.steps, found.recording.events.sort(0).values

    assert_all_close(results("triton"), results("reference"), 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_compiled_boundary_rule_agrees(seed):
    torch.manual_seed(seed)
    scale = 10.0 ** (seed - 1)
    start = random_layer(20, 1 + seed, spike_cost=0.05 * (seed % 2), jump=0.1 * max(scale, 1))
    batches = [(scale * normal(30, 4), scale * normal(30, 1 + seed).abs()) for _ in range(6)]
    mask = torch.rand(20, 4) < 0.7

    def results(backend):
        layer = copy.deepcopy(start)
        layer.backend = backend
        if seed > 1:
            prune.custom_from_mask(layer, "forward_weight", mask)
        rule = cs.BoundaryRule(layer, patience=2)
        for x, target in batches:
            rule.observe(x, target)
            rule.step()
        return layer.forward_weight, layer.threshold, *map(torch.as_tensor, rule.state_dict().values())

    assert_all_close(results("numba"), results("reference"))
