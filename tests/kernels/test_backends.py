"""The fast kernels against the reference: spike for spike, and gradient for gradient."""

import copy
import threading

import pytest
import torch
from helpers import FAST, SURROGATES, assert_all_close, device_of, needs_triton, random_layer, relative

import convexsnn as cs
from convexsnn import errors
from convexsnn.kernels import backends
from convexsnn.kernels.host import OnHost

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter's NumPy, on masked lanes
BIAS = [0.4, 0.5, 0.3]
SHORT = {"duration": 0.24, "settle": 0.1, "dt": 0.02, "jump": 0.4}
NARROW_TILES = [(256, 64), (600, 30), (100, 300), (20, 64)]  # (N, M) whose tiles have fewer neurons than threads


def on(backend, layer):
    layer = copy.deepcopy(layer).to(device_of(backend))
    layer.backend = backend
    return layer


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize(
    "options",
    [
        {"bias": BIAS},
        {"spike_cost": 0.1, "centered": False},
        {"leak": 0.0, "bias": [3.0, 3.0, 3.0]},
        {"noise": 0.05, "delay": 0.04},
        {"gradient": "surrogate", "bias": BIAS},
    ],
    ids=str,
)
def test_trials_agree(backend, options, tiling):
    layer, x = random_layer(13, 3, **SHORT, **options), torch.randn(2, 4, dtype=torch.float64)

    def results(name):
        torch.manual_seed(1)
        mine, given = on(name, layer), x.to(device_of(name)).requires_grad_()
        y, rates = mine.trial(given)
        return y, rates, *torch.autograd.grad(y.square().sum() + rates.sum(), [given, *mine.parameters()])

    wanted = results("reference")
    assert wanted[1].sum() > 0
    assert_all_close(results(backend), wanted)


