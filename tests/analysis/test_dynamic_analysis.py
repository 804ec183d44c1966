import pytest
import torch
from helpers import assert_all_close
from matplotlib.figure import Figure

import convexsnn as cs
from convexsnn import analysis


def oscillator(**options):
    return cs.DynamicSNN([[-0.3, -6.0], [6.0, -0.3]], [[2.0], [0.0]], 40, dtype=torch.float64, **options)


U = torch.sin(torch.arange(600, dtype=torch.float64) / 200)[:, None, None].expand(-1, 2, -1)
LAYERS = {
    "dynamic": lambda: oscillator(spike_cost=1e-3),
    "dynamic, delayed": lambda: oscillator(spike_cost=1e-3, delay=0.003),
    "convex": lambda: cs.ConvexSNN(1, 2, 40, spike_cost=torch.linspace(0, 0.1, 40), dtype=torch.float64),
    "dale": lambda: cs.DaleSNN(1, 2, 10, 10, spike_cost=0.002, dtype=torch.float64),
}


@pytest.mark.parametrize("kind", LAYERS)
def test_the_currents_add_up_to_the_voltage(kind):
    layer, current = LAYERS[kind](), 0.01 * torch.randn(40, dtype=torch.float64)
    state = layer.simulate(U).state
    run = layer.simulate(U, state, current=current, record=["events", "voltage"])
    excitation, inhibition = analysis.currents(layer, U, run, state=state, current=current)
    threshold = getattr(layer, "firing_threshold", layer.threshold)
    assert_all_close([excitation - inhibition], [run.voltage - threshold])


def test_errors_grow_with_lost_neurons_but_hardly_with_a_delay():
    net = oscillator()
    intact, half, all_lost = analysis.error_by_silencing(net, U, [0, 0.5, 1])
    assert intact == 0 < half < net.jump and all_lost == pytest.approx(net(U)[0].square().mean().sqrt().item())
    none, late = analysis.error_by_delay(net, U, [0, 0.002])
    assert none == 0 < late < net.jump and net.delay == 0
    assert torch.equal(analysis.active_set(net, U), net.simulate(U, record="spikes").spikes.sum(0) > 0)


def test_layers_in_time_are_counted():
    model = cs.Stack(oscillator(), cs.InTime(cs.ConvexSNN(2, 1, 5, dtype=torch.float64)))
    spikes = model.simulate(U).spikes
    use, cost = analysis.neuron_use(model, U), analysis.operations(model, U)
    assert [use[name].alive for name in ("0", "1.layer")] == [int(each.sum((0, 1)).count_nonzero()) for each in spikes]
    assert [cost[name].spikes for name in "01"] == [int(each.sum()) for each in spikes]
    assert cost["0"].dense == 600 * 2 * 40 * (1 + 2) + cost["0"].spikes * (40 + 2)


def test_the_readout_is_drawn_inside_its_box():
    net = oscillator()
    ax = cs.plot.bounding_box(
        Figure().subplots(), net, net.simulate(U, record="voltage"), silenced=torch.arange(40) < 3
    )
    assert 0.4 * net.jump < torch.tensor(ax.lines[0].get_xydata()).norm(dim=1).max() < 0.6 * net.jump
    with pytest.raises(ValueError, match="run holds no voltage"):
        cs.plot.bounding_box(ax, net, net.simulate(U))
