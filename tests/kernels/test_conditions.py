"""Currents, masks, limits and feedback in the fast kernels, against the reference."""

import copy
import warnings

import pytest
import torch
from helpers import FAST, assert_all_close, device_of, random_layer

import convexsnn as cs

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter's NumPy, on masked lanes
N, STEPS, BATCH, CUT = 12, 11, 2, 4
OWN = torch.linspace(0, 0.2, N, dtype=torch.float64)
OPTIONS = {
    "refractory": {"refractory": 0.06, "spike_cost": OWN},
    "capped": {"spikes_per_step": 2, "noise": OWN},
    "both, delayed": {"spikes_per_step": 2, "refractory": 0.04, "delay": 0.04, "spike_cost": OWN},
    "delayed": {"refractory": 0.06, "delay": 0.02, "spike_cost": OWN, "noise": OWN},
}


def convex(**options):
    return random_layer(N, 3, bias=[0.4, 0.5, 0.3], dt=0.02, jump=0.4, **options)


def dynamic(**options):
    A, B = torch.randn(3, 3, dtype=torch.float64), 20 * torch.randn(3, 4, dtype=torch.float64)
    layer = cs.DynamicSNN(A, B, N, jump=0.4, dt=0.02, gradient="surrogate", scale=[1, 2, 0.5], **options)
    layer.directions.requires_grad_()
    return layer


def dale(**options):
    return cs.DaleSNN(4, 2, 3, 3, dt=0.02, jump=1.0, offset=3.0, dtype=torch.float64, **options)


def everything(layer, backend, x, current, silenced):
    """Every output, warning and gradient of a run in two parts."""
    torch.manual_seed(1)
    layer = copy.deepcopy(layer).to(device_of(backend))
    layer.backend = backend
    x, current = (value.to(device_of(backend)).requires_grad_() for value in (x.clone(), current.clone()))
    runs, state = [], None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cs.errors.SaturationWarning)
        for part in (slice(0, CUT), slice(CUT, None)):
            bench = {"current": current, "silenced": silenced}
            bench = {name: value[part] if len(value) == STEPS else value for name, value in bench.items()}
            runs.append(layer.simulate(x[part], state, record=("spikes", "voltage", "events"), **bench))
            state = runs[-1].state
    outputs = [*(value for run in runs for value in (run.readout, run.spikes, run.voltage)), *state[:3]]
    loss = sum((value * torch.randn(value.shape, dtype=value.dtype).to(x.device)).sum() for value in outputs)
    trained = [value for value in layer.state_dict(keep_vars=True).values() if value.requires_grad]
    saturated = torch.tensor(sum(each.category is cs.errors.SaturationWarning for each in caught))
    assert runs[1].spikes.sum() > 0
    return *outputs, *state[3:], runs[1].events, saturated, *torch.autograd.grad(loss, [x, current, *trained])


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("make", [convex, dynamic])
@pytest.mark.parametrize("case", OPTIONS)
def test_simulations_agree(backend, make, case, tiling):
    layer, x = make(**OPTIONS[case]), torch.randn(STEPS, BATCH, 4, dtype=torch.float64)
    current, silenced = 5 * torch.randn(STEPS, BATCH, N, dtype=torch.float64), torch.rand(STEPS, BATCH, N) < 0.2
    wanted = everything(layer, "reference", x, current, silenced)
    assert_all_close(
        everything(layer, backend, x, current, silenced), wanted, 1e-4 if "noise" in OPTIONS[case] else 1e-8
    )


@pytest.mark.parametrize("backend", FAST)
def test_a_dale_layer_with_a_cost_and_a_noise_for_each_neuron_agrees(backend):
    layer, x = dale(spike_cost=OWN / 5, noise=OWN), torch.randn(STEPS, 1, 4, dtype=torch.float64) / 3
    current, silenced = torch.randn(STEPS, 1, N, dtype=torch.float64), torch.rand(STEPS, 1, N) < 0.3
    silenced[..., ::3] = False
    wanted = everything(layer, "reference", x, current, silenced)
    assert_all_close(everything(layer, backend, x, current, silenced), wanted, 1e-4)


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("shape", [(N,), (BATCH, N), (STEPS, 1, 1), (STEPS, BATCH, N)], ids=str)
def test_currents_and_masks_broadcast_when_the_batch_is_taken_in_pieces(backend, shape, monkeypatch):
    monkeypatch.setattr("convexsnn.kernels.convex.fused_backward._TAPE_SIZE", {"cpu": 1, "cuda": 1})
    layer, x = dynamic(spike_cost=0.1), torch.randn(STEPS, BATCH, 4, dtype=torch.float64) / 3
    current, silenced = torch.randn(shape, dtype=torch.float64), torch.rand(shape) < 0.2
    assert_all_close(
        everything(layer, backend, x, current, silenced), everything(layer, "reference", x, current, silenced)
    )


@pytest.mark.parametrize("backend", ["reference", *FAST])
def test_every_backend_reports_a_ping_pong(backend):
    net = cs.DynamicSNN([[0.0]], [[1.0]], 8, delay=1e-3, threshold=0.005, backend=backend).to(device_of(backend))
    with pytest.warns(cs.errors.SaturationWarning, match="ping-pong"):
        net(torch.ones(50, 1, 1, device=device_of(backend)))


@pytest.mark.parametrize("backend", ["reference", *FAST])
@pytest.mark.parametrize("limit", [{"refractory": 0.005}, {"spikes_per_step": 1}], ids=str)
def test_every_backend_reports_saturation(backend, limit):
    layer = cs.networks.relu([[1.0]], backend=backend, **limit).to(device_of(backend))
    with pytest.warns(cs.errors.SaturationWarning, match="saturated"):
        layer.simulate(torch.full((25, 1, 1), 100.0, device=device_of(backend)))


@pytest.mark.parametrize("backend", ["reference", *FAST])
def test_every_backend_names_a_current_that_is_not_finite(backend):
    layer, current = convex(backend=backend).to(device_of(backend)), torch.zeros(3, 1, N)
    current[2, 0, 5] = torch.nan
    with pytest.raises(ValueError, match="current must be finite"):
        layer.simulate(torch.zeros(3, 1, 4, device=device_of(backend)), current=current)