def simulation(layer, x, backend):
    """Every output and gradient of a run in two parts, so that the gradient crosses the state."""
    torch.manual_seed(1)
    layer, x = on(backend, layer), x.to(device_of(backend)).requires_grad_()
    options = {"silenced": torch.arange(layer.num_neurons) % 5 == 1, "record": ("spikes", "voltage", "events")}
    first = layer.simulate(x[:5], **options)
    run = layer.simulate(x[5:], first.state, **options)
    outputs = [first.readout, first.spikes, run.readout, run.spikes, run.voltage, *run.state[:3]]
    loss = sum((value * torch.randn(value.shape, dtype=value.dtype).to(x.device)).sum() for value in outputs)
    return *outputs, first.events, run.events, *torch.autograd.grad(loss, [x, *layer.parameters()])


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize(
    "options",
    [
        {"spike_cost": 0.05},
        {"leak": 0.0, "noise": 0.2},
        {"delay": 0.06, "noise": 0.1, "spike_cost": 0.05},
        {"delay": 0.16, "decoder": 0.3 * torch.rand(3, 13, generator=torch.Generator().manual_seed(0))},
    ],
    ids=["cost", "linear", "delay", "decoder"],
)
def test_simulations_agree(backend, options, tiling):
    layer, x = random_layer(13, 3, bias=BIAS, **SHORT, **options), torch.randn(12, 2, 4, dtype=torch.float64)
    wanted = simulation(layer, x, "reference")
    assert wanted[1].sum() > 0
    assert_all_close(simulation(layer, x, backend), wanted, 1e-4 if layer.noise else 1e-8)


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("surrogate", SURROGATES, ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_every_surrogate_agrees(backend, surrogate, dtype):
    layer, x = random_layer(5, 2, dtype=dtype, surrogate=surrogate, **SHORT), torch.randn(8, 1, 4, dtype=dtype)
    tolerance = 1e-4 if dtype == torch.float32 else 1e-8
    assert_all_close(simulation(layer, x, backend), simulation(layer, x, "reference"), tolerance)


@pytest.mark.parametrize("seed", range(12))
def test_random_sizes_and_signed_weights_agree(seed):
    torch.manual_seed(seed)
    N, M, K = (int(torch.randint(1, top, ())) for top in (80, 6, 6))
    layer = cs.ConvexSNN(K, M, N, inhibitory=seed % 2 == 0, duration=0.5, settle=0.1 * (seed % 3), dtype=torch.float64)
    x = torch.randn(3, K, dtype=torch.float64)
    assert_all_close(on("numba", layer).trial(x), on("reference", layer).trial(x))


@pytest.mark.parametrize("backend", ["reference", *FAST])
@pytest.mark.parametrize("gradient", ["implicit", "surrogate"])
def test_every_backend_stops_at_max_spikes(backend, gradient):
    layer = on(backend, cs.ConvexSNN.from_weights([[1.0]], [[1.0]], [0.0], max_spikes=7, gradient=gradient))
    with pytest.raises(errors.SpikeLimitError, match="max_spikes"):
        layer(torch.ones(1, 1, device=device_of(backend)))


@pytest.mark.parametrize("backend", ["reference", *FAST])
@pytest.mark.parametrize("gradient", ["implicit", "surrogate"])
def test_every_backend_sees_infeasibility(backend, gradient, monkeypatch):
    if backend == "triton":
        monkeypatch.setattr("convexsnn.kernels.convex.types.burst_window", lambda neurons: 8)
    layer = cs.ConvexSNN.from_weights([[1.0], [1.0]], [[1.0], [-1.0]], [0.0, 0.0], gradient=gradient, max_spikes=10**12)
    with pytest.raises(errors.InfeasibleError, match="infeasible for item 0"):
        on(backend, layer)(torch.full((1, 1), 0.3, device=device_of(backend)))


@pytest.fixture
def through_the_host(monkeypatch):
    """The CPU kernels get copies of their arguments, as they do for tensors on a device without kernels."""
    load = backends.load
    monkeypatch.setattr(backends, "load", lambda name, device: OnHost(load(name, device), device))


def test_every_kernel_gives_the_same_on_copies(request):
    layer = random_layer(13, 3, bias=BIAS, delay=0.04, **SHORT)
    plain, lif = random_layer(13, 3, **SHORT), cs.LIF(4, 6, recurrent=True, dtype=torch.float64)
    x = torch.randn(12, 2, 4, dtype=torch.float64)
    A, b = x[:, 0], x[:, 1, 0]

    def results():
        spikes = lif(x)[0]
        chou = cs.solve.chou_network(A.T @ A, b @ A, steps=50, dt=0.1, strength=0.05, record=True)
        conv = cs.solve.conv_lasso(x[:3], A, 0.3, record=True)
        return (
            *simulation(layer, x.clone(), "numba"),
            plain(x),
            spikes,
            *torch.autograd.grad(spikes.sum(), list(lif.parameters())),
            *(chou.potential, chou.x, chou.spike_count, chou.spikes),
            *cs.solve.spiking_lca(A, b, 0.1, duration=5, record=True),
            *(conv.raw, conv.steps, conv.recording.events),
        )

    wanted = results()
    request.getfixturevalue("through_the_host")
    assert_all_close(results(), wanted, 0)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize(("neurons", "outputs"), [(50, 7), (300, 7), (5000, 7), *NARROW_TILES])
@pytest.mark.parametrize("options", [{}, {"gradient": "surrogate"}, {"noise": 0.05}], ids=str)
def test_full_size_layers_on_a_gpu(neurons, outputs, options):
    layer, x = random_layer(neurons, outputs, dtype=torch.float32, **options), torch.randn(64, 4)
    assert backends.resolve("auto", torch.device("cuda")) == "triton"
    results = []
    for device in ("cpu", "cuda"):
        torch.manual_seed(1)
        y = layer.to(device)(x.to(device))
        results.append([value.cpu() for value in (y, *torch.autograd.grad(y.square().sum(), layer.forward_weight))])
    assert relative(results[1][0], results[0][0]) < 0.01
    assert relative(results[1][1], results[0][1]) < 0.2


@needs_triton
@pytest.mark.parametrize(("neurons", "outputs"), NARROW_TILES)
def test_the_narrow_sizes_share_elements_between_warps(neurons, outputs):
    from convexsnn.kernels.gpu import tiles

    layout = tiles.layout(neurons, outputs)
    assert layout["BLOCK"] < 32 * layout["num_warps"]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize(("neurons", "outputs"), NARROW_TILES)
@pytest.mark.parametrize("options", [{}, {"delay": 0.04}], ids=str)
def test_narrow_tiles_agree_spike_for_spike_on_a_gpu(neurons, outputs, options):
    layer, x = random_layer(neurons, outputs, **SHORT, **options), torch.randn(12, 32, 4, dtype=torch.float64)
    assert_all_close(simulation(layer, x, "triton"), simulation(layer, x, "numba"))
    assert_all_close(on("triton", layer).trial(x.cuda()), on("numba", layer).trial(x))


@pytest.mark.parametrize("plain", [False, True])
def test_threads_share_out_every_item_and_pass_on_errors(plain, monkeypatch):
    from convexsnn.kernels.cpu import threads

    if plain:
        monkeypatch.setattr(threads, "_team", threads._plain_team())
    torch.set_num_threads(3)
    seen, together = [], threading.Barrier(3, timeout=30)

    def work(first, stop):
        together.wait()
        seen.extend(range(first, stop))

    threads.over_batch(work, 12, 1e6)
    assert sorted(seen) == list(range(12))
    with pytest.raises(ZeroDivisionError):
        threads.over_batch(lambda first, stop: stop + 0 // (first - 5), 12, 1e6)
