"""Measurements, regions and plots of a DaleSNN."""

import numpy as np
import pytest
import torch
from matplotlib.colors import same_color
from matplotlib.figure import Figure

import convexsnn as cs
from convexsnn import analysis, geometry, plot

BOUNDS = ((-1, 1), (-1, 1))


@pytest.fixture
def saddle():
    """|x₁| - max(x₂, 0.5)"""
    return cs.DaleSNN.from_weights([[1.0, 0], [-1, 0]], [0.0, 0], [[0.0, 1], [0, 0]], [0.0, -0.5])


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("delay", [0.0, 0.002])
@pytest.mark.parametrize("resumed", [False, True])
def test_the_currents_add_up_to_the_voltage(delay, resumed):
    layer = cs.DaleSNN(2, 2, 8, 8, delay=delay, dtype=torch.float64)
    x = torch.randn(3, 2).double() + torch.linspace(0, 0.1, 200).double()[:, None, None]
    state = layer.simulate(x[:1].expand(50, -1, -1)).state if resumed else None
    run = layer.simulate(x, state, record=["voltage", "events"])
    excitation, inhibition = analysis.currents(layer, x, run, state=state)
    torch.testing.assert_close(excitation - inhibition, run.voltage - layer.firing_threshold)
    assert excitation[..., ~layer.excitatory].min() > 3  # what y_E gives them


def test_silencing_among_one_kind(saddle):
    x = torch.tensor([[1.0, 1.0], [-1.0, 0.0]])  # each neuron carries one of these
    excitatory, inhibitory = (
        analysis.error_by_silencing(saddle, x, [0, 0.5], among=own) for own in (saddle.excitatory, ~saddle.excitatory)
    )
    assert excitatory.tolist() == pytest.approx([0, 2 / 2**0.5], abs=0.01)
    assert inhibitory.tolist() == pytest.approx([0, 0.5 / 2**0.5], abs=0.01)
    assert analysis.active_set(saddle, x).tolist() == [[True, False, True, False], [False, True, False, True]]
    with pytest.raises(ValueError, match="among must be a bool"):
        analysis.error_by_silencing(saddle, x, [0.5], among=torch.arange(4))


def test_regions_by_hand(saddle):
    def areas(**options):
        regions = geometry.convex_regions(saddle, BOUNDS, **options)
        return dict(zip(map(str, regions.neurons.tolist()), regions.areas.tolist(), strict=True))

    assert areas(population="excitatory") == pytest.approx({"0": 2, "1": 2})
    assert areas(population="inhibitory") == pytest.approx({"2": 1, "3": 3})
    assert areas() == pytest.approx({"[0, 2]": 0.5, "[0, 3]": 1.5, "[1, 2]": 0.5, "[1, 3]": 1.5})


def test_regions_name_the_neurons_that_fire():
    layer = cs.DaleSNN(2, 1, 20, 30, dtype=torch.float64)
    with torch.no_grad():
        layer.threshold += 0.1 * torch.randn(50)
    regions = geometry.convex_regions(layer, BOUNDS)
    assert regions.areas.sum() == pytest.approx(4)
    assert torch.equal(analysis.active_set(layer, regions.centers).nonzero()[:, 1].reshape(-1, 2), regions.neurons)


def test_a_raster_tells_the_kinds_apart(saddle, ax):
    run = saddle.simulate(torch.ones(50, 1, 2), record="events")
    red, blue = plot.raster(ax, run, excitatory=saddle.excitatory).lines
    assert set(red.get_ydata()) == {0} and same_color(red.get_color(), "tab:red")
    assert set(blue.get_ydata()) == {2} and same_color(blue.get_color(), "tab:blue")
    with pytest.raises(ValueError, match="excitatory must be 4 bools"):
        plot.raster(ax, run, excitatory=[0, 1])


def test_the_readout_is_drawn_at_the_crossing(saddle, ax):
    drawn = {line.get_label(): line.get_xydata() for line in plot.crossing(ax, saddle, torch.tensor([1.0, 0.0])).lines}
    assert drawn["crossing"][0] == pytest.approx([6.5, 0.5 + 1.25 * 6.5], abs=0.01)
    assert np.abs(drawn["readout"] - drawn["crossing"]).max() < 3 * saddle.jump
    for name in ("excitatory boundary", "inhibitory boundary"):
        assert np.interp(drawn["crossing"][0, 0], *drawn[name].T) == pytest.approx(drawn["crossing"][0, 1])


@pytest.mark.parametrize(("population", "count"), [("excitatory", 2), ("inhibitory", 2), (None, 4)])
def test_regions_are_drawn(saddle, ax, population, count):
    (image,) = plot.active_regions(ax, saddle, BOUNDS, resolution=10, population=population).images
    assert len(np.unique(image.get_array().reshape(-1, 3), axis=0)) == count
    polygons = plot.partition(ax, geometry.convex_regions(saddle, BOUNDS, population=population)).collections[-1]
    assert len(polygons.get_paths()) == count
