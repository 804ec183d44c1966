import math

import pytest
import torch
from helpers import random_layer
from matplotlib.figure import Figure

import convexsnn as cs
from convexsnn import analysis, stimuli


def test_rates_and_cv_by_hand():
    spikes = torch.zeros(100, 1, 3)
    spikes[::10, 0, 0], spikes[[0, 1, 3, 6], 0, 1], spikes[50, 0, 2] = 1, 1, 2
    assert analysis.firing_rates(spikes, 0.01)[0].tolist() == pytest.approx([10, 4, 2])
    assert analysis.firing_rates(spikes, 0.01, during=torch.arange(100) < 20)[0].tolist() == pytest.approx([10, 20, 0])
    assert analysis.interspike_cv(spikes)[0].tolist() == pytest.approx([0, 0.5, math.nan], nan_ok=True)
    paused = (torch.arange(100) < 35) | (torch.arange(100) > 65)
    assert analysis.interspike_cv(spikes, during=paused)[0, 0] == 0  # the interval across the pause is left out


def test_poisson_spikes_have_a_cv_of_one():
    assert analysis.interspike_cv((torch.rand(50_000, 1, 8) < 0.01).float()).mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("options", [{"delay": 0.003, "spike_cost": 0.05}, {"leak": 0.0}], ids=str)
@pytest.mark.parametrize("resumed", [False, True])
def test_currents_add_up_to_the_voltage(options, resumed):
    layer, x = random_layer(12, 2, bias=[0.3, 0.4], **options), torch.randn(300, 2, 4).double().cumsum(0) / 10
    state = layer.simulate(x[-2:]).state if resumed else None
    run = layer.simulate(x, state, record=("events", "voltage"))
    excitation, inhibition = analysis.currents(layer, x, run, [1, 5, 7], state=state)
    assert (excitation >= 0).all() and (inhibition >= 0).all()
    torch.testing.assert_close(excitation - inhibition, (run.voltage - layer.threshold)[..., [1, 5, 7]].detach())


def test_active_neurons_are_balanced_and_the_others_inhibited():
    layer, x = cs.networks.maxout([[2.0], [1.0]]), torch.ones(3000, 1, 1)
    assert analysis.active_set(layer, x[0]).tolist() == [[True, False]]
    currents = analysis.currents(layer, x, layer.simulate(x, record=["events"]))
    assert analysis.balance(currents)[0].tolist() == pytest.approx([1, 0.5], abs=0.02)


def test_errors_grow_with_silencing_and_delay():
    layer, x = random_layer(100, 3, dtype=torch.float32), torch.randn(20, 4)
    lost = analysis.error_by_silencing(layer, x, [0, 0.3, 0.8, 1])
    assert lost[0] == 0 and (lost.diff() > 0).all()
    assert lost[-1].item() == pytest.approx(layer(x).square().mean().sqrt().item())
    late = analysis.error_by_delay(layer, x, [0, 0.002, 0.05])
    assert late[0] == 0 and (late.diff() > 0).all() and late[1] < 0.1 and layer.delay == 0


def test_a_sequence_by_hand():
    shown = stimuli.sequence([[2.0], [4.0]], dt=0.1, duration=0.4, gap=0.2, edge=0.1)
    assert shown.x.flatten().tolist() == pytest.approx([0, 0, 1, 2, 2, 1, 0, 0, 2, 4, 4, 2, 0, 0])
    assert shown.onsets.tolist() == [2, 8]
    assert shown.means(shown.x).flatten().tolist() == pytest.approx([1.5, 3])
    offset = stimuli.sequence(torch.zeros(2000, 1), dt=1.0, gap=0, edge=0, offset_noise=0.1)
    assert offset.x.std() == pytest.approx(0.1, rel=0.05)


def test_ornstein_uhlenbeck_statistics():
    path = stimuli.ornstein_uhlenbeck((11, 20_000), dt=0.01, sigma=0.05, rate=10)
    assert path.std(1).tolist() == pytest.approx([0.05] * 11, rel=0.03)
    assert torch.corrcoef(path)[0, 10] == pytest.approx(math.exp(-1), abs=0.02)


def test_raster_and_traces_draw_the_run():
    run = random_layer(8, 2).simulate(torch.randn(1, 2, 4).expand(200, 2, 4), record=["events"])
    top, bottom = Figure().subplots(2)
    assert cs.plot.raster(top, run, 1e-3, item=1) is top
    assert top.lines[0].get_ydata().tolist() == run.events[run.events[:, 1] == 1, 2].tolist()
    assert cs.plot.traces(bottom, run.readout[:, 0], 1e-3) is bottom
    assert bottom.lines[1].get_ydata().tolist() == run.readout[:, 0, 1].tolist()
    with pytest.raises(ValueError, match="record="):
        cs.plot.raster(top, run._replace(events=None))


@pytest.mark.parametrize("options", [{}, {"leak": 0.0, "bias": [1.0, 1.0]}], ids=["qp", "lp"])
def test_the_feasible_set_marks_the_corner(options):
    layer = cs.ConvexSNN.from_weights([[1.0], [1.0]], [[1.0, 0.2], [0.2, 1.0]], [0.0, 0.0], **options)
    ax = cs.plot.feasible_set(Figure().subplots(), layer, torch.tensor([1.2]))
    path, star = (line.get_xydata() for line in ax.lines)
    assert star[0].tolist() == pytest.approx([1, 1]) and abs(path[-500:] - 1).max() < 0.15
