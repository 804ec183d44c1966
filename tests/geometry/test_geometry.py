import copy

import pytest
import torch
from helpers import random_layer
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull
from torch import nn

import convexsnn as cs
from convexsnn import geometry

BOUNDS = ((-2.0, 3.0), (-1.5, 2.5))
STEPWISE = torch.eye(2)[:, None]  # one input; its two steps are the two coordinates


def sample(count):
    return torch.rand(count, 2, dtype=torch.float64) * torch.tensor([5, 4]) - torch.tensor([2, 1.5])


def assert_tiles(part):
    """No gap, overlap or empty polygon: the areas add up, and each point lies in the polygon that it is given."""
    assert abs(part.areas.sum() - 20) < 1e-9 and part.areas.min() > 0
    assert torch.equal(part.locate(part.centers), torch.arange(len(part)))
    points = sample(200)
    for point, region in zip(points, part.locate(points), strict=True):
        polygon = part.polygons[region]
        edge, spoke = polygon.roll(-1, 0) - polygon, point - polygon
        assert (edge[:, 0] * spoke[:, 1] - edge[:, 1] * spoke[:, 0] >= 0).all()
        assert part.areas[region].item() == pytest.approx(ConvexHull(polygon).volume)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"recurrent": True, "reset": "soft", "bias": True},
        {"recurrent": True, "skip": True, "decay": 0.6 + 0.6j},
        {"skip": True, "delays": 2, "reset": "soft", "decay": 0.8j, "threshold": 0.5},
        {"delays": 7, "recurrent": True, "threshold": 0.2},
        {"synapse": 0.6, "reset": "subtract", "decay": 0.6 + 0.6j, "skip": True},
        {"adaptation": cs.Adaptation((2, 5), (0, 3), (0, 3)), "recurrent": True, "reset_voltage": -0.2, "decay": 0.5},
        {"adaptation": True, "synapse": 0.5, "reset": "soft", "delays": 1},
        {"decay": 1, "reset": "none"},
    ],
    ids=str,
)
def test_regions_have_the_spikes_that_simulation_gives(options):
    net = cs.LIFNetwork([3, 6, 4, 3], dtype=torch.float64, **options)
    projection, offset = torch.randn(5, 3, 2, dtype=torch.float64), torch.randn(5, 3, dtype=torch.float64) / 3
    part, points = geometry.partition(net, projection, BOUNDS, offset), sample(100_000)
    assert len(part) > 20
    assert_tiles(part)
    with torch.no_grad():
        simulated = net.all_spikes(torch.einsum("tkd,bd->tbk", projection, points) + offset[:, None])
    assert torch.equal(part.spikes[part.locate(points)], simulated.transpose(0, 1).float())
    assert len(part.spikes.flatten(1).unique(dim=0)) == len(part)


def test_a_stack_is_mapped_or_refused_by_name():
    inner = cs.Stack(nn.Dropout(), nn.Linear(5, 4), cs.LIF(4, 3, delays=1, threshold=0.3))
    net = cs.Stack(nn.Linear(3, 5), cs.Neurons(synapse=0.5, threshold=0.4), inner, cs.Readout(3, 2), nn.Tanh())
    projection, points = torch.randn(5, 3, 2, dtype=torch.float64), sample(20_000)
    part = geometry.partition(net.double().eval(), projection, BOUNDS)
    simulated = torch.cat(net.simulate(torch.einsum("tkd,bd->tbk", projection, points)).spikes, dim=2)
    assert torch.equal(part.spikes[part.locate(points)], simulated.transpose(0, 1).float())
    assert part.sizes == [5, 3] and part.spikes[..., 5:].any()
    for message, refused in {
        "Dropout in training mode": net.train(),
        "cannot map Tanh": cs.Stack(nn.Tanh(), cs.Neurons()),
        "cannot map Readout": cs.Stack(cs.Readout(3, 3), cs.Neurons()),
        "no neurons that fire": cs.Neurons(threshold=None),
    }.items():
        with pytest.raises(ValueError, match=message):
            geometry.partition(refused, projection, BOUNDS)


def test_one_neuron_by_hand():
    part = geometry.partition(cs.LIF.from_weights([[1.0]], decay=0.5), STEPWISE, BOUNDS)
    areas = {
        tuple(spikes.flatten().tolist()): area.item() for spikes, area in zip(part.spikes, part.areas, strict=True)
    }
    assert areas == pytest.approx({(0, 0): 8.25, (0, 1): 3.75, (1, 0): 5, (1, 1): 3})
    assert part.locate([[9.0, 0.0]]).tolist() == [-1]


def test_each_edge_names_the_spike_that_differs_across_it():
    net = cs.LIFNetwork([2, 3, 2], skip=True, recurrent=True, dtype=torch.float64)
    part = geometry.partition(net, torch.randn(3, 2, 2), BOUNDS)
    for region, (polygon, makers) in enumerate(zip(part.polygons, part.edges, strict=True)):
        edge = polygon.roll(-1, 0) - polygon
        beyond = part.locate(polygon + 0.37 * edge + 1e-7 * torch.stack([edge[:, 1], -edge[:, 0]], 1))
        for other, (layer, neuron, step) in zip(beyond, makers.tolist(), strict=True):
            if layer < 0:
                assert other == -1
            else:
                assert (part.spikes[region] != part.spikes[other]).nonzero()[0].tolist() == [step, 3 * layer + neuron]


@pytest.mark.parametrize(
    ("weights", "threshold", "regions"),
    [
        ([[1, 0], [0, 1], [1, 1], [1, -1], [0.3, 0.1]], 0.0, 10),  # all through one vertex
        ([[1, 1], [1, 1], [0.1, 0.1], [-3, -3]], [1, 1, 0.1, -3], 2),  # duplicates and coincident cuts
        ([[0, 0], [0, 0], [0, 0]], [1, 0, -1], 1),
        ([[1, 0], [0, 1], [1, 1], [0.8, -1]], [3, -1.5, 5.5, -0.1], 2),  # along edges and through corners
    ],
)
def test_degenerate_cuts(weights, threshold, regions):
    layer = cs.LIF.from_weights(weights, threshold=threshold, dtype=torch.float64)
    part, points = geometry.partition(layer, torch.eye(2)[None], BOUNDS), sample(1000)
    assert len(part) == regions
    assert_tiles(part)
    assert torch.equal(part.spikes[part.locate(points), 0], layer(points[None])[0][0].float())


def test_max_regions_stops_the_work():
    with pytest.raises(ValueError, match="max_regions=500 regions by step 1 of 1000"):
        geometry.partition(cs.LIF(2, 3000), torch.randn(1000, 2, 2), BOUNDS, max_regions=500)


def directions(net, projection):
    """The angles of the boundaries of each (layer, neuron, step)."""
    part, found = geometry.partition(net, projection, BOUNDS), set()
    for polygon, makers in zip(part.polygons, part.edges, strict=True):
        edge = polygon.roll(-1, 0) - polygon
        angles = (edge[:, 1].atan2(edge[:, 0]) + 0.1) % torch.pi
        found |= {
            (*maker, round(angle, 5))
            for maker, angle in zip(makers.tolist(), angles.tolist(), strict=True)
            if maker[0] >= 0
        }
    return found


def test_recurrent_weights_shift_boundaries_and_decay_and_delays_rotate_them():
    W, R = 1 + torch.rand(4, 1, dtype=torch.float64), torch.randn(4, 4, dtype=torch.float64) / 3
    plain, recurrent = (cs.LIF.from_weights(W, weights, reset="soft") for weights in (None, R))
    assert directions(recurrent, STEPWISE) == directions(plain, STEPWISE)
    areas = [geometry.partition(net, STEPWISE, BOUNDS).areas.sort().values.tolist() for net in (plain, recurrent)]
    assert areas[0] != pytest.approx(areas[1], abs=1e-3)
    for change in ({"decay": 0.5}, {"delay_weight": torch.rand(1, 4, 1)}):
        new = directions(cs.LIF.from_weights(W, reset="soft", **change), STEPWISE) - directions(plain, STEPWISE)
        assert {(neuron, step) for _, neuron, step, _ in new} == {(neuron, 1) for neuron in range(4)}


def test_under_a_hard_reset_an_induced_spike_does_rotate_a_later_boundary():
    """Neuron 1 cannot fire before the last step, unless neuron 0 makes it, which wipes its past input."""
    projection = torch.tensor([[[1, 0], [0.1, 0]], [[0, 0], [0, 0]], [[0, 0], [0, 1.0]]])
    plain, induced = (cs.LIF.from_weights(torch.eye(2), [[0, 0], [weight, 0]]).double() for weight in (0.0, 2.0))
    assert {key[:3] for key in directions(induced, projection) - directions(plain, projection)} == {(0, 1, 2)}


@pytest.mark.parametrize("skip", [False, True])
def test_a_later_layer_adds_boundaries_only_with_a_skip_connection(skip):
    net, projection = cs.LIFNetwork([2, 5, 5], skip=skip, recurrent=True).double(), torch.randn(3, 2, 2)
    alone = geometry.partition(copy.deepcopy(net.layers[0]), projection, BOUNDS)
    assert (len(geometry.partition(net, projection, BOUNDS)) > len(alone)) == skip
    assert any(layer == 1 for layer, *_ in directions(net, projection)) == skip


def test_the_slice_through_three_points_holds_them():
    points = torch.randn(3, 4, 5, dtype=torch.float64)
    plane = geometry.slice_through(*points)
    where = plane.coordinates(points)
    torch.testing.assert_close(torch.einsum("tkd,nd->ntk", plane.projection, where) + plane.offset, points)
    assert (geometry.partition(cs.LIF(5, 3), *plane).locate(where) >= 0).all()
    with pytest.raises(ValueError, match="one line"):
        geometry.slice_through(points[0], points[1], 2 * points[1] - points[0])


def test_the_regions_of_a_convex_layer_are_where_its_neurons_fire():
    base = random_layer(12, 1, inputs=2)
    twice = (torch.cat([value, value]) for value in (base.forward_weight, base.encoder, base.threshold))
    layer, points = cs.ConvexSNN.from_weights(*twice, bias=[-3.0], jump=0.01), sample(2000)
    regions = geometry.convex_regions(layer, BOUNDS)
    assert_tiles(regions)
    rates = layer.rates(points)
    fired = torch.where(rates.any(1), rates.argmax(1), -1)
    assert (regions.neurons[regions.locate(points)] == fired).float().mean() > 0.99 and -1 in regions.neurons


@pytest.mark.parametrize(("color", "shades"), [("region", 4), ("spikes", 3), ("class", 2), ([0, 1, 1, 2], 3)])
def test_the_plot_colours_the_regions(color, shades):
    part, ax = geometry.partition(cs.LIF.from_weights([[1.0]]), STEPWISE, BOUNDS), Figure().subplots()
    assert cs.plot.partition(ax, part, color, points=sample(5), labels=[0, 1, 0, 1, 1]) is ax
    ax.figure.draw_without_rendering()
    assert len({tuple(shade) for shade in ax.collections[0].get_facecolor()}) == shades
    assert len(ax.collections[1].get_offsets()) == 5
